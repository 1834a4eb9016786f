"""The Python examples of the README and the manual run, and their commands are valid."""

import importlib
import re
import shlex
import sys
from collections import Counter
from itertools import pairwise
from pathlib import Path
from types import ModuleType

import pytest
import typer

import ilmgym
from ilmgym.cli import app
from ilmgym.cli.terminal import parse_pairs, split_commas
from ilmgym.core.make import market_class
from ilmgym.experiments.clear import clearing
from ilmgym.plugins.checks import make_checks
from ilmgym.plugins.hooks import KINDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CLI = typer.main.get_command(app)


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def shell_commands(page):
    lines = "".join(blocks(page, "sh|bash")).replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


EXAMPLES = {page.name: found for page in PAGES if (found := blocks(page, "python"))}
COMMANDS = {page.name: found for page in PAGES if (found := shell_commands(page))}


@pytest.fixture
def clone(tmp_path, monkeypatch, own_registry):
    """Work in an empty folder that has the examples, as the top of a clone does."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("clone")
@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_of_a_page_run(page, monkeypatch):
    script = ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, script.__name__, script)
    for number, code in enumerate(EXAMPLES[page], 1):
        exec(compile(code, f"{page}, example {number}", "exec"), vars(script))


@pytest.mark.usefixtures("clone")
@pytest.mark.parametrize("page", COMMANDS)
def test_the_commands_of_a_page_have_valid_options_and_parameters(page, monkeypatch):
    for program, *words in COMMANDS[page]:
        if [program, *words] == ["pip", "install", "examples/plugin"]:
            monkeypatch.syspath_prepend(words[-1])
            plugin = importlib.import_module("ilmgym_battery")
            ilmgym.register(**{kind: getattr(plugin, f"ilmgym_{kind}")() for kind in KINDS})
        elif program == "ilmgym":
            name, *arguments = words
            parse_parameters(name, CLI.commands[name].make_context(name, arguments).params)


def parse_parameters(command, given):
    """Raises an InputError for a name or a value that the command would refuse."""
    settings = parse_pairs(given["settings"])
    if command == "clear":
        clearing(given["market"]).params.parse(settings)
    elif command == "check":
        # Reading a large network takes seconds, and only its checks' settings need it.
        network = ilmgym.load_network(given["network"] if settings else "ne39_wu")
        make_checks(split_commas(given["checks"]), network, settings)
    elif given.get("suite"):
        assert set(given["envs"] or ()) <= {task.name for task in ilmgym.suite(given["suite"])}
    else:
        varied = {name: text.split(",")[0] for name, text in parse_pairs(given.get("vary")).items()}
        for env in {given.get("env"), *(given.get("envs") or ())} - {None, "all"}:
            market_class(env).Params.parse(settings | varied | parse_pairs(given.get("judge")))


def written_by(words):
    options = ("--out", "--report", ">")
    return [path for option, path in pairwise(words) if option in options]


@pytest.mark.parametrize("page", COMMANDS)
def test_a_command_reads_only_files_of_the_clone_or_of_an_earlier_command(page):
    written = set()
    for words in COMMANDS[page]:
        written.update(written_by(words))
        for word in words:
            path = word.partition("?")[0].rpartition("=")[2]
            if re.fullmatch(r"(runs|examples|baselines)/.*|[\w/-]+\.(csv|xlsx|m|mat|json)", path):
                assert path in written or (ROOT / path).exists(), shlex.join(words)


def test_no_command_is_refused_because_another_page_has_written_there():
    commands = [words for page in COMMANDS.values() for words in page if words[0] == "ilmgym"]
    counts = Counter(path for words in commands for path in written_by(words))
    assert [path for path, count in counts.items() if count > 1] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_that_the_text_mentions_exist(page):
    text = page.read_text()
    for name, rest in re.findall(r"`ilmgym ([a-z]+)([^`]*)`", text):
        options = {flag for each in CLI.commands[name].params for flag in each.opts}
        assert set(re.findall(r"--[a-z-]+", rest)) <= options | {"--no-shield"}, name + rest
    for script in re.findall(r"\b(?:baselines|examples)/[\w/]+\.py\b", text):
        assert (ROOT / script).exists()
