"""Step 2, through `clear facts`."""

import json
from functools import cache
from itertools import product

import numpy as np
import pandapower
import pytest
from peers import pandapower_net

from ilmgym import load_network
from ilmgym.envs.common.networks import Opened
from ilmgym.envs.facts.case import CaseParams, make_case
from ilmgym.envs.facts.model import Blocks
from ilmgym.envs.facts.solve import GAP, BlockSearch, Effort, Redispatcher
from ilmgym.experiments.clear import clear
from ilmgym.physics import power_flow
from ilmgym.physics.opf import Model, column

NET = load_network("ieee30_yousefi")
COSTS = {
    (False, False): 2727.79,
    (False, True): 1906.50,
    (True, False): 1285.19,
    (True, True): 528.32,
}


@cache
def cleared(dr, facts, **settings):
    return clear("facts", {"dr": dr, "facts": facts, "starts": 1, **settings})


@pytest.mark.parametrize(("dr", "facts"), COSTS)
def test_pandapower_confirms_the_cost_flows_and_limits(dr, facts):
    result = cleared(dr, facts)
    assert result.objective == pytest.approx(COSTS[dr, facts], abs=0.05)
    assert result.facts["secure"] and result.facts["gap"] == 0
    json.dumps(result.to_json(), allow_nan=False)

    awards, units, devices = (result.tables[name] for name in ("awards", "generators", "devices"))
    left = 1 - np.bincount(awards.bus - 1, awards.cut_mw, 30) / NET.load_mw.clip(1e-9)
    tcsc_x, svc_b = devices.setting_pu if facts else (0.0, 0.0)
    peer = pandapower_net(
        NET,
        load_mw=left * NET.load_mw,
        load_mvar=left * NET.load_mvar,
        gen_mw=units.output_mw,
        gen_vm=units.vm_pu,
        tcsc_x=tcsc_x * (np.arange(41) == 27),
        svc_b=svc_b * (np.arange(30) == 29),
    )
    pandapower.runpp(peer, tolerance_mva=1e-9, numba=False)
    lines, vm = peer.res_line, peer.res_bus.vm_pu.to_numpy()
    mva = np.maximum(*(np.hypot(lines[f"p_{e}_mw"], lines[f"q_{e}_mvar"]) for e in ("from", "to")))
    mw, mvar = (np.r_[peer.res_ext_grid[name], peer.res_gen[name]] for name in ("p_mw", "q_mvar"))
    assert max(mva / NET.rating_mva) == pytest.approx(1, abs=1e-6)
    assert vm == pytest.approx(result.tables["prices"].vm_pu, abs=1e-7)
    assert vm == pytest.approx(vm.clip(NET.vm_min, NET.vm_max), abs=1e-7)
    assert mvar == pytest.approx(mvar.clip(NET.gen_min_mvar, NET.gen_max_mvar), abs=1e-4)
    assert mw == pytest.approx(mw.clip(NET.gen_min_mw, NET.gen_max_mw), abs=1e-4)
    assert lines.pl_mw.sum() == pytest.approx(result.facts["loss_mw"], abs=1e-5)
    fuel = [np.polyval(NET.gen_cost.T, each) for each in (mw, NET.gen_mw)]
    paid = abs(fuel[0] - fuel[1]).sum() + awards.cut_mw @ awards.price_per_mwh
    assert paid == pytest.approx(result.objective, abs=0.01)


def test_the_printed_rule_wastes_power_and_the_signed_one_does_not():
    printed, signed = cleared(True, True), cleared(True, True, payment="signed")
    assert printed.tables["awards"].cut_mw.astype(bool).sum() == 7
    assert signed.objective == pytest.approx(-434.83, abs=0.05)
    assert signed.facts["dr_mw"] == pytest.approx(9.82)
    assert signed.facts["loss_mw"] < printed.facts["loss_mw"] - 0.3


def test_a_rating_is_worth_what_it_saves():
    tight, loose = cleared(False, True), cleared(False, True, ratings="21-22=22.001")
    worth = tight.tables["congestion"].set_index("branch").worth_per_mva["21-22"]
    assert worth == pytest.approx((tight.objective - loose.objective) / 0.001, rel=0.01)


