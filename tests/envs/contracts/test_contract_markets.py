"""ContractChoice, ContractDesign, and the example that learns on the first."""

import re
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import differential_evolution

import ilmgym
from ilmgym.core.actions import checked_actions
from ilmgym.core.chance import Chance
from ilmgym.core.make import make_market
from ilmgym.core.market import take
from ilmgym.core.scenarios import applied
from ilmgym.envs.common.contracts import optimal_menu, payments
from ilmgym.testing import check_market

DISPATCH = {"quantity": "dispatch", "cases": 3}


def profits(market, state):
    """[action, row], as settled."""
    size = len(state.truth)
    return np.array(
        [market.settle(state, np.full(size, a)).payoff for a in range(market.action_space.n)]
    )


@pytest.mark.parametrize("params", [{}, {"type_step": 0.05, "marginal_type": 0, "k1": 1}, DISPATCH])
def test_by_default_no_lie_gains_and_the_truth_never_loses(params):
    market = make_market("ContractChoice", params)
    state = market.draw(Chance.of_seed(0, 5000))
    honest = market.settle(state, state.truth).payoff
    assert (profits(market, state) - honest).max() < 1e-6
    assert honest.min() >= 0 < honest.mean()
    assert (market.optimum(state) == state.truth).all()


def test_under_liaos_rent_everyone_eligible_claims_the_top_type():
    market = make_market("ContractChoice", {"rule": "published"})
    state = market.draw(Chance.of_seed(0, 2000))
    best = market.settle(state, market.optimum(state)).payoff
    top = 31.25 * (state.load_type - 0.5) * state.settled.mw[:, -1]
    assert best == pytest.approx(top.clip(0))
    assert best == pytest.approx(profits(market, state).max(0))


def test_under_wus_rent_load_5_gains_by_understating_its_type():
    params = {"quantity": "dispatch", "outages": "2-5", "cases": 1, "type_step": 0.15}
    paid = {}
    for rule in ("incentive_compatible", "published"):
        market = make_market("ContractChoice", params | {"rule": rule})
        state = market.draw(Chance.of_seed(0, 500))
        state = take(state, np.flatnonzero(np.abs(state.settled.mw[:, 0] - 36.32) < 0.02)[:1])
        state = state._replace(load_type=np.array([0.75]), truth=np.array([3]))
        paid[rule] = profits(market, state)[[1, 3], 0]  # reports of 0.45 and 0.75
    assert market.reference == "local"
    assert paid["published"] == pytest.approx([250.59, 0], abs=0.15)
    assert paid["incentive_compatible"] == pytest.approx([250.59, 250.59], abs=0.15)


def test_a_dispatched_contracts_value_is_its_mean_payoff():
    market = make_market("ContractChoice", DISPATCH | {"rule": "published"})
    state = market.draw(Chance.of_seed(0, 50_000))
    action = market.optimum(state)
    surprise = market.settle(state, action).payoff - market.value(state, action)
    assert abs(surprise.mean()) < 4 * surprise.std() / len(surprise) ** 0.5


def test_the_designed_menu_is_liaos_at_bus_7():
    fixed = {"types": "0.5,0.6,0.7", "probabilities": "0.2,0.4,0.4"}
    values = {"least_value_per_mwh": 49.08, "greatest_value_per_mwh": 49.08}
    env = gym.make("ilmgym/ContractDesign-v0", **fixed, **values)
    env.reset(seed=0)
    action = env.unwrapped.optimal_action()
    assert 6 * (action[:3] + 1) == pytest.approx([4.4, 7.0, 8.3], abs=0.02)
    assert env.step(action)[-1]["interrupted_mw"] == pytest.approx(7.0, abs=0.01)


@pytest.mark.parametrize("pricing", ["rule", "cost"])
@pytest.mark.parametrize("params", [{}, {"k1": 0}, {"type_count": 8, "max_mw": 6}, {"k2": 0}])
def test_in_float32_every_type_still_signs_its_own_contract(pricing, params):
    market = make_market("ContractDesign", params | {"pricing": pricing})
    state = market.draw(Chance.of_seed(0, 2000))
    menu = optimal_menu(market.model, *state, market.params.max_mw)
    exact = (state.probability * (state.value_per_mwh[:, None] * menu.mw - menu.payment)).sum(-1)
    action = checked_actions(market.action_space, market.optimum(state), 2000)
    assert market.settle(state, action).payoff == pytest.approx(exact, abs=market.tolerance)


def test_a_global_search_over_menus_reaches_the_optimum_and_no_further():
    market = make_market("ContractDesign", {"type_count": 2})
    states = market.draw(Chance.of_seed(3, 3))
    for row, best in enumerate(market.value(states, market.optimum(states))):

        def loss(actions, row=row):
            return -market.value(take(states, np.full(actions.shape[1], row)), actions.T)

        options = {"seed": 0, "tol": 1e-7, "polish": False, "updating": "deferred"}
        found = -differential_evolution(loss, [(-1, 1)] * 4, vectorized=True, **options).fun
        assert best - 0.01 < found <= best + market.tolerance


def test_any_menu_is_settled_as_the_manual_describes():
    market = make_market("ContractDesign", {"type_count": 4})
    state, model = market.draw(Chance.of_seed(0, 500)), market.model
    action = np.random.default_rng(0).uniform(-1, 1, (500, 8))
    mw, lever = 6 * (action[:, :4] + 1), action[:, 4:]
    adjustment = 2 * (lever - lever.clip(-0.5, 0.5)) * model.k2 * mw.max(1, keepdims=True)
    paid = payments(model, state.types, mw) + adjustment
    mw, paid = (np.pad(each, [(0, 0), (0, 1)]) for each in (mw, paid))  # or no contract
    profit = paid[:, None] - model.cost(mw[:, None], state.types[..., None])
    gain = state.value_per_mwh[:, None] * mw - paid
    choice = (profit + 1e-9 * gain[:, None]).argmax(2)  # the operator's gain breaks ties
    expected = (state.probability * np.take_along_axis(gain, choice, 1)).sum(1)
    assert market.settle(state, action).payoff == pytest.approx(expected)
    assert len(np.unique(choice)) == 5


