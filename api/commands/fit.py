"""``covzoo fit``: a data file to a saved fit and a report."""

import argparse
import functools
from pathlib import Path

from covzoo.commands import _models, _options, _reading
from covzoo.data.errors import CovzooError

HELP = "fit a model to a file, and write the fit, its summary and a report"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [--model NAME] [--out DIR] [options]"
    add = parser.add_argument
    add("file", metavar="FILE", help="dated prices or returns; or realized covariances")
    add("--model", default="factor-sv", metavar="NAME", help=", ".join(_models.models()))
    add("--out", type=Path, default=Path("covzoo-fit"), metavar="DIR", help="default: %(default)s")
    add("--method", choices=["mcmc", "map", "ml"], default="mcmc", help="default: %(default)s")
    add("--returns", metavar="FILE", help="the returns that go with realized covariances")
    _options.add_sampling(parser)
    _models.add_model_options(parser)
    _reading.add_reading(parser, "returns")


def run(args: argparse.Namespace) -> None:
    from covzoo.data.read_rcov import read_rcov
    from covzoo.data.read_returns import read_returns

    spec = _models.make_spec(args.model, _models.model_options(args))
    options = _options.sampling(args)
    if args.returns is None:
        data = _reading.read(read_rcov if spec.of_rcov else read_returns, args)
    else:
        if not spec.of_rcov:
            raise CovzooError(f"{args.model} takes its returns as FILE. Leave out --returns.")
        data = _reading.read(read_rcov, args, without=_reading.RETURNS)
        returns = functools.partial(read_returns, kind="returns")
        options["returns"] = _reading.read_second(returns, args, "returns", _reading.RETURNS)
    _options.fit_and_write(spec, data, args.out, method=args.method, **options)
