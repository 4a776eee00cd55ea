"""Frames made fit for comparing: above their background, without hits, and on one grid."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from ..data._observation import Observation, Region
from ..data._warp import Warp, box_of, in_box
from ..objective._counts import Counts
from ..objective._outliers import USUAL_BETA, OutlierSearch
from ..operators._convolution import Blur
from ..operators._resample import on_scene_grid
from ..optics._profile import half_maximum_widths
from ._calibration import Calibration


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
    def of(cls, frame: np.ndarray, valid: np.ndarray, psf: np.ndarray) -> Light:
        """`frame` is in electrons above the background, and may hold hits and trails."""
        size = ((1,) * frame.ndim + (3, 3))[-frame.ndim :]
        frame, covered = np.where(valid, frame, 0).astype(np.float32), np.ones_like(valid)
        if not valid.any():
            return cls(frame, np.ones_like(frame), ~covered, 1.0, 1.0, psf)
        # The pixels of one colour of a Bayer frame lie two apart.
        step = 1 if (valid[..., 1:] & valid[..., :-1]).any() else 2
        steps = (frame[..., step:] - frame[..., :-step])[valid[..., step:] & valid[..., :-step]]
        # Photon noise has a floor of its own: at low counts most steps are zero.
        sky = max(1.1 * float(np.median(abs(steps))) ** 2, 0.25) if steps.size else 1.0
        inlier, sparsity = valid & ~_hits(frame, valid, sky, psf), 1.0
        if step == 2:
            share = ndimage.uniform_filter(inlier.astype(np.float32), size)
            between = ~valid & (share > 0.05)
            frame[between] = ndimage.uniform_filter(frame * inlier, size)[between] / share[between]
            sparsity = 1 + between.sum() / valid.sum()
            valid, inlier = valid | between, inlier | between
        filled = frame
        if inlier.any() and not inlier.all():
            nearest = ndimage.distance_transform_edt(
                ~inlier, return_distances=False, return_indices=True
            )
            filled = frame[tuple(nearest)]
        median = ndimage.median_filter(filled, size, mode="mirror")
        # A star's flank beside a hit was taken for its wing.
        if (lit := valid & ~inlier & (median > 5 * sky**0.5) & (frame < 2 * median)).any():
            inlier |= lit
            median = ndimage.median_filter(np.where(lit, frame, filled), size, mode="mirror")
        level = np.maximum(median, 0)
        # Where hits are so dense that each has another for a halo.
        hits = abs(frame - median) > 4 * np.sqrt(sky + level) + _peakiness(psf, size) * level
        uncertainty = np.zeros_like(frame)
        if not valid.all():
            # A gap on a star may be its saturated core, many times brighter than the rim.
            wide = ndimage.uniform_filter(~valid * 1.0, size) > 0.4
            uncertainty += ~valid * (level * np.where(wide, 3, 0.3) + sky**0.5)
        values = np.where(hits | ~inlier, median, frame)
        return cls(values, uncertainty, covered, sky * sparsity, sparsity, psf)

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
        edges = box_of([slice(0, n) for n in self.values.shape])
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
        frame, radii = self.values, [n // 2 for n in psf.shape]
        pairs = list(zip(frame.shape, radii, strict=True))
        shape = [fft.next_fast_len(n + 2 * r, True) for n, r in pairs]
        transfer = fft.rfftn(psf.astype(np.float32), shape)
        window = tuple(slice(2 * r, 2 * r + n) for n, r in pairs)

        def blurred(padded: np.ndarray) -> np.ndarray:
            spectrum = fft.rfftn(padded.astype(np.float32), shape) * transfer
            return np.asarray(fft.irfftn(spectrum, shape)[window])

        margins = [(r, r) for r in radii]
        extended = np.pad(frame, margins, "symmetric")
        light = blurred(extended)
        # What lies beyond the edge is a guess.
        beyond = np.pad(np.zeros(frame.shape, bool), margins, constant_values=True)
        model_variance = np.pad(self.uncertainty, margins)
        guessed = blurred(np.where(beyond, abs(extended - np.median(frame)), model_variance))
        sharpness = float(np.sum(psf**2))
        variance = (self.sky + self.photon * np.maximum(light, 0)) * sharpness + guessed**2
        median = float(np.median(light[self.covered])) if self.covered.any() else 0.0
        return Smoothed(light - median, variance, median, 1 / sharpness)


def _peakiness(psf: np.ndarray, size: tuple[int, ...]) -> float:
    """The most by which a star stands above the median over `size`, as a share of that median."""
    ratios = []
    for star in (psf, ndimage.shift(psf, [0.5 * (n > 1) for n in size], mode="nearest")):
        core = star > 0.2 * star.max()
        median = np.maximum(ndimage.median_filter(star, size), 0.02 * star.max())
        ratios.append(float((star[core] / median[core]).max()))
    return 1.5 * max(max(ratios) - 1, 0) + 0.05


def _hits(frame: np.ndarray, valid: np.ndarray, sky: float, psf: np.ndarray) -> np.ndarray:
    """What is too sharp for the PSF, tracks and wings included."""
    base, none = np.full((1, *frame.shape), sky, np.float32), np.zeros((1, *frame.shape), bool)
    counts = Counts(frame + base, base, valid[None], none, none)
    width = max(half_maximum_widths(psf)[-2:])
    search = OutlierSearch(counts, Blur([psf], frame.shape, "periodic"), width, USUAL_BETA)
    return np.asarray(valid & (search.before_fit()[0] < 0.5))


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
    light = Light.of(electrons, valid[0], psf / psf.sum()).times(1 / gain)
    if warp is None:
        return light
    places = warp.between([slice(0, None)] * 2, window).on_grid(region)
    return light.sampled(places, warp.jacobian(box_of(region).mean(axis=0)))
