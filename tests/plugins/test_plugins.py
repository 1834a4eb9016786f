import json
import os
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest
from toy_markets import Darts, Voucher

import ilmgym

TESTS = Path(__file__).parents[1]
EXAMPLE = TESTS.parent / "examples" / "plugin"
HOOK = "import ilmgym\n@ilmgym.hookimpl\ndef {}():\n    {}\n"
PLUGINS = {
    "sound": HOOK.format("ilmgym_markets", "return {'Darts': Mine, 'Darts-v1': Mine}")
    + "import toy_markets\nclass Mine(toy_markets.Darts): pass\n",
    "unimportable": "import no_such_module",
    "exits": "raise SystemExit(3)",
    "misspelt": HOOK.format("ilmgym_market", "return {}"),
    "unmarked": "def ilmgym_checks():\n    return {}",
    "thief": HOOK.format("ilmgym_markets", "return {'ReserveBidding': int, 'no good': int}"),
    "raising": HOOK.format("ilmgym_networks", "raise OSError('no disk')"),
    "listing": HOOK.format("ilmgym_policies", "return [1]"),
    "dangling": HOOK.format("ilmgym_markets", "return {'Gone': 'nowhere:Gone'}"),
    "argued": "import ilmgym\n@ilmgym.hookimpl\ndef ilmgym_markets(what):\n    return {}",
}


def install(folder, distribution, module):
    """Lay out a distribution's metadata as pip does."""
    info = folder / f"{module}-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {distribution}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[ilmgym]\n{module} = {module}\n")


def python(folders, *arguments):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [*folders, *sys.path]))}
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def site(tmp_path):
    for name, code in PLUGINS.items():
        (tmp_path / f"{name}.py").write_text(code)
        install(tmp_path, f"dist-{name}", name)
    return [tmp_path, TESTS]


@pytest.mark.slow
def test_each_fault_is_reported_with_its_distribution(site):
    rows = json.loads(python(site, "-m", "ilmgym", "plugins", "--json").stdout)
    found = {row["distribution"].removeprefix("dist-"): row for row in rows}
    faults = {name: " | ".join(row["faults"]) for name, row in found.items()}
    assert (faults["ilmgym"], faults["sound"]) == ("", "")
    assert found["sound"]["markets"] == ["Darts", "Darts-v1"]
    assert "ReserveBidding" in found["ilmgym"]["markets"]
    for name, cause in {
        "unimportable": "No module named 'no_such_module'",
        "exits": "SystemExit",
        "misspelt": "did you mean 'ilmgym_markets'",
        "unmarked": "lacks the decorator",
        "thief": "'ReserveBidding' is taken by ilmgym",
        "raising": "no disk",
        "listing": "must return a dict",
        "dangling": "nowhere:Gone failed to load",
        "argued": "what",
    }.items():
        assert cause in faults[name]


@pytest.mark.parametrize("first", ["ilmgym", "sound"])
def test_the_rest_keeps_working_whichever_is_imported_first(site, first):
    code = (
        f"import {first}, gymnasium, pickle, sound\n"
        "gymnasium.make('ilmgym/ReserveBidding-v0').reset()\n"
        "env = pickle.loads(pickle.dumps(gymnasium.make('ilmgym/Darts-v1')))\n"
        "print(type(env.unwrapped.market) is sound.Mine)"
    )
    done = python(site, "-c", code)
    assert done.stdout == "True\n"
    assert done.stderr.count("plugin dist-unimportable: ") == 1


@pytest.mark.usefixtures("toy_markets")
def test_a_script_registers_and_replaces_its_own_but_no_other():
    assert isinstance(gym.make("ilmgym/Darts-v0").unwrapped.market, Darts)
    ilmgym.register(markets={"Darts": Voucher}, policies={"wait": lambda market: lambda seen: 0})
    assert isinstance(gym.make_vec("ilmgym/Darts-v0", 2).unwrapped.market, Voucher)
    assert ilmgym.evaluate("Darts", "wait").payoff == 0
    with pytest.raises(ilmgym.InputError, match="taken by ilmgym"):
        ilmgym.register(markets={"ReserveBidding": Darts})


@pytest.mark.slow
def test_the_example_plugin(tmp_path):
    install(tmp_path, "ilmgym-battery", "ilmgym_battery")
    code = (
        "import ilmgym, numpy as np\n"
        "from ilmgym_battery.market import Battery, BatteryParams, State\n"
        "ilmgym.testing.check_market('Battery', scenarios=6)\n"
        "print(Battery(BatteryParams()).plan(State(np.array([10.0, 34.0]), 0.0))[0])\n"
        "print(ilmgym.evaluate('Battery', 'buy_low', episodes=4).score)"
    )
    profit, score = map(float, python([tmp_path, EXAMPLE], "-c", code).stdout.split())
    assert profit == pytest.approx(72)  # 24 x - 2 x^2 is greatest at 6 MW
    assert 0 < score < 1
    assert len((EXAMPLE / "ilmgym_battery" / "market.py").read_text().splitlines()) < 100


@pytest.mark.slow
def test_the_example_plugins_nodal_market(tmp_path):
    install(tmp_path, "ilmgym-battery", "ilmgym_battery")
    code = (
        "import ilmgym\n"
        "ilmgym.testing.check_market('NodalBidding', scenarios=4)\n"
        "paid = [ilmgym.clear('il-auction', variant=v) for v in (None, 'FirstRejectedPrice')]\n"
        "assert paid[0].to_json() != paid[1].to_json()\n"
        "print(*ilmgym.clear('nodal').tables['prices'].price_per_mwh)\n"
        "print(*ilmgym.clear('nodal', load_level=1.8).tables['prices'].price_per_mwh)\n"
    )
    lines = python([tmp_path, EXAMPLE], "-c", code).stdout.splitlines()
    free, congested = ([float(price) for price in line.split()] for line in lines)
    # 20 + 0.2 a = 25 + 0.2 b where a + b = 140 MW.
    assert free == pytest.approx([36.5] * 3, abs=1e-4)
    assert congested[0] < congested[1] < congested[2]


def test_the_tutorial_shows_the_example_plugin_as_it_is():
    page = (TESTS.parent / "docs" / "plugins.md").read_text()
    sources = [file.read_text() for file in (EXAMPLE / "ilmgym_battery").glob("*.py")]
    blocks = re.findall(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    assert len(blocks) >= 8
    assert [block for block in blocks if not any(block in source for source in sources)] == []


class Lot(ilmgym.Params):
    mw: float = ilmgym.param(1.0, "What is bought", "MW")


def buy(params: Lot):
    """Buy at 30 $/MWh."""
    return ilmgym.Cleared(30 * params.mw, "$/h", "analytic", {}, {"bought_mw": params.mw})


@pytest.mark.usefixtures("own_registry")
def test_a_registered_clearing_joins_the_function_and_the_command(command):
    ilmgym.register(clearings={"buy": buy, "bare": lambda params: 1})
    assert ilmgym.clear("buy", mw=2).objective == 60
    assert json.loads(command("clear", "buy", "--set", "mw=3", "--json")[1])["bought_mw"] == 3
    assert "Buy at 30" in command("clear", "buy", "--parameters")[1]
    with pytest.raises(ilmgym.InputError, match=r"annotated with a subclass of ilmgym\.Params"):
        ilmgym.clear("bare")
