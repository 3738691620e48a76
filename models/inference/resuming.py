"""What lets sampling go on: the chains' positions in a fit, and a checkpoint's folder."""

import functools
import hashlib
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr

from covzoo import samplers
from covzoo.data.atomic import atomic_path
from covzoo.data.errors import CovzooError, warn, whole_number
from covzoo.models.inference.job import Chain, Job, Position
from covzoo.models.inference.packing import pack, unpack

GROUP = "sampler"


def positions_group(job: Job, positions: Sequence[Position]) -> xr.Dataset:
    """The positions as rows of bytes. Steps that hold a user's own objects leave only the point."""
    try:
        rows = [pack(position) for position in positions]
    except TypeError:
        rows = [pack(replace(position, steps=None)) for position in positions]
    width = max(map(len, rows))
    array = np.stack([np.frombuffer(row.ljust(width, b"\0"), np.uint8) for row in rows])
    coords = {"chain": np.arange(len(rows))}
    return xr.Dataset({"position": (("chain", "byte"), array)}, coords, {"steps": _stamp(job)})


def positions_of(idata: xr.DataTree, job: Job, seed: int) -> list[Position]:
    """Where a fit's chains stopped. Those whose steps cannot be restored are to tune again."""
    chains, draws = (idata["posterior"].sizes[dim] for dim in ("chain", "draw"))
    default, found = job.sweep.graph.default_point, []
    with suppress(KeyError, ValueError):
        found = [unpack(row.tobytes()) for row in idata[GROUP]["position"].to_numpy()]
    layout = {name: value.shape for name, value in default.items()}
    if len(found) != chains or any(
        {name: np.shape(value) for name, value in at.point.items()} != layout for at in found
    ):
        points = [default] * chains
    elif idata[GROUP].attrs["steps"] == _stamp(job) and all(_restores(job, at) for at in found):
        return found
    else:
        points = [at.point for at in found]
    warn(
        "This fit does not hold what the present sampler would have learned, so its chains tune "
        "again before they add draws."
    )
    # Another stream than gave the earlier draws.
    return [Position(point, seed + (draws << 64), number) for number, point in enumerate(points)]


def _restores(job: Job, position: Position) -> bool:
    with suppress(ValueError):  # PyMC's steps refuse a state that began from another mode.
        job.run(Chain(position, 1, 1, 1), lambda _: False)
        return position.steps is not None
    return False


def _stamp(job: Job) -> str:
    """Tells apart samplers that might read one another's memory differently."""
    steps = " ".join(type(step).__name__ for step in job.sweep)
    return hashlib.sha256(f"{_sources()} {pm.__version__} {steps}".encode()).hexdigest()[:16]


@functools.cache
def _sources() -> str:
    files = sorted(Path(samplers.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def kept_seed(folder: str | PathLike[str] | None, given: int | None) -> int:
    """The given seed, or else the one with which the folder was last used, or a new one."""
    seed = secrets.randbits(31) if given is None else whole_number("random_seed", given, 0)
    if folder is not None:
        path = Path(folder) / "seed.txt"
        try:
            if given is None and path.is_file() and path.read_bytes().strip().isdigit():
                seed = int(path.read_bytes())
            with atomic_path(path) as temporary:
                temporary.write_text(f"{seed}\n")
        except OSError as error:
            raise CovzooError(
                f"Cannot write in {folder} ({error.strerror}). Change checkpoint=."
            ) from error
    return seed


class Checkpoint:
    """A file for each chain in each round, under a hash of all that decides its draws.

    A fit that is run again goes through the same rounds, and finds their work done.
    """

    def __init__(self, folder: Path, identity: str, job: Job, first: Sequence[Chain]) -> None:
        settings = f"{identity} {_stamp(job)} {job.names} {job.tune} {job.thin}"
        begun = [replace(chain, position=replace(chain.position, steps=None)) for chain in first]
        self.key = hashlib.sha256(settings.encode() + pack(begun)).hexdigest()[:16]
        self.folder, self.failed = folder, False
        if any(folder.glob("*.chain")) and not any(folder.glob(f"{self.key}-*.chain")):
            warn(
                f"The checkpoint in {folder} is of other data, options or code, so this fit starts "
                "from the beginning. The other's files are left as they are."
            )

    def read(self, done: int, number: int, chain: Chain) -> Chain:
        """The chain as far as it came, after ``done`` draws. A damaged file counts as none."""
        with suppress(OSError, ValueError):
            stored = self._path(done, number, chain).read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return unpack(stored[32:])
        return chain

    def write(self, done: int, number: int, chain: Chain) -> None:
        """Keep a chain. A failure costs the checkpoint, and not the fit."""
        try:
            packed = pack(chain)
            with atomic_path(self._path(done, number, chain)) as temporary:
                temporary.write_bytes(hashlib.sha256(packed).digest() + packed)
        except (OSError, TypeError) as error:
            if not self.failed:
                warn(f"The checkpoint cannot be written, and sampling goes on without it: {error}")
            self.failed = True

    def _path(self, done: int, number: int, chain: Chain) -> Path:
        return self.folder / f"{self.key}-{done}-{done + chain.draws}-{number}.chain"
