import numpy as np
import pytest

from ilmgym import InputError, load_network
from ilmgym.data.networks.machines import new_england_machines, read_machines
from ilmgym.physics import power_flow
from ilmgym.plugins.cct import CctFromFile

NET = load_network("ne39_wu")
STANDARD = new_england_machines(NET)
ROWS = [
    f"{NET.bus_ids[bus]},{h_s},{xd}" for bus, h_s, xd in zip(*vars(STANDARD).values(), strict=True)
]


def table(folder, rows):
    path = folder / "machines.csv"
    path.write_text("\n".join(["bus,h_s,xd_prime_pu", *rows]))
    return path


def cct_s(net, **params):
    return CctFromFile(net, params).assess(power_flow(net)).value[0]


def test_four_times_the_inertia_doubles_every_time(tmp_path):
    heavy = [f"{b},{4 * float(h)},{x}" for b, h, x in (row.split(",") for row in ROWS[::-1])]
    found = cct_s(NET, machines=str(table(tmp_path, heavy)), damping_per_s=0, horizon_s=3)
    assert found == pytest.approx(2 * cct_s(NET, damping_per_s=0, horizon_s=1.5), abs=1e-5)


def test_units_at_one_bus_swing_as_one(tmp_path):
    machines = read_machines(table(tmp_path, ["30,21,0.062", *ROWS[1:], "30,21,0.062"]), NET)
    assert np.allclose(machines.h_s, STANDARD.h_s)
    assert np.allclose(machines.xd_prime_pu, STANDARD.xd_prime_pu)


def test_the_standard_machines_follow_the_numbering_and_the_base():
    per_unit = {"branch_r": 2 * NET.branch_r, "branch_x": 2 * NET.branch_x}
    other = NET.replace(
        bus_ids=NET.bus_ids + 100, base_mva=200, branch_b=NET.branch_b / 2, **per_unit
    )
    assert CctFromFile(other).labels == ("fault at bus 116, opening 116-117",)
    assert cct_s(other) == pytest.approx(cct_s(NET), abs=1e-6)
    assert np.array_equal(CctFromFile(load_network("case39")).machines.h_s, STANDARD.h_s)
    assert "assumed" in CctFromFile(load_network("cigre32")).remarks[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS[2:], "no machine for the generator at bus 30, 31"),
        ([*ROWS, "99,5,0.1"], "line 12.*has no bus 99"),
        ([*ROWS, "4,5,0.1"], "4 has no generator"),
        (["30,0,0.1", *ROWS[1:]], "line 2.*must be at least"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read_machines(table(tmp_path, rows), NET)
