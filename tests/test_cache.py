import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from ilmgym.cache import cached, digest


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ILMGYM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_of_many_who_want_one_result_one_computes_it():
    calls = []

    def compute():
        calls.append(1)
        time.sleep(0.05)
        return len(calls)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: cached("kind", 1, compute), range(4))) == [1] * 4


def test_different_inputs_have_different_keys():
    zeros = np.zeros(4)
    inputs = [1, 1.0, "1", [1], [[1], 2], [1, [2]], {"a": 1}, ["ab", "c"], ["a", "bc"], None]
    inputs += [zeros, zeros.reshape(2, 2), zeros.astype(np.int64), zeros + 1e-300]
    assert len(set(map(digest, inputs))) == len(inputs)
    assert digest({"a": 1, "b": np.float64(2)}) == digest({"b": 2.0, "a": 1})
    with pytest.raises(TypeError):
        digest(Path("offers.csv"))


def test_a_damaged_entry_is_computed_again(folder):
    cached("kind", 1, lambda: "old")
    (entry,) = folder.glob("kind/*.pickle")
    entry.write_bytes(entry.read_bytes()[:5])
    assert cached("kind", 1, lambda: "new") == "new"


def test_an_unusable_folder_only_costs_time(folder):
    folder.write_text("a file in its place")
    assert [cached("kind", 1, lambda n=n: n) for n in (1, 2)] == [1, 2]
