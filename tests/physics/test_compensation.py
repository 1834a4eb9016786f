import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ilmgym.data.networks.sources import BUNDLED
from ilmgym.envs.congestion.kernel import shortfalls_of
from ilmgym.envs.congestion.model import Schedule, Security
from ilmgym.physics import power_flow
from ilmgym.physics.checks.thermal import Thermal
from ilmgym.physics.flow.compensation import NO_OUTAGE, outage_loadings
from ilmgym.physics.outages import after_outages, islanding_branches

WU30 = BUNDLED["ieee30_wu"]()
RATED = np.arange(41) % 5 != 0
SHIFTED = WU30.replace(
    shift=np.linspace(-0.02, 0.02, 41), rating_mva=np.where(RATED, WU30.rating_mva, np.inf)
)
EVERY = np.arange(41)[None]


def flows(net, seed, rows=3):
    factors = np.random.default_rng(seed).uniform(0.7, 1.2, (rows, net.n_bus))
    return power_flow(net, net.load_mw * factors, net.load_mvar * factors)


@pytest.mark.parametrize("kind", ["mva", "mw", "current", "series_current"])
def test_outages_that_split_nothing_have_newtons_loadings(kind):
    intact = flows(SHIFTED.replace(rating_kind=kind), seed=0)
    loadings, solved = outage_loadings(intact, EVERY)
    exact = after_outages(intact, EVERY[0]).resolve(tolerance=1e-11).loading.reshape(3, 41, 41)
    assert not solved[:, islanding_branches(WU30)].any()
    assert solved.sum() >= 3 * 38 - 2  # the loss of 2-5 can move the state too far
    assert loadings[solved] == pytest.approx(exact[solved][:, RATED], abs=2e-8)
    unchanged = outage_loadings(intact, np.array([[NO_OUTAGE]]))[0][:, 0]
    assert unchanged == pytest.approx(intact.loading[:, RATED], abs=1e-7)


@given(st.integers(0, 1000), st.lists(st.integers(0, 40), min_size=1, max_size=9))
def test_an_outage_depends_on_no_other_outage_or_scenario(seed, chosen):
    intact = flows(SHIFTED, seed)
    loadings, solved = (each[1, chosen] for each in outage_loadings(intact, EVERY))
    alone, also_solved = (each[0] for each in outage_loadings(intact[1], np.array([chosen])))
    assert np.array_equal(solved, also_solved)
    assert np.array_equal(loadings[solved], alone[solved])


def test_what_compensation_leaves_unsolved_is_left_to_newton():
    """From light load to past the nose, with outages that split the network."""
    security = Security(WU30, {"thermal": Thermal(WU30)}, EVERY[0], [4], [])
    levels = np.array([0.5, 1.0, 1.5, 2.0, 2.4, 9.0])[:, None]
    schedule = Schedule(*(levels * each for each in (WU30.load_mw, WU30.load_mvar, WU30.gen_mw)))
    moves_mw, everyone = levels.copy(), np.arange(42)[None]
    margins, solved = security.assess(schedule, moves_mw, everyone)
    apart = security.flow(schedule, moves_mw, everyone)
    by_compensation = outage_loadings(apart[::42], EVERY)[1]
    assert by_compensation.sum() < solved[:, 1:].sum() < 38 * 5
    assert np.array_equal(solved.ravel(), apart.solved)
    assert margins == pytest.approx(security.margins(schedule, moves_mw, everyone), abs=1e-6)
    shortfall, _ = shortfalls_of(security, schedule, moves_mw, everyone)
    assert shortfall == pytest.approx(np.maximum(-margins, 0).sum(axis=(1, 2)))
