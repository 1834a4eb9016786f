import json

import numpy as np
import pytest
from typer.testing import CliRunner

from ilmgym import InputError
from ilmgym.cli import app
from ilmgym.experiments.clear import clear

OFFERS = "bus,zone,m0,m1,m2,m3\n1,west,1,0.5,0.6,\n2,west,2,0.7,0.4,0.1\n6,east,1,,0.9,0.2\n"


def write(folder, name, text):
    (folder / name).write_text(text)
    return str(folder / name)


def test_dispatch_takes_the_procurements_folder_json_or_table(tmp_path):
    out = tmp_path / "season"
    command = ["clear", "reactive-procurement", "--set", "outages=4031-4032", "--out", str(out)]
    assert CliRunner().invoke(app, command).exit_code == 0
    procured = json.loads((out / "result.json").read_text())
    assert procured["worst_outage"] == "4031-4032"
    assert procured["loading_factor"] == pytest.approx(0.0342, abs=1e-4)
    assert procured["objective"] == pytest.approx(
        procured["benefit_per_h"] - procured["payment_per_h"]
    )
    results = [
        clear("reactive-dispatch", {"contracts": source, "case": "stressed", "starts": 1})
        for source in (out, out / "result.json", out / "awards.csv")
    ]
    for result in results:
        assert result.objective == pytest.approx(results[0].objective)
        awards = result.tables["awards"]
        assert awards["contracted"].tolist() == [row["contracted"] for row in procured["awards"]]
        paid = result.tables["prices"]["over_per_mvarh"].tolist()
        assert paid == [row["over_per_mvarh"] for row in procured["prices"]]


def test_offers_and_zones_come_from_files(tmp_path):
    settings = {
        "network": "ieee14_liao",
        "outages": "none",
        "offers": write(tmp_path, "o.csv", OFFERS),
    }
    zonal = clear("reactive-procurement", settings)
    awards = zonal.tables["awards"].set_index("bus")
    assert not awards.loc[[3, 8], "contracted"].any()
    assert awards.loc[6, ["zone", "over_per_mvarh"]].tolist() == ["east", 0.9]
    assert awards.loc[2, "over_per_mvarh"] < 0.9
    system = clear("reactive-procurement", settings | {"pricing": "system"})
    assert system.tables["prices"]["over_per_mvarh"].tolist() == [0.9]
    assert system.objective < zonal.objective
    zones = write(tmp_path, "z.csv", "bus,zone\n1,x\n2,x\n3,x\n6,x\n8,x\n14,y\n")
    assert clear("reactive-procurement", settings | {"zones": zones}).objective == system.objective


def test_dispatch_takes_zonal_prices_and_balance_limits_from_files(tmp_path):
    result = clear(
        "reactive-dispatch",
        {
            "network": "ieee14_liao",
            "load_scale": 1.05,
            "outages": "2-4",
            "contracts": write(tmp_path, "c.csv", "bus,zone\n1,w\n2,w\n3,w\n6,e\n8,e\n"),
            "prices": write(tmp_path, "p.csv", "zone,rho0,rho1,rho2\nw,2,1,1\ne,3,0.5,0.5\n"),
            "balance": write(tmp_path, "b.csv", "bus,up_mw,down_mw\n14,1,0\n1,50,50\n"),
        },
    )
    awards, balance = result.tables["awards"], result.tables["balance"].set_index("bus")
    due = np.array([2, 2, 2, 3, 3]) + np.array([1, 1, 1, 0.5, 0.5]) * abs(awards["mvar"])
    assert awards["payment_per_h"].tolist() == pytest.approx(due.tolist())
    assert set(balance.index) == {1, 14}
    assert balance.loc[14, "up_mw"] == pytest.approx(1)
    extra_loss_mw = result.facts["loss_mw"] - result.facts["scheduled_loss_mw"]
    assert balance["up_mw"].sum() == pytest.approx(extra_loss_mw, abs=1e-4)


def test_a_dispatch_that_cannot_keep_the_limits_says_so():
    facts = clear(
        "reactive-dispatch", {"load_scale": 0.88, "most_cut": 0, "balance_mw": 1, "starts": 1}
    ).facts
    assert not facts["secure"]
    assert facts["voltage_violation_pu"] > 1e-3


@pytest.mark.parametrize(
    ("market", "setting", "content", "message"),
    [
        ("procurement", "offers", "bus,m0,m1,m2\n41,1,1,1\n", "line 2.*no generator at 41"),
        ("procurement", "offers", "bus,m0,m1,m2\n7,1,1,1\n", "line 2.*no bus 7"),
        ("procurement", "offers", "bus,m0,m1,m2\n4011,1,-1,1\n", "line 2.*at least 0"),
        ("procurement", "offers", "bus,m0,m1,m2\n4011,1,1,1\n4011,1,1,2\n", "line 3.*one row"),
        ("procurement", "offers", "bus,m0,m1\n4011,1,1\n", "needs the column over_per_mvarh"),
        ("procurement", "zones", "bus,zone\n4011,a\n", "bus 4072 needs a zone"),
        ("procurement", "generators", "bus,size\n4011,1\n", "has none of the columns"),
        ("dispatch", "contracts", "bus\n4011\n", "needs the column under_per_mvarh"),
        ("dispatch", "prices", "zone,rho1,rho2\na,1,1\n", "zone 'b' has contracts"),
        ("dispatch", "schedule", "bus,mw\n1022,900\n", "line 2.*over the generator's 250 MW"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, market, setting, content, message):
    with pytest.raises(InputError, match=f"bad.csv.*{message}"):
        clear(f"reactive-{market}", {setting: write(tmp_path, "bad.csv", content)})


@pytest.mark.parametrize(
    ("market", "settings", "message"),
    [
        ("procurement", {"outages": "4041-41"}, "cuts buses"),
        ("procurement", {"outages": "none", "search": "enumerate"}, "over the limit"),
        ("dispatch", {"outages": "4011"}, "is the slack"),
        ("dispatch", {"case": "stressed", "load_scale": 1.2}, "El-Samahy's own"),
        ("dispatch", {"contracts": "absent.json"}, "cannot be read"),
    ],
)
def test_bad_settings_are_refused(market, settings, message):
    with pytest.raises(InputError, match=message):
        clear(f"reactive-{market}", settings)


@pytest.mark.slow
def test_every_results_table_is_recomputed_without_a_mismatch(paper_figures):
    figures = paper_figures("el-samahy")
    tables = {figure.source.rpartition(" ")[2] for figure in figures}
    assert tables == {*(f"4.{k}" for k in range(1, 7)), *(f"5.{k}" for k in range(1, 6))}
    assert [figure for figure in figures if figure.status == "mismatch"] == []
    computed = {(figure.source[-3:], figure.quantity): figure.computed for figure in figures}
    assert computed["4.2", "loading factor at the worst outage"] == pytest.approx(-0.068, abs=1e-3)
    assert computed["4.3", "TEP, case I ($/h)"] == pytest.approx(1252, abs=0.5)
    assert computed["4.4", "TEP, case II ($/h)"] == pytest.approx(3553, abs=0.5)
    assert computed["4.6", "TEP, case II ($/h)"] == pytest.approx(3823, abs=0.5)
