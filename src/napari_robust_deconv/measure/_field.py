"""The image that a PSF is measured from, and the spots in it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backend._filters import blurred, despeckled, smoothed
from ..calibration._calibrate import calibrate_each
from ..calibration._camera import Camera
from ..calibration._saturation import BRIGHTEST, clipping_level, patches_around
from ..data._observation import Observation
from ..data._result import finish
from ..data._settings import FIRST_IMAGE, Settings
from ..data._warnings import collected
from ..optics._models import FWHM_PER_SIGMA, gaussian
from ..sources._peaks import local_maxima
from ..sources._stamps import cut
from ._strips import sampled_indices, sampled_pixels

#: In pixels: the standard deviation of the finest scale. Each further one is twice as wide.
_FINEST, _SCALES = 0.8, 4
#: A peak stands this many standard deviations above its surroundings.
_CLEAR = 3.5
#: The variance of a difference of Gaussians σ and 2σ on white noise, times σ².
_BAND_NOISE = 0.45 / (4 * np.pi)
_NO_CHANCE_TIE = 50**2


@dataclass(frozen=True, eq=False)
class Field:
    """A plane or stack above its background, in units of the background's noise."""

    light: np.ndarray
    known: np.ndarray
    #: The variance that each unit of light adds.
    photon: float
    #: The image's values, and their noise.
    values: np.ndarray
    camera: Camera
    background: float
    #: For each axis, the image's index of each of ours: a large image is sampled in strips.
    indices: tuple[np.ndarray, ...]

    @classmethod
    def of(
        cls, data: Any, mask: Any, clicked: np.ndarray | None = None, gain: float | None = None
    ) -> Field:
        """The pixels to search. A stack of one plane becomes that plane."""
        indices = sampled_indices(data.shape, clicked)
        raw, ignore = sampled_pixels(data, mask, indices)
        if raw.ndim == 3 and len(raw) == 1:
            raw, ignore, indices = raw[0], ignore[0], indices[1:]
        narrow = gaussian([2] * raw.ndim)
        observation = Observation(raw[None], (narrow,), ignore[None])
        with collected():  # the run's own calibration says what it finds
            settings = Settings(method="talwar", gain=gain, read_from={"gain": FIRST_IMAGE})
            found = finish(calibrate_each(observation, settings, rough=True))
        pixels, noise = found.read(observation), found.noise[0]
        camera, known = Camera.of(noise), pixels.valid[0]
        light = (pixels.values - found.backgrounds(observation))[0] * known
        # A single photon must not look like a source, nor the rounding of an image without noise.
        unit = max(camera.variance(noise.background) ** 0.5, 0.5 / noise.gain, 1e-6 * light.max())
        light = np.clip(light / unit, -1e12, 1e12).astype(np.float32)
        photon = 1 / (noise.gain * unit)
        return cls(light, known, photon, pixels.values[0], camera, noise.background, tuple(indices))

    @cached_property
    def despeckled(self) -> np.ndarray:
        """Without gaps, so that a bad column splits no star, or anything one pixel thin."""
        light = self.light
        if not self.known.all():
            share = smoothed(self.known.astype(np.float32))
            light = np.where(self.known, light, smoothed(light) / np.maximum(share, 0.01))
        return despeckled(light, light.ndim)

    def variance(self, light: np.ndarray) -> np.ndarray:
        return np.asarray(1 + np.float32(self.photon) * np.maximum(light, 0))

    def in_image(self, places: np.ndarray) -> np.ndarray:
        """Positions here, one a row, as positions in the image."""
        nearest = self.pixels_at(places)
        found = [line[at] for line, at in zip(self.indices, nearest.T, strict=True)]
        return np.asarray(np.transpose(found) + places - nearest)

    def pixels_at(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip(np.rint(places), 0, np.array(self.light.shape) - 1), int)

    def peaks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each scale: the peaks that stand out most at it, highest first, and their FWHM."""
        ndim = self.light.ndim
        fine = blurred(self.despeckled, np.full(ndim, _FINEST))
        bands, sigmas = [], _FINEST * 2 ** np.arange(_SCALES)
        for sigma in sigmas:
            coarse = blurred(fine, np.array([0, 3**0.5 * sigma, 3**0.5 * sigma])[-ndim:])
            bands.append((fine - coarse, self.variance(coarse)))
            fine = coarse
        for k, (sigma, (band, variance)) in enumerate(zip(sigmas, bands, strict=True)):
            peaks = local_maxima(
                band, np.square(band.clip(0) * sigma) > _CLEAR**2 * _BAND_NOISE * variance
            )
            at = tuple(peaks.T)
            peaks = peaks[np.all([band[at] >= b[at] for b, _ in bands[max(k - 1, 0) : k + 2]], 0)]
            peaks = peaks[np.argsort(-band[tuple(peaks.T)], kind="stable")]
            if len(peaks):
                widths = np.full(ndim, 2**0.5 * sigma * FWHM_PER_SIGMA)
                if ndim == 3:
                    lines = cut(band, peaks[:BRIGHTEST], np.array([len(band), 0, 0]))
                    widths[0] = np.median(np.sum(2 * lines > lines[:, [len(band)]], axis=1))
                yield peaks, widths

    def clipping_level(self, places: np.ndarray, widths: np.ndarray) -> float:
        """The value at which sources at the brightest `places` are clipped, or inf."""
        top = self.values[self.known].max()
        # Two noisy values are hardly ever the same, though a small core may show no more.
        if np.sum(self.values == top) > 1 and self.camera.variance(top) > _NO_CHANCE_TIE:
            return float(top)
        peaks = self.pixels_at(places)
        peaks = peaks[np.argsort(-self.despeckled[*peaks.T])]
        patches = patches_around(
            lambda at: (self.values[at], self.known[at].copy()), map(tuple, peaks), self.known.shape
        )
        return clipping_level(
            patches, self.background, self.camera.variance, gaussian(list(widths))
        )
