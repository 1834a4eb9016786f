import numpy as np
import pytest

from ilmgym import Chance
from ilmgym.core.make import make_market


@pytest.mark.parametrize("mode", ["preventive", "corrective", "both"])
def test_the_engineer_mends_most_of_the_violation_and_rests_when_there_is_none(mode):
    market = make_market("CongestionRelief", {"mode": mode})
    state = market.draw(Chance.of_seed(4, 12))
    if mode == "both":
        state = market.advance(state, market.idle(state), Chance.of_seed(5, 12))
    idle = market.settle(state, market.idle(state))
    ruled = market.settle(state, market.benchmarks()["engineer"](state))
    assert ruled.details["cost"].sum() <= 0.2 * idle.details["cost"].sum()
    assert (ruled.payoff[idle.secure] == 0).all()


def test_the_engineers_safety_margin_buys_security_at_a_cost():
    market = make_market("CongestionRelief", {})
    state = market.draw(Chance.of_seed(4, 12))
    careful = market.settle(state, market.benchmarks()["engineer"](state))
    market.engineers_margin = 0.0
    bold = market.settle(state, market.benchmarks()["engineer"](state))
    assert careful.secure.sum() > bold.secure.sum()
    assert careful.details["curtailed_mw"].sum() > bold.details["curtailed_mw"].sum()


@pytest.mark.parametrize("env", ["CongestionRelief", "VoltageStability"])
def test_the_slopes_for_the_shield_are_those_of_its_margins(env):
    market = make_market(env, {})
    state = market.draw(Chance.of_seed(4, 2))
    moves_mw = 0.05 * market.move_range(state)[1]
    moves_mw[:, -2:] *= [0.1, -0.2]

    def margins(moves_mw):
        return market.limit_margins(state, market.action_of(state, moves_mw))

    wanted = margins(moves_mw) < 0.5
    slopes = market.limit_slopes(state, market.action_of(state, moves_mw), wanted)
    for move in (0, moves_mw.shape[1] - 1):
        nudge_mw = 0.01 * (np.arange(moves_mw.shape[1]) == move)
        change = (margins(moves_mw + nudge_mw) - margins(moves_mw - nudge_mw))[wanted]
        assert slopes[:, move] == pytest.approx(change / 0.02, rel=0.02, abs=2e-6)
