"""The search for parameters at which a task is real, on a task whose answer is known."""

from pathlib import Path

import numpy as np
import pytest

from ilmgym import InputError, load_network
from ilmgym.envs.common.calibration import (
    Hopeless,
    NotReal,
    calibrated,
    require_real,
    trial_positions,
)
from ilmgym.envs.common.networks import NetworkParams

NET = load_network("ieee14_liao")


class Toy(NetworkParams):
    load: float = 1.0
    reach: float = 0.1
    limit: str | Path | None = None


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.setenv("ILMGYM_CACHE", str(tmp_path / "cache"))

    def fit(limit, **values):
        def trial(params, is_default):
            fit.trials.append((params.load, params.reach, is_default))
            if params.load - params.reach > float(Path(params.limit).read_text()):
                raise NotReal(f"a line is overloaded at {params.load}")
            return {}

        fit.trials = []
        (tmp_path / "limit.txt").write_text(str(limit))
        params = Toy.parse({"limit": tmp_path / "limit.txt", **values})
        alternatives = [{"reach": 0.3}, {"reach": 0.3, "load": 0.8}, {"reach": 0.3, "load": 0.5}]
        return calibrated(params, NET, ["load", "reach"], alternatives, trial)

    return fit


def test_defaults_that_work_are_kept_without_a_remark(fit):
    params, remarks = fit(0.95)
    assert (params.load, params.reach, remarks) == (1.0, 0.1, [])
    assert fit.trials == [(1.0, 0.1, True)]


def test_the_first_alternative_that_works_is_named_and_kept_until_a_file_changes(fit):
    params, (remark,) = fit(0.6)
    assert (params.load, params.reach) == (0.8, 0.3)
    assert "reach=0.3; load=0.8" in remark and "overloaded at 1.0" in remark
    assert fit(0.6) == (params, [remark]) and not fit.trials
    assert fit(0.3)[0].load == 0.5


def test_what_the_user_has_set_stays_even_at_its_default(fit):
    assert fit(0.6, reach=0.1)[0].load == 0.5
    assert {reach for _, reach, _ in fit.trials} == {0.1}
    assert fit(0.6, calibrate=False)[0].load == 1.0 and not fit.trials


def test_no_real_task_is_an_error_unless_the_user_has_set_the_load(fit):
    with pytest.raises(InputError, match=r"overloaded at 1.0.*load, reach.*at 0.5.*Set load"):
        fit(0.0)
    with pytest.warns(UserWarning, match="overloaded at 0.9; change load"):
        params, (remark,) = fit(0.0, load=0.9)
    assert params.load == 0.9 and "not suited to learning" in remark


def test_a_cause_in_the_network_ends_the_search_and_gives_its_own_advice(tmp_path, monkeypatch):
    monkeypatch.setenv("ILMGYM_CACHE", str(tmp_path))
    trials = []

    def trial(params, is_default):
        trials.append(params.load)
        raise Hopeless("it has no rival", "add one")

    for _ in range(2):  # the second time from the cache
        with pytest.raises(InputError, match=r"^ieee14_liao: it has no rival; add one$"):
            calibrated(Toy(), NET, ["load"], [{"load": 0.8}], trial)
    assert trials == [1.0]


@pytest.mark.parametrize(
    ("is_default", "with_margin", "insecure", "acts_above", "fault"),
    [
        (False, True, [], 0.7, None),
        (False, True, [], 0.8, "rarely"),  # though 12 of the 40 hours lie there
        (False, True, [39], 0, "insecure"),
        (True, True, [0], 0.7, None),
        (True, True, [0, 119], 0, "insecure"),
        (True, True, [40, 41], 0.7, None),  # 40 secure hours settle it
        (True, False, trial_positions(True) > 0.97, 0.7, None),
        (True, False, trial_positions(True) > 0.93, 0.7, "insecure"),
    ],
)
def test_the_shares_that_make_a_task_real(is_default, with_margin, insecure, acts_above, fault):
    positions = trial_positions(is_default)
    insecure = np.arange(len(positions))[insecure]

    def judge(row):
        return "it is hot" * (row in insecure), positions[row] > acts_above

    if fault is None:
        assert require_real(positions, judge, with_margin) is None
    else:
        with pytest.raises(NotReal, match=fault):
            require_real(positions, judge, with_margin)
