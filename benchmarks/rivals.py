"""DCC on hundreds of stocks beside outside forecasters, and HAR-DRD beside Wishart-RCOV.

    python benchmarks/rivals.py [stocks | realized] [--data FOLDER]

It needs scikit-learn. The data folder holds stocks-471-prices.csv.gz and dow-10-rcov.csv.gz.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import covzoo as cz


def timed(spec, data, method):
    began = time.process_time()
    return spec.fit(data, method=method, progressbar=False), time.process_time() - began


def stocks(folder):
    """One fit, and the mean log density of the last 250 days."""
    from sklearn.covariance import LedoitWolf

    prices = pd.read_csv(folder / "stocks-471-prices.csv.gz", index_col=0, parse_dates=True)
    y = 100 * np.log(prices).diff()[1:]
    specs = [cz.DCC(errors="t", shrink=True), cz.DCC(errors="t", shrink=True, asymmetric=True)]
    specs += [cz.Outside(LedoitWolf(store_precision=False), window=500, errors="t")]
    print("| Model | Seconds to fit | Log score a day |\n|---|--:|--:|")
    for spec in specs:
        fit, seconds = timed(spec, y[:-250], "ml")
        print(f"| {spec} | {seconds:.0f} | {fit.log_predictive(y[-250:]).mean():.1f} |", flush=True)


def realized(folder):
    """One fit, and the mean of log |H| - log |S| + tr(H^-1 S) - assets over the last 750 days."""
    rcov, har = cz.read_rcov(folder / "dow-10-rcov.csv.gz"), [1, 5, 22]
    specs = [cz.HARDRD()]
    specs += [cz.WishartRCOV(windows=w, form=f) for w in (har, None) for f in ("drd", "powers")]
    print("| Model | Seconds to fit | Loss |\n|---|--:|--:|")
    for spec in specs:
        fit, seconds = timed(spec, rcov[:-750], "map")
        H = fit.update(rcov[-750:]).covariance()[-750:].to_numpy()
        ratio = np.linalg.solve(H, rcov[-750:].to_numpy())
        loss = np.einsum("tii->t", ratio) - np.linalg.slogdet(ratio)[1] - H.shape[1]
        print(f"| {spec} | {seconds:.1f} | {loss.mean():.3f} |", flush=True)


def main():
    studies = {"stocks": stocks, "realized": realized}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", nargs="?", choices=studies)
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    given = parser.parse_args()
    warnings.simplefilter("default", cz.ConvergenceWarning)
    for name in [given.study] if given.study else studies:
        studies[name](given.data)


if __name__ == "__main__":
    main()
