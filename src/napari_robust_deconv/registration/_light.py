"""Frames made fit for comparing: above their background, without hits, and on one grid."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..backend._filters import despeckled, smoothed
from ..calibration._calibration import Calibration
from ..calibration._camera import background_variance
from ..data._observation import Observation, Region
from ..data._regions import all_of
from ..data._result import finish
from ..data._warp import Warp, box_of, in_box
from ..objective._counts import Counts
from ..operators._convolution import Blur
from ..operators._resample import on_scene_grid
from ..optics._profile import half_maximum_widths
from ..outliers._search import USUAL_BETA, OutlierSearch
from ..sources._fit import SourceFit
from ..sources._stars import Stars

_MOST_LANDMARKS = 150


@dataclass
class Smoothed:
    """A frame blurred by a PSF, less its median, and the variance of that."""

    light: np.ndarray
    variance: np.ndarray
    median: float
    #: The number of pixels over which its noise is correlated.
    patch: float

    @cached_property
    def strength(self) -> np.ndarray:
        return np.asarray(self.light / np.sqrt(self.variance))


@dataclass(frozen=True, eq=False)
class Light:
    """A frame with hits and gaps filled. A pixel's variance is `sky + photon · value`."""

    values: np.ndarray
    #: Of the filling; zero where the value was measured.
    uncertainty: np.ndarray
    #: False beyond the frame's edge.
    covered: np.ndarray
    sky: float
    photon: float
    #: Of odd size and sum 1.
    psf: np.ndarray

    @classmethod
    def of(cls, frame: np.ndarray, valid: np.ndarray, sky: float, psf: np.ndarray) -> Light:
        """`frame` is in electrons above the background, and may hold hits and trails."""
        frame, covered = np.where(valid, frame, 0).astype(np.float32), np.ones_like(valid)
        if not valid.any():
            return cls(frame, np.ones_like(frame), ~covered, 1.0, 1.0, psf)
        counts, ndim = _counts(frame, valid, sky), min(frame.ndim, 2)
        width = max(half_maximum_widths(psf)[-2:])
        search = OutlierSearch(counts, Blur([psf], frame.shape, "periodic"), width, USUAL_BETA)
        inlier, sparsity = search.before_fit()[0] >= 0.5, 1.0
        if not (valid[..., 1:] & valid[..., :-1]).any():  # one colour of a Bayer frame
            share = smoothed(inlier.astype(np.float32), ndim)
            between = ~valid & (share > 0.05)
            frame[between] = smoothed(frame * inlier, ndim)[between] / share[between]
            sparsity = 1 + between.sum() / valid.sum()
            valid, inlier = valid | between, inlier | between
        filled = _counts(frame, inlier, sky).filled()[0] - sky
        # A star's flank beside a hit was taken for its wing.
        median = despeckled(filled, ndim)
        inlier |= valid & (median > 5 * sky**0.5) & (frame < 2 * median)
        median = despeckled(np.where(inlier, frame, filled), ndim)
        level = np.maximum(median, 0)
        # A gap on a star may be its saturated core, many times brighter than the rim.
        wide = smoothed((~valid).astype(np.float32), ndim) > 0.4
        uncertainty = ~valid * (level * np.where(wide, 3, 0.3).astype(np.float32) + sky**0.5)
        values = np.where(inlier, frame, median)
        return cls(values, uncertainty, covered, sky * sparsity, sparsity, psf)

    def landmarks(self) -> Stars:
        """A plane's brightest stars, or other compact peaks."""
        counts = _counts(self.values / self.photon, self.covered, self.sky / self.photon**2)
        fit = SourceFit(counts, Blur([self.psf], self.values.shape, "open"), None)
        stars = finish(fit.brightest(_MOST_LANDMARKS))
        stars.flux *= self.photon
        return stars

    def times(self, factor: float) -> Light:
        values, uncertainty = (a * np.float32(factor) for a in (self.values, self.uncertainty))
        sky, photon = self.sky * factor**2, self.photon * factor
        return Light(values, uncertainty, self.covered, sky, photon, self.psf)

    def from_above(self) -> Light:
        """A stack summed over its planes."""
        if self.values.ndim == 2:
            return self
        values, uncertainty, psf = (
            a.sum(axis=0) for a in (self.values, self.uncertainty, self.psf)
        )
        sky = self.sky * len(self.values)
        return Light(values, uncertainty, self.covered.max(axis=0), sky, self.photon, psf)

    def sampled(self, places: np.ndarray, jacobian: np.ndarray) -> Light:
        """The light in the pixels of another grid, which lie at `places` in this one."""
        area = abs(float(np.linalg.det(jacobian)))
        edges = box_of(all_of(self.values.shape))
        covered = in_box(np.moveaxis(places, 0, -1), edges)
        values = ndimage.map_coordinates(self.values, places, mode="nearest")
        if min(values.shape) > 1:  # a distortion makes some pixels larger than others
            (yy, xy), (yx, xx) = np.gradient(places, axis=(1, 2))
            values *= abs(yy * xx - yx * xy) / area
        uncertainty = ndimage.map_coordinates(self.uncertainty, places, order=1, mode="nearest")
        uncertainty = np.where(covered, uncertainty, abs(values))
        # Each of this grid's pixels may serve several of the other's, which then share its noise.
        shared, psf = max(1 / area, 1), on_scene_grid(self.psf, jacobian)
        light = Light(values, uncertainty, covered, self.sky * shared, self.photon * shared, psf)
        return light.times(area)

    def smoothed(self, psf: np.ndarray) -> Smoothed:
        blur = Blur([psf], self.values.shape, "open")
        light = blur.forward(extended := blur.grid.embed(self.values, "symmetric"))[0]
        # What lies beyond the edge is a guess.
        guesses = abs(extended - np.median(self.values))
        blur.grid.crop(guesses)[...] = self.uncertainty
        guessed = blur.forward(guesses)[0]
        sharpness = float(np.sum(psf**2))
        variance = (self.sky + self.photon * np.maximum(light, 0)) * sharpness + guessed**2
        median = float(np.median(light[self.covered])) if self.covered.any() else 0.0
        return Smoothed(light - median, variance, median, 1 / sharpness)


def _counts(light: np.ndarray, valid: np.ndarray, sky: float) -> Counts:
    base, none = np.full((1, *light.shape), sky, np.float32), np.zeros((1, *light.shape), bool)
    return Counts(light.astype(np.float32) + base, base, valid[None], none, none)


def read_light(
    observation: Observation,
    calibration: Calibration,
    frame: int,
    region: Region,
    warp: Warp | None = None,
    *,
    clipped: bool = False,
) -> Light:
    """One frame, in image units: its own pixels in `region`, or those to which `warp` takes it.

    Saturated pixels are gaps, unless `clipped`.
    """
    own, psf = observation.frame(frame), calibration.psfs[frame]
    window = region if warp is None else warp.footprint(region, own.space, 3)
    part, known = own.crop(window), calibration.frame(frame).crop(window)
    pixels, gain = known.read(part), known.noise[0].gain
    valid = pixels.valid if clipped else pixels.valid & ~pixels.saturated
    electrons = (pixels.values - known.backgrounds(part))[0] * gain
    # At low counts a single photon must not pass for a source.
    sky = max(background_variance(known.noise[0]) * gain**2, 0.25)
    light = Light.of(electrons, valid[0], sky, psf / psf.sum()).times(1 / gain)
    if warp is None:
        return light
    places = warp.between([slice(0, None)] * 2, window).on_grid(region)
    return light.sampled(places, warp.jacobian(box_of(region).mean(axis=0)))
