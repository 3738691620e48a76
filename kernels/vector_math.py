"""exp and log in plain arithmetic, so that LLVM can vectorise the loops that call them.

The C library's versions are calls, which keep a loop scalar and five times slower.
"""

from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from covzoo.kernels.compiled import Floats, inline, kernel

_LN2 = 0.6931471805599453
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_F = np.float32


def _bitcast(target: types.Type) -> Callable:
    @intrinsic
    def cast(typing_context: Context, source: types.Type) -> tuple[Signature, Callable]:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, args: tuple
        ) -> ir.Value:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), generate

    return cast


_as_int64, as_float64 = _bitcast(types.int64), _bitcast(types.float64)
_as_float32 = _bitcast(types.float32)


@intrinsic
def fused(_: Context, a: types.Float, b: types.Float, c: types.Float) -> tuple[Signature, Callable]:
    """``a * b + c`` as one operation, which the compiler may not regroup."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, args: tuple
    ) -> ir.Value:
        double = args[0].type
        kind = ir.FunctionType(double, [double] * 3)
        return builder.call(builder.module.declare_intrinsic("llvm.fmuladd", [double], kind), args)

    return types.float64(types.float64, types.float64, types.float64), generate


@inline
def exp(x: float) -> float:
    """exp to 1e-13 relative, with the argument held within 700 of zero."""
    x = -700.0 if x < -700.0 else x
    x = 700.0 if x > 700.0 else x
    power = np.floor(x * (1 / _LN2) + 0.5)
    r = x - power * _LN2
    r2 = r * r
    r4 = r2 * r2
    low = (1.0 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    # Adding 2^52 leaves the integer in the low bits, from where it shifts into the exponent.
    scale = as_float64(_as_int64(power + (2.0**52 + 1023)) << 52)
    return (low + r4 * (middle + r4 * high)) * scale


@inline
def exp32(x: np.float32) -> np.float32:
    """exp of a float32 below 80 to 1e-5 relative; 1e-6 near zero. Underflow stops at exp(-60)."""
    x = _F(-60) if x < _F(-60) else x
    power = np.floor(x * _F(1 / _LN2) + _F(0.5))
    r = x - power * _F(_LN2)
    tail = _F(1 / 6) + r * (_F(1 / 24) + r * (_F(1 / 120) + r * _F(1 / 720)))
    series = _F(1) + r * (_F(1) + r * (_F(0.5) + r * tail))
    return series * _as_float32(np.int32((np.int32(power) + 127) << 23))


@inline
def log(x: float) -> float:
    """log of a positive normal number, to 1e-15. NaN and infinity give NaN."""
    bits = _as_int64(x)
    exponent = np.uint64(bits + (0x3FF0000000000000 - _SQRT_HALF_BITS)) >> np.uint64(52)
    mantissa = as_float64(bits - ((np.int64(exponent) - 1023) << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    z2 = z * z
    low = (2.0 + z * (2 / 3)) + z2 * (2 / 5 + z * (2 / 7))
    high = (2 / 9 + z * (2 / 11)) + z2 * (2 / 13 + z * (2 / 15) + z2 * (2 / 17))
    result = float(np.int32(exponent) - np.int32(1023)) * _LN2 + s * (low + z2 * z2 * high)
    return result if x < np.inf else np.nan


@kernel
def add_product(target: Floats, sign: float, left: Floats, right: Floats) -> None:
    """``target += sign * left * right`` for vectors, with no temporary."""
    for t in range(target.size):
        target[t] += sign * left[t] * right[t]


@kernel
def scaled_exp(x: Floats, factor: float) -> Floats:
    """``exp(factor * x)`` of a C-ordered array. About 1 ns an element."""
    result = np.empty(x.shape)
    source, target = x.ravel(), result.ravel()
    for i in range(source.size):
        target[i] = exp(factor * source[i])
    return result


@kernel
def logs(x: Floats) -> Floats:
    """``np.log`` of a C-ordered array. About 1 ns an element."""
    result = np.empty(x.shape)
    source, target, unusual = x.ravel(), result.ravel(), 0
    for i in range(source.size):
        target[i] = log(source[i])
        unusual += not 1e-300 < source[i] < np.inf
    for i in range(source.size if unusual else 0):
        target[i] = np.log(source[i])
    return result
