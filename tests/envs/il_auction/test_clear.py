"""The load-flow model and `clear il-auction`, against the paper and against PYPOWER."""

import json

import numpy as np
import pandas as pd
import pytest
from pypower.api import case30, ppoption, rundcpf
from scipy.optimize import linprog

from ilmgym import InputError, load_network
from ilmgym.data.tables.read import bundled
from ilmgym.envs.il_auction.case import offers as cases
from ilmgym.envs.il_auction.clear import Settings, scenario
from ilmgym.envs.il_auction.model import load_flow, relief
from ilmgym.experiments.clear import clear
from ilmgym.physics.dc_flow import dc_flow


def auction(**settings):
    return clear("il-auction", settings)


def written(folder, text, name="offers.csv"):
    (folder / name).write_text(text)
    return folder / name


def test_the_papers_tables_reproduce(paper_figures):
    found = paper_figures("tuan")
    assert {int(figure.source.split()[-1]) for figure in found} == {1, *range(3, 11)}
    for figure in found:
        if "overload" in figure.quantity:
            assert figure.status == "fitted", figure
        elif "nils" in figure.quantity and "count" not in figure.quantity:
            assert figure.status == "missing data", figure
        else:
            assert figure.status in ("reproduced", "fitted" * (", bus " in figure.quantity)), figure


@pytest.mark.parametrize(
    ("case", "expected"), [("A", 1.7593), ("B", 1.7581), ("C", 1.7419), ("D", 1.7573)]
)
def test_the_compromise_equals_an_enumeration_by_highs(case, expected):
    cleared = auction(case=case, objective="compromise", balancing="4011")
    assert cleared.objective == pytest.approx(expected, abs=5e-5)
    assert cleared.reference == "exact"
    json.dumps(cleared.to_json(), allow_nan=False)


@pytest.mark.parametrize(
    ("weights", "alone"), [("1,0,0", "nils"), ("0,4,0", "pils"), ("0,0,1", "payment")]
)
def test_a_compromise_with_one_weight_is_that_objective(weights, alone):
    cleared = auction(objective="compromise", weights=weights)
    assert cleared.objective == pytest.approx(2 if alone == "pils" else 1)
    pd.testing.assert_frame_equal(
        cleared.tables["awards"], auction(objective=alone).tables["awards"]
    )


def test_only_the_papers_balancing_drives_a_generator_negative():
    paper, physical = auction(objective="pils", balancing=4011), auction(objective="pils")
    assert paper.facts["below_minimum_mw"] == pytest.approx(1102.31 - 854.19, abs=0.02)
    assert physical.facts["below_minimum_mw"] == 0
    assert auction(objective="pils", balancing=4072).objective == pytest.approx(1081.7, abs=0.05)


@pytest.mark.parametrize("case", "ABCD")
def test_a_fresh_flow_after_the_awards_keeps_every_limit(case):
    cleared, (flow, offers, _) = auction(case=case), scenario(Settings(case=case))
    awards, net = cleared.tables["awards"], flow.network
    load_mw = flow.load_mw - np.bincount(offers.bus, awards["awarded_mw"], net.n_bus)
    gen_mw = np.zeros(net.n_gen)
    gen_mw[flow.running] = cleared.tables["generators"]["output_after_mw"]
    loading = np.abs(dc_flow(net, load_mw, gen_mw, flow.branch_out).from_mw) / net.rating_mva
    assert loading.max() == pytest.approx(1)
    assert gen_mw.sum() == pytest.approx(load_mw.sum())
    assert awards["payment_per_h"].sum() == pytest.approx(cleared.objective)


def test_the_papers_network_is_known_by_its_content(tmp_path):
    copy = written(tmp_path, bundled("cigre32/cigre32.m").read_text(), "mine.m")
    for network in ("cigre32", load_network("cigre32"), copy):
        assert auction(network=network).facts["overload_mw"] == pytest.approx(748.5, abs=0.02)
    assert auction(preset="none").facts["overload_mw"] == 0


