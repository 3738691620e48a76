"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numpy.typing import NDArray

from covzoo.kernels.cache import KernelCache, note_source

Array = NDArray[Any]
Floats = NDArray[np.float64]

# Enough for LLVM to vectorise sums. NaN and infinity keep their meaning: samplers reject on them.
_VECTOR_MATH = {"reassoc", "contract", "nsz"}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function with numba, cached on disk. Division by zero gives infinity."""
    # Unless callees are inlined, a kernel just compiled and one from the cache can call differently
    # optimised copies of them, round differently, and so give other draws for the same seed.
    compiler = numba.njit(
        nogil=True,
        forceinline=True,
        no_cfunc_wrapper=True,
        error_model="numpy",
        fastmath=_VECTOR_MATH,
    )
    note_source(function)
    compiled = compiler(function)
    compiled._cache = KernelCache(function)
    return cast(F, compiled)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a scalar helper into the kernels that call it, so that their loops vectorise."""
    compiler = numba.njit(forceinline=True, error_model="numpy", fastmath={"contract"})
    note_source(function)
    return cast(F, compiler(function))
