"""What one cell of a table holds: a gap, a number, a date or text."""

import re
import unicodedata

_MISSING = re.compile(
    r"|n/?[ad]|n\.[ad]\.?|-?nan|null|none|nil|missing|<na>|\\n|\?|\.+|[-\u2013\u2014]+"
    r"|#(?:n/?a|n/a .*|nv|value!|div/0!|ref!|num!)",
    re.IGNORECASE,
)
_DECORATION = re.compile(r"^(?:[A-Z]{0,2}\$|USD|EUR|GBP|CHF|JPY)|[$€£¥₹]|(?:USD|EUR|GBP|CHF|JPY)$")
_GROUPING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_FRACTION = re.compile(r"-?\d*[.,]\d+")
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?")

MONTHS = {
    name: number
    for number, names in enumerate(
        [
            "jan january januar janv janvier ene enero gen",
            "feb february februar févr février febrero fev",
            "mar march mär mrz märz mars marzo mrt",
            "apr april avr avril abr abril",
            "may mai mayo mag mei",
            "jun june juni juin junio giu",
            "jul july juli juil juillet julio lug",
            "aug august août ago agosto",
            "sep sept september septembre septiembre set",
            "oct october okt oktober octobre octubre out ott",
            "nov november novembre noviembre",
            "dec december dez dezember déc décembre dic diciembre",
        ],
        start=1,
    )
    for name in names.split()
}
_MONTH = "(?:" + "|".join(MONTHS) + r")\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
# Mar 21, or 21-Mar.
SHORT_MONTH = re.compile(rf"{_MONTH}[-/ ']+\d\d|\d\d-{_MONTH}", re.IGNORECASE)
_CALENDAR = "|".join(
    [
        r"\d{1,4}(?:- ?\d\d?- ?|/\d\d?/)\d{1,4}",
        r"\d{4}\. ?\d\d?\. ?\d\d?\.?|\d\d?\. ?\d\d?\. ?(?:\d{4}|\d\d)",
        r"\d{4}[年년] ?\d\d?[月월] ?\d\d?[日일]",
        r"(?:1[89]|2[01])\d\d[01]\d[0-3]\d",
        r"\d{4}[-/M][01]\d|[01]?\d/\d{4}",
        rf"{_DAY}[-./ ]*{_MONTH}[-/, ]*(?:\d{{4}}|\d\d)",
        rf"{_MONTH}[-/ ]*{_DAY}[-/, ]+(?:\d{{4}}|\d\d)",
        rf"\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?",
        rf"{_MONTH}[- ]\d{{4}}",
        SHORT_MONTH.pattern,
    ]
)
STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?(?P<date>{_CALENDAR})"
    r"(?:(?:T|,? +|[-:])(?P<hour>\d\d?(?=:)|\d\d(?=\d{4})):?(?P<minute>\d\d)"
    r"(?::?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?\s*(?P<half>[ap]m)?"
    r" *(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_DATE_WORDS = (
    "date dates day time datetime timestamp dt ts datum fecha week month period tradedate "
    "observationdate timeperiod yyyymm yyyymmdd"
)
DATE_WORDS = frozenset(_DATE_WORDS.split())
# The best first.
_ASSET_WORDS = (
    "asset symbol symroot ticker sym tic instrument ric stock security permno code name series "
    "seriesid variable isin cusip lpermno symbols tickers"
)
ASSET_WORDS = tuple(_ASSET_WORDS.split())

# A spreadsheet runs a cell that starts with one of these, some even after blanks or in their
# full-width forms. The last is the escape itself.
_FORMULA = tuple("=+-@\uff1d\uff0b\uff0d\uff20 \t\r\n'")


def key(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", name).lower()


def is_missing(cell: str) -> bool:
    """Whether a trimmed cell is one of the usual words for a gap."""
    return _MISSING.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    """Whether a trimmed cell is spelled like a date, with or without a time."""
    # Most cells are fractions, which are quicker to rule out.
    return not _FRACTION.fullmatch(cell) and STAMP.fullmatch(cell) is not None


def bare_number(cell: str) -> str | None:
    """A number without its currency, percent sign and spaces, or None if the cell is no number.

    Points and commas stay: only the whole file can tell what they mean.
    """
    if _NUMBER.fullmatch(cell):
        return cell
    # Normalising turns full-width digits and unusual spaces into plain ones.
    text = unicodedata.normalize("NFKC", cell).removeprefix("'")
    text = _DECORATION.sub("", text.replace("\u2212", "-").replace("\u2013", "-"))
    text = _GROUPING.sub("", text).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    text = text.removesuffix("%").strip()
    if text.endswith("-"):
        text = "-" + text[:-1]
    text = re.sub(r"^([+-])\s+", r"\1", text)
    return text if _NUMBER.fullmatch(text) else None


def escaped(name: str) -> str:
    """A name as a CSV file should hold it, so that no spreadsheet takes it for a formula."""
    return "'" + name if name.startswith(_FORMULA) else name


def unescaped(cell: str) -> str:
    """Undo `escaped`."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA) else cell


def tidy(cell: str) -> str:
    """A cell as a name. An accent may be stored in two ways, which look the same."""
    return unescaped(unicodedata.normalize("NFC", " ".join(cell.split())))
