import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ilmgym import load_network
from ilmgym.envs.reactive.case.tables import balanced, paper_file, read_capability
from ilmgym.envs.reactive.model.generators import (
    Edges,
    Prices,
    Region,
    payment,
    scheduled_mw,
    uniform_prices,
)

NET = load_network("cigre32")
CAPABILITY = read_capability(NET, paper_file("generators"))
NAN = np.nan


def test_heating_limits_are_those_of_the_case_file():
    assert CAPABILITY.most_mvar(NET.gen_mw) == pytest.approx(NET.gen_max_mvar, abs=0.15)


def test_the_field_limit_binds_below_rated_output_and_the_armature_limit_above():
    g = NET.gens_at(1012)[0]  # 800 MVA, with Xs = 1.1 p.u. and Ef = 8.88901 p.u.
    field = np.sqrt((105 * 8.88901 / 1.1) ** 2 - 400**2) - 110.25 / 1.1
    assert CAPABILITY.most_mvar(400.0)[g] == pytest.approx(field, abs=1e-3)
    assert CAPABILITY.most_mvar(780.0)[g] == pytest.approx(np.sqrt(800**2 - 780**2))


@given(st.floats(0.05, 1), st.floats(0, 0.9), st.floats(0, 1))
def test_region_three_runs_along_the_curve_and_keeps_to_the_cap(output, most_cut, through):
    mw = output * NET.gen_max_mw
    edges = CAPABILITY.edges(mw, most_cut)
    assert (np.diff(edges, axis=0) >= 0).all()
    mvar = edges.heating + through * (edges.highest - edges.heating)
    lost_mw = CAPABILITY.lost_mw(mw, mvar)
    assert CAPABILITY.most_mvar(mw - lost_mw) == pytest.approx(mvar, abs=1e-4)
    assert (lost_mw <= most_cut * mw + 1e-6).all()
    assert not CAPABILITY.lost_mw(mw, edges.heating).any()


@pytest.mark.parametrize(
    ("mvar", "region", "paid"),
    [
        (-30, Region.UNDER, 5 + 2 * 20),
        (-10, Region.BAND, 5),
        (20, Region.BAND, 5),
        (100, Region.OVER, 5 + 3 * 80),
        (110, Region.OPPORTUNITY, 5 + 3 * 90 + 0.5 * 0.4 * 10**2),
    ],
)
def test_the_payment_in_each_region(mvar, region, paid):
    edges = Edges(*np.array([[-50.0], [-10], [20], [100], [160]]))
    prices = Prices(*np.array([[5.0], [2], [3], [0.4]]))
    assert edges.region_of(np.array([mvar])) == region
    assert payment(np.array([mvar]), edges, prices) == pytest.approx(paid)


def test_each_zone_pays_its_highest_accepted_offers():
    offers = Prices(*np.tile([1.0, 2, 3, 4, 9], (4, 1)))
    regions = np.array([Region.UNDER, Region.OVER, Region.OPPORTUNITY, Region.OVER, Region.BAND])
    zones = np.array([0, 0, 0, 1, 1])
    prices = np.array(uniform_prices(offers, regions, zones))
    np.testing.assert_array_equal(prices[:, 0], [3, 1, 3, 3])
    np.testing.assert_array_equal(prices[:, 4], [4, NAN, 4, NAN])
    assert uniform_prices(offers, regions, zones, printed=True).over_per_mvarh[0] == 2


def test_another_network_keeps_its_own_limits_at_full_output():
    net = balanced(load_network("ieee14_liao"))
    assert read_capability(net).most_mvar(net.gen_max_mw) == pytest.approx(net.gen_max_mvar)
    given = read_capability(net, pd.DataFrame({"bus": [2], "rating_mva": [200], "lag_mvar": [9]}))
    assert given.rated_mw[1] == pytest.approx(180)
    assert given.lag_mvar.tolist() == [0, 9, 0, 0, 0]


@given(st.floats(0.5, 1.3), st.integers(3, 19))
def test_a_schedule_covers_load_and_losses(scale, out):
    gen_out = np.arange(NET.n_gen) == out
    (mw,) = scheduled_mw(NET, CAPABILITY, np.array([scale]), gen_out)
    assert mw.sum() == pytest.approx(10_940 * scale + 430.578 * scale**2)
    assert mw[out] == 0
    assert (np.delete((mw >= 0) & (mw <= NET.gen_max_mw), NET.slack_gen)).all()
