"""A file's table as columns of text, whatever its format was."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covzoo.data.errors import CovzooError
from covzoo.data.tables.cells import ASSET_WORDS, DATE_WORDS, bare_number, is_missing, key, tidy
from covzoo.data.tables.header import Layout
from covzoo.kernels.compiled import Array

Mark = Literal[".", ","]

_COUNTERS = {"index", "row", "t", "obs", "id", "n", "no", "nr", *DATE_WORDS}
# Days since some year, months like 202001, and Unix time.
_DAY_NUMBER = r"^([1-6]\d{4}|7[0-4]\d{4}|(19|20)\d\d(0[1-9]|1[0-2]))$"
_UNIX_TIME = r"^([3-9]\d{8}|[12]\d{9})(\d{3}){0,3}$"


@dataclass
class Dialect:
    """How a file spells things. What the user leaves open is filled in as the file shows it."""

    encoding: str | None = None
    decimal: Mark | None = None
    dayfirst: bool | None = None
    epoch: int | None = None
    """Where days are counted: the number of 1 January 1970."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise CovzooError(f"decimal must be '.' or ',', not {self.decimal!r}.")


@dataclass(frozen=True)
class Table:
    """Rows of a file, by column. Cells are trimmed text, and a gap is never null."""

    source: str
    layout: Layout
    dialect: Dialect
    columns: Sequence[pa.Array]
    lines: Array
    """Each row's number in the file."""
    unit: str = "line"
    """What `lines` counts."""
    part: tuple[str, ...] = ()
    """In words, the sheet and the table that were chosen."""
    preamble: str = ""
    """The text above the file's first rows."""

    def __len__(self) -> int:
        return len(self.lines)

    def name(self, column: int) -> str:
        """A column's name in the header, or '' if it has none."""
        return self.layout.header[column] if self.layout.header else ""

    def title(self, column: int) -> str:
        """A column as a message calls it."""
        return repr(self.name(column)) if self.name(column) else f"column {column + 1}"

    def cell(self, row: int, column: int) -> str:
        return self.columns[column][int(row)].as_py()

    def take(self, rows: Array) -> "Table":
        """Some of the rows."""
        return replace(self, columns=[x.take(rows) for x in self.columns], lines=self.lines[rows])

    def distinct(self, column: int) -> tuple[Array, list[str]]:
        """Each row's code, and the cells that the codes stand for, in order of appearance."""
        encoded = self.columns[column].dictionary_encode()
        return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()

    def labels(self, column: int) -> tuple[Array, list[str]]:
        """As `distinct`, for a column of names."""
        codes, cells = self.distinct(column)
        names = [tidy(cell) for cell in cells]
        place = {name: i for i, name in enumerate(dict.fromkeys(names))}
        if len(place) < len(names):
            codes = np.array([place[name] for name in names])[codes]
        return codes, list(place)

    def error(self, row: int, column: int, problem: str) -> CovzooError:
        """An error that says where a cell is and what it holds."""
        label = repr(self.name(column)) if self.name(column) else column + 1
        return CovzooError(
            f"{self.source}, {self.unit} {self.lines[row]}: column {label} holds "
            f"{self.cell(row, column)[:60]!r}, {problem}"
        )

    def choices(self) -> list[str]:
        """In words, what was chosen so far where the file could be read in another way."""
        order = {True: ["day first"], False: ["month first"], None: []}[self.dialect.dayfirst]
        commas = ["decimal commas"] if self.dialect.decimal == "," else []
        return [*self.part, *order, *commas]

    def is_text(self, column: int) -> bool:
        """Whether a column's first cells are mostly words."""
        cells = self.columns[column][:50].to_pylist()
        return sum(not is_missing(c) and bare_number(c) is None for c in cells) > len(cells) / 2

    def is_whole(self, column: int) -> bool:
        """Whether a column has nothing but digits."""
        return pc.all(pc.ascii_is_decimal(self.columns[column])).as_py()

    def date_column(self) -> int | None:
        """The column that holds dates, or else the first that is named as if it did."""
        if self.layout.dated is not None:
            return self.layout.dated
        named = (j for j in range(len(self.columns)) if key(self.name(j)) in DATE_WORDS)
        return next(named, 0 if self._counts_days() else None)

    def contents(self, dated: int | None) -> list[int]:
        """The columns that are not the dates, the rows' numbers, or a margin with notes."""
        return [
            j
            for j in range(len(self.columns))
            if j != dated and not self.counts_rows(j) and not self._is_margin(j, dated)
        ]

    def counts_rows(self, column: int) -> bool:
        """Whether a column only numbers the rows: whole numbers that go one way, mostly by 1."""
        name = key(self.name(column))
        if name in ASSET_WORDS or not self.is_whole(column):
            return False
        if pc.max(pc.utf8_length(self.columns[column])).as_py() > 8:
            return False
        unnamed = self.layout.header is not None and name in ("", "unnamed0")
        before = column < (self.layout.dated or 0)
        # Beside dates they may be in any order, left by sorting or dropping rows.
        if column == 0 and before and unnamed:
            return True
        numbers = self.columns[column].cast(pa.int64()).to_numpy()
        step = _usual_step(numbers) if len(numbers) > 1 else 1
        if step != 1:
            return bool(step) and before and name in _COUNTERS
        if column == self.date_column():
            consecutive = np.ptp(numbers) < len(numbers)
            return bool(numbers.min() < (20_000 if unnamed and consecutive else 10_000))
        # A few whole numbers far from 1 could be prices.
        known = unnamed or (name in _COUNTERS and len(numbers) > 1)
        likely = numbers.min() < 2 or before
        return bool(known or len(numbers) >= (3 if likely else 10) or (numbers[0] < 2 and not name))

    def _is_margin(self, column: int, dated: int | None) -> bool:
        if self.name(column):
            return False
        cells = self.distinct(column)[1]
        if self.layout.header is None or dated is None:
            return cells == [""]
        # A column of names without a name of its own is full, as pandas writes an index.
        return "" in cells and not any(map(bare_number, cells))

    def _counts_days(self) -> bool:
        """Whether the first column runs like numbers of days, months or seconds."""
        unnamed = self.layout.header is not None and self.name(0) == ""
        cells = self.columns[0].unique()
        # A time of day is the same fraction in every row, where a price's would change.
        if start := re.fullmatch(r"\d+[.,](\d+)", cells[0].as_py()):
            cells = pc.replace_substring_regex(
                cells, rf"^(\d+)[.,]{start[1]}$|^(\d{{6,}})[.,]\d+$", r"\1\2"
            ).unique()
        if len(self.columns) < 2 or len(cells) < (2 if unnamed else 3):
            return False
        # Under ten numbers may run one way by chance, so their steps must be regular too.
        many = len(cells) >= 10
        if pc.all(pc.match_substring_regex(cells, _DAY_NUMBER)).as_py():
            step = _usual_step(cells.cast(pa.int64()).to_numpy())
            return step > 0 and (unnamed or step <= (31 if many else 2))
        if pc.all(pc.match_substring_regex(cells, _UNIX_TIME)).as_py():
            seconds = cells.cast(pa.int64()).to_numpy()
            return _usual_step(seconds) > 0 and (many or not (np.diff(seconds) % 60).any())
        return False


def _usual_step(numbers: Array) -> float:
    """The median step of numbers that only rise or only fall, and otherwise 0."""
    steps = np.diff(numbers)
    return abs(float(np.median(steps))) if (steps > 0).all() or (steps < 0).all() else 0.0


def all_between(cells: pa.Array, low: str, high: str) -> bool:
    """Whether every cell sorts at or after `low`, and before `high`."""
    return pc.all(pc.and_(pc.greater_equal(cells, low), pc.less(cells, high))).as_py()


def joined(tables: Iterable[Table]) -> Table:
    """The pieces of one file as one table."""
    pieces = list(tables)
    columns = [pa.concat_arrays(x) for x in zip(*(piece.columns for piece in pieces), strict=True)]
    return replace(pieces[0], columns=columns, lines=np.concatenate([x.lines for x in pieces]))


def described(source: str, choices: Iterable[str]) -> str:
    """The start of the sentence that says how a file was read."""
    how = "; ".join(choices)
    return f"Read {source} ({how})" if how else f"Read {source}"
