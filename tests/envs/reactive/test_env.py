import numpy as np
import pandas as pd
import pytest
from peers import pypower_flow

import ilmgym
from ilmgym.core.chance import Chance
from ilmgym.core.make import make_market
from ilmgym.core.market import take
from ilmgym.core.scenarios import applied
from ilmgym.envs.reactive import ReactiveBidding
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
    market = make_market("ReactiveDispatch-v1", {"objective": objective, "loss_cover": 1.3})
    hours, actions = random_hours(market, 200)
    flow, contracts = market.task.controls.flow(hours, actions), market.task.controls.contracts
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
    market = make_market("ReactiveDispatch-v1", {"outage_chance": 0.8})
    hours = market.draw(Chance.of_seed(1, 4))
    best = market.optimum(hours)
    outcome, flow = market.settle(hours, best), market.task.controls.flow(hours, best)
    assert outcome.secure.all()
    for rule in market.benchmarks().values():
        assert (market.settle(hours, rule(hours)).payoff < outcome.payoff).all()
    net = market.task.net
    for row in range(4):
        scenario = take(hours.scenario, row)._asdict()
        scenario["gen_mw"] = scenario.pop("scheduled_mw")
        peer = pypower_flow(net, gen_vm=flow.vm[row, net.gen_bus], **scenario)
        assert peer.gen_mvar == pytest.approx(flow.gen_mvar[row], abs=0.01)
        assert 0.9 - 1e-5 <= peer.vm.min() <= peer.vm.max() <= 1.1 + 1e-5


def test_the_optimum_uses_region_three_where_the_schedule_rewards_it():
    fixed = {"least_load": 1, "most_load": 1, "area_spread": 0, "outages": (), "loss_cover": 1}
    market = make_market("ReactiveDispatch-v1", fixed)
    hour = market.draw(Chance.of_seed(0, 1))
    best = market.optimum(hour)
    assert best.max() > 0.9
    assert market.settle(hour, best).payoff[0] > 0  # a credit for losses, and no downward balance


@pytest.mark.slow
def test_a_random_search_does_not_beat_the_optimum_where_voltage_is_cheap():
    market = make_market("ReactiveDispatch-v1", {"per_pu_voltage": 1000, "insecure_per_h": 0})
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


@pytest.mark.slow
def test_dispatch_on_another_network_with_a_band_and_a_load_series(tmp_path):
    hours = pd.date_range("2024-01-01", periods=96, freq="h", tz="UTC")
    pd.DataFrame({"time": hours, "load": np.arange(96) % 24}).to_csv(
        tmp_path / "l.csv", index=False
    )
    (tmp_path / "g.csv").write_text("bus,lead_mvar,lag_mvar\n2,-5,10\n3,0,8\n6,-2,4\n")
    (tmp_path / "c.csv").write_text("bus,rho1,rho2,rho3\n1,1,1,\n2,1,2,0.1\n6,,1,0.1\n8,1,3,\n")
    files = {"loads": "l.csv", "generators": "g.csv", "contracts": "c.csv"}
    files = {name: tmp_path / file for name, file in files.items()}
    check_market("ReactiveDispatch-v1", 6, network="ieee14_liao", objective="5.17", **files)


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
        ("ReactiveDispatch", {"least_load": 1.2}, "least load and then the greatest"),
        ("ReactiveDispatch", {"per_mvar_reserve": 1e9}, "above per_pu_voltage"),
    ],
)
def test_bad_parameters_are_refused(name, params, message):
    with pytest.raises(ilmgym.InputError, match=message):
        make_market(name, params)


def wrong_sides(market, hours, actions):
    """For each hour, whether a pilot is held at a limit that its voltage has made needless."""
    flow, bus = market.flow_after(hours, actions), market.task.net.gen_bus
    beyond = (flow.vm[:, bus] - flow.given("gen_vm")) * flow.at_q_limit[:, bus]
    return (beyond[:, market.task.controls.is_pilot] > 1e-6).any(axis=1)


