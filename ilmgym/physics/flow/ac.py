"""The batched AC power flow."""

import numpy as np
from numpy.typing import ArrayLike

from ilmgym.arrays import Array, Floats
from ilmgym.errors import InputError
from ilmgym.physics.flow.inputs import Options, as_rows, frozen, gather
from ilmgym.physics.flow.result import PowerFlow
from ilmgym.physics.flow.solver import solver_of
from ilmgym.physics.network import Network


def power_flow(
    net: Network,
    load_mw: ArrayLike | None = None,
    load_mvar: ArrayLike | None = None,
    q_limits: bool = False,
    *,
    gen_mw: ArrayLike | None = None,
    gen_mvar: ArrayLike | None = None,
    gen_vm: ArrayLike | None = None,
    gen_min_mvar: ArrayLike | None = None,
    gen_max_mvar: ArrayLike | None = None,
    slack_share: ArrayLike | None = None,
    tcsc_x: ArrayLike | None = None,
    svc_b: ArrayLike | None = None,
    branch_out: ArrayLike | None = None,
    gen_out: ArrayLike | None = None,
    start: ArrayLike | None = None,
    slack_q_limits: bool = False,
    release_q_limits: bool = False,
    tolerance: float = 1e-8,
    max_iterations: int = 20,
    threads: int | None = None,
) -> PowerFlow:
    """Solve a batch of scenarios by Newton's method.

    Each array is (scenarios, elements), or (elements,) if all scenarios share it. One that is
    left out is the network's own. A scenario's result does not depend on the others, nor on
    `threads`. Divergence and islanding are flags of the result, never errors.

    Args:
        load_mw, load_mvar: the load at each bus.
        q_limits: hold a generator that would pass a reactive limit at that limit, and free its
            voltage. As in MATPOWER and pandapower, it then stays there.
        gen_mw, gen_vm: each generator's set-points. The last running one at a bus sets its voltage.
        gen_mvar: the output of generators that do not regulate.
        gen_min_mvar, gen_max_mvar: reactive limits.
        slack_share: weights by which generators share the imbalance. With none, the slack takes it.
        tcsc_x: reactance added to each branch in p.u., negative for a capacitor.
        svc_b: susceptance added at each bus in p.u., positive for a capacitor.
        branch_out, gen_out: True for each element that is out of service. `branch_out` may
            also be a name or list of names, such as "2-5", for all scenarios.
        start: complex voltages to start from, such as another result's `voltage`.
        slack_q_limits: with `q_limits`, limit the slack's reactive power too.
        release_q_limits: with `q_limits`, let a generator at a limit regulate again if its voltage
            passes its set-point. A scenario whose generators never settle has not converged.
        tolerance: the largest mismatch of power at any bus, in p.u.
        max_iterations: of Newton's method, between one switch of limits and the next.
        threads: by default, as many as the batch can keep busy.
    """
    if not isinstance(net, Network):
        raise InputError(f"power_flow needs a Network, not {type(net).__name__}; use load_network")
    if not tolerance > 0 or (threads is not None and threads < 1):
        raise InputError(f"tolerance and threads must be positive, not {tolerance} and {threads}")
    solver = solver_of(net)
    guess = solver.start
    asked: dict[str, Array] = {}
    if start is not None:
        guess = asked["start"] = solver.completed(as_rows(net, "start", start, guess))
    given = (load_mw, load_mvar, gen_mw, gen_mvar, gen_vm, gen_min_mvar, gen_max_mvar)
    scenarios, batch = gather(
        net, (*given, slack_share, tcsc_x, svc_b, branch_out, gen_out), len(guess)
    )
    if slack_share is not None:
        _check_shares(net, scenarios.slack_share)
    if q_limits and solver.has_fixed_mvar:
        asked["gen_mvar"] = scenarios.gen_mvar
        held = np.clip(scenarios.gen_mvar, scenarios.gen_min_mvar, scenarios.gen_max_mvar)
        scenarios = scenarios._replace(gen_mvar=frozen(held))
    options = Options(
        bool(q_limits),
        bool(slack_q_limits),
        bool(release_q_limits),
        max(float(tolerance), solver.least_tolerance),
        int(max_iterations),
    )
    solution = solver.solve(scenarios, options, guess, batch, threads)
    return PowerFlow(net, scenarios, options, asked, solution)


def _check_shares(net: Network, shares: Floats) -> None:
    if not np.all((shares >= 0) & (shares < np.inf)):
        raise InputError("slack_share must be finite and not negative")
    if len(net.slack_buses) > 1 and shares.any():
        raise InputError(f"slack_share needs one slack bus; {net.name} has {len(net.slack_buses)}")
