import json

import pytest
from grids import triangle
from peers import pypower_case, pypower_flow
from scipy.io import savemat

from ilmgym import load_network
from ilmgym.experiments.reports.security import write_report
from ilmgym.experiments.security import check_network

ALL = ["thermal", "voltage", "vsm", "cct"]


def test_json_has_each_check_and_its_outages(command):
    undamped = ["--set", "horizon_s=3", "--set", "damping_per_s=0"]
    status, out, _ = command("check", "ne39_wu", "--checks", "vsm,cct", *undamped, "--json")
    result = json.loads(out)
    assert status == 0
    assert result["vsm"]["value"] == pytest.approx(9.91, abs=0.01) and result["vsm"]["secure"]
    assert result["cct"]["value"] == pytest.approx(0.1381, abs=1e-4) and not result["cct"]["secure"]
    solved = [row for row in result["outages"] if row["state"] == "solved"]
    broken = {row["outage"] for row in solved if not row["secure"]}
    assert broken == {"2-3", "3-4", "5-6", "8-9", "9-39", "15-16"} and len(solved) == 46 - 11
    assert result["vsm"]["insecure_outages"] == 6
    assert (result["faults"][0]["bus"], result["faults"][0]["trip"]) == (29, "28-29")


def test_the_table_puts_the_worst_outage_first(command):
    _, out, _ = command("check", "ieee30_wu", "--checks", "thermal", "--outages", "9-11,1-3,5-2")
    assert [line.split()[0] for line in out.splitlines()[3:6]] == ["2-5", "1-3", "9-11"]
    assert "branch 5-7" in out and "islanded" in out


@pytest.mark.slow
def test_the_report_has_its_pictures_and_is_not_overwritten(command, tmp_path):
    arguments = ["ne39_wu", "--checks", ",".join(ALL), "--report", tmp_path / "new" / "r.html"]
    status, out, _ = command("check", *arguments, "--figures", "svg")
    assert status == 0 and "voltage-stability.csv" in out
    assert len(list(tmp_path.glob("new/r-figures/*.svg"))) == 3
    assert arguments[-1].read_text().count("data:image/png") == 3
    assert "--overwrite" in command("check", *arguments)[2]


def test_a_network_with_no_solution_is_a_result(tmp_path):
    net = load_network("ne39_wu")
    security = check_network(net.replace(name="<b>", load_mw=9 * net.load_mw), ALL, {})
    assert all(each["value"] is None and not each["secure"] for each in security.verdicts.values())
    write_report(security, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "no solution" in page and "Security of &lt;b&gt;" in page


def test_a_generator_beyond_its_limits_is_named_and_dispatch_mends_it(command, tmp_path):
    case = pypower_case(triangle())
    savemat(tmp_path / "grid.mat", {"mpc": case})
    assert "slack generator at bus 0 gives 267.1 MW" in command("check", tmp_path / "grid.mat")[1]
    (found,) = check_network(triangle(), ["thermal"], {}).to_json()["generators_beyond_limits"]
    assert found["output"] == pytest.approx(pypower_flow(triangle()).gen_mw[0])
    assert (found["bus"], found["most"], found["unit"]) == (1, 40, "MW")
    out = command("check", tmp_path / "grid.mat", "--set", "dispatch=optimal", "--json")[1]
    assert not json.loads(out)["generators_beyond_limits"] and "optimal power flow" in out


def test_a_slip_after_a_short_horizon_is_remarked_on():
    settings = {"horizon_s": 1.5, "damping_per_s": 0}
    remarks = check_network(load_network("ne39_wu"), ["cct"], settings, []).remarks
    assert any("longer than 0.138 s" in remark for remark in remarks)


def test_a_clearing_time_that_is_cut_off_says_so():
    net = load_network("ne39_wu")
    for frequency_hz, cut_off in ((60, False), (1, True)):
        remarks = check_network(net, ["cct"], {"frequency_hz": frequency_hz}, []).remarks
        assert any("at least 1 s" in remark for remark in remarks) == cut_off


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--checks", "vms"], "'vsm'"),
        (["--checks", ","], "no check"),
        (["--set", "falt=3"], "unknown parameter 'falt'"),
        (["--set", "fault=3"], "add cct to the checks"),
        (["--set", "dispatch=best"], "'auto', 'file' or 'optimal'"),
        (["--figures", "svg"], "add --report"),
        (["--figures", "sgv"], "did you mean 'svg'"),
        (["--outages", "1-9"], "no branch 1-9"),
        (["--checks", "cct", "--set", "machines=absent.csv"], "absent.csv"),
    ],
)
def test_bad_input_is_one_line(command, arguments, message):
    status, out, error = command("check", "ne39_wu", *arguments)
    assert (status, out, error.count("\n")) == (2, "", 1) and message in error
