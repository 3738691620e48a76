"""``covzoo forecast``: risk and covariance forecasts from a saved fit."""

import argparse
from pathlib import Path

from covzoo.commands import flags, reading

HELP = "forecast covariances, value at risk and expected shortfall from a saved fit"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", type=Path, metavar="FIT", help="a saved fit, or its folder")
    add("--steps", type=int, default=10, metavar="N", help="days ahead (default: %(default)s)")
    add(
        "--weights",
        type=flags.weights,
        metavar="W",
        help="0.6,0.4 or EUR=0.6,JPY=0.4 (default: equal)",
    )
    add("--level", type=float, default=0.01, help="tail probability (default: %(default)s)")
    add("--draws", type=int, default=10_000, metavar="N", help="simulated paths (%(default)s)")
    flags.add_seed(add)
    add("--out", type=Path, metavar="DIR", help="also write risk.csv and covariance.csv here")


def run(args: argparse.Namespace) -> None:
    from covzoo.data.write import write_table
    from covzoo.diagnostics.report import risk_table

    fit = reading.read_fit(args.fit)
    forecast = fit.forecast(args.steps, draws=args.draws, random_seed=args.random_seed)
    risk = risk_table(forecast, args.weights, args.level)
    whose = "an equally weighted" if args.weights is None else "the"
    print(f"Losses of {whose} portfolio at the {100 * args.level:g} % level, in return units:")
    print(risk.reset_index().to_string(index=False, float_format="{:.5g}".format))
    if args.out is not None:
        flags.writable_folder(args.out)
        write_table(risk, args.out / "risk.csv")
        write_table(forecast.covariance.to_dataframe(), args.out / "covariance.csv")
        print(f"Wrote {args.out / 'risk.csv'} and {args.out / 'covariance.csv'}")
