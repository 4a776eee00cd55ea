"""Small separable filters, several times faster than their `scipy.ndimage` equivalents."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from math import prod

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ._compiled import add_line, bare_kernel, plain
from ._parallel import in_pieces, in_ranges

#: Fills its first argument from three others.
Combine = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]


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
    """Add to `out` along the middle axis, which `index` pads; −1 there is a zero."""
    _, n, width = array.shape
    for row in range(first, stop):
        if width > 1:
            k, j = row // n, row % n
            for t in range(len(taps)):
                if index[j + t] >= 0:
                    add_line(out[k, j], taps[t], array[k, index[j + t]])
            continue
        for i in range(len(index)):
            line[i] = array[row, index[i], 0] if index[i] >= 0 else 0
        for t in range(len(taps)):
            add_line(out[row].reshape(n), taps[t], line[t:])


@lru_cache(maxsize=64)
def _padded_index(length: int, reach: int, mirror: bool) -> np.ndarray:
    index = np.arange(length)
    return np.pad(index, reach, "symmetric") if mirror else np.pad(index + 1, reach) - 1


def correlated(array: np.ndarray, taps: np.ndarray, axis: int, mirror: bool = True) -> np.ndarray:
    """With an odd number of `taps`. Beyond the edges lies the array's mirror image, or zeros."""
    array, taps, axis = plain(array), plain(taps), axis % array.ndim
    index = _padded_index(array.shape[axis], len(taps) // 2, mirror)
    out, shape = np.zeros_like(array), (-1, array.shape[axis], prod(array.shape[axis + 1 :]))
    source, target = array.reshape(shape), out.reshape(shape)

    def work(first: int, stop: int) -> None:
        _slide(source, target, index, taps, np.empty(len(index), np.float32), first, stop)

    in_ranges(work, len(source) * (shape[1] if shape[2] > 1 else 1), array.size)
    return out


def over_footprints(
    array: np.ndarray, taps: np.ndarray, axes: Sequence[int], join: np.ufunc = np.add
) -> np.ndarray:
    """The weighted sum over every whole footprint, or with `join` its maximum."""
    for axis in axes:
        lines = array.swapaxes(axis, 0)
        count = len(lines) - len(taps) + 1
        total = np.zeros_like(lines[:count], np.float64)
        for start in np.flatnonzero(taps):
            part = lines[start:][:count]
            join(total, part if taps[start] == 1 else taps[start] * part, out=total)
        array = total.swapaxes(axis, 0)
    return array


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


def _of_three(array: np.ndarray, axis: int, reach: int, combine: Combine) -> np.ndarray:
    """From each pixel and the two that lie `reach` away on `axis`, with the edges mirrored."""
    array = np.ascontiguousarray(array)
    if array.shape[axis] < 2 * reach or not array.size:
        return array
    out, shift = np.empty_like(array), reach * prod(array.shape[axis:][1:])
    flat, inner = array.reshape(-1), out.reshape(-1)[shift:-shift]
    before, own, after = flat[: -2 * shift], flat[shift:-shift], flat[2 * shift :]
    in_pieces(combine, inner, before, own, after)
    lines, ends = array.swapaxes(axis, 0), out.swapaxes(axis, 0)
    for own, end in (lines, ends), (lines[::-1], ends[::-1]):
        combine(end[:reach], own[reach:0:-1], own[:reach], own[reach : 2 * reach])
    return out


def median_of_three(array: np.ndarray, axis: int, reach: int = 1) -> np.ndarray:
    def middle(out: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
        np.minimum(np.maximum(a, c, out=out), b, out=out)
        np.maximum(out, np.minimum(a, c), out=out)

    return _of_three(array, axis, reach, middle)


def despeckled(frames: np.ndarray, ndim: int, reaches: tuple[int, ...] = (1,)) -> np.ndarray:
    """Medians of three along the last two of `ndim` axes: near a median filter, and far faster."""
    for reach in reaches:
        for axis in range(-min(ndim, 2), 0):
            frames = median_of_three(frames, axis, reach)
    return frames


def extreme(array: np.ndarray, pick: np.ufunc, radius: ArrayLike, ndim: int) -> np.ndarray:
    """`pick` (np.maximum or np.minimum) over a box of `radius` on the last `ndim` axes."""

    def picked(out: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
        pick(pick(a, c, out=out), b, out=out)

    for axis, goal in enumerate(np.full(ndim, radius).tolist(), array.ndim - ndim):
        covered, n = 0, array.shape[axis]
        while covered < min(goal, n - 1):
            reach = int(min(covered + 1, goal - covered, n // 2))
            array, covered = _of_three(array, axis, reach, picked), covered + reach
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
        for i in range(len(line)):
            line[i] = 0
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
    if array.dtype != np.float32:  # not worth compiling
        return np.asarray(ndimage.uniform_filter(array, 3, mode="nearest", axes=range(-ndim, 0)))
    array = plain(array)
    out = np.empty_like(array)

    def work(source: np.ndarray, target: np.ndarray, first: int, stop: int) -> None:
        line = np.empty(source.shape[-1] + 2, source.dtype)
        _mean_of_three(source, target, int(ndim > 2), int(ndim > 1), line, first, stop)

    volumes = (a.reshape(-1, *(1, 1, *a.shape)[-3:]) for a in (array, out))
    for source, target in zip(*volumes, strict=True) if array.size else ():
        in_ranges(partial(work, source, target), source.size // source.shape[-1], source.size)
    return out
