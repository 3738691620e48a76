"""A day's tape as machine code, for the gradient that a sampler asks for thousands of times.

It computes what ``tape_days`` and ``tape_adjoint`` do on one path, several times as fast. The code
is written straight in LLVM's language, which compiles in a second where numba would take a minute.
"""

import ctypes
from collections.abc import Sequence
from functools import reduce

import llvmlite.binding as llvm
import numpy as np

from covzoo.kernels import tape as code
from covzoo.kernels.compiled import Array, Floats

MOST_ROWS = 10_000
"""Longer tapes take too long to compile."""

_ARITHMETIC = {code.ADD: "fadd", code.SUBTRACT: "fsub", code.MULTIPLY: "fmul", code.DIVIDE: "fdiv"}
_FUNCTIONS = {code.SQRT: "llvm.sqrt.f64", code.EXP: "exp", code.LOG: "log", code.TANH: "tanh"}
_DECLARATIONS = [f"declare double @{name}(double)" for name in _FUNCTIONS.values()]
_DECLARATIONS += ["declare double @pow(double, double)"]


class _Loop:
    """The text of a function that runs over the days. Values are named by strings.

    It takes the number of days, then ``r`` and the other ``arrays``, each with its row's length.
    A length of 0 is for a vector that serves all days.
    """

    def __init__(self, name: str, arrays: dict[str, int], *, backwards: bool) -> None:
        self.lines, self.values = list[str](), dict[int, str]()
        pointers = ", ".join(f"double* noalias %{array}" for array in arrays)
        self._opening = [
            f"define void @{name}(i64 %length, {pointers}) {{\nentry:\nbr label %day\nday:",
            "%count = phi i64 [0, %entry], [%next, %end]\n%next = add i64 %count, 1",
            "%t = sub i64 %length, %next" if backwards else "%t = add i64 %count, 0",
        ]
        for array, width in arrays.items():
            start = self.emit(f"mul i64 %t, {width}")
            self.lines.append(f"%{array}.t = getelementptr double, double* %{array}, i64 {start}")

    def emit(self, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def text(self) -> str:
        closing = "br label %end\nend:\n%more = icmp slt i64 %next, %length\n"
        closing += "br i1 %more, label %day, label %done\ndone:\nret void\n}"
        return "\n".join([*self._opening, *self.lines, closing])

    def load(self, array: str, k: int) -> str:
        return self.emit(f"load double, double* {self._place(array, k)}")

    def store(self, array: str, k: int, value: str) -> None:
        self.lines.append(f"store double {value}, double* {self._place(array, k)}")

    def _place(self, array: str, k: int) -> str:
        return self.emit(f"getelementptr double, double* %{array}.t, i64 {k}")

    def read(self, register: int) -> str:
        """A register of the day, or else one that holds on every day."""
        return self.values.get(register) or self.load("r", register)

    def arithmetic(self, operation: str, a: str, b: str) -> str:
        return self.emit(f"{operation} double {a}, {b}")

    def times(self, *factors: str) -> str:
        return reduce(lambda a, b: self.arithmetic("fmul", a, b), factors)

    def call(self, function: str, *arguments: str) -> str:
        return self.emit(f"call double @{function}({', '.join(f'double {x}' for x in arguments)})")

    def keep(self, value: str, test: str, a: str, b: str = "0.0", otherwise: str = "0.0") -> str:
        holds = self.emit(f"fcmp {test} double {a}, {b}")
        return self.emit(f"select i1 {holds}, double {value}, double {otherwise}")

    def day(self, tape: list[list[int]], inputs: list[int], size: int) -> None:
        """Read the state and the data, and run the tape."""
        for k, register in enumerate(inputs):
            self.values[register] = self.load(*(("states", k) if k < size else ("days", k - size)))
        for operation, target, i, j in tape:
            a, b = self.read(i), self.read(j)
            if operation in _ARITHMETIC:
                value = self.arithmetic(_ARITHMETIC[operation], a, b)
            elif operation in _FUNCTIONS:
                value = self.call(_FUNCTIONS[operation], a)
            elif operation == code.POWER:
                value = self.call("pow", a, b)
            elif operation == code.LESS:
                value = self.keep("1.0", "olt", a, b)
            else:
                value = self.keep(a, "une", b)
            self.values[target] = value

    def slopes(self, operation: int, slope: str, value: str, a: str, b: str) -> list[str]:
        """The gradients in a row's operands, as far as they have any."""
        match operation:
            case code.ADD:
                return [slope, slope]
            case code.SUBTRACT:
                return [slope, self.emit(f"fneg double {slope}")]
            case code.MULTIPLY:
                return [self.times(slope, b), self.times(slope, a)]
            case code.DIVIDE:
                share = self.arithmetic("fdiv", slope, b)
                return [share, self.emit(f"fneg double {self.times(share, value)}")]
            case code.KEEP:
                return [self.keep(slope, "une", b)]
            case code.SQRT:
                return [
                    self.keep(self.arithmetic("fdiv", self.times(slope, "0.5"), value), "une", a)
                ]
            case code.EXP:
                return [self.times(slope, value)]
            case code.LOG:
                return [self.arithmetic("fdiv", slope, a)]
            case code.TANH:
                return [self.times(slope, self.arithmetic("fsub", "1.0", self.times(value, value)))]
            case code.POWER:
                d_a = self.times(slope, b, self.call("pow", a, self.arithmetic("fsub", b, "1.0")))
                d_a = self.keep(d_a, "une", a, otherwise=self.keep(d_a, "oge", b, "1.0"))
                return [d_a, self.keep(self.times(slope, value, self.call("log", a)), "ogt", a)]
        return []


def _source(
    tape: list[list[int]], inputs: list[int], outputs: list[int], watched: list[list[int]]
) -> str:
    size, data = len(outputs), len(inputs) - len(outputs)
    arrays = {"r": 0, "states": size, "days": data}
    arrays |= {f"seen{n}": len(registers) for n, registers in enumerate(watched)}
    ahead = _Loop("ahead", arrays, backwards=False)
    ahead.day(tape, inputs, size)
    for n, registers in enumerate(watched):
        for k, register in enumerate(registers):
            ahead.store(f"seen{n}", k, ahead.read(register))
    for k, register in enumerate(outputs):
        ahead.store("states", size + k, ahead.read(register))

    back = _Loop("back", arrays | {"d": 0, "d_state": 0, "d_days": data}, backwards=True)
    back.day(tape, inputs, size)
    slopes, unless_kept = dict[int, str](), set[int]()

    def add(register: int, slope: str) -> None:
        known = slopes.get(register)
        slopes[register] = slope if known is None else back.arithmetic("fadd", known, slope)

    for array, registers in (
        ("d_state", outputs),
        *((f"seen{n}", w) for n, w in enumerate(watched)),
    ):
        for k, register in enumerate(registers):
            add(register, back.load(array, k))
    for operation, target, i, j in reversed(tape):
        if (slope := slopes.pop(target, None)) is None:
            continue
        found = back.slopes(operation, slope, back.values[target], back.read(i), back.read(j))
        for register, part in zip((i, j), found, strict=False):
            # The branch of a `where` that was not taken may be NaN.
            guarded = target in unless_kept and operation not in (code.ADD, code.SUBTRACT)
            add(register, back.keep(part, "une", slope) if guarded else part)
            if operation == code.KEEP or target in unless_kept:
                unless_kept.add(register)
    for k, register in enumerate(inputs):
        back.store(
            *(("d_state", k) if k < size else ("d_days", k - size)), slopes.pop(register, "0.0")
        )
    for register, slope in slopes.items():
        back.store("d", register, back.arithmetic("fadd", back.load("d", register), slope))
    return "\n".join([*_DECLARATIONS, ahead.text(), back.text()])


class CompiledTape:
    """The arguments are as in ``tape_days``, but each array of ``watched`` has its own result."""

    def __init__(
        self, tape: Array, inputs: Array, outputs: Array, watched: Sequence[Array]
    ) -> None:
        self.size, self.widths = len(outputs), [registers.size for registers in watched]
        lists = [registers.ravel().tolist() for registers in watched]
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_default_triple().create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=2, jit=True
        )
        module = llvm.parse_assembly(
            _source(tape.tolist(), inputs.tolist(), outputs.tolist(), lists)
        )
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self._functions = {
            name: ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * (count + len(lists)))(
                self._engine.get_function_address(name)
            )
            for name, count in (("ahead", 3), ("back", 6))
        }

    def days(self, r: Floats, first: Floats, days: Floats) -> tuple[list[Floats], Floats]:
        """The watched values, each (time, register), and the states (time + 1, element)."""
        states = np.empty((len(days) + 1, self.size))
        states[0], seen = first, [np.empty((len(days), width)) for width in self.widths]
        self._call("ahead", r, states, days, *seen)
        return seen, states

    def adjoint(
        self, r: Floats, states: Floats, days: Floats, d_seen: Sequence[Floats]
    ) -> tuple[Floats, Floats, Floats]:
        """As ``tape_adjoint``."""
        assert [x.size for x in d_seen] == [len(days) * width for width in self.widths]
        found = np.zeros(len(r)), np.zeros(self.size), np.empty(days.shape)
        self._call("back", r, states, days, *d_seen, *found)
        return found

    def _call(self, name: str, *arrays: Floats) -> None:
        if length := len(arrays[2]):
            # No copy is made of the arrays that are written, which are new.
            held = [np.ascontiguousarray(x, dtype=float) for x in arrays]
            self._functions[name](length, *(x.ctypes.data for x in held))
