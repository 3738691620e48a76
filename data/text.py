"""From a file's bytes to its lines, whatever the compression and the encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.data.labels import listed

FilePath = str | os.PathLike[str]
Progress = Callable[[int], None]

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "a netCDF or HDF5 file",
    b"%PDF": "a PDF file",
}
# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, lzma.LZMAError)
_BLOCK = 1 << 16


def as_path(path: Any) -> Path:
    """Check that a reader was given a file's name."""
    if not isinstance(path, str | os.PathLike):
        raise CovzooError(f"Give the path of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def read_lines(path: Path, encoding: str | None, progress: Progress | None) -> Iterator[str]:
    """Yield the lines of a plain or compressed text file.

    `progress` is told, now and then, how many more of the file's bytes have been read.
    """
    with ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        try:
            stream = _unpacked(raw, path.name, stack)
            codec = _codec(stream.peek(512)[:512], path.name, encoding)
            guessing = encoding is None and codec == "utf-8"
            errors = "surrogateescape" if guessing else "strict"
            text = stack.enter_context(io.TextIOWrapper(stream, codec, errors))
            done, warned = 0, False
            while lines := text.readlines(_BLOCK):
                block = "".join(lines)
                if not block.isascii():
                    if guessing and not _is_unicode(block):
                        lines = [_as_windows(line) for line in lines]
                        if not warned:
                            _warn_code_page(path.name)
                        warned = True
                    # Files that were joined have a byte-order mark in the middle too.
                    lines = [line.lstrip("\ufeff") for line in lines]
                yield from lines
                if progress is not None and raw.seekable():
                    progress(raw.tell() - done)
                    done = raw.tell()
        except _DAMAGE:
            raise CovzooError(f"{path.name} is cut off or damaged. Get a new copy.") from None
        except UnicodeError:
            raise CovzooError(
                f"{path.name} is not valid {codec} text. Name its encoding with encoding= "
                "(--encoding), or save it as UTF-8."
            ) from None


def _unpacked(raw: io.BufferedReader, name: str, stack: ExitStack) -> Any:
    head = raw.peek(8)
    for magic, module in _PACKED.items():
        if head.startswith(magic):
            return stack.enter_context(module.open(raw))
    if not head.startswith(b"PK\x03\x04"):
        return raw
    archive = stack.enter_context(zipfile.ZipFile(raw))
    members = [
        member
        for member in archive.namelist()
        if not member.endswith("/") and not Path(member).name.startswith(".")
    ]
    if "[Content_Types].xml" in members or "content.xml" in members:
        raise CovzooError(f"{name} is a spreadsheet workbook. Save the sheet as CSV.")
    tables = [member for member in members if member.lower().endswith((".csv", ".tsv"))] or members
    if len(tables) != 1:
        raise CovzooError(f"{name} holds {len(tables)} files ({listed(tables)}). Unpack it first.")
    try:
        return stack.enter_context(archive.open(tables[0]))
    except RuntimeError:
        raise CovzooError(f"{name} has a password or a rare format. Unpack it first.") from None


def _codec(head: bytes, name: str, encoding: str | None) -> str:
    for magic, kind in _FOREIGN.items():
        if head.startswith(magic):
            raise CovzooError(f"{name} is {kind}. Save the table as CSV.")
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


def _is_unicode(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True


def _as_windows(line: str) -> str:
    """Read as Windows-1252 only the bytes that are not UTF-8."""
    return re.sub(
        "[\udc80-\udcff]+",
        lambda bad: bad[0].encode(errors="surrogateescape").decode("cp1252", errors="replace"),
        line,
    )


def _warn_code_page(name: str) -> None:
    warnings.warn(
        f"{name} is not UTF-8 and was read as Windows-1252. If names look wrong, give encoding= "
        "(--encoding).",
        CovzooWarning,
        stacklevel=2,
    )
