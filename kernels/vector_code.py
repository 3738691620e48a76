"""Compile expressions to machine code that runs several lanes at a time.

It goes straight to LLVM, in about a second for some thousands of operations. numba takes ten times
as long, and does not vectorise so large a loop.
"""

import ctypes
import math
import struct
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.expressions import ROW, SCALAR, TOTAL, Expression, Slot, ancestors, lift


class _Precision(NamedTuple):
    """A kind of float: LLVM's name, its layout, and the terms that its exp and log need."""

    name: str
    bits: int
    fraction: int
    bias: int
    largest_log: float
    terms: tuple[int, int]


_DOUBLE = _Precision("double", 64, 52, 1023, 700.0, (12, 9))
_SINGLE = _Precision("float", 32, 23, 127, 85.0, (7, 4))
WIDTH = 16
_SUMS = "sums"


def padded(lanes: int) -> int:
    """The least number of lanes that compiled code takes, from this one up."""
    return -(-lanes // WIDTH) * WIDTH


class VectorCode:
    """Works out ``scalars``, and puts each of ``rows`` in its slot.

    Where an array has shifted slots, which overlap, its rows are added to what it holds.
    It is called with a multiple of ``WIDTH`` lanes, and C-ordered arrays of floats by name. A row
    is read from an array of two dimensions, and a scalar from one of any shape.
    With ``single``, rows are float32 and take half the time. Scalars are always float64.
    """

    def __init__(
        self,
        scalars: Sequence[Expression],
        rows: Mapping[Slot, Expression] | None = None,
        *,
        single: bool = False,
    ) -> None:
        scalars = [lift(scalar) for scalar in scalars]
        rows = {slot: lift(row) for slot, row in (rows or {}).items()}
        nodes = ancestors([*scalars, *rows.values()])
        slots = [(n.value, n.stage) for n in nodes if isinstance(n.value, Slot)]
        slots += [(slot, ROW) for slot in rows] + [(Slot(_SUMS, len(scalars)), SCALAR)]
        self._needs: dict[str, tuple[int, int, int]] = {}
        for slot, stage in slots:
            index, shift, _ = self._needs.get(slot.array, (0, 0, stage))
            self._needs[slot.array] = max(index, slot.place), max(shift, slot.shift), stage
        self.rows = [name for name, (_, _, stage) in self._needs.items() if stage == ROW]
        self._count, self._row_type = len(scalars), np.float32 if single else np.float64
        writer = _Writer(list(self._needs), _SINGLE if single else _DOUBLE)
        self._source = writer.function(nodes, scalars, rows)
        self._bound = threading.local()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_bound": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _bound=threading.local())

    def __call__(self, lanes: int, arrays: Mapping[str, Array]) -> Floats:
        bound = vars(self._bound)
        if bound.get("lanes") != lanes:
            if lanes % WIDTH:
                raise ValueError(f"The lanes must be a multiple of {WIDTH}.")
            table, sums = (ctypes.c_int64 * (2 * len(self._needs)))(), np.zeros(self._count + 1)
            held = [None] * len(self._needs)
            bound.update(
                lanes=lanes, table=table, sums=sums, held=held, code=_machine(self._source)
            )
        table, held, sums = bound["table"], bound["held"], bound["sums"]
        for place, name in enumerate(self._needs):
            # An array that was seen last time has been checked, and is at the same address.
            if (array := sums if name == _SUMS else arrays[name]) is not held[place]:
                self._check(name, array, lanes)
                table[2 * place], table[2 * place + 1] = array.ctypes.data, array.shape[-1]
                held[place] = array
        bound["code"][0](table, lanes)
        return sums[:-1].copy()

    def _check(self, name: str, array: Array, lanes: int) -> None:
        index, shift, stage = self._needs[name]
        room = array.size > index
        if stage == ROW:
            room = array.ndim == 2 and len(array) > index and array.shape[1] >= lanes + shift
        kind = self._row_type if stage == ROW else np.float64
        if not (room and array.dtype == kind and array.flags.c_contiguous):
            raise ValueError(f"{name!r} must be C-ordered floats, with room for all that is read.")


@lru_cache(maxsize=64)
def _machine(source: str) -> tuple[Callable[..., None], object]:
    """The function, and the engine that keeps its code alive."""
    with global_compiler_lock:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        target = llvm.Target.from_default_triple().create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
        )
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), target)
        engine.finalize_object()
        kind = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
        return kind(engine.get_function_address("run")), engine


