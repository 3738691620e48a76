"""A model's statement of its recursion, and the program that is recorded from it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from types import SimpleNamespace
from typing import Any, NoReturn, Self

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.packed import triangle
from covzoo.models.parts.tracing import ZERO, Symbols, Tape, pivots

State = Any
"""An array, or a tuple or dict of arrays: of numbers, or of the symbols that stand for them."""

Numbers = Any
"""An array or a number, or the symbols that stand for them."""


class Parameters(SimpleNamespace):
    """The ``p`` of a recursion. Each call gets its own copies, and so may write into them."""

    def replace(self, **changes: Numbers) -> Self:
        """A copy with other values."""
        return type(self)(**vars(self) | changes)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"p has no {name!r}, only {', '.join(vars(self))}. Add it in parameters(self, returns)."
        )


class SharedParameters(Parameters):
    """The ``p`` of methods that hand it to each other, so that a change would be made twice."""

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise CovzooError(f"Other methods read this p too. Write p = p.replace({name}=...).")


@dataclass(frozen=True)
class Statement:
    """The methods that state a recursion, and what ``p`` holds for them.

    Attributes
    ----------
    covariance, whitening : function
        The second states the day's law if it is given.
    shapes : dict
        Of the parameters, which go end to end in a vector ``theta``.
    constants : dict
        Arrays that are known. Those of whole numbers can serve as indices.
    daily : dict
        Arrays with a row for each day, of which ``p`` holds the day's own.
    extras : function, optional
        From ``(state, next state, p)`` to further arrays that results want, by name.
    """

    initial: Callable[[Parameters], State]
    advance: Callable[[State, Numbers, Parameters], State]
    location: Callable[[State, Parameters], Numbers]
    degrees_of_freedom: Callable[[State, Parameters], Numbers]
    covariance: Callable[[State, Parameters], Numbers]
    whitening: Callable[[State, Parameters], Numbers] | None
    assets: int
    shapes: Mapping[str, tuple[int, ...]]
    constants: Mapping[str, Array] = field(default_factory=dict)
    daily: Mapping[str, Floats] = field(default_factory=dict)
    extras: Callable[[State, State, Parameters], Mapping[str, Numbers]] | None = None
    namespace: type[Parameters] = Parameters

    def split(self, theta: Any) -> dict[str, Any]:
        """The parameters by name, from an array, symbols or a tensor."""
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())])
        places = zip(self.shapes.items(), ends, ends[1:], strict=False)
        return {name: theta[first:end].reshape(shape) for (name, shape), first, end in places}

    def p(self, theta: Floats, day: int) -> Parameters:
        """``p`` in plain numbers."""
        today = {name: rows[day] for name, rows in self.daily.items()}
        values = {**self.split(theta), **self.constants, **today}
        return self.namespace(**{name: np.array(value)[()] for name, value in values.items()})


@dataclass(frozen=True, eq=False)
class Program:
    """A recorded statement: tapes to run ``once`` for a draw and ``daily``, and their registers.

    Attributes
    ----------
    registers : ndarray
        With the constants in place.
    theta, first : ndarray
        The registers of the parameters, and of the first state.
    inputs, outputs : ndarray
        The registers of a day's state, returns and daily rows; and of the next state.
    named : dict
        The registers of the day's ``location``, ``nu``, errors ``e`` and any extras. With them
        goes the packed covariance ``H``; or the whitening ``W``, its ``pivots``, and ``z = W e``.
    kept : ndarray of bool
        Which numbers of the stated state bear on any of these. The program's state is those alone.
    """

    registers: Floats
    once: Array
    daily: Array
    theta: Array
    first: Array
    inputs: Array
    outputs: Array
    named: dict[str, Array]
    kept: Array

    @cached_property
    def nu_varies(self) -> bool:
        return self.named["nu"] in np.r_[self.inputs, self.daily[:, 1]]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.digest == other.digest

    @cached_property
    def digest(self) -> bytes:
        arrays = [self.registers, self.once, self.daily, self.theta, self.first, self.inputs]
        arrays += [self.outputs, *self.named.values(), self.kept]
        layout = repr([*self.named, *(array.shape for array in arrays)]).encode()
        return sha256(b"".join([layout, *(array.tobytes() for array in arrays)])).digest()


def trace(statement: Statement) -> Program:
    """Run the statement's methods once, on symbols."""
    tape, assets = Tape(), statement.assets
    theta = tape.new(np.zeros(sum(map(math.prod, statement.shapes.values()))))
    given = statement.split(theta)
    for name, array in statement.constants.items():
        given[name] = array if array.dtype.kind in "iu" else tape.lift(array)
    rows = {name: tape.new(np.zeros(x.shape[1:]), True) for name, x in statement.daily.items()}

    def p(*, daily: bool = True) -> Parameters:
        values = given | rows if daily else given
        return statement.namespace(**{name: value.copy() for name, value in values.items()})

    start = statement.initial(p(daily=False))
    first = _parts(tape, start)
    before = {key: tape.new(np.zeros(part.shape), True) for key, part in first.items()}
    y = tape.new(np.zeros(assets), True)

    def whole(parts: dict[Any, Symbols]) -> State:
        copies = {key: part.copy() for key, part in parts.items()}
        if isinstance(start, Mapping):
            return copies
        return tuple(copies.values()) if isinstance(start, tuple) else copies[None]

    def stated(method: str, shape: tuple[int, ...], cure: str = "") -> Symbols:
        value = getattr(statement, method)(whole(before), p())
        if isinstance(value, tuple | Mapping):
            _refuse_shape(method, shape, f"a {type(value).__name__}", cure)
        symbols = tape.lift(value)
        if symbols.shape != shape and (symbols.ndim or len(shape) == 2):
            _refuse_shape(method, shape, f"shape {symbols.shape}", cure)
        return np.broadcast_to(symbols, shape)  # type: ignore[return-value]

    named = {"location": stated("location", (assets,)), "nu": stated("degrees_of_freedom", ())}
    named["e"] = y - named["location"]
    if statement.whitening is None:
        cure = " If the state is not the covariance, write a method covariance(self, state, p)."
        named["H"] = stated("covariance", (assets, assets), cure)[triangle(assets)]
    else:
        W = stated("whitening", (assets, assets))
        named |= {"W": W, "pivots": pivots(W), "z": W @ named["e"]}

    after = _parts(tape, statement.advance(whole(before), y.copy(), p()))
    shapes = [{key: part.shape for key, part in parts.items()} for parts in (first, after)]
    if shapes[0] != shapes[1]:
        wanted, found = (s if isinstance(start, Mapping) else list(s.values()) for s in shapes)
        raise CovzooError(
            f"advance must return a state like that of initial, whose parts have shapes {wanted}; "
            f"not {found}."
        )
    if statement.extras is not None:
        extras = statement.extras(whole(before), whole(after), p())
        named |= {name: tape.lift(value) for name, value in extras.items()}
    states = (_joined([parts[key] for key in first]) for parts in (first, before, after))
    registers = {name: symbols.at for name, symbols in named.items()}
    return _pruned(tape, theta.at, _joined([y, *rows.values()]), registers, *states)


