"""Wishart-RCOV(3): the default sampler against the paper's, and its cost as assets are added.

    python benchmarks/wishart_rcov.py [FILE]

FILE holds daily realized covariances in squared decimal returns. The figures in the docs are for
SPY and five banks (Bauwens, Dzuverovic and Hafner), which covzoo may not distribute. Without it,
simulated data of that size stand in.
"""

import multiprocessing
import signal
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import arviz as az
import numpy as np
from pymc.step_methods.compound import CompoundStep
from threadpoolctl import threadpool_limits

import covzoo as cz

BANKS = Path(__file__).parents[2] / "shared" / "data" / "rcov-spy-banks.csv"
STARTS = [{"window": w} for w in ([1, 2, 3], [1, 2, 26], [1, 21, 120], [1, 150, 200])]


def simulated(assets):
    spec = cz.WishartRCOV(windows=[1, 5, 45])
    truth = {"d": [0.3, 0.25, 0.3], "nu": 2.0 * assets + 5, "A": np.eye(assets)}
    return spec.simulate(2517, **truth, random_seed=1).rcov


def timed(spec, rcov, **run):
    began = time.perf_counter()
    fit = spec.fit(rcov, random_seed=1, progressbar=False, **run)
    return fit, time.perf_counter() - began


class PeakMemory:
    """The most memory that this process and its workers held together, shared pages counted once.

    It is read twice a second, on Linux only.
    """

    def __enter__(self):
        self.megabytes = 0.0 if sys.platform == "linux" else np.nan
        if sys.platform == "linux":
            signal.signal(signal.SIGALRM, self.read)
            signal.setitimer(signal.ITIMER_REAL, 0.5, 0.5)
        return self

    def __exit__(self, *_):
        if sys.platform == "linux":
            signal.setitimer(signal.ITIMER_REAL, 0)

    def read(self, *_):
        total = 0
        for process in [multiprocessing.current_process(), *multiprocessing.active_children()]:
            with suppress(OSError, IndexError):  # A worker may just have ended.
                text = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
                total += int(text.split("Pss:")[1].split()[0])
        self.megabytes = max(self.megabytes, total / 1024)


def compare(rcov):
    """Four chains from far-apart windows. Times include set-up, the search and tuning."""
    print(
        "| Scheme | Seconds | Worst IF of d, nu | Effective draws a second | Each chain's windows |"
    )
    print("|---|---|---|---|---|")
    rates = {}
    for scheme in ("fast", "paper"):
        spec = cz.WishartRCOV(3, scheme=scheme, priors="paper")
        fit, seconds = timed(spec, rcov, draws=1000, chains=4, cores=2, initvals=STARTS)
        posterior = fit.idata["posterior"].to_dataset()
        together = fewest_effective(posterior)
        # Chains in different modes have almost no effective draws; each alone looks better.
        apart = sum(fewest_effective(posterior.isel(chain=[c])) for c in range(4))
        rates[scheme] = np.array([together, apart]) / seconds
        windows = "; ".join(
            str(w) for w in np.median(posterior["window"], axis=1).astype(int)[:, 1:].tolist()
        )
        print(
            f"| {scheme} | {seconds:.0f} | {4000 / together:.1f} ({4000 / apart:.1f}) | "
            f"{rates[scheme][0]:.1f} ({rates[scheme][1]:.1f}) | {windows} |"
        )
    together, apart = rates["fast"] / rates["paper"]
    print(f"\nFast over paper: {together:.0f} times; {apart:.0f} judging each chain alone.")


def fewest_effective(posterior):
    ess = az.ess(posterior[["d", "nu"]])
    return min(float(ess[name].min()) for name in ("d", "nu"))


def scale_up():
    """One short chain on simulated data. The search for windows is in its first sweeps."""
    print("| Assets | Search, CPU seconds | Milliseconds a sweep | Windows found (true: 5, 45) |")
    print("|---|---|---|---|")
    for assets in (6, 10, 20):
        spec = cz.WishartRCOV(3)
        steps = spec.steps(spec.build(simulated(assets)))
        step, point, seconds = CompoundStep(steps), steps.graph.default_point, []
        step.setup_chain(np.random.default_rng(1), 10, 60)
        for sweep in range(70):
            if sweep == 10:
                step.stop_tuning()
            began = time.process_time()
            point, _ = step.step(point)
            seconds.append(time.process_time() - began)
        found = ", ".join(map(str, point["window"][1:]))
        print(
            f"| {assets} | {sum(seconds[:10]):.0f} | {1e3 * np.mean(seconds[10:]):.0f} | {found} |"
        )


def main():
    warnings.simplefilter("ignore", cz.ConvergenceWarning)
    path = Path(sys.argv[1]) if len(sys.argv) > 1 else BANKS
    real = len(sys.argv) > 1 or path.exists()
    print(f"Data: {path.name if real else 'simulated'}\n")
    rcov = cz.read_rcov(path) * 1e4 if real else simulated(6)
    timed(cz.WishartRCOV(1), rcov[:250], draws=5, tune=0, chains=1)  # Compiles the kernels.
    with PeakMemory() as peak:
        compare(rcov)
    print(f"Peak memory: {peak.megabytes:.0f} MB.\n")
    with PeakMemory() as peak, threadpool_limits(1):
        scale_up()
    print(f"\nPeak memory: {peak.megabytes:.0f} MB.")


if __name__ == "__main__":
    main()