@pytest.mark.parametrize("case", "AC")
def test_pay_as_bid_pays_the_least_that_a_linear_programme_finds(case):
    flow, offers, _ = scenario(Settings(case=case))
    effect, need_mw = relief(flow, offers.bus).requirements(flow)
    bounds = [(0, mw) for mw in offers.quantity_mw]
    least = linprog(offers.price_per_mwh, -effect, -need_mw, bounds=bounds).fun
    cleared = auction(case=case, pricing="pay-as-bid")
    awards = cleared.tables["awards"]
    assert cleared.objective == pytest.approx(least) == cleared.facts["payment_per_h"]
    assert awards["payment_per_h"].equals(awards["awarded_mw"] * awards["offer_price_per_mwh"])
    assert least < auction(case=case).objective


def test_the_load_flow_equals_pypowers(tmp_path):
    case = case30()
    tables = "".join(
        f"mpc.{name} = [{';'.join(' '.join(map(str, row)) for row in case[name])}];\n"
        for name in ("bus", "gen", "branch")
    )
    net = load_network(
        written(tmp_path, f"mpc.version = '2';\nmpc.baseMVA = 100;\n{tables}", "c.m")
    )
    case["branch"][4, 10] = 0
    theirs = rundcpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]["branch"][:, 13]
    assert load_flow(net, line_outages=["2-5"]).flow_mw == pytest.approx(theirs, abs=1e-6)


def test_the_other_generators_replace_one_that_is_out_within_their_limits():
    flow = load_flow(cases.paper_network(), generator_outages=[4063])
    assert flow.gen_mw[flow.network.gens_at(4063)] == 0
    assert flow.gen_mw.sum() == pytest.approx(flow.load_mw.sum())
    assert np.all(flow.gen_mw <= flow.network.gen_max_mw + 1e-9)


def test_contracts_fix_their_generation_and_the_spot_meets_the_rest(tmp_path):
    path = written(tmp_path, "generator_bus,load_bus,quantity_mw\n4047,43,1000\n4047,46,200\n")
    cleared = auction(contracts=path)
    generators = cleared.tables["generators"].set_index("bus")
    assert generators.loc[4047, ["bilateral_mw", "spot_mw"]].tolist() == pytest.approx([1200, 0])
    assert generators["spot_mw"].sum() == pytest.approx(cleared.facts["spot_mw"])
    assert cleared.facts["overload_mw"] < auction().facts["overload_mw"] - 50  # 4047 is southern
    with pytest.raises(InputError, match=r"bus 4047 sells 1200 MW.*at most 1080"):
        auction(contracts=path, contract_limits="0,0.9")


def test_the_reserve_constraint_buys_what_capacity_lacks():
    spare_mw = scenario(Settings())[0].reserve_mw
    assert spare_mw == pytest.approx(load_network("cigre32").gen_max_mw.sum() - 14222)
    cleared = auction(objective="pils", reserve_mw=spare_mw + 2500)
    assert cleared.objective == pytest.approx(2500)


def test_a_limit_binds_in_either_direction():
    flows = auction(limits="4031-4041=1400").tables["lines"].set_index("line")["flow_after_mw"]
    assert flows["4031-4041"] == pytest.approx(1400)
    assert flows["4031-4022"] >= -2000 - 1e-6
    assert auction().tables["lines"]["flow_after_mw"].min() == pytest.approx(-2000)


def test_balancing_generators_stop_at_their_minimum():
    net = cases.paper_network()
    cleared = auction(
        network=net.replace(gen_min_mw=0.95 * net.gen_mw), dispatch="file", offers=cases.OFFERS
    )
    assert cleared.facts["interrupted_mw"] == pytest.approx(0.05 * 14222)
    assert cleared.facts["below_minimum_mw"] == 0 < cleared.facts["unrelieved_mw"]


