"""``covzoo backtest``: a data file to a league table and a comparison report."""

from __future__ import annotations

import argparse
import re
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import covzoo as cz
from covzoo.commands import flags, reading, specs
from covzoo.data.errors import CovzooError, CovzooWarning, whole_number

HELP = "forecast a file's last days with several models, and say which does best"

_OWN = ("method", "draws", "tune", "chains", "thin", "paths")
_PASSED = ("start", "end", "horizons", "refit_every", "window", "levels", "simulations", "method")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --model MODEL [--model MODEL ...] [options]"
    parser.epilog = (
        'Example: covzoo backtest prices.csv --model "ewma decay=0.94" --model "dcc method=ml" '
        '--model "factor-sv factors=1 name=sv | factor-sv factors=2" --start 2013 --horizons 1,5'
    )
    add = parser.add_argument
    add("file", nargs="+", metavar="FILE", help="dated prices or returns, or a folder of them")
    add(
        "--model",
        "--models",
        action="append",
        required=True,
        help='a name with any options, as in "dcc errors=t method=ml name=mine"; or plain names '
        'with commas. Of "A | B", each refit takes the best by marginal likelihood. '
        f"The names: {', '.join(specs.models())}",
    )
    add("--start", metavar="DAY", help="the first scored day (default: score the last fifth)")
    add("--end", metavar="DAY", help="the last scored day")
    add("--horizons", type=_horizons, metavar="1,5,20", help="or a range, as in 1-60 (default: 1)")
    add("--refit-every", type=int, metavar="N", help="days between fits (default: 250)")
    add("--window", type=int, metavar="N", help="fit to the last N days (default: to all)")
    add("--rcov", metavar="FILE", help="realized covariances of the same days")
    add("--weights", type=_portfolio, action="append", metavar="A=1,B=-1", help="a portfolio")
    add("--levels", type=flags.value, metavar="P,Q", help="of value at risk (0.01,0.05)")
    add("--simulations", type=int, metavar="N", help="paths for each forecast (default: 2000)")
    add("--method", choices=["mcmc", "map", "ml"], help="for all models (default: mcmc)")
    add("--cold-start", action="store_true", help="start no refit from an earlier fit")
    add("--jobs", type=int, default=1, metavar="N", help="refits at once (default: 1)")
    flags.add_out(add, "covzoo-backtest", ". Run again with the same one to resume.")
    flags.add_sampling(parser)
    reading.add_reading(parser, "rcov")


def run(args: argparse.Namespace) -> None:
    from covzoo.models.inference.workers import SeparateProcesses

    entries, own = {}, {}
    for name, candidates, options in _entries(args.model):
        if name in entries:
            raise CovzooError(f'{name!r} is given twice. Tell them apart with "... name=other".')
        entries[name], own[name] = candidates, options
    jobs = whole_number("--jobs", args.jobs, 1)
    returns = reading.read(cz.read_returns, args, without=reading.MATRICES if args.rcov else ())
    settings = flags.sampling(args) | flags.given(args, _PASSED)
    if args.rcov:
        settings["rcov"] = reading.read_second(cz.read_rcov, args, "rcov", reading.MATRICES)
    settings |= {"weights": dict(args.weights)} if args.weights else {}
    flags.writable_folder(args.out)
    with (
        SeparateProcesses(jobs) if jobs > 1 else nullcontext() as executor,
        warnings.catch_warnings(action="ignore", category=CovzooWarning),  # The verdict has them.
    ):
        result = cz.backtest(
            entries,
            returns,
            warm_start=not args.cold_start,
            executor=executor,
            checkpoint=args.out / "refits",
            options=own,
            **settings,
        )
    _write(result, args.out)


def _write(result: cz.Backtest, folder: Path) -> None:
    from covzoo.data.atomic import atomic_path
    from covzoo.data.write import write_table
    from covzoo.diagnostics.backtest.report import notes, verdict

    with atomic_path(folder / "forecasts.nc") as temporary:
        result.forecasts.to_netcdf(temporary, engine="h5netcdf")
    write_table(result.refits, folder / "refits.csv")
    result.report(folder / "report.html")
    for name in ("table", "scores", "risk", "portfolios"):
        write_table(getattr(result, name)(), folder / f"{name}.csv")
    table = result.table().dropna(axis=1, how="all")
    print(table.drop(columns="rank").to_string(float_format="{:.6g}".format, na_rep=""))
    said = verdict(result)
    print("", said.headline, *said.details, *notes(result), sep="\n")
    print(f"Wrote {folder / 'report.html'}, with the forecasts and tables beside it")


def _entries(texts: list[str]) -> Iterator[tuple[str, list[cz.Spec], dict[str, object]]]:
    """Each entry's name, its specs and its own arguments to ``fit``."""
    for text in texts:
        for entry in [text] if re.search("[=|]", text) else flags.names(text):
            candidates, label = [], " ".join(entry.split())
            own: dict[str, object] = {}
            for candidate in entry.split("|"):
                model, *pairs = re.split(r"\s+(?=[\w-]+=)", candidate.strip())
                split = (pair.split("=", 1) for pair in pairs)
                options = {key.replace("-", "_"): flags.value(value) for key, value in split}
                label = str(options.pop("name", label))
                own |= {key: options.pop(key) for key in _OWN if key in options}
                candidates.append(specs.make_spec(model, options))
            yield label, candidates, own


def _horizons(text: str) -> list[int]:
    try:
        spans = [[int(end) for end in part.split("-", 1)] for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("write them like 1,5,20 or 1-60") from None
    return [step for span in spans for step in range(span[0], span[-1] + 1)]


def _portfolio(text: str) -> tuple[str, list[float] | dict[str, float]]:
    return text, flags.weights(text)
