"""``covzoo rcov``: trades, or daily returns, to realized covariance matrices."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import covzoo as cz
from covzoo.commands import flags, reading
from covzoo.data.errors import CovzooError

if TYPE_CHECKING:
    import xarray as xr

HELP = "turn trades, or daily returns, into realized covariance matrices"

_DAILY = ("kind", "field", "missing")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="files of trades or of daily prices, or folders")
    flags.add_out(add, "covzoo-rcov", ". It gets rcov.csv, returns.csv and cleaning.csv.")
    add("--assets", nargs="+", metavar="NAME", help="the assets to use (default: all)")
    add("--skip-days", action="store_true", help="leave out days on which an asset has no price")

    add = parser.add_argument_group("estimator (default: the Parzen realized kernel)").add_argument
    add("--bandwidth", type=int, metavar="H", help="lags in the kernel (default: chosen daily)")
    add("--jitter", type=int, default=2, metavar="M", help="prices averaged at each end (2)")
    add(
        "--every",
        metavar="STEP",
        help="a plain sum: of trades on a grid such as 5min, or of a daily file by week or month",
    )

    add = parser.add_argument_group("cleaning ('none' turns a rule off)").add_argument
    switch = argparse.BooleanOptionalAction
    add("--hours", type=_hours, default="09:30-16:00", help="open and close (%(default)s)")
    add("--zero-prices", action=switch, default=True, help="remove prices of zero (yes)")
    add("--corrections", action=switch, default=True, help="remove corrected trades (yes)")
    add(
        "--conditions",
        type=_letters,
        default="@EF",
        metavar="LETTERS",
        help="sale conditions to keep, besides blank (%(default)s); @EFI keeps odd lots too",
    )
    add("--bounce", type=_fraction, default=0.05, help="remove larger moves that reverse (0.05)")
    add(
        "--ties", choices=["median", "last"], default="median", help="price at equal times (median)"
    )

    add = parser.add_argument_group("reading (when a message asks for them)").add_argument
    add(
        "--column",
        type=_column,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="the file's name for time, date, asset, suffix, price, condition or correction",
    )
    add("--timezone", help="the exchange's zone, such as America/New_York, for times in UTC")
    reading.add_common(add)


def run(args: argparse.Namespace) -> None:
    """Estimate the matrices, write them, and say what was done."""
    from covzoo.data import write
    from covzoo.data.labels import counted, day_name
    from covzoo.data.periods import PERIODS
    from covzoo.data.tables.source import list_files

    files, daily = list_files(args.files), args.every in PERIODS
    writers = {"rcov.csv": write.write_rcov, "returns.csv": write.write_returns}
    if not daily:
        writers["cleaning.csv"] = write.write_cleaning
    _check_output(args.out, list(writers), files)
    rcov = _from_returns(args) if daily else _from_trades(files, args)
    for name, writer in writers.items():
        writer(rcov, args.out / name)
    days = rcov["time"].values
    print(
        f"Wrote {counted(len(days), args.every if daily else 'day')} of "
        f"{counted(rcov.sizes['asset'], 'asset')}, {day_name(days[0])} to {day_name(days[-1])}:"
    )
    for name in writers:
        print(f"  {args.out / name}")


def _check_output(folder: Path, names: list[str], files: list[Path]) -> None:
    """Fail before the long part, and never write over the input."""
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not nearest.is_dir():
        raise CovzooError(f"{nearest} is a file, but --out takes a folder.")
    for file in files:
        if any(file.resolve() == (folder / name).resolve() for name in names):
            raise CovzooError(f"The output would replace the input {file}. Give another --out.")


def _from_returns(args: argparse.Namespace) -> xr.DataArray:
    options = flags.given(args, (*reading.SPELLING, *reading.PART, *_DAILY))
    # Days go before the prices are differenced, so that the move across a gap is kept.
    files = reading.paths(args.files)
    returns = cz.read_returns(files, columns=args.assets, skip_days=args.skip_days, **options)
    print(returns.attrs["read_as"])
    return cz.realized_covariance(returns, every=args.every, bandwidth=args.bandwidth)


def _from_trades(files: list[Path], args: argparse.Namespace) -> xr.DataArray:
    import numpy as np
    from rich.console import Console
    from rich.progress import Progress

    from covzoo.data.cleaning import RULES, TRADE, Rules
    from covzoo.data.daily import estimate_days
    from covzoo.data.days import Encoder, spool
    from covzoo.data.estimators import Estimator
    from covzoo.data.read_trades import TradeReader
    from covzoo.data.tables.table import Dialect

    estimator = Estimator(args.every, args.bandwidth, args.jitter)
    encoder = Encoder(Rules(*(getattr(args, rule) for rule in RULES)), args.assets)
    dialect = Dialect(args.encoding, args.decimal, args.dayfirst)
    reader = TradeReader(files, dialect, dict(args.column), args.timezone, args.sheet)
    size = sum(file.stat().st_size for file in files)
    console = Console(stderr=True)
    with (
        tempfile.TemporaryDirectory(prefix="covzoo-") as folder,
        Progress(console=console, transient=True, disable=not console.is_terminal) as progress,
    ):
        task = progress.add_task("Reading trades", total=size)
        chunks = reader.chunks(lambda count: progress.advance(task, count))
        stored = spool(map(encoder, chunks), Path(folder))
        progress.update(task, completed=size)
        print(reader.read_as())
        days = (
            (day, np.fromfile(stored[day], dtype=TRADE))
            for day in progress.track(stored, description="Estimating days")
        )
        rcov = estimate_days(days, encoder, estimator, args.skip_days)

    removed = {rule: int(rcov[f"removed_{rule}"].sum()) for rule in RULES}
    kept = int(rcov["kept"].sum())
    print(f"{kept + sum(removed.values()):>13,} trades")
    for rule, count in removed.items():
        print(f"{count:>13,} removed by --{rule.replace('_', '-')}")
    print(f"{kept:>13,} prices kept")
    return rcov


def _hours(text: str) -> tuple[str, str] | None:
    if text.lower() == "none":
        return None
    opens, dash, closes = text.partition("-")
    if not dash:
        raise argparse.ArgumentTypeError("write it like 09:30-16:00, or none")
    return opens, closes


def _letters(text: str) -> str | None:
    return None if text.lower() == "none" else text


def _fraction(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError("write it like 0.05, or none") from None


def _column(text: str) -> tuple[str, str]:
    role, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write it like price=Last")
    return role, name
