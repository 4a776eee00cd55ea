"""Small exposures with a known truth, and calibrating one."""

import numpy as np
import scenes
from scipy import ndimage

from napari_robust_deconv.data._observation import Observation
from napari_robust_deconv.data._result import finish
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.data._warnings import collected
from napari_robust_deconv.registration._frames import calibrate

PSF = scenes.gaussian(3.2, 15)
STACK_PSF = np.array([0, 0.2, 0.6, 0.2, 0])[:, None, None] * PSF


def blobs(shape=(128, 128), seed=0):
    """Soft patches and dots of peak 1, with an empty background between them."""
    rng = np.random.default_rng(seed)
    patches = ndimage.gaussian_filter(rng.normal(size=shape), 6)
    dots = ndimage.gaussian_filter(1.0 * (rng.random(shape) < 0.002), 1.5)
    light = ndimage.gaussian_filter((patches / patches.max()).clip(0), 1.5) + dots / dots.max()
    return light / light.max()


def exposed(photons, sigma=3.0, seed=1):
    rng = np.random.default_rng(seed)
    return rng.poisson(photons) + rng.normal(0, sigma, np.shape(photons))


def calibrated(image, psf=None, mask=None, variance=None, weights=False, **settings):
    """The calibration, the pixels as a fit sees them, and all that was said."""
    psf = (PSF, STACK_PSF)[image.ndim - 2] if psf is None else psf
    planes = {"mask": mask, "variance": variance}
    planes = {name: plane[None] for name, plane in planes.items() if plane is not None}
    observation = Observation(image[None], (psf,), variance_from_weights=weights, **planes)
    with collected() as messages:
        calibration = finish(calibrate(observation, Settings(**settings)))
    return calibration, calibration.read(observation), " ".join(messages)


def deviation(calibration, level):
    noise = calibration.noise[0]
    return np.sqrt((level - noise.offset) * noise.gain + noise.sigma**2) / noise.gain
