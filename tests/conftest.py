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
def private_cache(tmp_path_factory):
    """No test reads a result that an earlier run has stored."""
    os.environ["ILMGYM_CACHE"] = str(tmp_path_factory.mktemp("cache"))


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
def toy_markets():
    """Register `Darts` and `Voucher` for one test."""
    import gymnasium
    from toy_markets import Darts, Voucher

    import ilmgym
    from ilmgym.plugins.registry import registry

    ilmgym.register(markets={"Darts": Darts, "Voucher": Voucher})
    yield
    registry.cache_clear()
    del gymnasium.registry["ilmgym/Darts-v0"], gymnasium.registry["ilmgym/Voucher-v0"]
