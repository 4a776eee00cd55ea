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


def marginals(psf: np.ndarray) -> list[np.ndarray]:
    """For each axis, the sums over all the others."""
    if psf.ndim == 1:
        return [psf]
    return [psf.reshape(len(psf), -1).sum(axis=1), *marginals(psf.sum(axis=0))]


def radii_holding(psf: np.ndarray, share: float) -> tuple[int, ...]:
    """On each axis, the distance from the centre within which `share` of the sum lies."""
    radii = []
    for line in marginals(psf):
        within = np.bincount(np.abs(np.arange(len(line)) - len(line) // 2), line).cumsum()
        radii.append(int(np.searchsorted(within, share * within[-1])))
    return tuple(radii)


def core_offset(psf: np.ndarray) -> np.ndarray:
    """That of the centroid of its square, on which the wings hardly pull."""
    lines = marginals(np.square(psf))
    return np.array([line @ np.arange(len(line)) / line.sum() - len(line) // 2 for line in lines])
