"""Holding the PSF against an image's brightest peaks. Nothing real is sharper than the true PSF."""

from __future__ import annotations

import numpy as np

from ..backend._filters import despeckled, extreme, places_of, smoothed
from ..data._observation import Observation
from ..data._regions import around, patch_shape
from ..objective._sharpness import real_shares
from ..optics._profile import half_maximum_widths
from ._calibration import Calibration
from ._lattice import lattices

#: The least share of its width that a PSF is left, and the share above which it stays as it is.
_NARROWEST, _CLOSE_ENOUGH = 0.6, 0.9
_PIXELS = 1 << 18


def narrowing(frame: Observation, calibration: Calibration) -> np.ndarray:
    """The matrix that shrinks each plane of one frame's PSF to the widest that the image allows.

    It shrinks no less than the calibration's own, which the image's spectrum gave.
    """
    region = around(calibration.busiest[0], patch_shape(frame.space, _PIXELS), frame.space)
    frame, calibration = frame.crop(region), calibration.crop(region)
    pixels = calibration.read(frame)
    at, psf = next(lattices(pixels.valid[0], calibration.psfs[0]))
    variance = calibration.variance(frame, pixels.values, pixels)[0][at]
    values, valid = pixels.values[0][at], (pixels.valid & ~pixels.saturated)[0][at]
    # A gap must make no peak look sharper.
    values = np.where(valid, values, values.max()).astype(np.float32)
    reach = round(2 * max(half_maximum_widths(psf)[-2:])) + 3
    light = values - extreme(smoothed(despeckled(values, 2), 2), np.minimum, reach, 2)
    excess = values - despeckled(values, 2, (3, 5))
    tops = (values == extreme(values, np.maximum, 1, 2)) & extreme(valid, np.minimum, 1, 2)
    peaks = places_of(tops & (np.minimum(excess, light) > 5 * np.sqrt(variance)))
    shares = real_shares(excess, light, variance, peaks, psf)
    x, y, rising, falling = np.quantile(shares, 0.5, axis=1, method="higher") ** -2
    curvatures, axes = np.linalg.eigh([[y, 0], [(rising - falling) / 2, x]])
    widths = curvatures.clip(1, _NARROWEST**-2) ** -0.5
    widths = np.minimum(
        widths if widths.min() < _CLOSE_ENOUGH else 1, calibration.narrowings[0].diagonal()
    )
    return np.asarray(axes * widths @ axes.T)
