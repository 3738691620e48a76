"""The ``covzoo`` command."""

import argparse
import functools
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from covzoo.commands import backtest, compare, demo, fit, forecast, rcov, report
from covzoo.data.errors import CovzooError, CovzooWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Mistakes that the user can mend are one line, not a traceback."""
    if argv is None:
        # Imports, graphs and compiling make millions of small objects, and hardly any garbage.
        gc.set_threshold(50_000)
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        args = _parser(arguments[:1]).parse_args(arguments or ["--help"])
        with warnings.catch_warnings(action="always", category=CovzooWarning):
            warnings.showwarning = functools.partial(_show_warning, set())
            args.run(args)
    except BrokenPipeError:  # Piped into `head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (CovzooError, OSError) as error:
        print(f"covzoo: error: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print("covzoo: error: out of memory. Use fewer series, days or draws.", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"covzoo: {str(interrupt) or 'Interrupted.'}", file=sys.stderr)
        return 130
    return 0


def _parser(chosen: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="covzoo",
        description="Bayesian models for covariance matrices that change over time.",
        epilog="Start with `covzoo demo`. `covzoo COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"covzoo {version('covzoo')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (backtest, compare, demo, fit, forecast, rcov, report):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(
            name, help=module.HELP, description=module.HELP, allow_abbrev=False
        )
        command.set_defaults(run=module.run)
        if [name] == chosen:  # Listing a model's options imports PyMC.
            module.add_arguments(command)
    return parser


def _show_warning(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        print(f"warning: {message}", file=sys.stderr)
