"""`ilmgym clear --json` keeps every released key, with its value."""

import pytest
from release import cases, pins

CLEARINGS = pins.read("clearings")
MAXIMISED = ("reactive-procurement",)


@pytest.mark.parametrize("case", cases.marked(cases.CLEARINGS))
def test_clear(case):
    name, settings = cases.CLEARINGS[case]
    if settings.get("checks") == "cct":
        settings = settings | pins.RELEASED_CCT
    found, pinned = pins.cleared(name, settings), dict(CLEARINGS[case])
    assert pinned.keys() <= found.keys()
    pinned.pop("solves", None)  # a measure of effort, like a time
    if pinned.get("remarks") == "":  # a remark may be added
        del pinned["remarks"]
    if pinned["reference"] != "local":
        pins.assert_kept(found, pinned)
        return

    gain = (found["objective"] - pinned["objective"]) * (1 if name in MAXIMISED else -1)
    precision = 1e-3 + 1e-6 * abs(pinned["objective"])
    assert gain >= -precision
    if gain > precision:
        pytest.xfail(f"better than the release by {gain:.6g}; make sure that it is feasible")
    pins.assert_kept(found, pinned, rel=1e-4, near=1e-3)
