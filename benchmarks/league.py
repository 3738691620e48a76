"""The league tables of docs/league.md: the zoo on the ECB's exchange rates, out of sample.

    python benchmarks/league.py [--monthly] [--out DIR]

With --out, the report is written there, and a run that was killed resumes.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import time
from pathlib import Path

import pandas as pd

import covzoo as cz

CURRENCIES = ["EUR", "AUD", "JPY", "GBP", "CAD"]
COMMON = {"method": "ml", "simulations": 1000, "random_seed": 1, "progressbar": False, "cores": 1}


def daily(**options):
    specs = {
        "factor SV, 2 factors, t": cz.FactorSV(2, errors="t"),
        "UWAR": cz.UWAR(),
        "matrix DLM": cz.MatrixDLM(),
        "Cholesky GARCH": cz.CholeskyGARCH(),
        "structured correlation, banded": cz.StructuredCorrelation("banded", bands=2),
        "DCC": cz.DCC(),
        "DCC, t": cz.DCC(errors="t"),
        "CCC": cz.CCC(),
        "full BEKK": cz.BEKK(),
        "diagonal VECH": cz.VECH(),
        "factor GARCH, 2 factors": cz.FactorGARCH(2),
        "orthogonal GARCH": cz.OrthogonalGARCH(),
        "EWMA 0.94": cz.EWMA(0.94),
        "rolling window": cz.RollingWindow(),
    }
    sampled = {"method": "mcmc", "draws": 1000, "thin": 4, "chains": 2}
    return cz.backtest(
        specs,
        cz.datasets.fx(CURRENCIES, start="2008", end="2014"),
        start="2013",
        horizons=[1, 10],
        refit_every=255,
        window=1000,
        options={"factor SV, 2 factors, t": sampled, "full BEKK": {"method": "map"}},
        **COMMON | options,
    )


def monthly(**options):
    """Each month's return, with the sum of its days' outer products as the realized covariance."""
    rcov = cz.datasets.fx_rcov(CURRENCIES, end="2024")
    days = cz.datasets.fx(CURRENCIES, end="2024")
    returns = days.groupby(days.index.to_period("M")).sum().set_axis(rcov.indexes["time"])
    specs = {
        "Wishart-RCOV(1)": cz.WishartRCOV(1, max_window=12),
        "Wishart-RCOV(3)": cz.WishartRCOV(windows=[1, 3, 12], max_window=12),
        "UWAR": cz.UWAR(),
        "DCC": cz.DCC(),
        "EWMA 0.97": cz.EWMA(0.97),
    }
    schedule = {"start": "2015", "horizons": [1, 6], "refit_every": 60}
    return cz.backtest(specs, returns, rcov=rcov, **schedule | COMMON | options)


def markdown(result):
    table, far = result.table(), result.table(result.forecasts.indexes["horizon"][-1])
    risk = result.risk().xs(("equal weights", 0.05))
    columns = {
        "log density": (table["log_predictive"], ".1f"),
        "behind": (0 - table["log_bayes_factor"], ".1f"),
        "DM p": (table["dm_p"], ".3f"),
        "MCS p": (table["mcs_p"], ".3f"),
        "behind, far": (0 - far["log_bayes_factor"], ".1f"),
        "MC error, far": (far["mc_error"], ".1f"),
        "QLIKE": (table["qlike"], ".3f"),
        "min. variance sd, %": (100 * table["volatility"], ".3f"),
        "5 % hits": (risk["hits"], "d"),
        "coverage p": (risk["christoffersen_p"], ".2f"),
    }
    yield f"| model | {' | '.join(columns)} |"
    yield "|---|" + "--:|" * len(columns)
    for name in table.index:
        values = ((column.get(name), form) for column, form in columns.values())
        yield f"| {name} | {' | '.join('' if pd.isna(x) else format(x, f) for x, f in values)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, metavar="DIR")
    parser.add_argument("--monthly", action="store_true", help="with realized covariances")
    args, began = parser.parse_args(), time.process_time()
    league = monthly if args.monthly else daily
    result = league(checkpoint=args.out and args.out / "refits")
    equal = result.portfolios().loc["equal weights", "volatility"].iloc[0]
    print(result, *markdown(result), result.verdict(), sep="\n")
    print(result.refits["convergence"].unstack().to_string())
    print(f"Equal weights: sd {100 * equal:.3f} %. {time.process_time() - began:.0f} CPU s.")
    if args.out:
        result.report(args.out / f"{league.__name__}.html")


if __name__ == "__main__":
    main()
