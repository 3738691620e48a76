"""Worker processes, from scripts as people write them."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest

import covzoo as cz
from covzoo.models.inference import memory, workers
from support.factor_sv import quick_fit

posix = pytest.mark.skipif(os.name != "posix", reason="They send signals.")

# It has no `if __name__ == "__main__":`, and a class of its own.
SCRIPT = """
import os, pathlib, signal
import covzoo as cz
from covzoo.models.inference import chains
from covzoo.samplers.step import GraphStep

print("began", flush=True)
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits none.
chains.START_METHOD = {method!r}

class Mark(GraphStep):
    name = "mark"

    def update(self, values):
        if self.iteration == 30:
            pathlib.Path(f"{{os.getpid()}}.drawing").touch()
        return {{}}, {{}}

class Mine(cz.FactorSV):
    def steps(self, model):
        sweep = super().steps(model)
        sweep.append(Mark(sweep.graph, (), ()))
        return sweep

returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2014-10", end="2014")
options = dict(draws=10**5, tune=10, chains=2, progressbar=False)
{work}
"""
FIT = 'print(Mine().fit(returns, cores=2, **options).idata["posterior"].sizes["chain"], "chains")'
BACKTEST = """
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
pool = ProcessPoolExecutor(2, get_context("fork"))
cz.backtest({"a": Mine(), "b": Mine()}, returns, executor=pool, **options)
"""
OWN_POOL = """
specs = {"a": Mine(), "b": Mine()}
from covzoo.models.inference.workers import SeparateProcesses
with SeparateProcesses(2) as pool:
    cz.backtest(specs, returns, executor=pool, **options)
"""


@contextmanager
def drawing(folder, method, work):
    """The script's process and all below it, once two workers are past tuning."""
    (folder / "script.py").write_text(SCRIPT.format(method=method, work=work))
    with (folder / "log").open("w") as log:
        script = psutil.Popen(
            [sys.executable, "script.py"], cwd=folder, stdout=log, stderr=subprocess.STDOUT
        )
    below = []
    try:
        while len(list(folder.glob("*.drawing"))) < 2:
            assert script.poll() is None, (folder / "log").read_text()
            assert (folder / "log").read_text().count("began") < 2, "A worker ran the script."
            time.sleep(0.1)
        below = script.children(recursive=True)
        assert len(below) >= 2
        yield script, below
    finally:
        with suppress(psutil.NoSuchProcess):
            below += [*script.children(recursive=True), script]
        for process in below:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        script.wait()


def survivors(processes):
    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    for _ in range(200):
        if not (left := list(filter(alive, processes))):
            break
        time.sleep(0.1)
    return left


@posix
def test_a_script_without_a_guard_runs_under_spawn(tmp_path):
    """And Ctrl-C keeps its draws."""
    with drawing(tmp_path, "spawn", FIT) as (script, below):
        for process in (*below, script):  # As a terminal does.
            process.send_signal(signal.SIGINT)
        assert script.wait(120) == 0
        assert survivors(below) == []
    log = (tmp_path / "log").read_text()
    assert log.count("began") == 1 and "interrupted" in log and " chains\n" in log
    assert "Traceback" not in log and "leaked" not in log


@posix
@pytest.mark.parametrize(
    ("method", "work", "sent"),
    [
        pytest.param("fork", FIT, "SIGKILL", id="forked chains"),
        pytest.param("fork", BACKTEST, "SIGKILL", id="the user's pool"),
        pytest.param("spawn", FIT, "SIGKILL", id="spawned chains", marks=pytest.mark.calibration),
        pytest.param("spawn", OWN_POOL, "SIGTERM", id="jobs", marks=pytest.mark.calibration),
        pytest.param("spawn", OWN_POOL, "SIGINT", id="jobs, Ctrl-C", marks=pytest.mark.calibration),
    ],
)
def test_no_worker_outlives_its_parent(tmp_path, method, work, sent):
    with drawing(tmp_path, method, work) as (script, below):
        script.send_signal(signal.Signals[sent])
        assert survivors([script, *below]) == []


def means(cores):
    returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2014-10", end="2014")
    fit = quick_fit(cz.FactorSV(), returns, draws=5, tune=5, chains=2, cores=cores)
    return fit.idata["posterior"]["mu"].to_numpy()


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
def test_a_process_that_may_have_no_children_runs_the_chains_itself():
    """Such are the workers of Dask, Celery and multiprocessing.Pool."""
    expected = means(1)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply(means, (2,)), expected)


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "9000000 100000"}, 64),
        ("0::/pod/job", {"pod/cpu.max": "300000 100000", "pod/job/cpu.max": "max 100000"}, 3),
        ("2:cpu,cpuacct:/hidden", {"cpu/cpu.cfs_quota_us": "40", "cpu/cpu.cfs_period_us": "10"}, 4),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("", {}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, membership, files, cores):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(workers.loky, "cpu_count", lambda: 64)
    assert workers.usable_cores(None) == cores
    assert workers.usable_cores(5) == 5
