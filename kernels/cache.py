"""A cache for kernels that notices a change in any file that went into them.

numba looks only at a function's own file, but compiles into it the functions and constants that it
takes from others. After an upgrade or an edit, it would go on giving the old numbers.
"""

import ast
import functools
import glob
import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from numba.core.caching import FunctionCache, IndexDataCacheFile

_PACKAGE = Path(__file__).parent
# As each file was when it was imported, which it may no longer be when a kernel is first called.
_DIGESTS: dict[Path, str] = {}


def note_source(function: Callable[..., object]) -> None:
    """Record the file of a function that is being defined, for the first time or by a reload."""
    if (path := Path(function.__code__.co_filename)).is_file():
        _DIGESTS[path] = _read(path)


def source_digest(function: Callable[..., object]) -> str | None:
    """Of a noted function's file and all the kernel files that it imports, directly or not."""
    return _DIGESTS.get(Path(function.__code__.co_filename))


def _read(path: Path) -> str:
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for imported in _imports(source):
        if imported not in _DIGESTS:
            _DIGESTS[imported] = _read(imported)
        digest.update(_DIGESTS[imported].encode())
    return digest.hexdigest()[:16]


@functools.cache
def _imports(source: bytes) -> list[Path]:
    names = (name.split(".") for name in _imported_names(source))
    paths = (_PACKAGE.joinpath(*name[2:]) for name in names if name[:2] == ["covzoo", "kernels"])
    files = {file for path in paths for file in (path.with_suffix(".py"), path / "__init__.py")}
    return sorted(filter(Path.is_file, files))


def _imported_names(source: bytes) -> Iterator[str]:
    """numba compiles no import within a function, so only those of the module count."""
    for statement in ast.parse(source).body:
        for node in () if isinstance(statement, ast.FunctionDef) else ast.walk(statement):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield str(node.module)
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


class KernelCache(FunctionCache):
    """numba's cache, in numba's place, under :func:`source_digest` instead of numba's stamp."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        if digest := source_digest(function):
            # In the names too. numba renews an index before the code that it points to, and a
            # process that looked in between would load the old code.
            self._cache_file = _Files(
                self.cache_path, f"{self._impl.filename_base}.{digest}", digest
            )


class _Files(IndexDataCacheFile):
    def save(self, key: object, data: object) -> None:
        """Save one signature's code, and delete what other versions of the source left."""
        super().save(key, data)
        function, _, rest = self._index_name.rpartition("-")
        python = rest.split(".")[1]
        for path in Path(self._cache_path).glob(f"{glob.escape(function)}-*.{python}.*nb[ic]"):
            if self._source_stamp not in path.name:
                with suppress(OSError):
                    path.unlink()
