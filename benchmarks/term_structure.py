"""Jin and Maheu's main exercise (their figures 9 and 10), on daily matrices with returns.

    python benchmarks/term_structure.py RCOV RETURNS [--assets 5] [--simulations 500]

As in the paper, the last 441 days are forecast from up to 60 days before, under its priors, which
suit returns in percent. The paper refits every day. Here each model is fitted before those days,
DCC at its posterior mode, and then only filters.
"""

import argparse
import time

import measure  # noqa: F401  (It sets one thread.)
import pandas as pd

import covzoo as cz

DAYS, HORIZONS = 441, [1, 10, 30, 60]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rcov", help="a file for covzoo.read_rcov")
    parser.add_argument("returns", help="a file of the same days' returns")
    parser.add_argument("--assets", type=int, default=5, help="take the first so many")
    parser.add_argument("--simulations", type=int, default=500)
    parser.add_argument("--checkpoint", help="a folder from which a run resumes")
    given = parser.parse_args()
    returns = cz.read_returns(given.returns, "returns").iloc[:, : given.assets]
    rcov = cz.read_rcov(given.rcov, assets=list(returns))
    specs = {f"K = {K}": cz.WishartRCOV(K, priors="paper") for K in (1, 2, 3)}
    result = cz.backtest(
        specs | {"DCC": cz.DCC(target="returns", priors="paper")},
        returns,
        rcov=rcov,
        start=returns.index[-DAYS],
        horizons=HORIZONS,
        refit_every=None,
        simulations=given.simulations,
        options={"DCC": {"method": "map"}},
        checkpoint=given.checkpoint,
        **{"draws": 300, "tune": 100, "chains": 1, "cores": 1},
        **{"random_seed": 1, "progressbar": False},
    )
    scores = result.scores()
    density = scores["log_predictive"].unstack("horizon")
    variance = result.portfolios()["volatility"].unstack("horizon") ** 2
    tables = {
        "log Bayes factor over DCC": density - density.loc["DCC"],
        "Monte Carlo error": scores["mc_error"].unstack("horizon"),
        "portfolio variance over DCC's": variance / variance.loc["DCC"],
    }
    print(result, pd.concat(tables).round(2).to_string(), result.verdict(), sep="\n")
    print(f"{time.process_time():.0f} CPU s.")


if __name__ == "__main__":
    main()
