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
