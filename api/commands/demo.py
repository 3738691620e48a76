"""``covzoo demo``: the main job, on bundled data."""

import argparse
from pathlib import Path

from covzoo.commands import _options

HELP = "fit factor stochastic volatility to ten bundled exchange rates"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("covzoo-demo"), metavar="DIR", help="default: %(default)s"
    )
    _options.add_sampling(parser, seed=1)


def run(args: argparse.Namespace) -> None:
    from covzoo.data import datasets
    from covzoo.models.factor_sv.model import FactorSV

    print("Ten currencies per US dollar, 2007 to 2014. Source: European Central Bank.")
    print("The first run compiles the sampler, which takes about half a minute.", flush=True)
    returns = datasets.fx(end="2014").tail(2000)
    spec = FactorSV(factors=2, leaders=["EUR", "AUD"])
    _options.fit_and_write(spec, returns - returns.mean(), args.out, **_options.sampling(args))
