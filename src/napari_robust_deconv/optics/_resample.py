"""A PSF on pixels of another size."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..data._varying_psf import VaryingPsf
from ._grid import array_shape, offsets, per_axis


def resample(
    psf: ArrayLike, psf_pixel: float | Sequence[float], image_pixel: float | Sequence[float]
) -> np.ndarray:
    """Put a PSF on the image's pixels, keeping its sum, its centre and its physical extent.

    Each new pixel gets the light that falls within it.

    Parameters
    ----------
    psf
        The PSF, centred on index ``n // 2``.
    psf_pixel, image_pixel
        Pixel sizes in one unit: a number, or one an axis.
    """
    if isinstance(psf, VaryingPsf):
        raise ValueError("psf varies. Resample its samples, and make it again with psf.grid.")
    values = np.asarray(psf)
    if values.dtype.kind not in "buif" or not values.size or not values.ndim:
        raise ValueError(
            f"psf must be an array of real numbers; found {values.dtype} of shape {values.shape}."
        )
    values = values.astype(float)
    if not np.isfinite(values).all():
        raise ValueError(f"psf (shape {values.shape}) has NaN or infinite values; fill them in.")
    old = per_axis("psf_pixel", psf_pixel, values.ndim)
    new = per_axis("image_pixel", image_pixel, values.ndim)
    ratios = [after / before for before, after in zip(old, new, strict=True)]
    halves = [
        max((size // 2 + 0.5) / ratio - 0.5 - 1e-6, 0) if size > 1 else 0
        for size, ratio in zip(values.shape, ratios, strict=True)
    ]
    sizes = array_shape(None, halves)
    result = values
    for axis in np.argsort(ratios)[::-1]:  # shrink before growing
        if abs(ratios[axis] - 1) > 1e-6 and values.shape[axis] > 1:
            result = _rebinned(result, int(axis), ratios[axis], sizes[axis])
    if values.min() >= 0 and result.min() < 0:
        result = np.maximum(result, 0)
        result *= values.sum() / result.sum()
    return result.astype(np.float32)


def _rebinned(values: np.ndarray, axis: int, ratio: float, size: int) -> np.ndarray:
    """Differences of a spline through the running sum, so that no light is made or lost."""
    from scipy.interpolate import make_interp_spline

    old = values.shape[axis]
    edges = np.arange(old + 1) - old // 2 - 0.5
    running = np.insert(np.cumsum(values, axis=axis), 0, 0, axis=axis)
    spline = make_interp_spline(edges, running, k=5 if old > 8 else 3 if old > 2 else 1, axis=axis)
    new_edges = np.append(offsets(size) - 0.5, size // 2 + 0.5) * ratio
    new_edges[[0, -1]] = edges[[0, -1]]
    return np.asarray(np.diff(spline(np.clip(new_edges, edges[0], edges[-1])), axis=axis))
