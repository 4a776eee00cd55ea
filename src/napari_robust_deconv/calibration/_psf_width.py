"""Holding the PSF against an image's brightest peaks. Nothing real is sharper than the true PSF."""

from __future__ import annotations

import numpy as np

from ..backend._filters import despeckled, extreme, places_of, smoothed
from ..objective._sharpness import real_shares
from ..optics._profile import half_maximum_widths
from ._camera import Camera
from ._lattice import lattices

#: The least share of its width that a PSF is left, and the share above which it stays as it is.
_NARROWEST, _CLOSE_ENOUGH = 0.6, 0.9


def narrowing(
    values: np.ndarray, valid: np.ndarray, camera: Camera, psf: np.ndarray, at_most: float
) -> np.ndarray:
    """The matrix that shrinks each plane of the PSF to the widest that the image allows.

    Other evidence allows `at_most` this share of its width.
    """
    at, psf = next(lattices(valid, psf))
    values, valid = np.where(valid, values, values.max())[at].astype(np.float32), valid[at]
    reach = round(2 * max(half_maximum_widths(psf)[-2:])) + 3
    light = values - extreme(smoothed(despeckled(values, 2), 2), np.minimum, reach, 2)
    excess, variance = values - despeckled(values, 2, (3, 5)), camera.variance(values)
    tops = (values == extreme(values, np.maximum, 1, 2)) & extreme(valid, np.minimum, 1, 2)
    peaks = places_of(tops & (np.minimum(excess, light) > 5 * np.sqrt(variance)))
    shares = real_shares(excess, light, variance, peaks, psf)
    x, y, rising, falling = np.quantile(shares, 0.5, axis=1, method="higher") ** -2
    curvatures, axes = np.linalg.eigh([[y, 0], [(rising - falling) / 2, x]])
    widths = curvatures.clip(1, _NARROWEST**-2) ** -0.5
    widths = np.minimum(widths if widths.min() < _CLOSE_ENOUGH else 1, [at_most] * 2)
    return np.asarray(axes * widths @ axes.T)
