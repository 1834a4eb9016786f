"""Kernels in a copy of the installed package, as before and after an upgrade."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ilmgym

pytestmark = pytest.mark.slow

MODULE = "from ilmgym.jit import kernel\n{}\n@kernel\ndef {}:\n    return {}\n"
FILES = {
    "callee": MODULE.format("", "rate()", "2.0"),
    "middle": MODULE.format("from ilmgym.callee import rate", "twice()", "2 * rate()"),
    "caller": MODULE.format("from ilmgym import middle", "cost(x)", "x * middle.twice()"),
}
CALL = "from ilmgym.caller import cost; print(cost(10.0), cost.stats.cache_hits.total())"


@pytest.fixture
def package(tmp_path):
    copy = tmp_path / "ilmgym"
    shutil.copytree(
        Path(ilmgym.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    for name, code in FILES.items():
        (copy / f"{name}.py").write_text(code)
    return copy


def call(package, before=""):
    """The caller's result and whether it came from the cache, then what was said."""
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-B", "-c", before + CALL],
        cwd=package.parent,
        env=inherited | {"XDG_CACHE_HOME": str(package.parent / "user")},
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stdout.strip(), done.stderr


def test_a_caller_sees_a_change_two_files_away_and_stale_entries_go(package):
    assert call(package)[0] == "40.0 0"
    assert call(package) == ("40.0 1", "")
    before = set(package.rglob("*.pickle"))
    numbas_own = package / "__pycache__" / "caller.cost-3.py311.nbi"
    numbas_own.touch()
    (package / "callee.py").write_text(FILES["callee"].replace("2.0", "3.0"))
    assert call(package)[0] == "60.0 0"
    after = set(package.rglob("*.pickle"))
    assert len(after) == len(before) == 3
    assert not after & before
    assert not numbas_own.exists()


def test_it_runs_uncached_where_nothing_can_be_written_and_says_once_that_it_compiles(package):
    for blocked in (package / "__pycache__", package.parent / "user"):
        blocked.write_text("a file in the folder's place")
    result, said = call(package, "import ilmgym.kernel_cache as k; k._SILENT_SECONDS = 0\n")
    assert result == "40.0 0"
    (line,) = said.splitlines()
    assert "compiling" in line


def test_a_cached_caller_reaches_the_code_that_it_shares_with_python(package):
    shared = "from ilmgym.jit import with_fixed_types\n@with_fixed_types\n@kernel"
    (package / "callee.py").write_text(FILES["callee"].replace("@kernel", shared))
    assert call(package)[0] == "40.0 0"
    assert call(package)[0] == "40.0 1"
    for gone, cached in (("cost", 0), ("rate", 1)):
        next(package.rglob(f"{gone}-*.pickle")).unlink()
        assert call(package)[0] == f"40.0 {cached}"


def test_a_kernel_that_others_call_can_print_raise_and_be_called_from_python(package):
    body = "print(np.ones(1))\n    assert x > 0, 'not positive'\n    return"
    callee = MODULE.format("import numpy as np", "rate(x=1.0)", "2.0").replace("return", body)
    (package / "callee.py").write_text(callee)
    (package / "middle.py").write_text(FILES["middle"] + "@kernel\ndef bad():\n    rate(-1.0)\n")
    before = (
        "from ilmgym.middle import bad, rate; rate()\n"
        "try: bad()\nexcept AssertionError as error: print(error)\n"
    )
    for cached in (0, 1):
        expected = ["[1.]", "[1.]", "not positive", "[1.]", f"40.0 {cached}"]
        assert call(package, before)[0].splitlines() == expected
