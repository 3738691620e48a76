"""Somewhere to keep compiled code when the home directory cannot be written to.

numba caches beside the source or under the home directory, and PyTensor under the home directory.
Each fails on import if it cannot, as in a container with a read-only file system.
"""

import atexit
import os
import shutil
import stat
import tempfile
from pathlib import Path


def find_writable_caches() -> None:
    """Point numba, PyTensor and matplotlib at a temporary folder if they would have no other.

    It must run before they are imported. A place that the user has chosen is left alone.
    """
    if os.name != "posix":
        return
    home = Path(os.path.expanduser("~"))
    cache = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
    if not _writable(cache / "numba") and "NUMBA_CACHE_DIR" not in os.environ:
        os.environ["NUMBA_CACHE_DIR"] = str(_spare_folder() / "numba")
    if not _writable(cache / "matplotlib") and "MPLCONFIGDIR" not in os.environ:
        os.environ["MPLCONFIGDIR"] = str(_spare_folder() / "matplotlib")
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if not _writable(home / ".pytensor") and "compiledir" not in flags + _pytensor_settings():
        os.environ["PYTENSOR_FLAGS"] = f'{flags},base_compiledir="{_spare_folder() / "pytensor"}"'


def _writable(folder: Path) -> bool:
    """Whether the folder can be written to, or else made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def _pytensor_settings() -> str:
    names = os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep)
    paths = [Path(os.path.expanduser(name)) for name in names]
    readable = [path for path in paths if os.path.isfile(path) and os.access(path, os.R_OK)]
    return "".join(path.read_text(errors="replace") for path in readable)


def _spare_folder() -> Path:
    """The same folder at every run, so long as no one else could have put code in it."""
    folder = Path(tempfile.gettempdir()) / f"covzoo-cache-{os.getuid()}"
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o77:
            return folder
    except OSError:
        pass
    for_this_run = tempfile.mkdtemp(prefix="covzoo-cache-")
    atexit.register(shutil.rmtree, for_this_run, ignore_errors=True)
    return Path(for_this_run)
