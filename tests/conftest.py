import os

import pytest
from hypothesis import HealthCheck, settings

# Tests run in parallel processes, where more threads only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    """No test reads a result that an earlier run has stored, or leaves SB3's log folders about."""
    os.environ["ILMGYM_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["SB3_LOGDIR"] = str(tmp_path_factory.mktemp("sb3"))


@pytest.fixture
def command(capsys):
    """Run `ilmgym ...` in this process. Gives its exit status, output and errors."""
    from ilmgym.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def own_registry():
    """What a test registers is forgotten after it."""
    import gymnasium

    from ilmgym.plugins.registry import registry

    ids = set(gymnasium.registry)
    yield
    registry.cache_clear()
    for added in set(gymnasium.registry) - ids:
        del gymnasium.registry[added]


@pytest.fixture
def toy_markets(own_registry):
    """Register `Darts` and `Voucher` for one test."""
    from toy_markets import Darts, Voucher

    import ilmgym

    ilmgym.register(markets={"Darts": Darts, "Voucher": Voucher})


@pytest.fixture(scope="session")
def paper_figures():
    """`reproduce`, which recomputes each paper only once for all tests."""
    from functools import cache

    from ilmgym.experiments.reproduce import reproduce

    return cache(reproduce)
