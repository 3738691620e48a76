"""DCC by two-step maximum likelihood against multiarch, at 10 and at 50 assets.

    python benchmarks/dcc.py

Both packages run on one thread, after a first fit that compiles them. covzoo always computes the
two-step standard errors; multiarch is timed without them, and at 10 assets also with them.
"""

import time

import numpy as np
from panels import fx10
from threadpoolctl import threadpool_limits

import covzoo as cz
from covzoo.models.rivals.garch_laws import DynamicCorrelation

try:
    import multiarch
except ImportError:
    multiarch = None


def simulated(assets, days=2000):
    """A DCC panel with a = 0.01, b = 0.97 and correlations around 0.4."""
    rng = np.random.default_rng(1)
    alpha, ones = rng.uniform(0.05, 0.1, assets), np.ones(assets)
    arguments = 0.03 * ones, alpha, 0.97 - alpha, 0.01, 0.97, 0.4 + 0.6 * np.eye(assets), ones
    return DynamicCorrelation.random(rng, (days, assets), np.inf, *arguments)


def ours(returns):
    posterior = cz.DCC().fit(returns, method="ml").idata["posterior"]
    return posterior["a"].item(), posterior["b"].item()


def theirs(se):
    return lambda returns: multiarch.DCC(returns, mean="zero").fit(se=se).params.iloc[-2:]


def timed(fit, returns, repeats):
    """The least CPU time of several fits, and the estimates."""
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        a, b = fit(returns)
        seconds.append(time.process_time() - began)
    return min(seconds), a, b


def main():
    if multiarch is None:
        print("multiarch is not installed (pip install multiarch), so covzoo runs alone.")
    print("| Data | Fit | Seconds | Times covzoo's | a | b |\n|---|---|---|---|---|---|")
    for name, returns, repeats in (
        ("10 currencies", fx10()[0], 5),
        ("50 simulated", simulated(50), 3),
    ):
        fits = {"covzoo, with errors": ours}
        if multiarch is not None:
            fits["multiarch, no errors"] = theirs(None)
            if returns.shape[1] == 10:
                fits["multiarch, with errors"] = theirs("two-step")
        base = None
        for label, fit in fits.items():
            seconds, a, b = timed(fit, returns, repeats)
            base = base or seconds
            print(
                f"| {name} | {label} | {seconds:.2f} | {seconds / base:.1f} | {a:.5f} | {b:.5f} |"
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
