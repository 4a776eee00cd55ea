"""Fluxes from apertures, which an error in the PSF's core does not change.

    aperture flux = fitted flux + Σ w (r − b) / Σ w P

The sums are over the aperture. r is what all sources leave of the data, b its level in a ring
round the aperture, w a pixel's weight and P the source at a flux of 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..optics._grid import pixel_offsets
from ._stamps import Imager, batches, cut
from ._stars import Stars
from ._step import stamp_radius

#: The ring's radii, over the aperture's. The gap keeps the PSF's error out of it.
_GAP, _RING = 1.3, 2.0


def add_apertures(
    stars: Stars,
    imagers: Sequence[Imager],
    residual: np.ndarray,
    variance: np.ndarray,
    w: np.ndarray,
) -> None:
    """The arrays have an axis of frames."""
    for scale in np.unique(stars.scale):
        alike = np.flatnonzero(stars.scale == scale)
        pixels = int(np.prod(2 * _RING * stamp_radius(imagers[0], scale) + 3))
        for part in (alike[batch] for batch in batches(len(alike), pixels)):
            frames = zip(imagers, residual, variance, w, strict=True)
            excess, weight = np.swapaxes([_in_frame(stars[part], *frame) for frame in frames], 0, 1)
            total = np.where(weight.any(axis=0), weight.sum(axis=0), np.nan)
            stars.aperture[part] = stars.flux[part] + np.sum(excess * weight, axis=0) / total
            stars.aperture_err[part] = total**-0.5


def _in_frame(
    stars: Stars, imager: Imager, residual: np.ndarray, variance: np.ndarray, w: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The aperture's flux beyond the fitted one, and its inverse variance."""
    radius = stamp_radius(imager, stars.scale[0]) + 0.5
    reach, centres = (_RING * radius).astype(int) * imager.spread, imager.centres(stars.position)
    distance = np.linalg.norm(pixel_offsets(2 * reach + 1).T / radius, axis=1)
    inside, ring = distance < 1, (distance >= _GAP) & (distance < _RING)
    r, v, w = (cut(image, centres, reach) for image in (residual, variance, w >= 0.5))
    around, kept = r[:, ring], w[:, ring]
    for _ in range(3):
        count = kept.sum(axis=1, keepdims=True) + 1e-9
        level = np.sum(around * kept, axis=1, keepdims=True) / count
        squares = np.square(around - level)
        scatter = np.sum(squares * kept, axis=1, keepdims=True) / count
        kept = w[:, ring] & (squares <= 9 * scatter)
    noise = np.sum(v[:, ring] * kept, axis=1, keepdims=True) / count
    w = w[:, inside]
    share = np.sum(imager.unit_light(stars, centres, reach)[:, inside] * w, axis=1)
    # Structure in the ring comes in patches, which do not average out.
    structure = (scatter - noise * (1 + 3 / np.sqrt(count))).clip(0) * np.prod(imager.fwhm)
    error2 = np.sum((v[:, inside] + structure) * w, axis=1)
    error2 += w.sum(axis=1) ** 2 * ((noise + structure) / count)[:, 0]
    excess = np.sum((r[:, inside] - level) * w, axis=1) / np.maximum(share, 1e-9)
    return excess, share.clip(0) ** 2 / (error2 + 1e-30)