def test_congestion_that_the_offers_cannot_relieve_is_priced(tmp_path):
    path = written(tmp_path, "bus,quantity_mw,price\n61,100,30\n4072,500,1\n")
    cleared = auction(offers=path, unrelieved_price_per_mwh=500)
    left_mw = cleared.tables["lines"]["overload_after_mw"].sum()
    assert cleared.tables["awards"]["awarded_mw"].tolist() == [100, 0]
    assert (cleared.objective, cleared.facts["secure"]) == (3000, False)
    assert cleared.facts["unrelieved_cost_per_h"] == pytest.approx(500 * left_mw) and left_mw > 600


@pytest.mark.parametrize("objective", ["nils", "pils", "payment", "compromise"])
def test_the_order_of_the_file_changes_no_award_even_when_all_prices_tie(tmp_path, objective):
    offers = pd.read_csv(cases.OFFERS, comment="#").assign(price=30)
    offers = pd.concat([offers.assign(supplier="a"), offers.assign(supplier="b")])
    awarded = []
    for seed in range(3):
        offers.sample(frac=1, random_state=seed).to_csv(tmp_path / "o.csv", index=False)
        table = auction(offers=tmp_path / "o.csv", objective=objective).tables["awards"]
        awarded.append(table.sort_values(["bus", "supplier"])["awarded_mw"].to_numpy())
    assert awarded[0].any()
    np.testing.assert_allclose(awarded[1:], [awarded[0]] * 2, atol=1e-9)


@pytest.mark.parametrize(("name", "share"), [("load_scale", 0.2), ("max_offer_share", 0.25)])
def test_the_papers_offers_are_cut_to_what_the_loads_allow(name, share):
    usual, cleared = auction(), auction(**{name: share})
    offers, net = usual.tables["awards"], cases.paper_network()
    allowed_mw = share * net.load_mw[net.bus_indices(offers["bus"])]
    expected_mw = np.minimum(offers["quantity_mw"].to_numpy(), allowed_mw)
    assert cleared.tables["awards"]["quantity_mw"].to_numpy() == pytest.approx(expected_mw)
    assert "are cut" in cleared.facts["remarks"] and not usual.facts["remarks"]


def test_a_users_network_gets_default_offers():
    calm = auction(network="ieee30_wu", limits="1-2=1000,1-3=1000,2-6=1000", load_scale=0.5)
    assert (calm.objective, calm.facts["secure"]) == (0, True)
    net = load_network("ieee30_wu")
    limit_mw = 0.95 * load_flow(net).flow_mw[0]
    cleared = auction(
        network=net.replace(rating_mva=np.inf), dispatch="file", limits={"1-2": limit_mw}
    )
    assert cleared.facts["secure"] and 30 <= cleared.facts["price_per_mwh"] <= 40
    assert cleared.tables["lines"]["flow_after_mw"].tolist() == pytest.approx([limit_mw])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"offers": "bus,quantity_mw,price\n43,1,30\n7,1,30"}, "line 3.*no bus 7"),
        ({"offers": "bus,quantity_mw,price\n43,1000,30\n43,200,31"}, "1200 MW in all.*1170"),
        ({"offers": "bus,quantity_mw,price\n43,1,-30"}, "price.*at least 0"),
        ({"contracts": "generator_bus,load_bus,quantity_mw\n43,46,1"}, "43 has no generator"),
        ({"contracts": "generator_bus,load_bus,quantity_mw\n4072,47,200"}, "bus 47 buys 200"),
        ({"offers": "bus,mw,price\n43,400,30", "max_offer_share": 0.3}, "max_offer_share=0.3"),
        ({"case": "D", "balancing": 4041}, "out of service"),
        ({"balancing": 43}, "unknown generator bus"),
        ({"line_outages": "4043-43"}, "losing 4043-43 cuts buses"),
        ({"network": "ieee30_wu", "case": "B"}, "scenario of cigre32"),
        ({"weights": "0,0,0"}, "must be positive"),
        ({"contract_limits": "0.99,1"}, "more than the load"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, settings, message):
    files = {k: written(tmp_path, v) for k, v in settings.items() if k in ("offers", "contracts")}
    with pytest.raises(InputError, match=message):
        auction(**settings | files)
