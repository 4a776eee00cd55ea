"""Finding the stars, or other compact peaks, by which frames are matched."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..data._rows import Rows
from ..optics._profile import half_maximum_widths
from ._light import Light

#: In noise standard deviations: a peak that is listed, and one that is beyond doubt.
_FOUND, _SURE = 4.5, 9.0
#: A peak's weaker curvature is at least this share of its stronger one. A trail has none.
_ROUNDNESS = 0.25
#: In pixels: no position is better than this, for the PSF and the pixels are not exact.
_LEAST_ERROR = 0.02
_MOST = 300


@dataclass(frozen=True, eq=False)
class Landmarks(Rows):
    """Positions as (y, x) with their standard errors, fluxes, and signal-to-noise ratios."""

    position: np.ndarray
    error: np.ndarray
    flux: np.ndarray
    strength: np.ndarray

    @classmethod
    def none(cls) -> Landmarks:
        return cls(np.zeros((0, 2)), *np.zeros((3, 0)))

    @classmethod
    def joined(cls, parts: Sequence[Landmarks]) -> Landmarks:
        """Brightest first."""
        whole = super().joined(parts)
        return whole[np.argsort(-whole.flux)]

    @property
    def sure(self) -> np.ndarray:
        return self.strength > _SURE


def find_landmarks(light: Light, corner: Sequence[int]) -> Landmarks:
    """The peaks of a plane's matched filter. Its first pixel is `corner` of the frame."""
    width = max(float(np.mean(half_maximum_widths(light.psf))), 1.5)
    wide, margin = 2 * round(2 * width) + 1, max(round(width), 2)

    def detail(image: np.ndarray) -> np.ndarray:
        return np.asarray(image - ndimage.uniform_filter(ndimage.uniform_filter(image, wide), wide))

    matched = light.smoothed(light.psf[::-1, ::-1])
    image = detail(matched.light)
    strength = image / np.sqrt(matched.variance)
    peaks = (strength > _FOUND) & (image == ndimage.maximum_filter(image, 5))
    y, x = np.nonzero(peaks[margin:-margin, margin:-margin])
    y, x = np.array([y, x])[:, np.argsort(-strength[y + margin, x + margin])[: 3 * _MOST]] + margin

    if not len(y):
        return Landmarks.none()

    # A parabola through the logarithms is exact for a Gaussian.
    patches = _patches(image, y, x, 1).astype(float)
    v = np.log(np.maximum(patches / patches[:, 1:2, 1:2], 0.01)).transpose(1, 2, 0)
    dy, dx = (v[2, 1] - v[0, 1]) / 2, (v[1, 2] - v[1, 0]) / 2
    yy, xx = -v[2, 1] - v[0, 1], -v[1, 2] - v[1, 0]
    xy = (v[2, 0] + v[0, 2] - v[2, 2] - v[0, 0]) / 4
    mean, split = (yy + xx) / 2, np.hypot((yy - xx) / 2, xy)
    weaker = np.maximum(mean - split, 1e-9)
    step = np.array([xx * dy - xy * dx, yy * dx - xy * dy]) / (weaker * (mean + split) + 1e-18)
    kept = (weaker > _ROUNDNESS * (mean + split)) & (abs(step).max(axis=0) < 1)

    psf = np.pad(light.psf, wide)
    centre = np.array(psf.shape)[:, None] // 2
    autocorrelation = fft.fftshift(fft.irfft2(np.square(np.abs(fft.rfft2(psf))), psf.shape))
    response = detail(autocorrelation)[*centre].item()
    flux = image[y, x] * np.exp(np.clip((dy * step[0] + dx * step[1]) / 2, 0, 1)) / response
    # What is left of a large hit lacks a star's halo, and so is lost in a median.
    reach = max(round(0.7 * width), 2)
    halo = np.median(_patches(detail(light.values), y, x, reach), axis=(1, 2))
    expected = flux * np.median(_patches(detail(psf), centre[0], centre[1], reach))
    kept &= halo + np.sqrt(light.sky) / reach > 0.4 * expected

    error = np.hypot(1 / (strength[y, x] * np.sqrt(weaker)), _LEAST_ERROR)
    position = (np.array([y, x]) + step).T + corner
    return Landmarks(position, error, flux, strength[y, x])[kept][:_MOST]


def _patches(image: np.ndarray, y: np.ndarray, x: np.ndarray, reach: int) -> np.ndarray:
    steps = np.arange(-reach, reach + 1)
    return np.asarray(image[y[:, None, None] + steps[:, None], x[:, None, None] + steps])
