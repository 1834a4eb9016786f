"""Wu's chapters 5 to 7, against values from a separate implementation."""

import pytest

pytestmark = pytest.mark.slow


@pytest.fixture
def rows(paper_figures):
    return paper_figures("wu")


def test_the_printed_costs(rows):
    computed = {row.printed: row.computed for row in rows if "cost of the printed" in row.quantity}
    for cost in (26.79, 5.89, 212.20, 68.58, 276.99):
        assert computed[cost] == pytest.approx(cost, abs=0.01)
    for printed, right in ((340.070, 338.057), (313.251, 321.748), (2782.542, 5752.042)):
        assert computed[printed] == pytest.approx(right, abs=0.001)


def test_the_overloads_margins_and_clearing_times(rows):
    def computed(words):
        return [each.computed for each in rows if words in each.quantity]

    assert computed("Insecure outages") == [5, 6]
    assert computed("Squared current") == pytest.approx([82.559, 18.329], abs=1e-3)
    assert computed("margin, no action") == pytest.approx(
        [9.91, 6.8, 8.12, 6.7, 7.09, 5.49], abs=0.07
    )
    assert computed("1.5 s horizon") == pytest.approx([0.1481, 0.1576, 0.1617], abs=1e-4)
    assert computed("Rank") == [9]


def test_a_margin_across_wus_limit_is_not_approximate(rows):
    margins = [row for row in rows if "Voltage stability margin" in row.quantity]
    across = [row for row in margins if (row.printed < 8) != (row.computed < 8)]
    assert [row.status for row in across] == ["differs", "differs"]
