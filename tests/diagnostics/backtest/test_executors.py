"""A worker's death costs only the model that caused it."""

import multiprocessing
import os
import sys
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager

import pytest
import xarray as xr

import covzoo as cz
from covzoo.models.inference.workers import as_executor
from support.backtests import SMOOTHERS, quick_backtest

SMALL = {"days": 4, "refit_every": 2}


def deadly():
    class Deadly(cz.EWMA):
        def fit(self, data, **options):
            if len(data) < 118:  # In its first refit only.
                os._exit(9)
            return super().fit(data, **options)

    return Deadly(0.9)


@contextmanager
def dask_client(processes=True):
    distributed = pytest.importorskip("distributed")
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    shape = {"n_workers": 1, "threads_per_worker": 2, "processes": processes}
    with (
        # Dask drops for good a worker that is still restarting 15 seconds after a death.
        pytest.importorskip("dask").config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(**shape, **where) as cluster,
        cluster.get_client() as client,
    ):
        yield client


def standard_pool():
    method = "fork" if sys.platform == "linux" else "spawn"
    return ProcessPoolExecutor(2, multiprocessing.get_context(method))


@pytest.mark.parametrize(
    "executor", [standard_pool, pytest.param(dask_client, marks=pytest.mark.calibration)]
)
def test_a_model_that_kills_its_worker_fails_alone(executor):
    serial = quick_backtest(**SMALL)
    with executor() as pool, pytest.warns(cz.CovzooWarning, match="died"):
        result = quick_backtest({"bad": deadly()} | SMOOTHERS, executor=pool, **SMALL)
    assert ["died" in error for error in result.refits["error"]] == [True] + [False] * 5
    xr.testing.assert_identical(result.forecasts.sel(model=list(SMOOTHERS)), serial.forecasts)


def test_refits_that_were_lost_together_are_tried_again_one_at_a_time():
    class Cluster:
        """Like Dask's, it fails all that it holds when one of them kills the worker."""

        def __init__(self):
            self.held = []

        def submit(self, function, pickled, *arguments):
            future = Unread()
            self.held = [*(each for each in self.held if not each[0].read), (future, pickled)]
            if any(b"Deadly" in pickled for _, pickled in self.held):
                future.set_exception(OSError("gone"))
            else:
                future.set_result(function(pickled, *arguments))
            return future

    class Unread(Future):
        read = False

        def result(self):
            self.read = True
            return super().result()

    with pytest.warns(cz.CovzooWarning, match="'bad' failed"):
        result = quick_backtest({"bad": deadly()} | SMOOTHERS, executor=Cluster())
    assert result.refits["error"].tolist() == ["OSError: gone", "", ""]


def test_a_result_that_dask_cannot_fetch_is_an_error_and_not_an_endless_wait(monkeypatch):
    async def lost(*_, **__):
        raise OSError("lost")

    with dask_client(processes=False) as client:
        assert as_executor(client).submit(abs, -1).result(30) == 1
        monkeypatch.setattr(client, "_gather", lost)
        assert isinstance(as_executor(client).submit(abs, -1).exception(30), OSError)


@pytest.mark.calibration
def test_cores_may_be_given_with_a_dask_client():
    specs, options = {"sv": cz.FactorSV()}, {"draws": 10, "tune": 10, "chains": 2}
    serial = quick_backtest(specs, **options)
    with dask_client() as client:
        result = quick_backtest(specs, executor=client, cores=2, **options)
    xr.testing.assert_identical(result.forecasts, serial.forecasts)