def test_customers_choose_in_their_own_interest():
    params = {"types": (0.2, 0.8), "probabilities": (0.5, 0.5), "pricing": "cost"}
    market = make_market("ContractDesign", params)
    # At cost, the high type takes the 3 MW meant for the low one, and leaves its own 9 MW.
    details = market.settle(
        market.draw(Chance.of_seed(0, 1)), np.array([[-0.5, 0.5, 0, 0]])
    ).details
    assert details["interrupted_mw"] == pytest.approx(3)
    assert details["rent"] == pytest.approx(0.5 * 31.25 * 0.6 * 3)


@pytest.mark.parametrize(
    ("env", "params"),
    [
        ("ContractChoice", {"rule": "published"}),
        ("ContractChoice", DISPATCH | {"rule": "published"}),
        ("ContractDesign", {"pricing": "cost", "type_count": 5}),
    ],
)
@pytest.mark.slow
def test_check_market_on_the_other_options(env, params):
    check_market(env, scenarios=200, **params)


@pytest.mark.parametrize(
    ("env", "params", "message"),
    [
        ("ContractChoice", {"network": "case30"}, "set quantity=dispatch"),
        ("ContractChoice", {"marginal_type": 0.95}, "no multiple of type_step"),
        ("ContractDesign", {"types": "0.5,0.4"}, "must ascend"),
        ("ContractDesign", {"types": "0.4,0.5", "probabilities": "1"}, "one probability for each"),
        ("ContractDesign", {"probabilities": "0.5,0.4"}, "add up to 1"),
    ],
)
def test_bad_parameters_are_refused(env, params, message):
    with pytest.raises(ilmgym.InputError, match=message):
        make_market(env, params)


@pytest.mark.slow
def test_the_example_learns_the_truth_by_default_and_lies_as_published(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["truth_and_lies.py", "16000"])
    runpy.run_path(
        str(Path(__file__).parents[3] / "examples/truth_and_lies.py"), run_name="__main__"
    )
    printed = capsys.readouterr().out
    truthful = [int(share) for share in re.findall(r"truthful in (\d+)%", printed)]
    earned = [float(dollars) for dollars in re.findall(r"earns (\S+)", printed)]
    assert truthful[0] > 75 and truthful[1] < 40
    assert earned[1] > 1.5 * earned[0]


@pytest.mark.filterwarnings("ignore:scenario")
def test_a_users_menu_gets_its_rents_and_its_empty_contracts_are_masked():
    market = make_market("ContractChoice")
    menu = dict(zip((f"mw_type_0.{each}" for each in range(5, 10)), [0, 0, 4, 6, 7], strict=True))
    state = applied(market, market.draw(Chance.of_seed(0, 1)), menu | {"customer_type": 0.85})
    signed = market.itemise_action(state, market.optimum(state))
    assert (signed["reported_type"], signed["cut_mw"]) == (0.8, 6)
    assert signed["payment_per_h"] == pytest.approx(2.388 * 36 + 31.25 * (0.2 * 6 + 0.1 * 4))
    assert market.allowed_actions(state).tolist() == [[True, False, False, True, True, True]]


@pytest.mark.filterwarnings("ignore:scenario")
def test_part_of_a_population_is_completed_and_nonsense_is_refused():
    market = make_market("ContractDesign")
    drawn = market.draw(Chance.of_seed(0, 20))
    state = applied(market, drawn, {"type_1": 0.5, "probability_2": 0.9})
    assert (state.types[:, 0] == 0.5).all() and (np.diff(state.types) > 0).all()
    assert (state.probability[:, 1] == 0.9).all() and state.probability.sum(1) == pytest.approx(1)
    liao = {"type_1": 0.5, "type_2": 0.6, "type_3": 0.7, "value_per_mwh": 49.08}
    state = applied(market, drawn, liao | {"probability_1": 0.2, "probability_2": 0.4})
    assert market.itemise_action(state, market.optimum(state))["mw_contract_2"] == pytest.approx(
        7, abs=0.04
    )
    for scenario in ({"type_1": 0.6, "type_2": 0.5}, {"probability_1": 0.6, "probability_3": 0.6}):
        with pytest.raises(ilmgym.InputError, match=r"must (ascend|add up)"):
            applied(market, drawn, scenario)


def test_the_papers_network_gives_one_task_by_name_and_as_an_object():
    by_name = make_market("ContractChoice", DISPATCH)
    same = make_market(
        "ContractChoice",
        DISPATCH | {"network": ilmgym.load_network("ieee30_wu").replace(name="mine")},
    )
    assert np.array_equal(*(m.observe(m.draw(Chance.of_seed(0, 30))) for m in (by_name, same)))
    assert by_name.values_in_force()["k2"] == 23 and "2-5" in by_name.values_in_force()["outages"]


@pytest.mark.slow
def test_a_network_that_no_dispatch_can_secure_is_calibrated():
    params = {"network": "case30", "cases": 1}
    market = make_market("ContractChoice", DISPATCH | params)
    remarks = " ".join(market.remarks)
    assert "were fitted to the network" in remarks and "no dispatch was found" not in remarks
    state = market.draw(Chance.of_seed(0, 2000))
    assert np.mean(market.value(state, market.optimum(state)) > 0) >= 0.25
