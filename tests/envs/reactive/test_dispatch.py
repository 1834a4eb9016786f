from itertools import product

import numpy as np
import pytest
from peers import pypower_flow

from ilmgym.envs.reactive.clear import DispatchSettings, prepare
from ilmgym.envs.reactive.model.generators import Region
from ilmgym.envs.reactive.solve.dispatch import Conventional, Dispatcher

AVAILABILITY_PER_H = 11.12


def dispatcher(**settings):
    net, contracts, scenario = prepare(DispatchSettings.parse(settings))
    return Dispatcher(net, contracts, np.arange(net.n_bus), (50, 50)), scenario


@pytest.mark.parametrize(
    ("case", "objective", "usage_per_h", "loss_mw"),
    [
        ("base", "5.1", -611, 426.5),
        ("base", "5.17", 387, 439.2),  # losses are held at schedule, since saving them costs
        ("stressed", "5.1", 1608, 560.3),
        ("stressed", "5.17", 1329, 560.7),
    ],
)
def test_each_dispatch_is_a_secure_power_flow_at_the_known_cost(
    case, objective, usage_per_h, loss_mw
):
    model, scenario = dispatcher(case=case, objective=objective)
    found, net, contracts = model.solve(scenario), model.net, model.contracts
    assert found.bill.total - AVAILABILITY_PER_H == pytest.approx(usage_per_h, abs=1)
    assert found.bill.total == pytest.approx(found.solution.objective, abs=0.01)
    assert found.loss_mw == pytest.approx(loss_mw, abs=0.06)

    mw = scenario.scheduled_mw - found.lost_mw
    flow = pypower_flow(
        net,
        load_mw=scenario.load_mw - found.up_mw + found.down_mw,
        load_mvar=scenario.load_mvar,
        gen_mw=mw,
        gen_vm=found.vm[net.gen_bus],
        gen_out=scenario.gen_out,
    )
    assert flow.gen_mw == pytest.approx(mw, abs=0.01)
    assert flow.gen_mvar == pytest.approx(found.mvar, abs=0.01)
    assert 0.9 - 1e-6 <= flow.vm.min() <= flow.vm.max() <= 1.1 + 1e-6
    assert (np.maximum(abs(flow.from_mw), abs(flow.to_mw)) <= net.rating_mva + 0.01).all()
    assert not found.mvar[~contracts.contracted].any()
    assert (found.mvar <= contracts.capability.most_mvar(mw) + 1e-3).all()
    if objective == "5.1":
        scheduled_loss_mw = scenario.scheduled_mw.sum() - scenario.load_mw.sum()
        loss_mw = (flow.from_mw + flow.to_mw).sum()
        assert found.bill.losses == pytest.approx(100 * (loss_mw - scheduled_loss_mw), abs=0.1)


@pytest.mark.slow
def test_branching_finds_the_best_choice_of_region_three():
    """Here the relaxation cuts output off the curve, as free downward balancing."""
    model, scenario = dispatcher()
    edges = model.contracts.edges(scenario.scheduled_mw, scenario.gen_out)
    units = [model.net.gens_at(bus)[0] for bus in (1022, 1021, 2032)]
    open_to_units = np.where(np.isin(np.arange(20), units), edges.highest, edges.heating)
    found = model.solve(scenario, (edges.lowest, open_to_units))
    costs = []
    for inside in product((False, True), repeat=len(units)):
        chosen = np.isin(np.arange(20), np.compress(inside, units))
        span = (
            np.where(chosen, edges.heating, edges.lowest),
            np.where(chosen, edges.highest, edges.heating),
        )
        if each := model.solve(scenario, span):
            costs.append(each.bill.total)
    assert costs[0] - AVAILABILITY_PER_H == pytest.approx(257, abs=1)
    assert found.bill.total == pytest.approx(min(costs), abs=0.01)
    assert edges.region_of(found.mvar)[units[0]] == Region.OPPORTUNITY


def test_a_tighter_zonal_cap_binds_and_costs_more():
    model, scenario = dispatcher(case="stressed", zonal_cap=0.3)
    found = model.solve(scenario)
    used = model.contracts.zone_members @ found.mvar
    limit = model.contracts.zonal_limit_mvar(scenario.scheduled_mw, scenario.gen_out)
    assert (used - limit).max() == pytest.approx(0, abs=1e-3)
    assert found.bill.total > 1608 + AVAILABILITY_PER_H + 1


def test_the_opf_loses_less_than_the_tuned_power_flow():
    net, contracts, scenario = prepare(DispatchSettings(load_scale=1.04))
    rules = Conventional(net, contracts)
    tuned, opf = rules.power_flow(scenario), rules.opf(scenario)
    assert opf["loss_mw"] < tuned["loss_mw"] - 1
    for found in (tuned, opf):
        assert found["vm_violation"].max() < 1e-6
        assert (found["gen_mvar"] <= contracts.capability.rated_mvar + 1e-6).all()
