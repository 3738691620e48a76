"""``covzoo demo``: the main job, on bundled data."""

import argparse

import covzoo as cz
from covzoo.commands import flags

HELP = "fit factor stochastic volatility to ten bundled exchange rates"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_out(parser.add_argument, "covzoo-demo")
    flags.add_sampling(parser, seed=1)


def run(args: argparse.Namespace) -> None:
    print("Ten currencies per US dollar, 2007 to 2014. Source: European Central Bank.")
    print("The first run compiles the sampler, which takes about half a minute.", flush=True)
    returns = cz.datasets.fx(end="2014").tail(2000)
    spec = cz.FactorSV(factors=2, leaders=["EUR", "AUD"])
    flags.fit_and_write(spec, returns - returns.mean(), args.out, **flags.sampling(args))
