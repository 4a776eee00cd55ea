"""Small separable filters, several times faster than their `scipy.ndimage` equivalents."""

from __future__ import annotations

from functools import partial
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from ._compiled import bare_kernel, inlined
from ._parallel import in_slabs


def median_of_three(array: np.ndarray, axis: int, reach: int = 1) -> np.ndarray:
    """The median of each pixel and the two that lie `reach` away on `axis`, edges mirrored."""
    n = array.shape[axis]
    if n <= reach:
        return array
    index = np.pad(np.arange(n), reach, "reflect")
    before, after = array.take(index[:n], axis), array.take(index[-n:], axis)
    low = np.minimum(before, after)
    np.maximum(before, after, out=before)
    np.minimum(before, array, out=before)
    return np.asarray(np.maximum(low, before, out=low))


def despeckled(frames: np.ndarray, ndim: int, reaches: tuple[int, ...] = (1,)) -> np.ndarray:
    """Medians of three along the last two of `ndim` axes: near a median filter, and far faster."""
    for reach in reaches:
        for axis in range(-min(ndim, 2), 0):
            frames = median_of_three(frames, axis, reach)
    return frames


@bare_kernel
def _spread(
    array: np.ndarray, out: np.ndarray, shift: int, highest: bool, first: int, stop: int
) -> None:
    """The extreme of each element and those `shift` away in its row. Elements count across rows."""
    n = array.shape[1]
    for row in range(first // n, -(-stop // n)):
        line, low, high = array[row], max(first - row * n, 0), min(stop - row * n, n)
        target, own = out[row, low:high], line[low:high]
        for i in range(len(target)):
            target[i] = own[i]
        for step in (-shift, shift):
            a, b = max(low, -step), min(high, n - step)
            if a < b:
                _pick(out[row, a:b], line[a + step : b + step], highest)


@inlined
def _pick(target: np.ndarray, other: np.ndarray, highest: bool) -> None:
    if highest:
        for i in range(len(target)):
            target[i] = other[i] if other[i] > target[i] else target[i]
    else:
        for i in range(len(target)):
            target[i] = other[i] if other[i] < target[i] else target[i]


def extreme(array: np.ndarray, pick: np.ufunc, radius: ArrayLike, ndim: int) -> np.ndarray:
    """`pick` (np.maximum or np.minimum) over a box of `radius` on the last `ndim` axes."""
    given, spare = array, None
    for axis, goal in enumerate(np.broadcast_to(radius, ndim), array.ndim - ndim):
        covered, stride = 0, prod(array.shape[axis + 1 :])
        while covered < goal and array.size:
            reach = int(min(covered + 1, goal - covered))
            result = np.empty(array.shape, array.dtype) if spare is None else spare
            source, out = (
                a.reshape(-1, a.shape[axis] * stride) for a in (np.ascontiguousarray(array), result)
            )
            in_slabs(
                partial(_spread, source, out, reach * stride, pick is np.maximum),
                array.size,
                array.size,
            )
            array, spare, covered = result, None if array is given else array, covered + reach
    return array


@bare_kernel
def _mean_of_three(
    array: np.ndarray, out: np.ndarray, z: int, y: int, line: np.ndarray, first: int, stop: int
) -> None:
    """On the last axis, and with `z` and `y` on those too. Rows count on across the planes."""
    nz, ny, nx = array.shape
    inner, share = line[1:], np.float32(1 / (3 * (1 + 2 * z) * (1 + 2 * y)))
    for n in range(first, stop):
        k, j = divmod(n, ny)
        line[:] = 0
        for a in range(-z, z + 1):
            for b in range(-y, y + 1):
                row = array[min(max(k + a, 0), nz - 1), min(max(j + b, 0), ny - 1)]
                for i in range(nx):
                    inner[i] += row[i]
        line[0], line[-1], row = line[1], line[-2], out[k, j]
        for i in range(nx):
            row[i] = share * (line[i] + line[i + 1] + line[i + 2])


def smoothed(array: np.ndarray, ndim: int | None = None) -> np.ndarray:
    """The mean of three along the last `ndim` axes, or along all, with edges repeated."""
    ndim = ndim or array.ndim
    array = np.ascontiguousarray(array)
    out = np.empty_like(array)

    def work(source: np.ndarray, target: np.ndarray, first: int, stop: int) -> None:
        line = np.empty(source.shape[-1] + 2, source.dtype)
        _mean_of_three(source, target, int(ndim > 2), int(ndim > 1), line, first, stop)

    volumes = (a.reshape(-1, *(1, 1, *a.shape)[-3:]) for a in (array, out))
    for source, target in zip(*volumes, strict=True) if array.size else ():
        in_slabs(partial(work, source, target), source.size // source.shape[-1], source.size)
    return out