@pytest.mark.parametrize(("seed", "concavity"), list(product(range(4), [None, 0.0])))
def test_the_search_equals_enumeration_whatever_the_order_of_prices(seed, concavity):
    random = np.random.default_rng(seed)
    blocks = Blocks.of(np.arange(9) // 3, random.uniform(0.3, 2, 9), random.uniform(20, 120, 9))
    relief = random.uniform(-0.2, 1, 3)[blocks.bus] * blocks.size_mw
    payments = blocks.size_mw * blocks.price_per_mwh
    model = Model()
    taken = model.variable("taken", 9, 0, 1)
    model.cost("all", column(payments).T @ taken + 200 * (column(relief).T @ taken - 2) ** 2)
    problem = model.build()

    def relax(fewest, most, start):
        return problem.solve(bounds={"taken": (fewest, most)}, start=start)

    search = BlockSearch(blocks, relax, 1000, concavity)
    assert search.run() > search.best.objective - GAP - 1e-9
    every = blocks.rank < np.array(list(product(range(4), repeat=3)))[:, blocks.owner]
    least = min(every @ payments + 200 * (every @ relief - 2) ** 2)
    assert search.best.objective == pytest.approx(least, abs=GAP)


def test_shortcuts_reach_the_same_optimum_in_fewer_solves():
    case = make_case(Opened(NET, "ieee30_yousefi"), CaseParams())
    found = Redispatcher(case, Effort(starts=1, shortcuts=True)).solve(case.hour)
    assert found.solution.objective == pytest.approx(528.32, abs=0.05)
    assert found.orders.counts.tolist() == [[0, 1, 1, 2, 1, 2, 0]] and found.solves < 10


def test_a_search_that_is_cut_short_states_its_gap():
    result = cleared(True, True, max_solves=2)
    assert result.objective - result.facts["gap"] == pytest.approx(513.79, abs=0.05)


def test_an_overload_beyond_relief_is_reported_and_priced():
    result = cleared(False, False, ratings="25-26=2")
    assert (result.facts["secure"], result.facts["reason"]) == (False, "a branch is overloaded")
    (loading,) = result.tables["congestion"].query("branch == '25-26'").loading_percent
    price = CaseParams().violation_factor * 162.7309
    assert result.facts["penalty"] == pytest.approx(price * 2 * (loading / 100 - 1), rel=1e-4)


def test_an_svc_behind_a_transformer_keeps_to_its_slope(tmp_path):
    header = "device,at,min_pu,max_pu,transformer_x_pu,slope_pu,min_reference_pu"
    (path := tmp_path / "svc.csv").write_text(f"{header}\nsvc,30,-0.15,0.15,0.4,0.05,1.0")
    result = cleared(False, True, devices=path)
    (susceptance, reference), units = (
        result.tables["devices"].iloc[0, 1:],
        result.tables["generators"],
    )
    spelt_out = {"bus_ids": 31, "shunt_mvar": 100 * susceptance}
    spelt_out |= dict.fromkeys(("load_mw", "load_mvar", "branch_r", "branch_b"), 0)
    spelt_out |= {"branch_from": 29, "branch_to": 30, "branch_x": 0.4}
    parts = {name: np.r_[getattr(NET, name), extra] for name, extra in spelt_out.items()}
    net = type(NET)(gen_bus=NET.gen_bus, gen_mw=units.output_mw, gen_vm=units.vm_pu, **parts)
    flow = power_flow(net)
    assert flow.vm[0, :30] == pytest.approx(result.tables["prices"].vm_pu, abs=1e-7)
    current = flow.from_mvar[0, -1] / 100 / flow.vm[0, 29]
    assert abs(susceptance) > 0.01 and reference == pytest.approx(1.0, abs=1e-6)
    assert flow.vm[0, 29] == pytest.approx(reference + 0.05 * current, abs=1e-7)


def test_bought_power_becomes_load(tmp_path):
    (path := tmp_path / "bids.csv").write_text("bus,max_mw,price\n5,3,500\n7,50,170\n8,9,100")
    result = cleared(False, False, bids=path)
    bought_mw, units = result.tables["bids"].bought_mw, result.tables["generators"]
    supply_mw = ((170 - NET.gen_cost[:, 1]) / 2 / NET.gen_cost[:, 0]).clip(0, NET.gen_max_mw).sum()
    assert result.facts["price_per_mwh"] == 170
    assert bought_mw.tolist() == pytest.approx([3, supply_mw - 220.4, 0])
    assert units.output_mw.sum() == pytest.approx(supply_mw + result.facts["loss_mw"])


@pytest.mark.slow
def test_reproduce_covers_every_results_table(paper_figures):
    figures = paper_figures("yousefi")
    tables = {figure.source.removeprefix("Yousefi 2012, Table ") for figure in figures}
    assert tables >= {"2", "6", "7", "8", "9", "10"}
    assert all(figure.status != "mismatch" and figure.reason for figure in figures)
    computed = {figure.quantity: figure.computed for figure in figures}
    assert computed["cost of step 1 ($/h)"] == pytest.approx(14798.07, abs=0.01)
    assert computed["cost of the printed redispatch, with DR ($/h)"] == pytest.approx(6701, abs=1)
    assert computed["least cost of step 2, with DR ($/h)"] == pytest.approx(1285.19, abs=0.05)
    assert computed["TCSC 10-22 (p.u.)"] == pytest.approx(-0.105)
