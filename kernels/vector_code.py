"""Compile expressions to machine code that runs several lanes at a time.

It goes straight to LLVM, in about a second for some thousands of operations. numba takes ten times
as long, and does not vectorise so large a loop.
"""

import ctypes
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock

from covzoo.kernels.compiled import Floats
from covzoo.kernels.expressions import ROW, SCALAR, TOTAL, Expression, Slot, ancestors, lift

WIDTH = 8
_DOUBLE, _LONG = ir.DoubleType(), ir.IntType(64)
_VECTOR, _LONGS = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(_LONG, WIDTH)
_SUMS = "sums"


def padded(lanes: int) -> int:
    """The least number of lanes that compiled code takes, from this one up."""
    return -(-lanes // WIDTH) * WIDTH


class VectorCode:
    """Works out ``scalars``, and puts each of ``rows`` in its slot.

    Where an array has shifted slots, which overlap, its rows are added to what it holds.
    It is called with a multiple of ``WIDTH`` lanes, and C-ordered arrays of floats by name. A row
    is read from an array of two dimensions, and a scalar from one of any shape.
    """

    def __init__(
        self, scalars: Sequence[Expression], rows: Mapping[Slot, Expression] | None = None
    ) -> None:
        rows = {slot: lift(row) for slot, row in (rows or {}).items()}
        nodes = ancestors([*map(lift, scalars), *rows.values()])
        slots = [(n.value, n.stage) for n in nodes if isinstance(n.value, Slot)]
        slots += [(slot, ROW) for slot in rows] + [(Slot(_SUMS, len(scalars)), SCALAR)]
        self._needs: dict[str, tuple[int, int, int]] = {}
        for slot, stage in slots:
            index, shift, _ = self._needs.get(slot.array, (0, 0, stage))
            self._needs[slot.array] = max(index, slot.place), max(shift, slot.shift), stage
        self._count = len(scalars)
        self._source = _Writer(list(self._needs)).function(nodes, list(map(lift, scalars)), rows)
        self._bound = threading.local()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_bound": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _bound=threading.local())

    def __call__(self, lanes: int, arrays: Mapping[str, Floats]) -> Floats:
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

    def _check(self, name: str, array: Floats, lanes: int) -> None:
        index, shift, stage = self._needs[name]
        room = array.size > index
        if stage == ROW:
            room = array.ndim == 2 and len(array) > index and array.shape[1] >= lanes + shift
        if not (room and array.dtype == np.float64 and array.flags.c_contiguous):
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
    """Writes ``run(table, lanes)``, where the table holds each array's address and row length."""

    def __init__(self, arrays: list[str]) -> None:
        self.module = ir.Module()
        kind = ir.FunctionType(ir.VoidType(), [_LONG.as_pointer(), _LONG])
        self.run = ir.Function(self.module, kind, "run")
        self.code = code = ir.IRBuilder(self.run.append_basic_block())
        entries = [
            code.load(code.gep(self.run.args[0], [_LONG(i)])) for i in range(2 * len(arrays))
        ]
        starts = [code.inttoptr(address, _DOUBLE.as_pointer()) for address in entries[::2]]
        self.arrays = dict(zip(arrays, zip(starts, entries[1::2], strict=True), strict=True))
        self.values: dict[Expression, ir.Value] = {}
        self.lane = _LONG(0)

    def function(
        self, nodes: list[Expression], scalars: list[Expression], rows: Mapping[Slot, Expression]
    ) -> str:
        code = self.code
        totals = {node: code.alloca(_VECTOR) for node in nodes if node.op == "total"}
        for cell in totals.values():
            code.store(_splat(0.0), cell)
        self._work_out(nodes, SCALAR)
        before, loop, after = code.block, *(self.run.append_basic_block() for _ in range(2))
        code.cbranch(code.icmp_signed(">", self.run.args[1], _LONG(0)), loop, after)
        code.position_at_end(loop)
        self.lane = code.phi(_LONG)
        self._work_out(nodes, ROW)
        cells = [(cell, node.args[0], True) for node, cell in totals.items()]
        shifted = {slot.array for slot in rows if slot.shift}
        cells += [(self._row(slot), row, slot.array in shifted) for slot, row in rows.items()]
        for cell, row, adds in cells:
            value = self._vector(row)
            code.store(code.fadd(code.load(cell, align=8), value) if adds else value, cell, align=8)
        following = code.add(self.lane, _LONG(WIDTH))
        self.lane.add_incoming(_LONG(0), before)
        self.lane.add_incoming(following, loop)
        code.cbranch(code.icmp_signed("<", following, self.run.args[1]), loop, after)
        code.position_at_end(after)
        add = self._declared(f"llvm.vector.reduce.fadd.v{WIDTH}f64", _DOUBLE, _DOUBLE, _VECTOR)
        for node, cell in totals.items():
            self.values[node] = code.call(add, [_DOUBLE(0), code.load(cell)], fastmath=["reassoc"])
        self._work_out([node for node in nodes if node not in totals], TOTAL)
        for index, node in enumerate(scalars):
            code.store(self.values[node], code.gep(self.arrays[_SUMS][0], [_LONG(index)]))
        code.ret_void()
        return str(self.module)

    def _work_out(self, nodes: list[Expression], stage: int) -> None:
        for node in nodes:
            if node.stage == stage:
                self.values[node] = self._value(node)

    def _value(self, node: Expression) -> ir.Value:
        code, is_row = self.code, node.stage == ROW
        if isinstance(slot := node.value, Slot):
            if is_row:
                return code.load(self._row(slot), align=8)
            return code.load(code.gep(self.arrays[slot.array][0], [_LONG(slot.place)]))
        if node.op == "constant":
            return _DOUBLE(node.value)
        args = [self._vector(arg) if is_row else self.values[arg] for arg in node.args]
        number, kind = (_splat, _VECTOR) if is_row else (_DOUBLE, _DOUBLE)
        match node.op:
            case "add" | "sub" | "mul":
                return getattr(code, f"f{node.op}")(*args, flags=["contract"])
            case "reciprocal":
                return code.fdiv(number(1.0), args[0])
            case "less" | "equal":
                holds = code.fcmp_ordered("<" if node.op == "less" else "==", *args)
                return code.select(holds, number(1.0), number(0.0))
            case "select":
                return code.select(code.fcmp_unordered("!=", args[0], number(0.0)), *args[1:])
            case "sqrt" | "fabs":
                suffix = f"v{WIDTH}f64" if is_row else "f64"
                return code.call(self._declared(f"llvm.{node.op}.{suffix}", kind, kind), args)
            case "exp" if is_row:
                return self._exp(args[0])
            case "log" if is_row:
                return self._log(args[0])
        library = self._declared(node.op, _DOUBLE, _DOUBLE)
        if not is_row:
            return code.call(library, args)
        result = args[0]
        for lane in map(_LONG, range(WIDTH)):
            one = code.call(library, [code.extract_element(args[0], lane)])
            result = code.insert_element(result, one, lane)
        return result

    def _row(self, slot: Slot) -> ir.Value:
        code, (start, length) = self.code, self.arrays[slot.array]
        offset = code.add(code.mul(length, _LONG(slot.place)), _LONG(slot.shift))
        return code.bitcast(code.gep(start, [code.add(offset, self.lane)]), _VECTOR.as_pointer())

    def _vector(self, node: Expression) -> ir.Value:
        if node.stage == ROW:
            return self.values[node]
        if isinstance(node.value, float):
            return _splat(node.value)
        first = self.code.insert_element(_VECTOR(ir.Undefined), self.values[node], _LONG(0))
        return self.code.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    def _declared(self, name: str, result: ir.Type, *arguments: ir.Type) -> ir.Function:
        known = self.module.globals.get(name)
        return known or ir.Function(self.module, ir.FunctionType(result, arguments), name)

    def _series(self, x: ir.Value, coefficients: Sequence[float]) -> ir.Value:
        total = _splat(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            product = self.code.fmul(total, x, flags=["contract"])
            total = self.code.fadd(product, _splat(coefficient), flags=["contract"])
        return total

    def _exp(self, x: ir.Value) -> ir.Value:
        """As ``vector_math.exp``: to 1e-13, with the argument held within 700 of zero."""
        code, magic = self.code, _splat(1.5 * 2.0**52 + 1023)
        x = code.select(code.fcmp_ordered("<", x, _splat(-700.0)), _splat(-700.0), x)
        x = code.select(code.fcmp_ordered(">", x, _splat(700.0)), _splat(700.0), x)
        rounded = code.fadd(code.fmul(x, _splat(1 / math.log(2))), magic)
        rest = code.fsub(x, code.fmul(code.fsub(rounded, magic), _splat(math.log(2))))
        scale = code.bitcast(code.shl(code.bitcast(rounded, _LONGS), _longs(52)), _VECTOR)
        return code.fmul(self._series(rest, [1 / math.factorial(k) for k in range(12)]), scale)

    def _log(self, x: ir.Value) -> ir.Value:
        """As ``vector_math.log``, with minus infinity at zero and NaN below it."""
        code = self.code
        bits = code.bitcast(x, _LONGS)
        exponent = code.ashr(code.sub(bits, _longs(0x3FE6A09E667F3BCD)), _longs(52))
        mantissa = code.bitcast(code.sub(bits, code.shl(exponent, _longs(52))), _VECTOR)
        s = code.fdiv(code.fsub(mantissa, _splat(1.0)), code.fadd(mantissa, _splat(1.0)))
        series = code.fmul(s, self._series(code.fmul(s, s), [2 / k for k in range(1, 19, 2)]))
        result = code.fadd(code.fmul(code.sitofp(exponent, _VECTOR), _splat(math.log(2))), series)
        result = code.select(code.fcmp_ordered("<", x, _splat(math.inf)), result, x)
        is_zero = code.fcmp_ordered("==", x, _splat(0.0))
        edge = code.select(is_zero, _splat(-math.inf), _splat(math.nan))
        return code.select(code.fcmp_ordered(">", x, _splat(0.0)), result, edge)


def _splat(number: float) -> ir.Constant:
    return _VECTOR([number] * WIDTH)


def _longs(number: int) -> ir.Constant:
    return _LONGS([number] * WIDTH)
