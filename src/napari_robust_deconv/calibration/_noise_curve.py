"""The noise of an image against its level: variance = slope · value + intercept.

The slope is 1 / gain and the intercept (σ / gain)² − offset / gain. The data tell only these two
numbers apart, and only these two matter to the fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ._spectrum import SharedNoise

#: Variance, in electrons², assumed when nothing tells the gain: it makes the noise nearly Gaussian.
_GAUSSIAN_COUNTS = 1000.0
#: No pixel is taken to hold more electrons than this, which keeps noiseless images well posed.
_MOST_ELECTRONS = 1e6


class Line(NamedTuple):
    slope: float
    intercept: float
    slope_error: float

    def at(self, level: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.slope * level + self.intercept)


class Correlation(NamedTuple):
    """As multiples of the finest scale's variance: that of a pixel, and of the restored scales."""

    pixel: float
    restored: float


class Clip(NamedTuple):
    """A `share` of the pixels were raised to `level`. Before that, their mean was `stand_in`."""

    level: float
    stand_in: float
    share: float


@dataclass(frozen=True)
class NoiseCurve:
    """The variance measured in groups of like brightness, with each group's relative error.

    `span` is the range of the image's levels, and `quantum` the step between its common values.
    With a `correlation`, the variances are those of the scales that are restored. `unseen` is the
    share of the variance that resampling or clipping has taken out of single pixels.
    """

    levels: np.ndarray
    variances: np.ndarray
    errors: np.ndarray
    span: float
    lowest: float = 0.0
    quantum: float = 0.0
    noiseless: bool = False
    correlation: Correlation | None = None
    unseen: float = 0.0
    clip: Clip | None = None
    #: The largest share of its stated width that the PSF can have.
    psf_width: float = 1.0
    sharpened: bool = False

    @property
    def typical(self) -> tuple[float, float]:
        """Level and variance of the group that holds the median pixel."""
        weight = np.cumsum(self.errors**-2.0)
        middle = int(np.searchsorted(weight, weight[-1] / 2))
        return float(self.levels[middle]), float(self.variances[middle])

    @property
    def processing(self) -> str:
        """What the noise shows to have been done to the image: "stretched", "sharpened" or ""."""
        most = (self.variances * (1 + 3 * self.errors))[self.levels > self.typical[0]]
        if not self.noiseless and np.count_nonzero(most < self.typical[1] / 2) > 1:
            return "stretched"
        return "sharpened" * self.sharpened

    def at(self, levels: np.ndarray) -> np.ndarray:
        """The variance, between the groups."""
        return np.asarray(np.interp(levels, self.levels, self.variances))

    def with_shared(self, shared: SharedNoise | None, along_z: float) -> NoiseCurve:
        """The curve of the restored scales, from that of a plane's finest."""
        if not (shared and shared.excess.any()) and along_z == 1:
            return self
        shared = shared or SharedNoise(self.levels[:1], np.zeros(1), 0.0)
        finest = self.at(shared.levels)
        factors = 1 + shared.excess / finest
        pixel, restored = np.clip(shared.pixel / finest[0], 1, factors[0]), factors[0] * along_z
        return replace(
            self,
            variances=self.variances * np.interp(self.levels, shared.levels, factors) * along_z,
            correlation=Correlation(float(pixel), float(restored)),
            unseen=float(1 - (1 - self.unseen) * pixel / restored),
        )

    def line(self, slope: float | None = None) -> Line:
        """The line to use: a plausible one where the data leave it open. Give `slope` if known."""
        if slope is None:
            slope, _, error = self.fit()
            level, variance = self.typical
            if slope < 2 * error:
                poisson = variance / level if level > 0 else np.inf
                gaussian = np.sqrt(variance / _GAUSSIAN_COUNTS)
                guess = poisson if poisson**2 < 30 * variance else gaussian
                slope = max(
                    min(guess, max(slope + 2 * error, 0.1 * gaussian)), slope * (slope > error)
                )
            slope = max(slope, self.span / _MOST_ELECTRONS, np.sqrt(variance / _MOST_ELECTRONS))
        line = self.fit(float(slope))
        # Where no line fits, too little noise does more harm than too much.
        dark = self.levels <= self.typical[0]
        least = self.variances * np.maximum(0.8 - 3 * self.errors, 0)
        if not self.noiseless:  # Where the noise is below one step, rounding leaves a flat image.
            least = np.maximum(least, self.quantum**2 / 12)
        elif self.variances.min() <= (1e-6 * self.span) ** 2:
            least = np.full_like(least, (3e-5 * self.span) ** 2)
        lowest = np.max((least - line.slope * self.levels)[dark])
        return line._replace(intercept=max(line.intercept, float(lowest)))

    def fit(self, slope: float | None = None) -> Line:
        """Robust weighted regression."""
        x, y, errors = self.levels, self.variances, np.hypot(self.errors, 0.02)
        expected, trust, standard_error = y, np.ones_like(y), np.inf
        for _ in range(8):
            weight = trust / np.square(expected / y.max() * errors)
            mean_x, mean_y = x @ weight / weight.sum(), y @ weight / weight.sum()
            spread = float(np.sum(weight * (x - mean_x) ** 2))
            fitted = slope or 0.0
            if slope is None and spread > 0:
                fitted = float(np.sum(weight * (x - mean_x) * (y - mean_y))) / spread
                standard_error = y.max() / np.sqrt(spread)
            predicted = mean_y + fitted * (x - mean_x)
            expected = np.maximum(predicted, 0.25 * y)
            # Leftover structure only ever adds variance, so groups above the line count less.
            z = (y - predicted) / expected / errors
            trust = 1 / (1 + np.square(np.where(z > 0, z / 3, z / 4)))
        return Line(fitted, float(mean_y - fitted * mean_x), float(standard_error))
