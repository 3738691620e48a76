"""Unstructured Cholesky GARCH at the size of Dellaportas and Pourahmadi's larger data set.

Run ``python benchmarks/cholesky_garch.py``. The returns are simulated, with heavier tails than the
model's. Kernels are compiled before any clock starts.
"""

import argparse
import resource
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import covzoo as cz
from covzoo.kernels.garch import garch_simulate
from covzoo.models.inference.convergence import mixing

PAPER_SECONDS = 85 * 60


def panel(days: int, assets: int) -> np.ndarray:
    """A market, nine sectors and own noise, all GARCH with Student-t shocks."""
    rng, count = np.random.default_rng(1), assets + 10
    alpha, persistence = rng.uniform(0.03, 0.1, count), rng.uniform(0.95, 0.995, count)
    shocks = rng.standard_t(8, (1, days, count)) * np.sqrt(6 / 8)
    series = garch_simulate(shocks, 1 - persistence, alpha, persistence - alpha, np.ones(count))
    loadings = np.c_[rng.uniform(0.5, 1.3, assets), 0.6 * np.eye(9)[np.arange(assets) % 9]]
    return 0.01 * series[0][0] @ np.c_[loadings, np.diag(rng.uniform(0.5, 1.5, assets))].T


def resident_gigabytes() -> float:
    """Of this process and its chains together, with shared pages counted once. Linux only."""
    total = 0.0
    children = [p.read_text().split() for p in Path("/proc/self/task").glob("*/children")]
    for process in ["self", *(child for listed in children for child in listed)]:
        try:
            lines = Path(f"/proc/{process}/smaps_rollup").read_text().splitlines()
        except OSError:
            continue
        total += sum(int(line.split()[1]) for line in lines if line.startswith("Pss:"))
    return total * 1024 / 1e9


def measure(label: str, run: Callable[[], cz.Fit]) -> None:
    """Print one line of the table."""

    def processor() -> float:
        both = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        return sum(usage.ru_utime + usage.ru_stime for usage in both)

    def watch() -> None:
        while not done.wait(0.25):
            memory.append(resident_gigabytes())

    done, memory = threading.Event(), [resident_gigabytes()]
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    wall, used = time.perf_counter(), processor()
    fit = run()
    wall, used = time.perf_counter() - wall, processor() - used
    done.set()
    watcher.join()
    line = f"{label:34} {wall:6.1f} s  {used:6.1f} CPU s  {max(memory):4.2f} GB"
    if "sample_stats" in fit.idata.children:
        table = mixing(fit.idata["posterior"].to_dataset())
        line += f"  ESS median {table.ess.median():.0f}, least {table.ess.min():.0f}"
        line += f"; largest R-hat {table.r_hat.max():.3f}"
    else:
        line += f"  {fit.idata.attrs.get('optimiser_problem', 'converged')[:40]}"
    print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="of each of four chains")
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cz.ConvergenceWarning)
    common = {"cores": options.cores, "random_seed": 1, "progressbar": False}
    spec, large, small = cz.CholeskyGARCH(), panel(2274, 100), panel(2274, 10)
    spec.fit(small[:200, :3], method="ml", **common)
    spec.fit(small[:200, :3], draws=2, tune=2, chains=1, **common)

    print(f"100 assets, 2,274 days (the paper's point estimate: {PAPER_SECONDS} s)")
    measure("maximum likelihood", lambda: spec.fit(large, method="ml", **common))
    measure("posterior mode", lambda: spec.fit(large, method="map", **common))
    measure(
        f"posterior, 4 x {options.draws}", lambda: spec.fit(large, draws=options.draws, **common)
    )

    print("10 assets, 2,274 days, 2 x 300 draws")
    short = common | {"draws": 300, "chains": 2}
    measure('scheme="fast"', lambda: spec.fit(small, **short))
    measure('scheme="paper"', lambda: cz.CholeskyGARCH(scheme="paper").fit(small, **short))

    print("5 assets, 1,000 days, 2 x 300 draws")
    moving, few = cz.StructuredCorrelation(dynamic=True), small[:1000, :5]
    moving.fit(few[:50], draws=2, tune=2, chains=1, **common)
    measure("time-varying exchangeable", lambda: moving.fit(few, **short))


if __name__ == "__main__":
    main()
