"""A fast stand-in for a median filter."""

from __future__ import annotations

import numpy as np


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
    return np.maximum(low, before, out=low)


def despeckled(frames: np.ndarray, ndim: int, reaches: tuple[int, ...] = (1,)) -> np.ndarray:
    """Medians of three along the last two of `ndim` axes: near a median filter, and far faster."""
    for reach in reaches:
        for axis in range(-min(ndim, 2), 0):
            frames = median_of_three(frames, axis, reach)
    return frames
