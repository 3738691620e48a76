"""``covzoo fit``: a data file to a saved fit and a report."""

import argparse
import functools

import covzoo as cz
from covzoo.commands import flags, reading, specs
from covzoo.data.errors import CovzooError

HELP = "fit a model to a file, and write the fit, its summary and a report"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE... [--model NAME] [--out DIR] [options]"
    add = parser.add_argument
    add("file", nargs="+", metavar="FILE", help="prices or returns, a folder of them, or matrices")
    add("--model", default="factor-sv", metavar="NAME", help=", ".join(specs.models()))
    flags.add_out(add, "covzoo-fit")
    add("--method", choices=["mcmc", "map", "ml"], default="mcmc", help="default: %(default)s")
    add("--returns", metavar="FILE", help="the returns that go with realized covariances")
    add("--checkpoint", metavar="DIR", help="keep the chains here, and resume if they are there")
    flags.add_sampling(parser)
    specs.add_model_options(parser)
    reading.add_reading(parser, "returns")


def run(args: argparse.Namespace) -> None:
    spec = specs.make_spec(args.model, specs.model_options(args))
    options = flags.sampling(args) | flags.given(args, ("checkpoint",))
    if args.returns is None:
        data = reading.read(cz.read_rcov if spec.of_rcov else cz.read_returns, args)
    else:
        if not spec.of_rcov:
            raise CovzooError(f"{args.model} takes its returns as FILE. Leave out --returns.")
        data = reading.read(cz.read_rcov, args, without=reading.RETURNS)
        returns = functools.partial(cz.read_returns, kind="returns")
        options["returns"] = reading.read_second(returns, args, "returns", reading.RETURNS)
    flags.fit_and_write(spec, data, args.out, method=args.method, **options)
