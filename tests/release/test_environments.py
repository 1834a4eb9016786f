"""A seed gives the observations, payoffs and optima that it gave in the release."""

import pytest
from release import cases, pins
from release.pins import assert_kept, plain

TRAJECTORIES, OPTIMA, GAMES = map(pins.read, ("trajectories", "optima", "games"))

# Their payoffs pass through Ipopt, which stops at a slightly different point on another CPU.
SOLVED = ("ReactiveBidding", "PeakDispatch", "FactsDispatch", "ContractChoice-quantity")

# The release drew no real task here, so these are calibrated today unless that is switched off.
CALIBRATED = ("CongestionRelief-network=case30",)


def released(case):
    name, params = cases.ENVIRONMENTS[case]
    return name, params | ({"calibrate": False} if case in CALIBRATED else {})


def tolerance(case):
    return {"rel": 1e-5, "near": 1e-4} if case.startswith(SOLVED) else {}


@pytest.mark.parametrize("case", cases.marked(cases.ENVIRONMENTS))
def test_trajectory(case):
    env, pinned = pins.single(*released(case)), TRAJECTORIES[case]
    first = pins.start(env)
    steps = [pins.step(env, step["action"]) for step in pinned["steps"]]
    assert_kept({"start": first, "steps": steps}, pinned, **tolerance(case))


@pytest.mark.parametrize("case", cases.marked(cases.ENVIRONMENTS))
def test_optimum(case):
    """The released optimum pays the same. A local one may be beaten now, but never be missed."""
    env, pinned = pins.single(*released(case), regret=True), OPTIMA[case]
    assert env.unwrapped.market.reference == pinned["reference"]
    pins.start(env)
    for step in pinned["steps"]:
        was = dict(step["info"])
        if pinned["reference"] != "local" and step is not pinned["steps"][-1]:
            assert_kept(plain(env.unwrapped.optimal_action()), step["action"])
        info = pins.step(env, step["action"])["info"]
        if pinned["reference"] == "local":
            assert info["regret"] >= was.pop("regret") - 1e-5 * abs(was["payoff"]) - 1e-2
        assert_kept(info, was, **tolerance(case))


@pytest.mark.parametrize("case", cases.marked(cases.GAMES))
def test_pettingzoo(case):
    env, pinned = pins.game(*cases.GAMES[case], regret=True), GAMES[case]
    first, steps = pins.start(env), []
    for step in pinned["steps"]:
        response = env.best_response(env.agents[0], step["action"])
        advice = plain({"truthful": env.truthful_actions(), "response": response})
        steps.append(advice | pins.step(env, step["action"]))
    assert_kept({"start": first, "steps": steps}, pinned, **tolerance(case))
