"""How large a file may be. Past these sizes it is refused before it fills the memory."""

from covzoo.data.errors import CovzooError

# Of a file that is read whole. Trades are read in pieces.
BYTES = 2_000_000_000
ROWS = 20_000_000
CELLS = 100_000_000
# Of every file.
COLUMNS = 200_000
LINE = 16_000_000
SHEET_CELLS = 20_000_000
# Tables of numbers shrink 3 to 30 times. The allowance spares small, repetitive ones.
EXPANSION, ALLOWANCE = 200, 16_000_000
# Of `read_trades`, which holds them all.
TRADES = 200_000_000
TRADE_BYTES = 20_000_000_000

_SMALLER = "Save the series and days that you need in a smaller file."


def check(source: str, count: int, limit: int, noun: str, cure: str = _SMALLER) -> None:
    """Refuse a count that is past its limit."""
    if count > limit:
        raise CovzooError(f"{source} is too large: the limit is {limit:,} {noun}. {cure}")


def check_unpacked(source: str, packed: int, unpacked: int) -> None:
    """Refuse an archive by the sizes that it declares."""
    check(source, unpacked, min(BYTES, ALLOWANCE + EXPANSION * packed), "bytes, unpacked")


def check_shape(source: str, rows: int, columns: int) -> None:
    """Refuse a table, or an array about to be made of it, that is past the limits."""
    check(source, columns, COLUMNS, "columns")
    check(source, rows, ROWS, "rows")
    check(source, rows * columns, CELLS, "cells")
