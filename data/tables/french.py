"""Files of Kenneth French's data library: knowing them, and reading the ones of fixed widths."""

import bisect
import re

from covzoo.data.errors import CovzooError
from covzoo.data.tables.cells import DATE_WORDS, key

_PREAMBLE = re.compile(
    r"This file was created .*(CMPT_|CRSP|Bloomberg)|Kenneth R\. French|-99\.99 or -999|Mkt-RF"
)
# A year, month or day, and then a number.
_SPACED_ROW = re.compile(r" *(?:\d\d){2,4} +-?\d")


def is_french(preamble: str) -> bool:
    """Whether this is the text above one of the library's tables."""
    return _PREAMBLE.search(preamble) is not None


def is_spaced_french(head: list[str]) -> bool:
    """Whether these are the first lines of one of the library's TXT files."""
    return is_french("\n".join(head[:50])) and sum(map(_is_row, head)) > 1


def with_commas(lines: list[str], source: str) -> list[str]:
    """A TXT file's lines as the library's CSV files have them."""
    result = list(lines)
    for i, line in enumerate(lines):
        if not _is_row(line):
            continue
        result[i] = ",".join(line.split())
        if i and lines[i - 1].strip() and not _is_row(lines[i - 1]):
            names = _names(lines[i - 1], line)
            if not all(names) or len(set(names)) < len(names):
                raise CovzooError(
                    f"{source}, line {i}: this line does not give each column a name of its own. "
                    "Download the library's CSV file, which does."
                )
            result[i - 1] = ",".join(["", *names])
    return result


def _is_row(line: str) -> bool:
    return _SPACED_ROW.match(line) is not None and "," not in line


def _names(header: str, row: str) -> list[str]:
    """Names such as "Lo 30" hold a space, so each word goes to the column that it ends above."""
    edges = [cell.end() for cell in re.finditer(r"\S+", row)]
    words = list(re.finditer(r"\S+", header))
    words = words[key(words[0][0]) in DATE_WORDS :]
    if len(words) == len(edges) - 1:
        return [word[0] for word in words]
    columns: list[list[str]] = [[] for _ in edges[1:]]
    for word in words:
        columns[bisect.bisect_left(edges[1:-1], word.end())].append(word[0])
    return [" ".join(column) for column in columns]
