"""Small separable filters, several times faster than their `scipy.ndimage` equivalents."""

from __future__ import annotations

from functools import partial
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from ._compiled import bare_kernel, inlined, plain
from ._parallel import in_ranges


@inlined
def _combine(target: np.ndarray, tap: np.floating, source: np.ndarray, first: bool) -> None:
    if first:
        for i in range(len(target)):
            target[i] = tap * source[i]
    else:
        for i in range(len(target)):
            target[i] += tap * source[i]


@inlined
def _middle(target: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = max(min(a[i], c[i]), min(max(a[i], c[i]), b[i]))


@bare_kernel
def _slide(
    array: np.ndarray,
    out: np.ndarray,
    index: np.ndarray,
    taps: np.ndarray,
    line: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Along the middle axis, which `index` pads; −1 there is a zero. No `taps` means a median."""
    _, n, width = array.shape
    reach = (len(index) - n) // 2
    if width == 1:
        for row in range(first, stop):
            source, target = array[row].reshape(n), out[row].reshape(n)
            _combine(line[reach : reach + n], np.float32(1), source, True)
            for i in range(reach):
                for j in (i, n + reach + i):
                    line[j] = source[index[j]] if index[j] >= 0 else 0
            for t in range(len(taps)):
                _combine(target, taps[t], line[t:], t == 0)
            if not len(taps):
                _middle(target, line, source, line[2 * reach :])
        return
    for row in range(first, stop):
        k, j = divmod(row, n)
        for t in range(len(taps)):
            tap = taps[t] * np.float32(index[j + t] >= 0)
            _combine(out[k, j], tap, array[k, index[j + t]], t == 0)
        if not len(taps):
            _middle(out[k, j], array[k, index[j]], array[k, j], array[k, index[j + 2 * reach]])


def _slid(array: np.ndarray, axis: int, index: np.ndarray, taps: ArrayLike) -> np.ndarray:
    array, axis = plain(array, np.result_type(array, np.float32)), axis % array.ndim
    out, shape = np.empty_like(array), (-1, array.shape[axis], prod(array.shape[axis + 1 :]))
    source, target, taps = array.reshape(shape), out.reshape(shape), np.asarray(taps, array.dtype)

    def work(first: int, stop: int) -> None:
        _slide(source, target, index, taps, np.empty(len(index), array.dtype), first, stop)

    in_ranges(work, len(source) * (shape[1] if shape[2] > 1 else 1), array.size)
    return out


def correlated(array: np.ndarray, taps: np.ndarray, axis: int, mirror: bool = True) -> np.ndarray:
    """With an odd number of `taps`. Beyond the edges lies the array's mirror image, or zeros."""
    index, reach = np.arange(array.shape[axis]), len(taps) // 2
    index = np.pad(index, reach, "symmetric") if mirror else np.pad(index + 1, reach) - 1
    return _slid(array, axis, index, taps)


def places_of(marks: np.ndarray) -> np.ndarray:
    """`np.argwhere`, which is slow to pass over unmarked pixels on more than one axis."""
    return np.stack(np.unravel_index(np.flatnonzero(marks), marks.shape), axis=1)


def box_mean(array: np.ndarray, side: int, ndim: int) -> np.ndarray:
    """Over an odd `side` on the last `ndim` axes."""
    for axis in range(-ndim, 0):
        array = correlated(array, np.full(side, 1 / side), axis)
    return array


def blurred(array: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """By a Gaussian that ends at 2.5 σ."""
    for axis, sigma in enumerate(sigmas):
        if reach := int(2.5 * sigma + 0.5):
            taps = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / sigma))
            array = correlated(array, taps / taps.sum(), axis)
    return array


def median_of_three(array: np.ndarray, axis: int, reach: int = 1) -> np.ndarray:
    """The median of each pixel and the two that lie `reach` away on `axis`, edges mirrored."""
    n = array.shape[axis]
    if n <= reach or not array.size:
        return array
    index = np.pad(np.arange(n), reach, "reflect")
    return _slid(array, axis, index, ()).astype(array.dtype, copy=False)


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
            in_ranges(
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
        in_ranges(partial(work, source, target), source.size // source.shape[-1], source.size)
    return out
