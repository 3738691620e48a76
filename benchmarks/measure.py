"""What the factor SV benchmarks share: isolated runs on one thread, and one ESS estimator."""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import xarray as xr

import covzoo as cz

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")


def isolated(function, *arguments, **options):
    """Call a function in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **options).result()


def timed_fit(spec_options, returns, **options):
    """One chain through ``spec.fit``: its posterior and last h, CPU seconds and peak megabytes.

    A tiny fit goes first, so that imports and compilation are not counted.
    """
    spec = cz.FactorSV(**spec_options)
    settings = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    with warnings.catch_warnings(action="ignore", category=cz.ConvergenceWarning):
        spec.fit(returns[:100], draws=10, tune=10, **settings)
        began = time.process_time()
        fit = spec.fit(returns, **settings | options)
    seconds = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (
        fit.idata["posterior"].to_dataset().assign(last_h=fit.idata["state"]["h"]),
        seconds,
        peak / (1e6 if sys.platform == "darwin" else 1e3),
    )


def effective_draws(draws):
    """The lesser of bulk and tail ESS of each entry of (chain, draw, ...) that is not constant."""
    import arviz_stats

    flat = np.asarray(draws).reshape(*draws.shape[:2], -1)
    flat = flat[:, :, np.ptp(flat, axis=(0, 1)) > 0]
    if not flat.size:
        return np.empty(0)
    entries = xr.DataArray(flat.astype(float), dims=("chain", "draw", "entry"))
    tail = arviz_stats.ess(entries, method="tail", prob=0.05)
    return np.fmin(arviz_stats.ess(entries), tail).to_numpy()
