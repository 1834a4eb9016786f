import json
from shlex import split

import pandas as pd
import pytest
from toy_markets import Darts

import ilmgym
from ilmgym.cli.terminal import print_table


def test_list(command):
    rows = {row["id"]: row for row in json.loads(command("list", "--json")[1])}
    kinds = {"ReserveBidding": "analytic", "ILAuction": "exact", "FactsDispatch": "local"}
    assert {name: rows[f"ilmgym/{name}-v0"]["reference"] for name in kinds} == kinds
    assert rows["ilmgym/PeakDispatch-v0"]["sequential"]
    assert not rows["ilmgym/ReserveBidding-v0"]["sequential"]
    assert "ilmgym/ILAuction-v0" in command("list")[1]


def test_show(command):
    shown = json.loads(command("show", "ReserveBidding", "--set", "load_mw=800", "--json")[1])
    load = next(row for row in shown["parameters"] if row["name"] == "load_mw")
    assert (load["value"], load["default"], load["unit"]) == (800, 1000, "MW")
    assert shown["policies"] == ["optimal", "paper", "constant", "idle", "random"]
    assert shown["algorithms"] == ["ppo", "a2c", "sac", "td3", "recurrent_ppo"]
    printed = command("show", "ilmgym/ReserveBidding-v0")[1]
    for text in (
        "call option",
        *shown["observation_names"],
        *shown["action_names"],
        *shown["scenario"],
    ):
        assert text in printed


def test_show_gives_the_values_in_force_and_train_the_remarks(command, own_registry, tmp_path):
    class Unset(ilmgym.Params):
        fine: float | None = ilmgym.param(None, "If unset, it is derived", "$")

    class Derived(Darts):
        Params, remarks = Unset, ("The fine was derived.",)

        def values_in_force(self):
            return {"fine": 77.5, "required_margin": 0.25}

    ilmgym.register(markets={"Derived": Derived})
    (row,) = json.loads(command("show", "Derived", "--json")[1])["parameters"]
    assert (row["value"], row["default"]) == (77.5, None)
    printed = command("show", "Derived")[1]
    assert all(text in printed for text in ("77.5", "required_margin", "The fine was derived."))
    assert (
        command("train", "Derived", "--steps=0", "--out", tmp_path)[2] == "The fine was derived.\n"
    )
    page = (tmp_path / "report.html").read_text()
    assert "The fine was derived." in page and "fine=77.5" in page


@pytest.mark.parametrize("width", [40, 80])
def test_a_wide_table_keeps_every_number_whole(capsys, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    cells = {f"Measure {k}": [f"1,234,56{k} [1,000, 2,000]"] for k in range(9)}
    print_table(pd.DataFrame({"Policy": ["agent"], **cells}))
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= width
    for (cell,) in cells.values():
        assert any(cell in line and line.startswith("agent") for line in lines)


def test_train_then_compare(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train = split("train ReserveBidding --steps 4096 --episodes 3 --hyper n_epochs=2")
    status, output, _ = command(*train)
    assert status == 0
    assert output.endswith("Report: runs/ReserveBidding-1/report.html\n")
    trained = json.loads(command(*train, "--json")[1])
    assert trained["folder"] == "runs/ReserveBidding-2"

    compare = "compare ReserveBidding --policy runs/ReserveBidding-1 --policy paper --episodes 3"
    agent, paper = json.loads(command(*compare.split(), "--json")[1])
    assert [agent[key] for key in ("score", "regret", "secure")] == [
        trained[key] for key in ("score", "regret", "secure")
    ]
    assert paper["policy"] == "paper"


def test_a_clearing_keeps_users_text_as_text(command, tmp_path):
    offers, needs, out = tmp_path / "offers.csv", tmp_path / "needs.csv", tmp_path / "out"
    offers.write_text(
        "supplier,product,quantity_mw,price,total_capacity_mw\n"
        "=1+1,spinning,10,5,10\n[bold]x,spinning,10,7,10\n"
    )
    needs.write_text("product,requirement_mw\nspinning,15\n")
    clear = ["clear", "reserve", "--set", f"offers={offers}", "--set", f"requirements={needs}"]
    assert "[bold]x" in command(*clear, "--out", out)[1]
    assert json.loads((out / "result.json").read_text())["objective"] == 105
    assert "'=1+1" in (out / "awards.csv").read_text()
    assert "exists already" in command(*clear, "--out", out)[2]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("show ReserveBiding", "did you mean 'ReserveBidding'"),
        ("show ReserveBidding --set sprad=1", "did you mean 'spread'"),
        ("show ReserveBidding --set spread=2", "spread='2': input should be less than 1"),
        ("show ReserveBidding --set load_mw=nan", "finite"),
        ("show ReserveBidding --set spread", "NAME=VALUE"),
        ("show ReserveBidding --set k1=1 --set k1=2", "twice"),
        ("show ReserveBidding --set where=NODE", "key=value"),
        ("show", "Missing argument"),
        ("trian", "No such command"),
        ("train ReserveBidding --set prices=absent.csv", "absent.csv"),
        ("train ReserveBidding --set prices=junk.csv", "junk.csv"),
        ("train ReserveBidding --algo dqn", "dqn cannot act"),
        ("train ReserveBidding --algo pop", "unknown algorithm"),
        ("train ReserveBidding --hyper learningrate=1", "did you mean 'learning_rate'"),
        ("train ReserveBidding --hyper n_epochs=many", "n_epochs"),
        ("train ReserveBidding --steps -1", "--steps"),
        ("train ReserveBidding --self-play", "single agent"),
        ("train ReserveBidding --out junk.csv", "junk.csv: cannot write"),
        ("compare ReserveBidding --policy optiml", "did you mean 'optimal'"),
        ("compare ReserveBidding --policy runs/none", "not a run folder"),
        ("compare ReserveBidding --set seed=1", "unknown parameter 'seed'"),
        ("clear reserv", "did you mean 'reserve'"),
        ("clear reserve --set offers=junk.csv", "junk.csv"),
        ("reproduce yusefi", "did you mean 'yousefi'"),
        ("list --set a=1", "`ilmgym list` has no parameters"),
        ("plugins --set a=1", "`ilmgym plugins` has no parameters"),
        ("reproduce --set a=1", "`ilmgym reproduce` has no parameters"),
        ("sweep --resume --steps 0", "that these options apply to"),
        ("sweep", "name the environments"),
        ("sweep ReserveBidding --seeds 3-1", "--seeds"),
        ("dataset ReserveBidding --out data.txt", ".npz or .csv"),
        ("sweep --suite entri", "did you mean 'entry'"),
        ("sweep --suite entry --set spread=0", "fixes its parameters"),
        ("sweep --suite open ReserveBidding", "task of the suite open"),
        ("compare ReserveBidding --out junk.csv", "exists already"),
        ("compare ReserveBidding --out rows", "ends in .csv"),
        ("decide runs/none --scenario junk.csv", "not a run folder"),
        ("report runs/none", "not a run folder"),
        ("report runs/none --figures eps", "unknown format"),
        ("train ReserveBidding --algo maskable_ppo", "cannot act"),
        ("train ReserveBidding --algo recurrent_ppo --pretrain 9", "single decisions"),
        ("train ReserveBidding --judge sprad=1", "did you mean 'spread'"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(command, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "junk.csv").write_text("a,b\nno,table\n")
    status, output, errors = command(*arguments.split())
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert cause in errors
    assert [path.name for path in tmp_path.iterdir()] == ["junk.csv"]