class _Writer:
    """Writes ``run(table, lanes)``, where the table holds each array's address and row length.

    It writes LLVM's text itself, which is five times as fast as llvmlite's builder.
    """

    def __init__(self, arrays: list[str], precision: _Precision) -> None:
        self.precision, self.width = precision, 512 // precision.bits
        self.vector = f"<{self.width} x {precision.name}>"
        self.integers = f"<{self.width} x i{precision.bits}>"
        self.lines: list[str] = []
        self.declared: dict[str, str] = {}
        self.values: dict[Expression, str] = {}
        self.spread: dict[Expression, str] = {}
        places = [self._address("i64", "%table", i) for i in range(2 * len(arrays))]
        self.starts = {n: self._load("ptr", places[2 * i]) for i, n in enumerate(arrays)}
        self.lengths = {n: self._load("i64", places[2 * i + 1]) for i, n in enumerate(arrays)}

    def function(
        self,
        nodes: list[Expression],
        scalars: Sequence[Expression],
        rows: Mapping[Slot, Expression],
    ) -> str:
        vector, write = self.vector, self.lines.append
        totals = {node: self._new(f"alloca {vector}") for node in nodes if node.op == "total"}
        for cell in totals.values():
            write(f"store {vector} zeroinitializer, ptr {cell}")
        for node in nodes:
            if node.stage == SCALAR:
                self.values[node] = self._value(node)
        write(f"br i1 {self._new('icmp sgt i64 %lanes, 0')}, label %loop, label %after")
        write("loop: %lane = phi i64 [0, %entry], [%next, %loop]")
        # A term joins its sum at once, so that it need not be kept.
        sums = {node.args[0]: cell for node, cell in totals.items()}
        for node in nodes:
            if node.stage == ROW:
                self.values[node] = self._value(node)
            if node in sums:
                self._store(sums[node], node, adds=True)
        shifted = {slot.array for slot in rows if slot.shift}
        for slot, row in rows.items():
            self._store(self._row(slot), row, adds=slot.array in shifted)
        write(f"%next = add i64 %lane, {self.width}")
        write(f"br i1 {self._new('icmp slt i64 %next, %lanes')}, label %loop, label %after")
        write("after:")
        for node in nodes:
            if node.stage == TOTAL:
                self.values[node] = self._sum(totals[node]) if node in totals else self._value(node)
        for index, node in enumerate(scalars):
            place = self._address("double", self.starts[_SUMS], index)
            write(f"store double {self.values[node]}, ptr {place}")
        head = "define void @run(ptr %table, i64 %lanes) {", "entry:"
        return "\n".join([*self.declared.values(), *head, *self.lines, "ret void", "}"])

    def _value(self, node: Expression) -> str:
        is_row = node.stage == ROW
        kind, number = (self.vector, self._splat) if is_row else ("double", _literal)
        if isinstance(slot := node.value, Slot):
            if is_row:
                return self._load(kind, self._row(slot))
            return self._load(kind, self._address(kind, self.starts[slot.array], slot.place))
        if isinstance(node.value, float):
            return _literal(node.value)
        a, *rest = (self._vector(arg) if is_row else self.values[arg] for arg in node.args)
        match node.op:
            case "add" | "sub" | "mul":
                return self._new(f"f{node.op} contract {kind} {a}, {rest[0]}")
            case "reciprocal":
                return self._new(f"fdiv {kind} {number(1.0)}, {a}")
            case "less" | "equal":
                test = "olt" if node.op == "less" else "oeq"
                return self._select(kind, a, test, rest[0], number(1.0), number(0.0))
            case "select":
                return self._select(kind, a, "une", number(0.0), *rest)
            case "sqrt" | "fabs":
                suffix = f"v{self.width}f{self.precision.bits}" if is_row else "f64"
                return self._call(f"llvm.{node.op}.{suffix}", kind, (kind, a))
            case "exp" if is_row:
                return self._exp(a)
            case "log" if is_row:
                return self._log(a)
        if not is_row:
            return self._call(node.op, kind, (kind, a))
        result, one = a, self.precision.name
        name = node.op if self.precision is _DOUBLE else f"{node.op}f"
        for lane in range(self.width):
            value = self._call(
                name, one, (one, self._new(f"extractelement {kind} {a}, i64 {lane}"))
            )
            result = self._new(f"insertelement {kind} {result}, {one} {value}, i64 {lane}")
        return result

    def _new(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _address(self, kind: str, start: str, offset: int | str) -> str:
        return self._new(f"getelementptr {kind}, ptr {start}, i64 {offset}")

    def _load(self, kind: str, place: str) -> str:
        return self._new(f"load {kind}, ptr {place}, align 4")

    def _store(self, place: str, node: Expression, adds: bool) -> None:
        value = self._vector(node)
        if adds:
            value = self._math("fadd contract", self._load(self.vector, place), value)
        self.lines.append(f"store {self.vector} {value}, ptr {place}, align 4")

    def _row(self, slot: Slot) -> str:
        first = self._new(f"mul i64 {self.lengths[slot.array]}, {slot.place}")
        offset = self._new(f"add i64 {self._new(f'add i64 {first}, {slot.shift}')}, %lane")
        return self._address(self.precision.name, self.starts[slot.array], offset)

    def _vector(self, node: Expression) -> str:
        if node.stage == ROW:
            return self.values[node]
        if isinstance(node.value, float):
            return self._splat(node.value)
        if node not in self.spread:
            vector, value = self.vector, f"double {self.values[node]}"
            if self.precision is _SINGLE:
                value = f"float {self._new(f'fptrunc {value} to float')}"
            first = self._new(f"insertelement {vector} poison, {value}, i64 0")
            rest = f"{vector} poison, <{self.width} x i32> zeroinitializer"
            self.spread[node] = self._new(f"shufflevector {vector} {first}, {rest}")
        return self.spread[node]

    def _sum(self, cell: str) -> str:
        one, vector = self.precision.name, self.vector
        name = f"llvm.vector.reduce.fadd.v{self.width}f{self.precision.bits}"
        total = self._call(
            name, one, (one, "0.0"), (vector, self._load(vector, cell)), how="reassoc"
        )
        return total if self.precision is _DOUBLE else self._new(f"fpext float {total} to double")

    def _call(self, name: str, kind: str, *arguments: tuple[str, str], how: str = "") -> str:
        self.declared[name] = f"declare {kind} @{name}({', '.join(k for k, _ in arguments)})"
        return self._new(f"call {how} {kind} @{name}({', '.join(map(' '.join, arguments))})")

    def _select(self, kind: str, a: str, test: str, b: str, yes: str, no: str) -> str:
        holds = self._new(f"fcmp {test} {kind} {a}, {b}")
        flag = "i1" if kind == "double" else f"<{self.width} x i1>"
        return self._new(f"select {flag} {holds}, {kind} {yes}, {kind} {no}")

    def _math(self, op: str, a: str, b: str | float) -> str:
        return self._new(f"{op} {self.vector} {a}, {b if isinstance(b, str) else self._splat(b)}")

    def _bitwise(self, op: str, a: str, b: str | int) -> str:
        if isinstance(b, int):
            b = f"<{', '.join([f'i{self.precision.bits} {b}'] * self.width)}>"
        return self._new(f"{op} {self.integers} {a}, {b}")

    def _as_bits(self, x: str) -> str:
        return self._new(f"bitcast {self.vector} {x} to {self.integers}")

    def _from_bits(self, bits: str) -> str:
        return self._new(f"bitcast {self.integers} {bits} to {self.vector}")

    def _splat(self, number: float) -> str:
        if self.precision is _SINGLE:
            with np.errstate(over="ignore"):
                number = float(np.float32(number))
        return f"<{', '.join([f'{self.precision.name} {_literal(number)}'] * self.width)}>"

    def _series(self, x: str, coefficients: Sequence[float]) -> str:
        total = self._splat(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self._math("fadd contract", self._math("fmul contract", total, x), coefficient)
        return total

    def _exp(self, x: str) -> str:
        """As ``vector_math.exp``: to 1e-13, with the argument held within 700 of zero."""
        precision, apply = self.precision, self._math
        for test, end in (("olt", -precision.largest_log), ("ogt", precision.largest_log)):
            x = self._select(self.vector, x, test, self._splat(end), self._splat(end), x)
        magic = 1.5 * 2.0**precision.fraction + precision.bias
        rounded = apply("fadd", apply("fmul", x, 1 / math.log(2)), magic)
        rest = apply("fsub", x, apply("fmul", apply("fsub", rounded, magic), math.log(2)))
        scale = self._from_bits(self._bitwise("shl", self._as_bits(rounded), precision.fraction))
        series = self._series(rest, [1 / math.factorial(k) for k in range(precision.terms[0])])
        return apply("fmul", series, scale)

    def _log(self, x: str) -> str:
        """As ``vector_math.log``, with minus infinity at zero and NaN below it."""
        precision, apply, vector, bits = self.precision, self._math, self.vector, self._as_bits(x)
        least = self._bitwise("sub", bits, self._as_bits(self._splat(math.sqrt(0.5))))
        power = self._bitwise("ashr", least, precision.fraction)
        rest = self._from_bits(
            self._bitwise("sub", bits, self._bitwise("shl", power, precision.fraction))
        )
        s = apply("fdiv", apply("fsub", rest, 1.0), apply("fadd", rest, 1.0))
        series = self._series(
            apply("fmul", s, s), [2 / (2 * k + 1) for k in range(precision.terms[1])]
        )
        whole = apply("fmul", self._new(f"sitofp {self.integers} {power} to {vector}"), math.log(2))
        result, zero = apply("fadd", whole, apply("fmul", s, series)), self._splat(0.0)
        result = self._select(vector, x, "olt", self._splat(math.inf), result, x)
        edge = self._select(vector, x, "oeq", zero, self._splat(-math.inf), self._splat(math.nan))
        return self._select(vector, x, "ogt", zero, result, edge)


def _literal(number: float) -> str:
    return f"0x{struct.pack('>d', number).hex()}"
