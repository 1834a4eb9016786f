import json
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from shlex import split

import gymnasium
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from toy_markets import write_prices

import ilmgym
from ilmgym.core.make import market_class
from ilmgym.experiments import workers as farm
from ilmgym.experiments.evaluation.dataset import write_dataset
from ilmgym.experiments.reports.sweep import mean_interval
from ilmgym.experiments.training import sweep
from ilmgym.experiments.workers import run_tasks

QUICK = {"steps": 8192, "episodes": 4}


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def untimed(rows):
    return [{k: v for k, v in row.items() if "seconds" not in k} for row in rows]


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two worker processes on loopback, in a folder without our files."""
    from distributed import Client

    folder = tmp_path / "cluster"
    folder.mkdir()
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", "scheduler.json"]
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *common]
            process = stack.enter_context(subprocess.Popen(command, cwd=folder))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        workers = {n: start("worker", "--name", n, "--nthreads", "1", "--no-nanny") for n in "ab"}
        wait_for((folder / "scheduler.json").exists)
        client = stack.enter_context(
            Client(scheduler_file=folder / "scheduler.json", set_as_default=False)
        )
        client.wait_for_workers(2, timeout=120)
        yield client, workers


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path, monkeypatch, cluster):
    client, workers = cluster
    monkeypatch.chdir(tmp_path)
    write_prices(Path("prices.csv"), np.random.default_rng(0).uniform(0, 99, 240).round(1))
    fixed, varied = {"prices": "prices.csv"}, {"spread": ["0.2", "0.5"]}
    plan = sweep.plan_runs(["ReserveBidding"], ["ppo", "dqn"], range(2), fixed, varied, **QUICK)
    assert len(plan) == 4  # DQN cannot act in a Box
    address = client.scheduler.address

    with ThreadPoolExecutor() as pool:
        remote = pool.submit(sweep.run_sweep, plan, Path("remote"), False, 1, address)
        wait_for(lambda: remote.done() or any(Path("remote/runs").glob("R*")))
        busy = next(worker for worker, runs in client.processing().items() if runs)
        workers[client.scheduler_info()["workers"][busy]["name"]].kill()
        rows = remote.result()
    assert {row["status"] for row in rows} == {"complete"}
    assert len({row["score"] for row in rows}) == 4
    assert untimed(rows) == untimed(sweep.run_sweep(plan, Path("local"), False, 2, None))

    for name, scheduler in (("local.npz", None), ("remote.npz", address)):
        write_dataset("ReserveBidding", fixed, 100, 1, Path(name), scheduler=scheduler)
    with np.load("local.npz") as local, np.load("remote.npz") as far:
        assert all(np.array_equal(local[name], far[name]) for name in local)

    client.run(exec, "import ilmgym; ilmgym.__version__ = '9.9'")
    with pytest.raises(ilmgym.InputError, match=r"the worker tcp://.* has ilmgym 9\.9"):
        sweep.run_sweep(plan, Path("refused"), False, 1, address)
    assert not Path("refused/runs").exists()


@pytest.mark.slow
def test_a_killed_sweep_resumes_without_repeating_a_run(tmp_path, command):
    arguments = split("sweep ReserveBidding --seeds 0-2 --steps 8192 --episodes 4 --workers 1")
    with subprocess.Popen(
        [sys.executable, "-m", "ilmgym", *arguments, "--out", tmp_path]
    ) as process:
        wait_for(lambda: any((tmp_path / "runs").glob("R*")) or process.poll() is not None)
        process.kill()
    (first,) = tmp_path.glob("runs/R*/run.json")
    before = first.read_bytes()

    assert "holds a sweep already" in command(*arguments, "--out", tmp_path)[2]
    assert (
        "other settings" in command(*arguments, "--pretrain", 9, "--out", tmp_path, "--resume")[2]
    )
    status, output, _ = command("sweep", "--out", tmp_path, "--resume", "--workers", 1, "--json")
    rows = json.loads(output)
    assert (status, [row["seed"] for row in rows]) == (0, [0, 1, 2])
    assert first.read_bytes() == before
    assert json.loads((tmp_path / "results.json").read_text()) == {
        "format_version": 2,
        "runs": rows,
    }
    table = pd.read_csv(tmp_path / "results.csv")
    assert list(table["score"]) == pytest.approx([row["score"] for row in rows])
    assert f"{table['score'].mean():.4f} [" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_failed_run_is_recorded_and_the_rest_go_on(tmp_path):
    plan = sweep.plan_runs(["ReserveBidding"], [], [0], {}, {}, steps=0, episodes=2)
    broken = sweep.RunSpec("ReserveBidding", algorithm="ppo", settings={"batch_size": 1})
    rows = sweep.run_sweep({"broken": broken, **plan}, tmp_path, False, 1, None)
    assert [row["status"] for row in rows] == ["failed", "complete"]
    assert "ppo refuses its settings" in rows[0]["error"]
    assert "ppo refuses its settings" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_local_worker_that_dies_is_replaced(tmp_path):
    die = f"import os; os.kill(os.getpid(), {signal.SIGKILL.value})"
    mark = repr(str(tmp_path / "died"))
    once = f"import os\nif not os.path.exists({mark}): os.mkdir({mark}); {die}"
    results = dict(run_tasks(exec, {"once": (once,), "always": (die,), "never": ("",)}, 2, None))
    assert (results["once"], results["never"]) == (None, None)
    assert isinstance(results["always"], RuntimeError)


def test_a_worker_that_joins_with_other_source_refuses_its_task(tmp_path, monkeypatch):
    call = farm._Call(abs, (-1,), farm._identifier()())
    assert farm._alone(call) == 1
    copy = shutil.copytree(
        Path(ilmgym.__file__).parent, tmp_path / "ilmgym", ignore=lambda *_: ["__pycache__"]
    )
    monkeypatch.setattr(ilmgym, "__file__", str(copy / "__init__.py"))
    assert farm._alone(call) == 1
    (copy / "limits.py").write_text("BATCH = 1")
    with pytest.raises(ilmgym.InputError, match="install the same on every machine"):
        farm._alone(call)


def test_bad_parameters_are_refused_before_any_run():
    with pytest.raises(ilmgym.InputError, match="spread='7'"):
        sweep.plan_runs(["ReserveBidding"], [], [0], {}, {"spread": ["0.1", "7"]})


@pytest.mark.parametrize("name", ["entry", "open"])
def test_a_suites_tasks_name_environments_and_their_parameters(name):
    tasks = ilmgym.suite(name)
    assert len({task.name for task in tasks}) == {"entry": 12, "open": 6}[name]
    for task in tasks:
        assert gymnasium.spec(task.env).id == task.env
        for params in (task.params, task.training_params):
            market_class(task.env).Params.parse(params)
    tasks[0].params["changed"] = True
    assert "changed" not in ilmgym.suite(name)[0].params


@pytest.mark.slow
def test_a_suites_sweep_gives_what_a_users_own_evaluation_does(tmp_path, command, monkeypatch):
    def in_this_process(function, tasks, *_):
        return [(name, function(*arguments)) for name, arguments in tasks.items()]

    monkeypatch.setattr(sweep, "run_tasks", in_this_process)
    task = ilmgym.suite("entry")[0]
    arguments = ["sweep", "--suite=entry", task.name, "--steps=0", "--out", tmp_path]
    assert "Interquartile mean of the gap" in command(*arguments)[1]
    rows = json.loads(command(*arguments, "--resume", "--json")[1])
    assert tuple(row["seed"] for row in rows) == task.seeds
    run = tmp_path / "runs" / rows[1]["run"]
    own = ilmgym.evaluate(task.env, run, task.episodes, task.evaluation_seed, **task.params)
    assert own.gap == rows[1]["gap"]
    (overall,) = json.loads((tmp_path / "summary.json").read_text())["gaps"]
    assert overall["iqm_gap"] == pytest.approx(np.mean([row["gap"] for row in rows]))
    assert command("report", tmp_path, "--figures=pdf")[0] == 0
    assert (tmp_path / "figures/learning-curves.pdf").read_bytes().startswith(b"%PDF")


def test_the_interval_over_seeds_is_students():
    values = [0.91, 0.95, 0.98]
    assert mean_interval(values) == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )
