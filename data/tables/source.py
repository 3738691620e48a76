"""Opening a file: its compression and its format, known by its bytes and never by its name."""

import bz2
import gzip
import io
import itertools
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal, cast

from covzoo.data.errors import CovzooError
from covzoo.data.labels import listed
from covzoo.data.tables import limits

FilePath = str | os.PathLike[str]
ENDINGS = "csv|tsv|xlsx|xlsm|xls|ods|parquet|pq|gz|bz2|xz|zip"

Format = Literal["text", "workbook", "parquet"]

_PACKED: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZIP = b"PK\x03\x04"
_FORMATS: dict[bytes, Format] = {
    b"\xd0\xcf\x11\xe0": "workbook",
    _ZIP: "workbook",
    b"PAR1": "parquet",
}
_FOREIGN = {
    b"\x89HDF": "a netCDF or HDF5 file",
    b"%PDF": "a PDF file",
    b"ARROW1": "a Feather file",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
    b"\x93NUMPY": "a NumPy file",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"7z\xbc\xaf": "a 7-Zip archive",
}
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, lzma.LZMAError)
_BLOCK = 1 << 16


@dataclass(frozen=True)
class Source:
    """An open file. `stream` gives the unpacked bytes of `raw`."""

    name: str
    raw: io.BufferedReader
    stream: io.BufferedReader
    format: Format
    member: str | None
    """The file that was chosen among several in an archive."""
    whole: bool
    """Whether the table is to be held in memory at once."""

    def blocks(self) -> Iterator[bytes]:
        """The unpacked bytes, a block at a time, for as long as they are within the limits."""
        size = lines = 0
        while block := self.stream.read(_BLOCK):
            size += len(block)
            if self.stream is not self.raw and self.raw.seekable():
                most = limits.ALLOWANCE + limits.EXPANSION * self.raw.tell()
                if size > most:
                    raise CovzooError(
                        f"{self.name} is too large: it unpacks to over {limits.EXPANSION} times "
                        "its size, which is the limit. If it is a table, unpack it first."
                    )
            if self.whole or self.format != "text":
                limits.check(self.name, size, limits.BYTES, "bytes, unpacked")
            if self.whole and self.format == "text":
                lines += max(block.count(b"\n"), block.count(b"\r"))
                limits.check(self.name, lines, limits.ROWS, "rows")
            yield block

    def seekable(self) -> IO[bytes]:
        """The unpacked bytes, for a format that is read from its end."""
        if self.stream is self.raw and self.raw.seekable():
            return self.raw
        return io.BytesIO(b"".join(self.blocks()))


def as_path(path: object) -> Path:
    """Check that a reader was given a file's name."""
    if not isinstance(path, str | os.PathLike):
        raise CovzooError(f"Give the path of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def list_files(path: FilePath | Iterable[FilePath]) -> list[Path]:
    """The files meant by a path, a folder or several of either, each once."""
    several = isinstance(path, Sequence | Iterator | set) and not isinstance(path, str)
    files: dict[Path, Path] = {}
    for given in map(as_path, cast(Iterable[object], path if several else [path])):
        tables = [given]
        if given.is_dir():
            tables = [given / x for x in _tables(x.name for x in given.iterdir() if x.is_file())]
        if not tables:
            raise CovzooError(
                f"{given} is a folder with no CSV, text, Excel or Parquet files. Subfolders are "
                "not searched: list their files. Of partitioned Parquet, make one file with "
                "pandas.read_parquet(folder).to_parquet(file)."
            )
        files.update((file.resolve(), file) for file in tables)
    if not files:
        raise CovzooError("No files were given.")
    return list(files.values())


def _tables(names: Iterable[str]) -> list[str]:
    """The names of tables among those of a folder or a zip. Text files count if there is none."""
    aside = r"\.|~\$|(readme|licen[cs]e)\b"
    names = sorted(x for x in names if not re.match(aside, Path(x).name, re.IGNORECASE))
    found = [x for x in names if re.search(rf"\.({ENDINGS})$", x, re.IGNORECASE)]
    return found or [x for x in names if x.lower().endswith(".txt")]


def _members(archive: zipfile.ZipFile) -> list[str] | None:
    """The tables in a zip, or None if it is a workbook."""
    names = [x for x in archive.namelist() if not (x.endswith("/") or Path(x).name[:1] == ".")]
    if "[Content_Types].xml" in names or "content.xml" in names:
        return None
    return _tables(names) or names


@contextmanager
def unzipped(path: Path) -> Iterator[list[Path]]:
    """The tables of a zip that holds several, as temporary files. Any other file is itself."""
    with ExitStack() as stack:
        files = [path]
        if path.is_file() and zipfile.is_zipfile(path):
            try:
                archive = stack.enter_context(zipfile.ZipFile(path))
                if len(members := _members(archive) or []) > 1:
                    size = sum(archive.getinfo(name).file_size for name in members)
                    limits.check_unpacked(path.name, path.stat().st_size, size)
                    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="covzoo-"))
                    files = [Path(archive.extract(name, folder)) for name in members]
            except (*_DAMAGE, RuntimeError):
                raise CovzooError(
                    f"{path.name} is cut off or damaged, or has a password. Unpack it first."
                ) from None
        yield files


def stem(name: str) -> str:
    """A file's name without the endings that tell its format: BRK.B of BRK.B.csv.gz."""
    return re.sub(rf"(\.({ENDINGS}|txt))+$", "", name, flags=re.IGNORECASE) or name


def choose(source: str, names: Sequence[str], wanted: object, noun: str) -> str:
    """The sheet or file that ``sheet=`` names, in any letter case."""
    for spelling in (str, lambda name: name.strip().casefold()):
        found = [name for name in names if spelling(name) == spelling(str(wanted))]
        if wanted is not None and len(found) == 1:
            return found[0]
    problem = f"holds {len(names)} {noun}s" if wanted is None else f"has no {noun} {wanted!r}"
    raise CovzooError(f"{source} {problem}. Name one of {listed(names, 20)} with sheet= (--sheet).")


@contextmanager
def opened(path: Path, sheet: str | None, *, whole: bool) -> Iterator[Source]:
    """Open a plain or compressed file. `sheet` chooses among the files of an archive."""
    if path.is_dir():
        raise CovzooError(
            f"{path} is a folder. Give one file; pandas.read_parquet(folder).to_parquet(file) "
            "makes one of partitioned Parquet."
        )
    with ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        if whole:
            limits.check(path.name, os.fstat(raw.fileno()).st_size, limits.BYTES, "bytes")
        try:
            unpacked, member = _unpacked(raw, path.name, sheet, stack)
            # They all peek, read and seek as a buffered file does.
            stream = cast(io.BufferedReader, unpacked)
            source = Source(path.name, raw, stream, _format(stream, path.name), member, whole)
            if raw.seekable() and (stream is not raw or (whole and source.format == "text")):
                # Counting is far quicker than parsing, so a file past the limits is refused at
                # once. Of one that is read in pieces, the start shows how much it expands.
                for _ in itertools.islice(source.blocks(), None if whole else 2048):
                    pass
                stream.seek(0)
            yield source
        except (*_DAMAGE, OSError) as error:
            # bz2 reports damage as an OSError without a number.
            if isinstance(error, OSError) and error.errno is not None:
                raise
            raise CovzooError(f"{path.name} is cut off or damaged. Get a new copy.") from None


def _unpacked(
    raw: io.BufferedReader, name: str, sheet: str | None, stack: ExitStack
) -> tuple[object, str | None]:
    head = raw.peek(8)
    for magic, unpack in _PACKED.items():
        if head.startswith(magic):
            return stack.enter_context(unpack(raw)), None
    if not head.startswith(_ZIP):
        return raw, None
    if not raw.seekable():
        raise CovzooError(
            f"{name} is a zip or a workbook, which a pipe cannot give. Name the file."
        )
    archive = stack.enter_context(zipfile.ZipFile(raw))
    if (tables := _members(archive)) is None:
        raw.seek(0)
        return raw, None
    if not tables:
        raise CovzooError(f"{name} is empty.")
    chosen = None if len(tables) == 1 else choose(name, tables, sheet, "file")
    try:
        return stack.enter_context(archive.open(chosen or tables[0])), chosen
    except RuntimeError:
        raise CovzooError(f"{name} has a password or a rare format. Unpack it first.") from None


def _format(stream: io.BufferedReader, name: str) -> Format:
    head = stream.peek(512)[:512]
    foreign = next((kind for magic, kind in _FOREIGN.items() if head.startswith(magic)), None)
    if head[257:262] == b"ustar":
        raise CovzooError(f"{name} is a tar archive. Unpack it first.")
    if head.lstrip(b"\xef\xbb\xbf \r\n").lower().startswith((b"<!doctype", b"<htm", b"<?xml")):
        foreign = "a web page or XML, as a failed download often is"
    if foreign:
        raise CovzooError(f"{name} is {foreign}. Save the table as CSV, Excel or Parquet.")
    return next((form for magic, form in _FORMATS.items() if head.startswith(magic)), "text")
