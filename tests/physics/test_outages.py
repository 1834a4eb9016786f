import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ilmgym import InputError, load_network
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.physics import outages as contingencies
from ilmgym.physics import power_flow
from ilmgym.physics.outages import after_outages, islanding_branches, parse_outages, screen
from ilmgym.physics.sensitivities import Sensitivities
from ilmgym.physics.topology import bridges, supplied_buses

WU30 = BUNDLED["ieee30_wu"]()


def test_five_outages_overload_wus_30_buses_and_three_cut_off_a_bus():
    table = screen(power_flow(WU30))
    names = np.array(table.outage)
    assert names[table.worst_loading > 1].tolist() == ["1-3", "3-4", "2-5", "4-6", "28-27"]
    assert names[table.islanded].tolist() == ["9-11", "12-13", "25-26"]
    assert np.array_equal(table.islanded, islanding_branches(WU30))
    assert table.secure.sum() == 41 - 8
    assert WU30.branch_names[table.worst_branch[WU30.branch_index("2-5")]] == "5-7"
    assert table.lowest_vm.min() > 0.8


def test_screening_in_pieces_gives_the_same_table(monkeypatch):
    whole = screen(power_flow(WU30), gens=[1, 3])
    assert whole.outage[-2:] == ("generator at 2", "generator at 13")
    monkeypatch.setattr(contingencies, "_MOST_CELLS", 5 * WU30.n_branch)
    np.testing.assert_equal(screen(power_flow(WU30), gens=[1, 3]), whole)


def test_outages_add_to_each_scenarios_own():
    loads = WU30.load_mw * np.array([[0.9], [1.05]])
    after = after_outages(power_flow(WU30, loads, branch_out="6-7"), [0, 3], gens=[2])
    assert len(after) == 6
    direct = power_flow(WU30, loads[1], branch_out=["6-7", "3-4"])
    assert after.voltage[4] == pytest.approx(direct.voltage[0], abs=1e-7)
    direct = power_flow(WU30, loads[0], branch_out="6-7", gen_out=np.arange(4) == 2)
    assert after.voltage[2] == pytest.approx(direct.voltage[0], abs=1e-7)


@pytest.mark.parametrize("branches", [[41], [-1], ["2-5"], [True]])
def test_outages_must_be_positions(branches):
    with pytest.raises(InputError, match="positions from 0 to 40"):
        after_outages(power_flow(WU30), branches)


@given(st.integers(0, 10_000), st.integers(2, 9), st.integers(0, 5), st.integers(1, 2))
def test_bridges_equal_opening_each_branch(seed, n, extra, n_slack):
    rng = np.random.default_rng(seed)
    starts = np.r_[1:n, rng.integers(n, size=extra)]
    ends = np.r_[rng.integers(np.arange(1, n)), rng.integers(n, size=extra)]
    slacks = rng.choice(n, n_slack, replace=False)
    expected = [
        not supplied_buses(n, np.delete(starts, k), np.delete(ends, k), slacks).all()
        for k in range(len(starts))
    ]
    assert bridges(n, starts, ends, slacks).tolist() == expected


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("5-2", ("2-5",)),
        ("2-5, 11,3-4", ("2-5", "11", "3-4")),
        ([11, "none", "2-5", "5-2", "generator at 11"], ("11", "2-5")),
        (np.int64(13), ("13",)),
        (["intact"], ()),
        ("None", ()),
        ((), ()),
    ],
)
def test_outages_are_named_in_any_of_these_ways(names, expected):
    assert parse_outages(load_network("ieee30_wu"), names).names == expected


def test_named_outages_become_masks_in_their_order():
    net = load_network("ieee30_wu")
    outages = parse_outages(net, ["11", "2-5"])
    branch_out, gen_out = outages.masks()
    assert np.argwhere(branch_out).tolist() == [[1, net.branch_index("2-5")]]
    assert np.argwhere(gen_out).tolist() == [[0, net.gens_at(11)[0]]]
    assert outages.gen_buses.tolist() == [net.bus_index(11)] and not outages.is_all


def test_all_is_every_branch_that_may_be_lost():
    net = load_network("ieee30_wu")
    every, whole = parse_outages(net, "all", islanding=True), parse_outages(net, ["ALL"])
    assert every.names == net.branch_names and whole.is_all
    assert set(every.names) - set(whole.names) == {"9-11", "12-13", "25-26"}


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ("1", {}, "bus 1 is the slack"),
        ("7", {}, "unknown generator bus '7'"),
        ("8", {"generators": False}, "'8' is not a branch"),
        ("9-11", {}, "losing 9-11 cuts buses"),
        ("2-30", {}, "no branch 2-30"),
        ([2.5], {}, "'2.5' is not a branch"),
    ],
)
def test_an_outage_that_cannot_be_is_refused(names, options, message):
    with pytest.raises(InputError, match=f"^lost: .*{message}"):
        parse_outages(load_network("ieee30_wu"), names, "lost", **options)


def test_a_batch_past_the_limits_is_refused_before_it_is_allocated():
    flow = power_flow(WU30, np.tile(WU30.load_mw, (2000, 1)))
    wide = np.broadcast_to(np.float32(1), (1000, 10**6))
    tracemalloc.start()
    for too_much, message in [
        (lambda: after_outages(flow, np.zeros(1000, int)), "outages: 2,000,000 scenarios"),
        (lambda: power_flow(WU30, [WU30.load_mw] * 1_100_000), "load_mw: 1,100,000 scenarios"),
        (lambda: power_flow(WU30, wide), "load_mw has shape"),
        (lambda: Sensitivities(flow, np.zeros(10**4, int)), "derivatives are over the limit"),
    ]:
        with pytest.raises(InputError, match=message):
            too_much()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_only_a_long_screening_shows_progress(monkeypatch):
    shown, flow = [], power_flow(WU30)
    monkeypatch.setattr(contingencies, "track", lambda items, label: shown.append(label) or items)
    screen(flow)
    assert not shown
    monkeypatch.setattr(contingencies, "_MOST_CELLS", 10 * WU30.n_branch)
    screen(flow)
    assert shown == ["Outages"]
