"""Light that one frame shows and the others lack: trails, asteroids, ghosts and hits.

A fit shares such light among all frames, so its model m is no fair judge. The others' residuals r
put that right:

    expected in frame f = m_f + the weighted mean of r over the other frames

No PSF is exact, so a frame may exceed this by a share of the light that the *others* see there. A
star in poorer seeing passes; an object on empty sky has no such excuse.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..backend._filters import extreme, smoothed
from ..objective._counts import Counts
from ..operators._base import Operator

#: The PSF's error applies to a star's own light, and to this share of its peak within two FWHM.
_WING_SHARE = 0.15
#: A frame's flat field may be off by this share.
_FLAT_ERROR = 0.03
#: And its background by this many noise standard deviations.
_SKY_ERROR = 0.25
#: In standard deviations of the smoothed excess: what proves an object, and what extends one.
_SEED, _EDGE = 5.0, 2.2
#: The others say nothing where they hold less than this share of a frame's information.
_LEAST_SHARE = 0.02


class Excess:
    """One frame's light beyond what the others lead it to expect."""

    def __init__(
        self, values: np.ndarray, noise: np.ndarray, model_variance: np.ndarray, width: float
    ) -> None:
        """`noise` is the variance of the pixels, and `model_variance` that of the expectation."""
        self.values, self._noise, self._model_variance, self._width = (
            values,
            noise,
            model_variance,
            width,
        )

    @cached_property
    def z(self) -> np.ndarray:
        tail = np.maximum(self.values, 0) / 3  # as long as a Poisson tail is at low counts
        return np.asarray(self.values / np.sqrt(self._noise + tail + self._model_variance))

    def broad(self, kept: np.ndarray, strictness: float) -> np.ndarray:
        """Objects as wide as the PSF, though no single pixel of those `kept` may stand out."""
        axes = (-2, -1)[-kept.ndim :]
        sigma = max(self._width / 2.355, 0.8)

        def summed(array: np.ndarray, sigma: float = sigma) -> np.ndarray:
            return np.asarray(ndimage.gaussian_filter(array * kept, sigma, truncate=3, axes=axes))

        # The square of a Gaussian is one √2 narrower. Errors of the expectation do not average out.
        pixels = (2 * np.sqrt(np.pi) * sigma) ** len(axes)
        noise = self._noise + np.maximum(summed(self.values), 0)
        variance = summed(noise, sigma / np.sqrt(2)) / pixels
        variance += np.square(summed(np.sqrt(self._model_variance + _SKY_ERROR**2 * self._noise)))
        z = summed(self.values) / np.sqrt(variance + np.float32(1e-20))
        if (z < 0).any():  # noise that neighbours share makes z vary more
            z /= max(float(np.median(-z[z < 0])) / 0.6, 1)
        plane = ndimage.generate_binary_structure(len(axes), 1)[(None,) * (z.ndim - len(axes))]
        # A trail's core is no longer kept, and its wings alone may prove nothing.
        edges = z > _EDGE * strictness
        seeds = edges & (np.maximum(z, self.z) > _SEED * strictness)
        return np.asarray(ndimage.binary_propagation(seeds, plane, edges))


def excesses(
    counts: Counts, operator: Operator, m: np.ndarray, w: np.ndarray, width: float, epsilon: float
) -> Iterator[Excess]:
    """For each frame of the fit m, whose pixels have weights w.

    `width` is the PSFs' FWHM, and `epsilon` their relative error.
    """
    ndim, radius = min(m.ndim - 1, 2), max(round(width), 2)
    residuals = counts.excess(m)
    # The seeing may differ between frames. Light that is missing, unlike a hit, shows how much.
    rise = m - counts.base
    rise -= extreme(rise, np.minimum, radius, ndim)
    telling = (residuals < 0) & (np.square(2 * epsilon * rise) > m)
    shown = np.mean((residuals**2 - m)[telling] / rise[telling] ** 2) if telling.any() else 0
    epsilon = float(np.clip(1.5 * np.sqrt(max(shown, 0)), 0.6 * epsilon, 2 * epsilon))
    # A frame's electrons for one in each pixel of the scene.
    flat = operator.forward(np.ones(operator.grid.shape, np.float32))
    gains = flat.reshape(len(m), -1).max(axis=1)

    def shares(f: int) -> list[np.ndarray]:
        weight = w[f] * ~counts.saturated[f] * gains[f] / m[f]
        sums = (weight * residuals[f], weight * gains[f])
        return [operator.to_scene(f, smoothed(a, ndim)) for a in sums]

    totals = np.zeros((2, *operator.grid.shape))
    for f in range(len(m)):
        totals += shares(f)
    for f, gain in enumerate(gains):
        others = (totals - shares(f)).astype(np.float32)
        pooled, information = (operator.from_scene(f, a) for a in others)
        informed = information > _LEAST_SHARE * gain**2 / m[f]
        information[~informed] = np.inf
        correction = gain * pooled / information
        light = np.maximum(m[f] + correction - counts.base[f], 0)
        rise = light - extreme(light, np.minimum, radius, ndim)
        peak = extreme(rise, np.maximum, 2 * radius, ndim)
        model_variance = (
            epsilon**2 * (rise**2 + (_WING_SHARE * peak) ** 2) + (_FLAT_ERROR * light) ** 2
        )
        noise = counts.base[f] + light + gain**2 / information / (3**ndim) ** 0.5
        values = (residuals[f] - correction) * (informed & counts.valid[f])
        yield Excess(values, noise, model_variance, width)
