"""Fluxes from apertures, which an error in the PSF's core does not change.

    aperture flux = Σ w (fitted light + r − b) / Σ w P

The sums are over the aperture. r is what all sources leave of the data, b its level in a ring
round the aperture, w a pixel's weight and P the source at a flux of 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data._parameters import METHOD
from ..optics._grid import pixel_offsets
from ._stamps import Imager, batches, cut
from ._stars import Stars
from ._step import stamp_radius

#: The ring's radii, over the aperture's. The gap keeps the PSF's error out of it.
_GAP, _RING = 1.3, 2.3
#: The radius of the least noisy aperture for a point: in FWHM, and at least in pixels.
_NARROW, _NARROWEST = 1.25, 3


class Apertures(NamedTuple):
    """The frames less all sources, their variance and their weights."""

    residual: np.ndarray
    variance: np.ndarray
    w: np.ndarray

    def measure(self, stars: Stars, imagers: Sequence[Imager], narrow: bool = False) -> np.ndarray:
        """The fluxes above their errors. `narrow` ones take no account of a source's own shape."""
        found = np.empty((2, len(stars)))
        for scale in np.unique(stars.scale):
            alike = np.flatnonzero(stars.scale == scale)
            pixels = int(np.prod(2 * _RING * stamp_radius(imagers[0], scale) + 3))
            for part in (alike[batch] for batch in batches(len(alike), pixels)):
                frames = zip(imagers, *self, strict=True)
                flux, weight = np.swapaxes(
                    [_in_frame(stars[part], narrow, *f) for f in frames], 0, 1
                )
                total = np.where(weight.any(axis=0), weight.sum(axis=0), np.nan)
                found[:, part] = np.sum(flux * weight, axis=0) / total, total**-0.5
        return found

    def of_points(self, stars: Stars, imagers: Sequence[Imager]) -> np.ndarray:
        """From narrow apertures, scaled to the wide ones by the bright points' curve of growth."""
        flux, error = found = self.measure(stars, imagers, narrow=True)
        bright = (flux > METHOD.shows_psf_error * error) & np.isfinite(stars.aperture)
        return found * np.median(stars.aperture[bright] / flux[bright]) if bright.any() else found


def _in_frame(
    stars: Stars,
    narrow: bool,
    imager: Imager,
    residual: np.ndarray,
    variance: np.ndarray,
    w: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The aperture's flux, and its inverse variance."""
    radius = stamp_radius(imager, stars.scale[0]) + 0.5
    reach, centres = (_RING * radius).astype(int) * imager.spread, imager.centres(stars.position)
    steps = pixel_offsets(2 * reach + 1).T
    distance = np.linalg.norm(steps / radius, axis=1)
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
    w, light = w[:, inside], imager.unit_light(stars, centres, reach)[:, inside]
    r = r[:, inside] - level + stars.flux[:, None] * light
    if narrow:
        offsets = centres - imager.operator.to_frame(imager.frame, stars.position) - imager.shift
        limit = np.maximum(_NARROW * imager.fwhm, _NARROWEST)
        far = np.linalg.norm((offsets[:, None] + steps[inside]) / limit, axis=2)
        w, stars.shape = w * np.clip((1 - far) * limit.min() + 0.5, 0, 1), 0
        light = imager.unit_light(stars, centres, reach)[:, inside]
    share = np.sum(light * w, axis=1)
    # Structure in the ring comes in patches, which do not average out.
    structure = (scatter - noise * (1 + 3 / np.sqrt(count))).clip(0) * np.prod(imager.fwhm)
    error2 = np.sum((v[:, inside] + structure) * w**2, axis=1)
    error2 += w.sum(axis=1) ** 2 * ((noise + structure) / count)[:, 0]
    return np.sum(r * w, axis=1) / np.maximum(share, 1e-9), share.clip(0) ** 2 / (error2 + 1e-30)
