"""Holding the PSF against an image's brightest peaks. Nothing real is sharper than the true PSF."""

from __future__ import annotations

import numpy as np

from ..backend._filters import despeckled, extreme, places_of, smoothed
from ..data._observation import Observation
from ..data._regions import around, patch_shape
from ..optics._profile import half_maximum_widths
from ..outliers._search import BROAD
from ..outliers._sharpness import STEPS, THICKEST_HIT, peak_widths, points_in_a_pixel
from ..sources._peaks import lone_maxima
from ._calibration import Calibration
from ._lattice import lattices

#: The FWHM in pixels to which diffusion spreads the charge of a hit at most.
_DIFFUSE_HIT = 2.2
#: A thinner peak, though no usual hit, is real if it has this share of the PSF's width.
_LIKE_THE_PSF = 0.7
#: Unlike a track, it falls to this share of its height within so many FWHM.
_FOOT, _ALONE = 0.4, 1.2
#: So many of the brightest peaks are asked, among so many pixels. Faint ones look wider.
_WITNESSES, _PIXELS = 20, 1 << 18
#: The least share of its width that a PSF is left, and the share above which it stays as it is.
_NARROWEST, _CLOSE_ENOUGH = 0.6, 0.9


class BrightPeaks:
    """Those of one frame's busiest part that cannot be hits."""

    def __init__(self, frame: Observation, calibration: Calibration) -> None:
        region = around(calibration.busiest[0], patch_shape(frame.space, _PIXELS), frame.space)
        frame, calibration = frame.crop(region), calibration.crop(region)
        pixels = calibration.read(frame)
        at, psf = next(lattices(pixels.valid[0], calibration.psfs[0]))
        noise = np.sqrt(calibration.variance(frame, pixels.values, pixels)[0][at])
        values, valid = pixels.values[0][at], (pixels.valid & ~pixels.saturated)[0][at]
        # A gap must make no peak look sharper.
        values, ndim = np.where(valid, values, values.max()).astype(np.float32), min(psf.ndim, 2)
        fwhm = np.array(half_maximum_widths(psf))
        reach = round(2 * fwhm[-2:].max()) + 3
        light = values - extreme(smoothed(despeckled(values, ndim), ndim), np.minimum, reach, ndim)
        excess = values - despeckled(values, ndim, BROAD)
        high = (np.minimum(excess, light) > 5 * noise) & extreme(valid, np.minimum, 1, ndim)
        peaks = lone_maxima(excess, high, np.maximum(_ALONE * fwhm, 3), _FOOT)
        minor, *_, major = np.sort(peak_widths(excess, peaks), axis=0)
        # A hit hardly reaches the next pixel of one Bayer colour.
        thick = minor > (THICKEST_HIT if valid.shape == frame.space else 1)
        thick &= np.sqrt(minor * major) > min(_LIKE_THE_PSF * fwhm[-2:].min(), _DIFFUSE_HIT)
        peaks = peaks[thick]
        # A hit on bright structure is thick too, but far sharper at its top than further down.
        top, foot = (peak_widths(light, peaks, step, noise) for step in (1, 2))
        peaks = peaks[np.median(top / foot, axis=0) > 0.75]
        self._peaks = peaks[np.argsort(-excess[*peaks.T])[:_WITNESSES]]
        self._light, self._noise, self._valid = light, noise, pixels.valid[0]

    def _shares(self, psf: np.ndarray, out: float, quantile: float) -> np.ndarray:
        """In each direction, the share of its width at which the PSF is as sharp as they are.

        That is judged `out` FWHM from the centre.
        """
        psf, share = next(lattices(self._valid, psf))[1], 1.0

        def stated(step: np.ndarray) -> np.ndarray:
            points = points_in_a_pixel(psf, share)
            tops = places_of(points == points.max(axis=(1, 2), keepdims=True))
            return np.asarray(peak_widths(points, tops, step).min(axis=1))

        y, x = [1, *half_maximum_widths(psf)][-2:]
        step = np.rint(out * np.array([x, y, min(y, x), min(y, x)])).clip(1, 7).astype(int)
        seen = peak_widths(self._light, self._peaks, step, self._noise)
        if not seen.size:
            return np.ones(len(STEPS))
        seen = np.quantile(seen, quantile, axis=1, method="higher")
        shares = seen / stated(step)
        # Only a Gaussian's `peak_widths` are in proportion to its size.
        for _ in range(2 * (shares.min() < 1)):
            share = max(shares.min(), _NARROWEST)
            shares = share * seen / stated(step)
        return np.asarray(shares.clip(max=1))

    def typical(self, psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their least and greatest width, as shares of the PSF's; and those axes, as columns."""
        x, y, rising, falling = self._shares(psf, 0.5, 0.5) ** -2
        curvatures, axes = np.linalg.eigh([[y, 0], [(rising - falling) / 2, x]])
        return curvatures[::-1].clip(1) ** -0.5, axes[:, ::-1]

    def narrowing(self, psf: np.ndarray, widest: float) -> np.ndarray:
        """The matrix that shrinks the PSF's planes to them, and at least to the `widest` share."""
        shares, axes = self.typical(psf)
        # A single peak is reason for advice, but not for changing the PSF.
        sure = shares[0] < _CLOSE_ENOUGH and len(self._peaks) > 1 and psf.ndim > 1
        shares = np.where(sure, shares.clip(_NARROWEST), 1)
        return np.asarray(axes * np.minimum(shares, widest) @ axes.T)

    def sharpest(self, psf: np.ndarray) -> float:
        """The share of its width at which the PSF is as sharp as most, in core and wings."""
        return float(min(self._shares(psf, out, 0.25).min() for out in (0.5, 1)))
