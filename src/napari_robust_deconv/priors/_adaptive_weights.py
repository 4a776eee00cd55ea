"""Where the prior eases: one λ for a whole scene is too strong on its sharpest parts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backend._filters import correlated, extreme, smoothed
from ._hessian import hessian_norm


def adaptive_weights(u: np.ndarray) -> np.ndarray:
    """A factor for λ that falls where the pilot u is curved more than its noise can explain."""
    return np.asarray(1 / np.sqrt(1 + smoothed(extreme(hessian_norm(u, 0), np.maximum, 1, u.ndim))))


def denoised(u: np.ndarray, flux_noise: np.ndarray, widths: Sequence[float]) -> np.ndarray:
    """The pilot u, smoothed wherever it holds nothing but noise.

    It fits the noise's peaks with spikes, which a larger λ would be slow to wear down.
    """
    x = np.square(u)
    side = _core_sides(widths)
    reach = np.rint(0.6 * side).astype(int)
    strength = extreme(_box_sum(x, side) / flux_noise, np.maximum, reach, x.ndim)
    noise = x * np.clip(4.5 - strength, 0, 1)
    spread = _box_sum(_box_sum(noise, side), side) / np.float32(np.prod(side) ** 2)
    return np.asarray(np.sqrt(np.maximum(x - noise + spread, 0)))


def _core_sides(widths: Sequence[float]) -> np.ndarray:
    """The box that holds most of a point source in the pilot."""
    return np.maximum(np.multiply(widths, 1.25), 3)


def _box_sum(array: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The sum over a box whose sides need not be whole, so that no PSF width is a special case."""
    for axis, side in enumerate(sides):
        offsets = np.arange(-np.ceil(side / 2), np.ceil(side / 2) + 1)
        shares = np.trim_zeros(np.clip((side + 1) / 2 - np.abs(offsets), 0, 1))
        array = correlated(array, shares, axis, mirror=False)
    return array
