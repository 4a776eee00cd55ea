"""A PSF between its pixels, by splines. Offsets count from its centre, the index n // 2."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

#: The light in the pixel at each offset from a point; the offsets have one row an axis.
Profile = Callable[[np.ndarray], np.ndarray]


def interpolated(psf: np.ndarray, order: int = 3) -> Profile:
    """Beyond the array, the values at its border go on."""
    spline = ndimage.spline_filter(psf.astype(float), order, mode="nearest")

    def profile(offsets: np.ndarray) -> np.ndarray:
        places = [row + n // 2 for row, n in zip(offsets, psf.shape, strict=True)]
        return np.asarray(ndimage.map_coordinates(spline, places, None, order, "nearest", 0, False))

    return profile


def transformed(
    psf: np.ndarray,
    matrix: np.ndarray,
    shape: Sequence[int] | None = None,
    origin: ArrayLike = 0,
    order: int = 3,
) -> np.ndarray:
    """At each offset x, the value that `psf` has at `matrix` x + `origin`; its sum is kept."""
    shape = tuple(psf.shape if shape is None else shape)
    offset = np.array(psf.shape) // 2 + origin - matrix @ (np.array(shape) // 2)
    moved = ndimage.affine_transform(psf, matrix, offset, shape, order=order, mode="grid-constant")
    moved = np.maximum(moved, 0)
    return np.asarray(moved * (psf.sum() / moved.sum()))


def peak_offset(psf: np.ndarray) -> np.ndarray:
    """That of its highest pixel."""
    return np.asarray(np.unravel_index(psf.argmax(), psf.shape) - np.array(psf.shape) // 2)


def core_offset(psf: np.ndarray) -> np.ndarray:
    """That of the centroid of its square, on which the wings hardly pull."""
    squares, axes = np.square(psf), range(psf.ndim)
    lines = [squares.sum(tuple(b for b in axes if b != a)) for a in axes]
    return np.array([line @ np.arange(len(line)) / line.sum() - len(line) // 2 for line in lines])
