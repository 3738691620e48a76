"""``covzoo compare``: rank saved fits."""

import argparse
from pathlib import Path

import covzoo as cz
from covzoo.commands import flags, reading
from covzoo.data.errors import CovzooError

HELP = "rank saved fits by marginal likelihood or by leave-future-out prediction"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fits", type=Path, nargs="+", metavar="FIT", help="saved fits, or their folders")
    methods = ["marginal_likelihood", "lfo"]
    add("--method", choices=methods, default=methods[0], help="default: %(default)s")
    add("--last", type=int, metavar="N", help="days that lfo holds out (default: a fifth)")
    flags.add_seed(add)
    add("--out", type=Path, metavar="FILE", help="also write the table as CSV")
    add("--report", type=Path, metavar="FILE", help="also write a page on where each model wins")


def run(args: argparse.Namespace) -> None:
    from covzoo.data.write import write_table

    if args.out is not None:
        if args.out.suffix == ".nc":
            raise CovzooError("--out is for the table, such as table.csv. It is not a fit.")
        flags.writable_folder(args.out.parent)
    if args.report is not None:
        if args.report.suffix == ".nc":
            raise CovzooError("--report is for the page, such as compare.html. It is not a fit.")
        flags.writable_folder(args.report.parent)
    fits = {str(path): reading.read_fit(path) for path in args.fits}
    table = cz.compare(fits, method=args.method, last=args.last, random_seed=args.random_seed)
    print(table.to_string(float_format="{:.2f}".format))
    if args.out is not None:
        write_table(table.rename_axis("fit"), args.out)
    if args.report is not None:
        print(f"Wrote {table.report(args.report)}")
