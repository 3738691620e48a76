"""Refuse work whose result cannot fit in memory, before any of it is done."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from covzoo.data.errors import CovzooError

SETTING = "COVZOO_MEMORY_GB"
# Less than this is not worth asking the system about, at every day of a backtest.
_SMALL = 32e6
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def require_memory(needed: float, what: str, cure: str) -> None:
    """Raise if ``needed`` bytes are more than are free."""
    if needed > _SMALL and needed > (free := free_memory()):
        raise CovzooError(
            f"{what} would need about {_size(needed)} of memory, and {_size(free)} is free. {cure} "
            f"If more is to be had, such as swap, set {SETTING} to that amount."
        )


def free_memory() -> float:
    """Bytes that this process can still take, within its machine, container and ``ulimit -v``."""
    if text := os.environ.get(SETTING):
        with suppress(ValueError):
            if float(text) > 0:
                return float(text) * 1e9
        raise CovzooError(f"{SETTING} must be a positive number of gigabytes, not {text!r}.")
    return max(min(psutil.virtual_memory().available, _address_space(), *_container()), 0)


def _address_space() -> float:
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return math.inf if limit == psutil.RLIM_INFINITY else limit - process.memory_info().vms


def _container() -> Iterator[int]:
    """The room under each Linux control group above this process. psutil sees only the machine."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if not controllers:
            root, names = _CGROUPS, ("memory.max", "memory.current", "inactive_file")
        elif "memory" in controllers.split(","):
            root = _CGROUPS / "memory"
            names = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (root / part for part in (own, *own.parents)):
            # A group may be hidden from inside, or have "max" for no limit.
            with suppress(OSError, ValueError):
                limit, used = (int((folder / name).read_text()) for name in names[:2])
                yield limit - used + _cached(folder, names[2])


def _cached(folder: Path, key: str) -> int:
    """File pages, which count as used but are given up on demand."""
    with suppress(OSError):
        for line in (folder / "memory.stat").read_text().splitlines():
            if line.startswith(f"{key} "):
                return int(line.split()[1])
    return 0


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"