def _parts(tape: Tape, state: State) -> dict[Any, Symbols]:
    if not isinstance(state, Mapping):
        state = dict(enumerate(state)) if isinstance(state, tuple) else {None: state}
    return {key: tape.lift(part) for key, part in state.items()}


def _joined(parts: Sequence[Symbols]) -> Array:
    return np.concatenate([np.zeros(0, dtype=np.int64), *(part.at.ravel() for part in parts)])


def _refuse_shape(method: str, shape: tuple[int, ...], found: str, cure: str) -> NoReturn:
    raise CovzooError(f"The {method} must have shape {shape}, and is of {found}.{cure}")


def _pruned(
    tape: Tape,
    theta: Array,
    data: Array,
    named: dict[str, Array],
    first: Array,
    before: Array,
    after: Array,
) -> Program:
    """The program without what never reaches ``named``, such as a symmetric state's upper half."""
    live = np.zeros(len(tape.values), dtype=bool)
    for registers in (np.asarray(ZERO), theta, data, *named.values()):
        live[registers] = True
    kept = None
    while kept is None or (live[before] != kept).any():
        kept = live[before]
        live[after[kept]] = live[first[kept]] = True
        for rows in reversed(tape.once + tape.daily):
            live[rows[live[rows[:, 1]], 2:]] = True
    renumbered = (np.cumsum(live) - 1).astype(np.uint32)

    def needed(blocks: list[Array]) -> Array:
        rows = np.concatenate([rows[live[rows[:, 1]]] for rows in blocks])
        return np.c_[rows[:, 0], renumbered[rows[:, 1:]]].astype(np.uint32, order="C")

    return Program(
        tape.values[live],
        needed(tape.once),
        needed(tape.daily),
        renumbered[theta],
        renumbered[first[kept]],
        renumbered[np.r_[before[kept], data]],
        renumbered[after[kept]],
        {name: np.asarray(renumbered[at]) for name, at in named.items()},
        kept,
    )
