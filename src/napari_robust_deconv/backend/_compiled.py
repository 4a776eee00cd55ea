"""How element-wise passes are compiled, and the ones that every solver needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import DTypeLike

from ._parallel import in_pieces

F = TypeVar("F", bound=Callable[..., Any])

#: No approximate division: only vector code has it, and arrays' addresses decide which code runs.
_FAST_MATH = {"nnan", "ninf", "nsz", "contract", "reassoc"}


def kernel(function: F, **options: Any) -> F:
    """Compile on first use, without the GIL, and keep the result on disk where that is possible."""
    options |= {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True  # which only takes time to compile
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No writable folder for the cache.
        return cast(F, numba.njit(**options)(function))


def bare_kernel(function: F) -> F:
    """A `kernel` that makes no arrays. Counting references to those it has would slow it."""
    return kernel(function, _nrt=False)


def inlined(function: F) -> F:
    """A part of one kernel, which is not compiled by itself."""
    return cast(F, numba.njit(inline="always")(function))


def plain(array: np.ndarray, kind: DTypeLike = np.float32) -> np.ndarray:
    """`array` as kernels take it: each other layout would be compiled anew."""
    array = np.asarray(array, kind, order="C")
    return array if array.flags.writeable else array.copy()


def as_volume(array: np.ndarray) -> np.ndarray:
    """A view with three axes, so that one stencil serves every dimension."""
    return array.reshape((1,) * (3 - array.ndim) + array.shape)


@kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Σ a·b in double precision."""
    return in_pieces(_dot, a, b)


@bare_kernel
def add_line(target: np.ndarray, factor: np.float32, line: np.ndarray) -> None:
    """target += factor · line, as far as `target` goes."""
    for i in range(len(target)):
        target[i] += factor * line[i]


def add_scaled(target: np.ndarray, factor: float, a: np.ndarray) -> None:
    """target += factor · a, for contiguous arrays."""
    in_pieces(add_line, target, np.float32(factor), a)


@kernel
def to_bfloat16(value: np.float32) -> np.uint16:
    """The upper half of a float32, rounded: all of its range, and two or three digits."""
    return np.uint16((np.float32(value).view(np.uint32) + np.uint32(0x8000)) >> np.uint32(16))


@kernel
def from_bfloat16(half: np.uint16) -> np.float32:
    return np.uint32(np.uint32(half) << np.uint32(16)).view(np.float32)


@kernel
def _narrow(array: np.ndarray, out: np.ndarray) -> None:
    for i in range(array.size):
        out[i] = to_bfloat16(array[i])


def as_bfloat16(array: np.ndarray) -> np.ndarray:
    """`array` at half its size, for kernels that read it with `from_bfloat16`."""
    out = np.empty(array.shape, np.uint16)
    in_pieces(_narrow, np.ascontiguousarray(array, np.float32), out)
    return out


def as_float32(halves: np.ndarray) -> np.ndarray:
    return np.asarray(np.left_shift(halves, 16, dtype=np.uint32).view(np.float32))
