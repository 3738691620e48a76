"""From a text file's bytes to its lines, whatever the encoding."""

import codecs
import io
import itertools
import re
from collections.abc import Iterator

from covzoo.data.errors import CovzooError, warn
from covzoo.data.tables import limits
from covzoo.data.tables.source import Source

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")


def read_lines(source: Source, encoding: str | None) -> Iterator[str]:
    """A text file's lines, without their ends."""
    return itertools.chain.from_iterable(_batches(source, encoding))


def _batches(source: Source, encoding: str | None) -> Iterator[list[str]]:
    codec = _codec(source.stream.peek(512)[:512], source.name, encoding)
    guessing = encoding is None and codec == "utf-8"
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(codec)("surrogateescape" if guessing else "strict"), True
    )
    rest, warned = "", False
    for block in itertools.chain(source.blocks(), [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeError:
            raise CovzooError(
                f"{source.name} is not valid {codec} text. Name its encoding with encoding= "
                "(--encoding), or save it as UTF-8."
            ) from None
        if not text.isascii():
            # Files that were joined have a byte-order mark in the middle too.
            text, guessed = _NOT_UTF8.subn(_as_windows, text.replace("\ufeff", ""))
            if guessed and not warned:
                _warn_code_page(source.name)
                warned = True
        *lines, rest = (rest + text).split("\n")
        limits.check(source.name, len(rest), limits.LINE, "characters in a line")
        yield lines
    # Old Windows programs end a file with Ctrl-Z.
    if rest := rest.removesuffix("\x1a"):
        yield [rest]


def _codec(head: bytes, name: str, encoding: str | None) -> str:
    for mark, codec in _MARKS.items():
        if head.startswith(mark):
            return codec
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise CovzooError(f"There is no encoding {encoding!r}. Try 'cp1252'.") from None
        return encoding
    if b"\0" not in head:
        return "utf-8"
    # Unmarked UTF-16: digits and separators leave every other byte zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    raise CovzooError(f"{name} is not text: it has zero bytes. Save the table as CSV.")


def _as_windows(stray: re.Match[str]) -> str:
    """Read as Windows-1252 only the bytes that are not UTF-8."""
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _warn_code_page(name: str) -> None:
    warn(
        f"{name} is not UTF-8 and was read as Windows-1252. If names look wrong, give encoding= "
        "(--encoding)."
    )
