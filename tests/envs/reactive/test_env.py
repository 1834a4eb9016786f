import numpy as np
import pandas as pd
import pytest
from peers import pypower_flow

import ilmgym
from ilmgym.core.chance import Chance
from ilmgym.core.make import make_market
from ilmgym.core.market import take
from ilmgym.envs.reactive.case.tables import paper_file
from ilmgym.envs.reactive.model.generators import Edges
from ilmgym.envs.reactive.solve.procurement import Season
from ilmgym.experiments.clear import clear
from ilmgym.testing import check_market

SHORT_LADDER = {"ladder": (1, 2, 6), "seasons": (1.0,)}


def random_hours(market, size):
    actions = np.random.default_rng(0).uniform(-1, 1, (size, *market.action_space.shape))
    return market.draw(Chance.of_seed(0, size)), actions


@pytest.mark.parametrize("objective", ["5.1", "5.17"])
def test_the_compiled_bill_is_the_clearings_bill(objective):
    market = make_market("ReactiveDispatch", {"objective": objective, "loss_cover": 1.3})
    hours, actions = random_hours(market, 200)
    flow, contracts = market._controls.flow(hours, actions), market._contracts
    scheduled_mw, edges = hours.scenario.scheduled_mw, Edges(*hours.edges.swapaxes(0, 1))
    lost_mw = contracts.capability.lost_mw(scheduled_mw, flow.gen_mvar - 1e-9)
    balance_mw = (flow.gen_mw - scheduled_mw + lost_mw).sum(axis=1)
    up_mw, down_mw = np.maximum([balance_mw, -balance_mw], 0)
    bill = contracts.bill(edges, flow.gen_mvar, lost_mw, up_mw, down_mw).total
    outcome, solved = market.settle(hours, actions), flow.converged
    assert all(each[solved].any() for each in (lost_mw, up_mw, down_mw, ~outcome.secure))
    assert outcome.details["payments_per_h"][solved] == pytest.approx(bill[solved], abs=1e-3)
    assert outcome.payoff[solved].min() > outcome.payoff[~solved].max()


def test_the_optimum_is_a_secure_flow_that_beats_the_thesis_benchmarks():
    market = make_market("ReactiveDispatch", {"outage_chance": 0.8})
    hours = market.draw(Chance.of_seed(1, 4))
    best = market.optimum(hours)
    outcome, flow = market.settle(hours, best), market._controls.flow(hours, best)
    assert outcome.secure.all()
    for rule in market.benchmarks().values():
        assert (market.settle(hours, rule(hours)).payoff < outcome.payoff).all()
    net = market._net
    for row in range(4):
        scenario = take(hours.scenario, row)._asdict()
        scenario["gen_mw"] = scenario.pop("scheduled_mw")
        peer = pypower_flow(net, gen_vm=flow.vm[row, net.gen_bus], **scenario)
        assert peer.gen_mvar == pytest.approx(flow.gen_mvar[row], abs=0.01)
        assert 0.9 - 1e-5 <= peer.vm.min() <= peer.vm.max() <= 1.1 + 1e-5


def test_the_optimum_uses_region_three_where_the_schedule_rewards_it():
    fixed = {"least_load": 1, "most_load": 1, "area_spread": 0, "outages": (), "loss_cover": 1}
    market = make_market("ReactiveDispatch", fixed)
    hour = market.draw(Chance.of_seed(0, 1))
    best = market.optimum(hour)
    assert best.max() > 0.9
    assert market.settle(hour, best).payoff[0] > 0  # a credit for losses, and no downward balance


def test_a_random_search_does_not_beat_the_optimum_where_voltage_is_cheap():
    market = make_market("ReactiveDispatch", {"per_pu_voltage": 1000, "insecure_per_h": 0})
    hours, rng = market.draw(Chance.of_seed(4, 2)), np.random.default_rng(0)
    best = market.optimum(hours)
    for row, payoff in enumerate(market.settle(hours, best).payoff):
        action = best[row]
        for _ in range(40):
            steps = rng.normal(size=(64, len(action))) * 10 ** rng.uniform(-3, 0, (64, 1))
            rivals = np.clip([action, *(action + steps * (rng.random(steps.shape) < 0.3))], -1, 1)
            payoffs = market.settle(take(hours, [row] * len(rivals)), rivals).payoff
            action = rivals[payoffs.argmax()]
        assert payoffs.max() <= payoff + market.tolerance


