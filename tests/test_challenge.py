"""A quick, seeded part of baselines/challenge.py: a population search beats no reference."""

from importlib import import_module
from pathlib import Path

import pytest
from toy_markets import Darts


@pytest.fixture
def challenge(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "baselines")
    return import_module("challenge").challenge


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "params", "insecure"),
    [
        ("ReserveBidding", {}, False),
        ("ContractDesign", {}, False),
        ("CongestionRelief", {}, False),
        ("CongestionRelief", {"load_levels": (1.2, 1.4)}, True),
        ("VoltageStability", {}, False),
        ("TransientStability-v1", {}, False),
        ("FactsDispatch", {}, False),
        ("ReactiveDispatch-v1", {"load_levels": (1.08, 1.15), "per_mw_overload": 30000}, False),
    ],
)
def test_the_search_does_not_win(challenge, name, params, insecure):
    result = challenge(name, params, hours=2, evaluations=1500)
    assert (result.gain <= result.allowed).all()
    assert result.insecure or not insecure


class SlightlyOff(Darts):
    def optimum(self, state):
        return 0.9 * state.target


def test_it_wins_against_a_faulty_reference(challenge):
    result = challenge(SlightlyOff, {}, hours=2, evaluations=1500)
    assert (result.gain > result.allowed).all()
