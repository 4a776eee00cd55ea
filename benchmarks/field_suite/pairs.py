"""Real images beside a sharper or cleaner image of the same scene, made by another instrument.

Each function is a case, and its docstring is the caption. The PSF is what a user would type.
"""

from functools import partial

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from napari_robust_deconv import psf

from .case import Problem, register
from .files import path, read

CASES = []
case = partial(register, CASES, "pair")


def missed_detail(image, reference, fwhm):
    """The sine of the angle between the two images, in the band of scales that both show.

    The instruments see different backgrounds, and the reference's finest scales are noise.
    """
    rim = int(min(2 * fwhm, min(image.shape) // 8))
    bands = []
    for each in (np.asarray(image, float), reference):
        fine, coarse = (ndimage.gaussian_filter(each, fwhm * s) for s in (1 / 7, 4))
        band = (fine - coarse)[rim:-rim, rim:-rim]
        bands.append((band - band.mean()) / np.linalg.norm(band - band.mean()))
    return float(np.sqrt(1 - np.vdot(*bands) ** 2))


def _pair(image, reference, shift, kernel, fwhm, cut=np.s_[:, :]):
    """`shift` brings the reference onto the image."""
    image = image.astype(np.float32)[cut]
    reference = ndimage.shift(reference.astype(float), shift, mode="nearest")[cut]
    gain = ndimage.gaussian_filter(image, 2 * fwhm).std()
    gain /= ndimage.gaussian_filter(reference, 2 * fwhm).std()
    shown = gain * (reference - reference.mean()) + image.mean()
    darkest = float(np.percentile(image, 0.1))
    distance = partial(missed_detail, reference=reference, fwhm=fwhm)
    return Problem(image, kernel, offset=darkest, truth=shown, background=darkest, error=distance)


def _actin(fwhm):
    images = (read(f"pairs/sim_actin/{name}.tif") for name in ("raw", "ref"))
    return _pair(*images, (0.35, 0.3), psf.airy(fwhm), fwhm, np.s_[120:376, 120:376])


@case(quick=True)
def actin(rng):
    """Widefield actin, nearly free of noise, against SIM; airy:3.4."""
    return _actin(3.4)


@case(quick=True)
def actin_psf_wide(rng):
    """The same under a PSF a fifth wider; airy:4.1."""
    return _actin(4.1)


def _microtubules(exposure):
    images = (read(f"pairs/sim_microtubules/{name}.tif") for name in (exposure, "ref"))
    return _pair(*images, (-0.25, 0.9), psf.airy(8), 8)


@case(quick=True)
def microtubules_dim(rng):
    """Dim widefield microtubules, interpolated twofold, against SIM; airy:8."""
    return _microtubules("raw_low")


@case()
def microtubules_bright(rng):
    """A bright exposure of the same."""
    return _microtubules("raw_high")


@case()
def dendrite(rng):
    """Confocal photon counts against STED; gaussian:12."""
    return _pair(*read("pairs/sted_dendrite/pair.tif")[:2], (0.4, -0.6), psf.gaussian(12), 12)


@case(quick=True)
def synapses(rng):
    """Every fourth confocal pixel against binned STED; gaussian:3.6."""
    confocal, sted = read("pairs/sted_synapses/pair.tif")[:2, 3:511, 3:511]
    binned = sted.reshape(127, 4, 127, 4).mean((1, 3))
    return _pair(confocal[::4, ::4], binned, (0.1, -0.05), psf.gaussian(3.6), 3.6)


@case()
def bacteria(rng):
    """One noisy frame against the mean of its series; gaussian:2."""
    images = (read(f"pairs/bacteria/{name}.png") for name in ("raw", "ref"))
    return _pair(*images, (0.1, -0.25), psf.gaussian(2), 2, np.s_[128:384, 128:384])


@case(quick=True)
def galaxies(rng):
    """Subaru's i band with its own PSF, against Hubble's image averaged over the same pixels."""
    files = [path(f"pairs/subaru_hubble/{name}.fits") for name in ("raw", "ref", "psf_raw")]
    ground, space = (WCS(fits.getheader(file), naxis=2) for file in files[:2])
    image, hubble, kernel = (fits.getdata(file).squeeze().astype(float) for file in files)
    rows, columns = image.shape[1:]
    y, x = (np.mgrid[: 6 * rows, : 6 * columns] + 0.5) / 6 - 0.5
    places = space.wcs_world2pix(*ground.wcs_pix2world(x, y, 0), 0)[::-1]
    fine = ndimage.map_coordinates(hubble, places, order=1)
    reference = fine.reshape(rows, 6, columns, 6).mean((1, 3))
    return _pair(image[2], reference, (-0.1, 0.4), kernel[2].clip(0), 3.6)
