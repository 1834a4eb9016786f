"""Programs that were written for the release keep running."""

import inspect
import sys
from importlib import import_module
from types import ModuleType

import pytest
from release import cases, pins

import ilmgym
from ilmgym.experiments.clear import clear
from ilmgym.plugins.checks import make_checks

NAMES, DEFAULTS, FLAGS = map(pins.read, ("names", "defaults", "flags"))

# Defaults that are listed otherwise today. The released values are tried below all the same.
RELISTED = {"cct check": "horizon_s", "PeakDispatch environment": "load_levels"}


def of_kind(kind):
    return [case.removesuffix(f" {kind}") for case in DEFAULTS if case.endswith(f" {kind}")]


@pytest.mark.parametrize("path", NAMES)
def test_a_name_imports_and_takes_its_arguments(path):
    home, _, name = path.rpartition(".")
    module, pinned = import_module(home), NAMES[path]
    found = getattr(module, name)
    if home in ("ilmgym", "ilmgym.physics"):
        assert name in module.__all__
    assert not [member for member in pinned["members"] if not hasattr(found, member)]
    if "required" not in pinned:
        return
    signature = inspect.signature(found)
    signature.bind(**dict.fromkeys(pinned["required"]))
    signature.bind(**dict.fromkeys(pinned["keywords"]))
    signature.bind_partial(*pinned["positional"])
    for place, argument in enumerate(pinned["positional"]):
        assert argument not in signature.parameters or list(signature.parameters)[place] == argument
    for argument in pinned["defaults"].keys() & signature.parameters.keys():
        assert signature.parameters[argument].default == pinned["defaults"][argument], argument


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_keeps_its_flags(command):
    assert set(FLAGS[command]) <= set(pins.flags(command))


@pytest.mark.parametrize("case", DEFAULTS)
def test_defaults(case):
    """A parameter that is no longer listed must be an alias, which the next three tests try."""
    name, kind = case.split()
    listed = pins.defaults(kind, name)
    kept = (listed.keys() & DEFAULTS[case].keys()) - {RELISTED.get(case)}
    pins.assert_kept(listed, {key: DEFAULTS[case][key] for key in kept})


@pytest.mark.parametrize("name", of_kind("environment"))
def test_an_environment_takes_every_released_parameter(name):
    env = pins.single(name, DEFAULTS[f"{name} environment"])
    pinned = pins.read("trajectories")[name]
    pins.assert_kept(pins.start(env), pinned["start"], 1e-5, 1e-4)
    for step in pinned["steps"][:2]:
        pins.assert_kept(pins.step(env, step["action"]), step, 1e-5, 1e-4)


@pytest.mark.parametrize("name", of_kind("clearing"))
def test_a_clearing_takes_every_released_parameter(name):
    case = next(case for case, (market, _) in cases.CLEARINGS.items() if market == name)
    settings = cases.CLEARINGS[case][1]
    found = clear(name, DEFAULTS[f"{name} clearing"] | settings)
    assert found.objective == pytest.approx(clear(name, settings).objective)


@pytest.mark.parametrize("name", of_kind("check"))
def test_a_check_takes_every_released_parameter(name):
    net = ilmgym.load_network("ne39_wu")
    flow = ilmgym.physics.power_flow(net)
    released = pins.RELEASED_CCT if name == "cct" else {}
    settings = (DEFAULTS[f"{name} check"] | released, released)
    given, unset = (make_checks([name], net, each)[name] for each in settings)
    assert given.assess(flow).value == pytest.approx(unset.assess(flow).value)


@pytest.mark.usefixtures("own_registry")
@pytest.mark.parametrize("page", cases.marked(cases.PAGES))
def test_the_released_manual_runs(page, tmp_path, monkeypatch, capsys):
    """Its examples hold assertions of their own, and each page prints or asserts a result."""
    monkeypatch.chdir(tmp_path)
    script = ModuleType("released_page")
    monkeypatch.setitem(sys.modules, script.__name__, script)
    file = pins.PINNED / "manual" / f"{page}.txt"
    exec(compile(file.read_text(), file, "exec"), vars(script))
    assert capsys.readouterr().out or "assert " in file.read_text()
