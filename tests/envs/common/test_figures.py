import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ilmgym.envs.common.figures import approximate, erratum, fitted, reproduced


@pytest.mark.parametrize("kind", [reproduced, fitted, approximate])
def test_a_figure_outside_its_tolerance_is_a_mismatch(kind):
    near, *far = (kind("", "", 10, value, 0.5, "Why.") for value in (10.4, 10.6, 20, math.nan))
    assert near.status == kind.__name__ and near.tolerance == 0.5
    assert {figure.status for figure in far} == {"mismatch"}


@pytest.mark.parametrize(
    ("computed", "status", "said"),
    [(8.3, "approximate", ""), (7.9, "differs", "limit of 8"), (9.0, "differs", "10 %")],
)
def test_approximate_means_close_and_on_the_same_side_of_the_limit(computed, status, said):
    figure = approximate("", "", 8.06, computed, 2, "Why.", limit=8)
    assert figure.status == status and said in figure.reason and figure.reason.endswith("Why.")


@given(st.floats(-100, 100), st.floats(-100, 100))
def test_no_tolerance_makes_a_distant_figure_approximate(printed, computed):
    if approximate("", "", printed, computed, 1e9, "").status == "approximate":
        assert computed == pytest.approx(printed, rel=0.1)


def test_an_erratum_needs_its_demonstration():
    assert erratum("", "", 1, 2, "Why.", shown=True).status == "erratum"
    assert erratum("", "", 1, 2, "Why.").status == "differs"