def test_a_batch_for_several_threads_pays_the_same_as_its_parts():
    market = make_market("ReactiveDispatch-v1")
    hours, actions = random_hours(market, 1500)
    whole, part = (
        market.settle(hours, actions),
        market.settle(take(hours, slice(200)), actions[:200]),
    )
    np.testing.assert_array_equal(whole.payoff[:200], part.payoff)
    np.testing.assert_array_equal(whole.reason[:200], part.reason)


def test_no_pilot_ends_on_the_wrong_side_of_its_set_point_as_they_did_in_v0():
    old, new = (make_market(f"ReactiveDispatch-v{version}") for version in (0, 1))
    hours, actions = random_hours(new, 300)
    wrong = wrong_sides(old, hours, actions)
    assert wrong.any() and not wrong_sides(new, hours, actions).any()
    before, after = (each.settle(hours, actions).payoff for each in (old, new))
    sound = ~wrong & old.flow_after(hours, actions).solved
    assert after[sound] == pytest.approx(before[sound])


def test_a_dispatch_scenario_sets_areas_and_outage_and_the_schedule_follows():
    market = make_market("ReactiveDispatch-v1")
    drawn = market.draw(Chance.of_seed(0, 2))
    name = next(name for name in market.read_scenario(drawn) if name.startswith("load_mw"))
    area_mw = market.read_scenario(drawn)[name].mean()
    state = applied(
        market, drawn, {"load_level": 1.04, name: area_mw, "outage": [1022, "4022-4011"]}
    )
    read = market.read_scenario(state)
    assert read[name] == pytest.approx([area_mw] * 2)
    assert read["outage"].tolist() == ["1022", "4011-4022"]
    assert state.scenario.scheduled_mw[0, market.task.net.gens_at(1022)] == 0
    assert state.observation[:, 0] == pytest.approx([0, 0])
    for scenario in ({"outage": "4031-4032"}, {name: -1}):
        with pytest.raises(ilmgym.InputError, match=f"scenario: {next(iter(scenario))}="):
            applied(market, drawn, scenario)


@pytest.mark.slow
def test_a_check_on_the_dispatch_costs_what_the_same_limit_would_in_the_network():
    net = ilmgym.load_network("cigre32")
    hours = {"outages": "none", "load_levels": (1.03, 1.04)}
    checked = make_market(
        "ReactiveDispatch-v1", {"checks": "voltage", "max_voltage_pu": 1.09, **hours}
    )
    tight = {"network": net.replace(vm_max=1.09), "preset": "cigre32"}
    limited, free = (make_market("ReactiveDispatch-v1", each | hours) for each in (tight, {}))
    state = checked.draw(Chance.of_seed(0, 1))
    ours, theirs = (each.settle(state, each.optimum(state)) for each in (checked, limited))
    assert ours.secure.all() and ours.payoff == pytest.approx(theirs.payoff, abs=2)
    unchecked = checked.settle(state, free.optimum(state))
    assert unchecked.reason[0] == "the voltage check is not met" and unchecked.details["cost"] > 0
    assert unchecked.payoff < ours.payoff - 4000


def test_el_samahys_tables_come_with_the_content_of_his_network():
    net = ilmgym.load_network("cigre32")
    changed = {"network": net.replace(vm_min=0.89), "calibrate": False, "dispatch": "file"}
    same, other, asked = (
        make_market("ReactiveDispatch-v1", params)
        for params in (
            {"network": net.replace(name="mine")},
            changed,
            changed | {"preset": "cigre32"},
        )
    )
    assert [each.action_space.shape for each in (same, other, asked)] == [(13,), (20,), (13,)]
    assert "preset=cigre32" in other.remarks[0]


