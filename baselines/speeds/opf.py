"""One AC optimisation beside pandapower's `runopp`, and the clearing that repeats it."""

from functools import partial

import pandapower
import pandapower.networks
from speeds.timing import Row, seconds_per_call

from ilmgym import load_network
from ilmgym.experiments.clear import clear
from ilmgym.physics.opf import Model, add_grid, generation_cost

CASES = ("case14", "case30", "case118")


def measure() -> list[Row]:
    rows = [row for case in CASES for row in beside_runopp(case)]
    (seconds,) = seconds_per_call(partial(clear, "facts", {}), rounds=1)
    return [*rows, Row("clear facts: both steps, with DR and FACTS", seconds)]


def beside_runopp(case: str) -> list[Row]:
    """Both start flat, and must agree on the cost. Ours is built once, and verified each time."""
    source = getattr(pandapower.networks, case)()
    source.ext_grid["controllable"] = True  # or pandapower would fix the slack's voltage
    net = load_network(source).replace(vm_start=1.0)
    net = net.replace(va_start=net.va_start[net.slack_bus])
    model = Model()
    model.cost("fuel", generation_cost(net, add_grid(model, net).gen_mw))
    problem = model.build()
    theirs = partial(pandapower.runopp, source, init="flat")
    theirs()
    solution = problem.solve()
    if not (solution.ok and abs(solution.objective / source.res_cost - 1) < 1e-4):
        raise RuntimeError(f"{case}: the costs are {solution.objective} and {source.res_cost}")

    lighter = {"load_mw": 0.98 * net.load_mw, "load_mvar": 0.98 * net.load_mvar}
    warm = partial(problem.solve, lighter, start=solution)
    cold_seconds, warm_seconds, peer_seconds = seconds_per_call(
        problem.solve, warm, theirs, rounds=3
    )
    task = f"AC optimisation, {net.n_bus} buses"
    return [
        Row(f"{task}, cold", cold_seconds, "pandapower runopp", peer_seconds, target=20),
        Row(f"{task}, warm after a 2 % change of load", warm_seconds),
    ]
