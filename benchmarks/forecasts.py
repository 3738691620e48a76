"""DynamicFactorSV's forecasts of five real panels, beside squeeze-kernel's (Kende 2026).

Each panel is fitted once, as log returns in percent, and scored on its last 500 days. It needs
``pip install squeeze-kernel`` and a folder with the files that docs/dynamic-factor-sv.md names.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import measure  # noqa: F401  It sets one thread a process.
import numpy as np
import pandas as pd
from scipy import optimize, special
from squeeze_kernel import SqueezeKernel

import covzoo as cz
from covzoo.models.inference.convergence import judge

NEW_DAYS, LEVEL, HORIZON = 500, 0.01, 10
PANELS = ("currencies", "funds", "industries", "20-stocks", "100-stocks")
WITHOUT = {
    "common volatility": {"common": False},
    "drift": {"drift": False},
    "leverage": {"leverage": False},
    "t errors": {"errors": "normal"},
    "pooling": {"pooled": False},
}


def panel(name, folder):
    """The days to fit, and the new ones, whose exact zeros count as 0.001 for all forecasters."""

    def read(stem):
        return pd.read_csv(Path(folder, f"{stem}.csv.gz"), index_col=0, parse_dates=True)

    if name == "currencies":
        returns = cz.datasets.fx(end="2014")
    elif name.endswith("stocks"):
        every = {"20-stocks": slice(0, 400, 20), "100-stocks": slice(0, 400, 4)}
        prices = read("stocks-471-prices").iloc[:, every.get(name, slice(None))]
        returns = np.log(prices).diff()[1:]
    else:
        returns = np.log1p(read("funds-18-returns" if name == "funds" else "industries-49-returns"))
    returns = 100 * returns.tail(2000)
    return returns[:-NEW_DAYS], returns[-NEW_DAYS:].replace(0, 0.001)


def calmest(covariance, y):
    weights = np.linalg.solve(covariance, np.ones(len(y)))
    return weights @ y / weights.sum()


def peer(old, new):
    """It gives only a covariance, so it gets the t whose tails and scale are best in hindsight."""
    running, rows, n = SqueezeKernel(), [], old.shape[1]
    for y in old.to_numpy():
        running.update(y / 100)
    for y in new.to_numpy():
        C = 1e4 * running.covariance()
        rows.append((np.linalg.slogdet(C)[1], y @ np.linalg.solve(C, y), calmest(C, y)))
        running.update(y / 100)
    log_det, distance, portfolio = np.array(rows).T

    def loss(x):
        nu, scale = np.exp(x)
        constant = special.gammaln((nu + n) / 2) - special.gammaln(nu / 2)
        fit = (nu + n) * np.log1p(distance / (nu * scale)) + n * np.log(np.pi * nu * scale)
        return np.mean(fit + log_det) / 2 - constant

    return -optimize.minimize(loss, [2.0, 0.0]).fun, portfolio.std()


def walk(fit, new):
    """Day by day: the minimum-variance sd, and how often equal weights lose more than their VaR."""
    portfolio, hits, longer, equal = [], [], [], new.mean(axis=1).to_numpy()
    for day, y in enumerate(new.to_numpy()):
        far = day % 5 == 0 and day + HORIZON <= len(new)
        forecast = fit.forecast(HORIZON if far else 1, draws=2000, random_seed=day)
        risk = forecast.value_at_risk(level=LEVEL, cumulative=True).to_numpy()
        portfolio.append(calmest(forecast.covariance[0].to_numpy(), y))
        hits.append(equal[day] < -risk[0])
        longer += [equal[day : day + HORIZON].sum() < -risk[-1]] if far else []
        fit = fit.update(new[day : day + 1])
    return (
        f"sd {np.std(portfolio):.3f}, 1 % VaR broken on {sum(hits)} of {len(hits)} days "
        f"and in {sum(longer)} of {len(longer)} spans of {HORIZON}"
    )


def usage():
    both = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    return sum(u.ru_utime + u.ru_stime for u in both), [round(u.ru_maxrss / 1e6, 2) for u in both]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", help="the folder of the panels' files")
    parser.add_argument("--panels", nargs="+", default=PANELS, choices=[*PANELS, "471-stocks"])
    parser.add_argument("--ingredients", action="store_true", help="leave each out in turn")
    for name in ("draws", "tune", "chains", "cores"):
        parser.add_argument(f"--{name}", type=int)
    options = vars(parser.parse_args())
    folder, panels, ingredients = (options.pop(n) for n in ("data", "panels", "ingredients"))
    options = {name: x for name, x in options.items() if x} | {"progressbar": False}
    warnings.simplefilter("ignore", cz.CovzooWarning)
    for name in panels:
        old, new = panel(name, folder)
        (baseline, sd), began, clock = peer(old, new), usage()[0], time.perf_counter()
        print(f"{name} {old.shape}: squeeze-kernel scores {baseline:.2f}, sd {sd:.3f}", flush=True)
        fits = {"dynamic": cz.DynamicFactorSV().fit(old, random_seed=1, **options)}
        (seconds, peaks), wall = usage(), time.perf_counter() - clock
        print(f"  {fits['dynamic']} in {seconds - began:.0f} CPU s and {wall:.0f} s")
        print(f"  peak GB here and in a worker {peaks}. {judge(fits['dynamic'].idata)}", flush=True)
        if ingredients:
            for label, switch in WITHOUT.items():
                spec = cz.DynamicFactorSV(**switch)
                fits[f"without {label}"] = spec.fit(old, random_seed=1, **options)
        elif name in ("currencies", "funds"):
            discount = cz.MatrixDLM().fit(old, method="map", progressbar=False)
            fits["pool"] = cz.Pool.of(fits | {"dlm": discount})
        for label, fit in fits.items():
            gain = float(fit.log_predictive(new).mean()) - baseline
            print(
                f"  {label}: {gain:+.2f} a day", "" if ingredients else walk(fit, new), flush=True
            )


if __name__ == "__main__":
    main()
