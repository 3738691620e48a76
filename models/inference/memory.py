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


def control_groups(controller: str) -> Iterator[tuple[int, Path]]:
    """The version and folder of each Linux control group that this process is within."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if not controllers or controller in controllers.split(","):
            version, root = (1, _CGROUPS / controller) if controllers else (2, _CGROUPS)
            own = Path(group.lstrip("/"))
            yield from ((version, root / part) for part in (own, *own.parents))


def _container() -> Iterator[int]:
    """The room under each control group. psutil sees only the machine."""
    for version, folder in control_groups("memory"):
        names = ("memory.max", "memory.current", "inactive_file")
        if version == 1:
            names = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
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
