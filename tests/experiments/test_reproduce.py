"""Every recomputed figure keeps its value and its status.

After a change that is meant, run `python docs/tools/papers.py` and read the difference.
"""

import csv
from pathlib import Path

import numpy as np
import pytest

from ilmgym.experiments.reproduce import PAPERS

with Path(__file__).with_name("paper_figures.csv").open(encoding="utf-8", newline="") as file:
    PINS = list(csv.DictReader(file))


def near(pinned, printed):
    """Allows for a solver that stops at a slightly different point on another processor."""
    if not pinned:
        return None
    size = max(abs(float(pinned)), abs(printed or 0))
    return pytest.approx(float(pinned), rel=1e-4, abs=np.clip(1e-3 * size, 1e-4, 1e-3))


@pytest.mark.slow
@pytest.mark.parametrize("paper", PAPERS)
def test_every_figure_is_pinned(paper, paper_figures):
    figures, pins = paper_figures(paper), [pin for pin in PINS if pin["paper"] == paper]
    names = [(figure.source.partition(", ")[2], figure.quantity) for figure in figures]
    assert names == [(pin["place"], pin["quantity"]) for pin in pins]
    moved = [
        (figure, pin)
        for figure, pin in zip(figures, pins, strict=True)
        if (figure.status, figure.computed)
        != (pin["status"], near(pin["computed"], figure.printed))
    ]
    assert moved == []


@pytest.mark.slow
@pytest.mark.parametrize("paper", PAPERS)
def test_every_figure_explains_its_status(paper, paper_figures):
    for figure in paper_figures(paper):
        assert figure.status != "mismatch" and figure.reason, figure
        if figure.status in ("reproduced", "fitted", "approximate"):
            assert abs(figure.computed - figure.printed) <= figure.tolerance, figure
