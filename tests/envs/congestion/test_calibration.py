"""A foreign network gives a real task, or `make` says why it does not."""

import numpy as np
import pytest
from grids import two_buses

from ilmgym import Chance, InputError
from ilmgym.core.make import make_market
from ilmgym.envs.congestion.case import calibration
from ilmgym.physics import Network


def shares(market, count=40):
    """Of hours that calibration has not seen: those in which the optimum acts, and is secure."""
    hours = market.draw(Chance.of_seed(99, count))
    outcome = market.settle(hours, market.optimum(hours))
    moved_mw = outcome.details["curtailed_mw"] + outcome.details["redispatched_mw"]
    return np.mean(moved_mw > 0), outcome.secure.mean()


def fitted(market):
    return " ".join(remark for remark in market.remarks if "were fitted" in remark)


def feeder(count=12):
    return Network(
        name="feeder",
        bus_ids=np.arange(1, count + 1),
        load_mw=np.r_[0, np.linspace(1, 3, count - 1)],
        load_mvar=np.r_[0, np.full(count - 1, 0.5)],
        gen_bus=[0],
        branch_from=np.arange(count - 1),
        branch_to=np.arange(1, count),
        branch_r=0.02,
        branch_x=0.02,
    )


@pytest.mark.parametrize(
    ("name", "network", "chosen"),
    [
        ("CongestionRelief", feeder(), "ratings"),
        ("VoltageStability", feeder(), "required_vsm_percent="),
        pytest.param("TransientStability", "case9", "required_cct_s=", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_task_that_would_be_idle_is_made_real(name, network, chosen):
    with pytest.warns(UserWarning, match="no limit binds"):
        assert shares(make_market(name, {"network": network, "calibrate": False}), 8)[0] == 0
    market = make_market(name, {"network": network})
    acts, secure = shares(market, 24)
    assert acts >= 0.25
    assert secure >= 0.95
    assert chosen in fitted(market)


def test_a_fit_that_passed_a_small_sample_by_luck_is_passed_over(monkeypatch):
    real_candidates = calibration._real_candidates

    def with_a_lucky_one_first(study):
        real = next(real_candidates(study))
        yield from (real._replace(rating_mva=2 * real.rating_mva), real)

    monkeypatch.setattr(calibration, "_real_candidates", with_a_lucky_one_first)
    assert shares(make_market("CongestionRelief", {"network": feeder(9)}))[0] >= 0.25


def test_a_sound_task_is_left_as_it_is():
    params = {"network": "ieee14_liao", "ratings": "derived"}
    markets = [make_market("CongestionRelief", params | {"calibrate": each}) for each in (1, 0)]
    assert not fitted(markets[0])
    calibrated, released = (each.draw(Chance.of_seed(0, 4)).observation for each in markets)
    assert calibrated.tolist() == released.tolist()


@pytest.mark.slow
def test_what_the_user_sets_is_kept_even_at_its_default():
    params = {"network": feeder().replace(branch_r=0.08, branch_x=0.08), "required_vsm_percent": 8}
    market = make_market("VoltageStability", params)
    values = market.values_in_force()
    assert values["required_vsm_percent"] == 8
    assert values["load_levels"][1] > 1.2
    assert shares(market, 24)[1] >= 0.95

    market = make_market("VoltageStability", {"network": feeder(), "load_levels": (0.9, 0.95)})
    assert market.values_in_force()["load_levels"] == (0.9, 0.95)
    assert "load_levels" not in fitted(market)


def test_stored_parameters_give_the_same_task_from_the_cache(monkeypatch):
    market = make_market("VoltageStability", {"network": feeder()})
    monkeypatch.delattr(calibration, "_fit")
    again = make_market("VoltageStability", dict(market.params))
    assert again.values_in_force() == market.values_in_force()
    assert again.values_in_force()["required_vsm_percent"] != 8


def test_a_network_without_a_real_task_is_refused_with_the_cause():
    # No load can make this line reach its rating, and the rating must stay.
    params = {"network": two_buses(load_mw=[0, 20], rating_mva=5000), "marginal_type": 0}
    with pytest.raises(InputError, match=r"no limit binds.*load_levels.*calibrate=false"):
        make_market("CongestionRelief", params | {"ratings": "network"})
    assert shares(make_market("CongestionRelief", params))[0] >= 0.25


def test_settings_that_leave_a_papers_network_insecure_get_a_warning():
    with pytest.warns(UserWarning, match=r"insecure in \d+% of .* \(outage 2-5: thermal"):
        market = make_market("CongestionRelief", {"means": "redispatch"})
    assert "insecure" in market.remarks[-1]