def test_dispatch_on_another_network_with_a_band_and_a_load_series(tmp_path):
    hours = pd.date_range("2024-01-01", periods=96, freq="h", tz="UTC")
    pd.DataFrame({"time": hours, "load": np.arange(96) % 24}).to_csv(
        tmp_path / "l.csv", index=False
    )
    (tmp_path / "g.csv").write_text("bus,lead_mvar,lag_mvar\n2,-5,10\n3,0,8\n6,-2,4\n")
    (tmp_path / "c.csv").write_text("bus,rho1,rho2,rho3\n1,1,1,\n2,1,2,0.1\n6,,1,0.1\n8,1,3,\n")
    files = {"loads": "l.csv", "generators": "g.csv", "contracts": "c.csv"}
    files = {name: tmp_path / file for name, file in files.items()}
    check_market("ReactiveDispatch", 6, network="ieee14_liao", objective="5.17", **files)


def test_a_bidders_payoff_is_that_of_the_clear_command(tmp_path):
    market = make_market("ReactiveBidding", SHORT_LADDER)
    state = market.draw(Chance.of_seed(0, 1))
    outcome = market.settle(state, np.array([1]))
    offers = pd.read_csv(paper_file("offers"), comment="#", index_col="bus")
    offers.loc[1013] *= 2
    offers.to_csv(tmp_path / "offers.csv")
    cleared = clear("reactive-procurement", {"offers": tmp_path / "offers.csv", "outages": "none"})
    award = cleared.tables["awards"].set_index("bus").loc[1013]
    cost = 2 / outcome.details["markup"][0] * (0.4 + 0.4 * award["mvar"])
    assert award["mvar"] > 100
    assert outcome.payoff[0] == pytest.approx(award["payment_per_h"] - cost)


def test_clearings_are_lazy_and_come_from_disk_the_second_time(monkeypatch):
    market = make_market("ReactiveBidding", SHORT_LADDER)
    state = market.draw(Chance.of_seed(0, 50))
    first = market.settle(state, np.full(50, 1)).payoff
    monkeypatch.setattr(Season, "clear", lambda *_: pytest.fail("cleared again"))
    again = make_market("ReactiveBidding", SHORT_LADDER)
    np.testing.assert_array_equal(again.settle(state, np.full(50, 1)).payoff, first)
    with pytest.raises(pytest.fail.Exception):
        make_market("ReactiveBidding", SHORT_LADDER | {"pricing": "system"}).settle(
            state, np.full(50, 1)
        )


def test_two_generators_bid_through_pettingzoo():
    env = ilmgym.parallel_env("ReactiveBidding", **SHORT_LADDER)
    env.reset(seed=0)
    *_, infos = env.step({"generator_1013": 1, "generator_1012": 2})
    assert infos["generator_1012"]["payoff"] == infos["generator_1012"]["mvar"] == 0
    assert infos["generator_1013"]["price"] >= 2 * 0.4


@pytest.mark.parametrize(
    ("name", "params", "message"),
    [
        ("ReactiveBidding", {"ladder": (2, 1)}, "rising order"),
        ("ReactiveBidding", {"bidders": (1013, 1013)}, "named twice"),
        ("ReactiveBidding", {"bidders": (41,)}, "generator bus"),
        ("ReactiveDispatch", {"pilots": (4071,)}, "no contract"),
        ("ReactiveDispatch", {"least_load": 1.2}, "above most_load"),
        ("ReactiveDispatch", {"per_mvar_reserve": 1e9}, "above per_pu_voltage"),
    ],
)
def test_bad_parameters_are_refused(name, params, message):
    with pytest.raises(ilmgym.InputError, match=message):
        make_market(name, params)
