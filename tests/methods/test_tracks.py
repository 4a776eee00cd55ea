"""Tracks that diffusion has made nearly as wide as an undersampled PSF."""

import numpy as np
import pytest
from field_suite import objects
from field_suite.detectors import hot_pixels
from field_suite.simulation import Simulation
from scipy import ndimage

from napari_robust_deconv import deconvolve, psf

pytestmark = pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")


@pytest.mark.parametrize("seed", range(3))
def test_a_track_is_rejected_whole_though_only_parts_of_it_are_too_sharp(seed):
    rng, charge = np.random.default_rng(seed), np.zeros((96, 96))
    for start in np.mgrid[8:80:28, 8:80:28].reshape(2, -1).T:
        turn = rng.uniform(0.3, 1.3)
        path = start + np.outer(np.arange(0, 20, 0.25), [np.sin(turn), np.cos(turn)])
        np.add.at(charge, tuple(path.round().astype(int).T), rng.lognormal(5, 0.6, len(path)))
    image = rng.poisson(100 + ndimage.gaussian_filter(charge, 0.45))
    image = image + 900 * (rng.random(image.shape) < 0.002)
    restored = deconvolve(image, psf.gaussian(1.4), gain=1, sigma=0, offset=0).image
    assert (restored - 100).sum() < 0.15 * charge.sum()


@pytest.mark.parametrize("too_wide", [1, 1.2])
@pytest.mark.parametrize("seed", range(2))
def test_a_filament_as_thin_as_a_track_is_kept_among_hot_pixels(seed, too_wide):
    def optics(scale=1):
        return psf.gaussian(1.3 * scale, shape=15)

    exposure = Simulation(
        objects.filaments, optics, 3000, 30, hits=(hot_pixels,), psf_scale=too_wide
    )
    problem = exposure(np.random.default_rng(seed))
    outliers = deconvolve(problem.image, problem.psf).outliers
    assert outliers[(problem.truth > problem.truth.max() / 5) & ~problem.hits].mean() < 0.01
