"""Finished refits on disk, each under a hash of everything that went into it."""

import dataclasses
import hashlib
import zipfile
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from types import CodeType, FunctionType

import cloudpickle
import numpy as np
import xarray as xr
from pytensor.graph.basic import Constant, Variable

from covzoo.data.atomic import atomic_path
from covzoo.diagnostics.backtest.refit import Refit, graphs
from covzoo.kernels.compiled import Array
from covzoo.models.inference.edits import fingerprint


class Checkpoint:
    """A folder of outcomes. Without a folder it keeps nothing."""

    def __init__(self, folder: str | PathLike[str] | None) -> None:
        self.folder = None if folder is None else Path(folder)

    def path(self, refit: Refit) -> Path | None:
        if self.folder is None:
            return None
        options = {name: value for name, value in refit.options.items() if name != "cores"}
        digest = hashlib.sha256(version("covzoo").encode())
        try:  # A graph holds all that priors and hooks read, wherever they found it.
            built = [fingerprint(model, model.logp()) for model in graphs(refit)]
        except Exception:  # The refit will report it.
            return None
        for part in _parts([dataclasses.replace(refit, options=options), built], set()):
            digest.update(len(part).to_bytes(8) + part)
        return self.folder / f"{digest.hexdigest()[:32]}.npz"


def read(path: Path | None) -> dict[str, Array] | None:
    """A kept outcome. One that is missing or damaged is worked out again."""
    if path is None:
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


def write(path: Path | None, outcome: dict[str, Array]) -> None:
    """Keep an outcome, unless it is a failure: that is tried again."""
    if path is not None and "error" not in outcome:
        with atomic_path(path) as temporary:
            np.savez(temporary, allow_pickle=False, **outcome)


def _parts(value: object, seen: set[object]) -> Iterator[bytes]:
    """Bytes that tell values apart and, unlike a pickle, are the same in every process."""
    inner: list[object] = []
    if value is None or isinstance(value, str | bytes | int | float | range | np.generic):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode()
        yield repr(value.tolist()).encode() if value.dtype.hasobject else value.tobytes()
    elif isinstance(value, xr.Dataset):
        inner = [{name: variable.to_numpy() for name, variable in value.variables.items()}]
    elif isinstance(value, Mapping):
        inner = [sorted(value.items(), key=lambda item: str(item[0]))]
    elif isinstance(value, list | tuple | frozenset):
        inner = [len(value), *(sorted(value, key=repr) if isinstance(value, frozenset) else value)]
    elif isinstance(value, Variable | FunctionType | type):
        inner = [getattr(value, "__qualname__", "variable")]
        if value not in seen:
            inner += _definition(value)
            seen = seen | {value}
    elif isinstance(value, CodeType):
        inner = [value.co_code, value.co_consts, value.co_names]
    elif dataclasses.is_dataclass(value):
        inner = [type(value), {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}]
    else:  # At worst this differs between runs, and the refit is done again.
        yield cloudpickle.dumps(value)
    for each in inner:
        yield from _parts(each, seen)


def _definition(value: Variable | FunctionType | type) -> list[object]:
    """What a prior's graph, or a user's function or class, is made of."""
    if isinstance(value, Variable):
        if value.owner is not None:
            return [str(value.owner.op), value.index, value.owner.inputs]
        held = isinstance(value, Constant) or hasattr(value, "get_value")
        data = (value.data if isinstance(value, Constant) else value.get_value()) if held else None
        return [None if isinstance(data, np.random.Generator) else data]
    if (value.__module__ or "").split(".")[0] in ("covzoo", "builtins", "pymc", "numpy"):
        return [value.__module__]
    if isinstance(value, FunctionType):
        plain = str | int | float | tuple | np.ndarray | FunctionType
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [
            value.__code__,
            value.__defaults__,
            cells,
            [x for x in named if isinstance(x, plain)],
        ]
    members = {
        name: member.fget if isinstance(member, property) else getattr(member, "__func__", member)
        for name, member in vars(value).items()
        if not name.startswith("__") or name == "__post_init__"
    }
    return [value.__bases__, members]