@pytest.mark.slow
def test_a_network_that_is_full_at_its_own_load_gets_a_lower_one():
    net = ilmgym.load_network("ieee14_liao")
    flow = ilmgym.physics.power_flow(net)
    full = net.replace(rating_mva=np.r_[0.97 * flow.from_mw[0, 0], np.full(19, np.inf)])
    market = make_market("ReactiveDispatch-v1", {"network": full, "dispatch": "file"})
    assert market.params.load_levels[1] < 1 and "overloaded" in market.remarks[-1]
    hours = market.draw(Chance.of_seed(3, 4))
    assert market.settle(hours, market.optimum(hours)).secure.all()


class PayAsBid(ReactiveBidding):
    def payments(self, awards):
        return awards.paid_at(awards.offers)


@pytest.mark.slow
def test_one_method_changes_the_payment_for_the_step_the_optimum_rivals_and_clear():
    params = SHORT_LADDER | {"least_cost": 2, "most_cost": 2}
    market = make_market(PayAsBid, params)
    state = market.draw(Chance.of_seed(0, 3))
    outcome = market.settle(state, np.arange(3))
    assert outcome.details["mvar"][1] > 100 and outcome.payoff[1] == pytest.approx(0, abs=1e-9)
    assert outcome.payoff[0] < 0
    assert market.value(state, market.optimum(state)) == pytest.approx(outcome.payoff.max())
    game = ilmgym.parallel_env(PayAsBid, **params)
    game.reset(seed=0)
    *_, infos = game.step({"generator_1013": 1, "generator_1012": 1})
    assert [info["payoff"] for info in infos.values()] == pytest.approx([0, 0], abs=1e-9)
    uniform, as_bid = (
        clear("reactive-procurement", outages="none", variant=each) for each in (None, market)
    )
    award = as_bid.tables["awards"].set_index("bus").loc[1013]
    assert award["payment_per_h"] == pytest.approx(0.4 + 0.4 * award["mvar"])
    assert as_bid.facts["payment_per_h"] < uniform.facts["payment_per_h"]


def test_a_bidders_scenario_and_the_flow_of_its_award():
    market = make_market("ReactiveBidding", SHORT_LADDER)
    drawn, action = market.draw(Chance.of_seed(0, 2)), np.array([1, 1])
    state = applied(market, drawn, {"load_level": 1.0, "cost_multiple_bus_1013": [1, 2.75]})
    assert market.observe(state)[:, 0] == pytest.approx([-7 / 9, 0])
    mvar = market.itemise_action(state, action)["awarded_mvar_bus_1013"]
    assert np.diff(market.settle(state, action).payoff) == pytest.approx(
        -1.75 * 0.4 * (1 + mvar[0])
    )
    flow = market.flow_after(state, action)
    assert flow.gen_mvar[:, flow.net.gens_at(1013)[0]] == pytest.approx(mvar, abs=0.01)
    with pytest.raises(ilmgym.InputError, match=r"load_level=1.5: give one of 1;"):
        applied(market, drawn, {"load_level": 1.5})


def test_a_season_that_cannot_clear_is_refused_before_any_step():
    with pytest.raises(ilmgym.InputError, match=r"at 1.5 times the load; set seasons"):
        make_market("ReactiveBidding", {"seasons": (1.5,)})


@pytest.mark.slow
def test_on_another_network_the_bidder_is_one_that_can_lose_its_contract():
    market = make_market("ReactiveBidding", {"network": "ieee14_liao", "seasons": (1.0,)})
    state = market.draw(Chance.of_seed(1, 200))
    best, idle = (market.value(state, rule(state)) for rule in (market.optimum, market.idle))
    assert np.mean(best > np.maximum(idle, 0) + 1e-6) >= 0.25 and "fitted" in market.remarks[-1]


@pytest.mark.slow
def test_v0_warns_where_its_fault_can_matter():
    market = make_market("ReactiveDispatch-v0", {"zonal_cap": 0.01, "outages": "none"})
    hour = market.draw(Chance.of_seed(0, 1))
    with pytest.warns(UserWarning, match="Use ReactiveDispatch-v1"):
        best = market.optimum(hour)
    assert market.value(hour, best) > market.value(hour, market.idle(hour))
