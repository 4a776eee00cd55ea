"""The blur with its haze on a coarse grid, against plain convolution."""

import numpy as np
import pytest
from scipy import ndimage, signal

from napari_robust_deconv.operators._haze import HazyBlur, compact_grid
from napari_robust_deconv.psf import widefield

PSF = widefield(na=1.3, wavelength=0.52, voxel=(0.25, 0.1, 0.1), immersion_index=1.515).astype("f4")
SPACE = (30, 70, 90)


@pytest.fixture(scope="module")
def blur():
    return HazyBlur([PSF], compact_grid([PSF], SPACE))


def test_it_blurs_as_the_whole_psf_does(blur):
    rng, grid = np.random.default_rng(1), blur.grid
    scene = ndimage.uniform_filter(1.0 * (rng.random(grid.space) < 1e-3), 3).astype(np.float32)
    exact = signal.fftconvolve(scene, blur.psfs[0], "same")
    photons = 3000 / exact.max()
    wrong = photons * (blur.forward(grid.embed(scene))[0] - exact)
    assert np.sqrt(np.mean(wrong**2 / (photons * exact + 10))) < 0.05
    assert np.abs(wrong).max() < 0.002 * 3000


def test_an_even_scene_stays_even_up_to_the_edges(blur):
    assert np.allclose(blur.forward(np.ones(blur.grid.shape, np.float32)), 1, atol=2e-3)


def test_a_psf_with_a_sharp_ghost_far_out_gets_the_plain_grid():
    psf = PSF.copy()
    psf[26, 79, 140] = 0.3 * psf.max()
    assert compact_grid([psf], SPACE) is None
