"""The finest resolution that the data support."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from ..backend._interpolation import marginals
from ..calibration._calibration import Calibration
from ..calibration._camera import Camera
from ..data._parameters import METHOD
from ..data._points import Points, on_image
from ..objective._psf_error import error_share
from ..optics._models import FWHM_PER_SIGMA

#: In pixels: a point of this FWHM looks round wherever it lies, by the number of axes.
_ROUND = {1: 1.8, 2: 1.8, 3: 1.5}
#: The widest that a point is drawn, as a share of the PSF's FWHM.
_MOST_OF_PSF = 0.75
#: A pixel has a width of its own, so a resolution of one pixel smooths by less than that.
STATED, SMOOTHING = (1, 1.5, 1e9), (0.5, 1.5, 1e9)
#: In square pixels: the variance that the sharp image gives a point between two pixels. A size
#: up to this is as likely the PSF's error.
UNSEEN_SIZE = 0.25


def supported_resolution(
    image: np.ndarray, points: Points | None, calibration: Calibration
) -> tuple[float, ...]:
    """The FWHM on each axis for a sharp `image` that holds these `points`.

    Of the image's power P at each frequency, the data support the share

        ρ = |H|² / (|H|² + |E|² + noise / P)

    with H the transfer function and E its error. The Gaussian G is that with the least
    Σ P (G − ρ)². Points, by their share of the finest detail, draw it to where they are round.
    """
    psf, noise = calibration.psfs[0], calibration.noise[0]
    image = np.where(np.isin(image, list(calibration.defects[0].fills)), np.nan, image)
    if not np.isfinite(image).any():  # all is fill, or yet to be restored
        return (1.0,) * image.ndim
    level = np.nanmean(image)
    image = np.nan_to_num(image - level).astype(float)
    # The noise that counts is that where the detail is.
    level += np.average(image, weights=np.square(image) + np.finfo(float).tiny ** 0.5)
    variance = Camera.of(noise).variance(level) / len(calibration.psfs)
    axes = [np.arange(n) / (2 * n) for n in image.shape]
    gain = (psf / psf.sum()).astype(np.float32)
    for f in axes:
        waves = np.exp(-2j * np.pi * np.outer(np.arange(len(gain)), f))
        gain = np.tensordot(gain, waves.astype(np.complex64), (0, 0))
    gain = np.abs(gain)
    # That of the Gaussian with H's bandwidth, since a speckled PSF has no clear half maximum.
    spreads = [np.average(f**2, None, w) for f, w in zip(axes, marginals(gain**2), strict=True)]
    fwhm = FWHM_PER_SIGMA / (np.pi * np.sqrt(8 * np.maximum(spreads, 1e-6)))
    radius = np.sqrt(sum(np.square(f * w) for f, w in zip(np.ix_(*axes), fwhm, strict=True)))
    ring = (20 * radius).astype(int).ravel()
    counts = np.maximum(np.bincount(ring), 1)

    def in_rings(spectrum: np.ndarray) -> np.ndarray:
        return np.bincount(ring, np.square(spectrum).ravel()) / counts

    power = in_rings(fft.dctn(image, norm="ortho")) + np.finfo(float).tiny ** 0.5
    passed, spread = in_rings(gain), 2 * (np.pi / FWHM_PER_SIGMA) ** 2 * in_rings(radius)
    error2 = (
        in_rings(error_share(gain, calibration.psf_error) * (1 - gain))
        + METHOD.noise_share * variance / power
    )
    # In a stack the prior rightly fills much that the PSF does not pass.
    shares = np.linspace(0, METHOD.most_smoothing if image.ndim < 3 else 0, 51)
    misses = np.exp(-np.outer(shares**2, spread)) - passed / (passed + error2)
    widths = fwhm * shares[np.argmin(np.square(misses) @ (counts * power))]

    points = points or Points.none(image.ndim)
    points = points[on_image(points.position, image.shape) & (points.drawn > 0)]
    if len(points):
        drawn = points.draw(image.shape)
        wanted = np.minimum(np.maximum(_ROUND[image.ndim], fwhm / 3), _MOST_OF_PSF * fwhm)
        wanted[:-2] = fwhm[:-2] / 3  # Depth is not looked at for roundness.
        fine = [
            np.square(ndimage.laplace(part)).sum(dtype=float) for part in (drawn, image - drawn)
        ]
        own = (
            np.average((points.variance - UNSEEN_SIZE).clip(0), 0, points.drawn**2)
            * FWHM_PER_SIGMA**2
        )
        share = fine[0] / sum(fine)
        widths -= share * (widths - wanted).clip(0)
        widths = np.maximum(widths, share * np.sqrt((wanted**2 - own).clip(0)))
    return tuple(np.round(np.interp(widths, SMOOTHING, STATED), 2).tolist())
