"""Advice that names a fault of the exposure, and is silent once that is mended."""

import numpy as np
import peers
import pytest
import scenes
from scipy import ndimage

from napari_robust_deconv import deconvolve, psf
from napari_robust_deconv.pipeline._advice import _on_misfit

pytestmark = pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")


def advice_on(image, kernel):
    return " ".join(deconvolve(image, kernel, lam=0.1).advice)


def cells(shape, kernel, seed=0):
    rng = np.random.default_rng(seed)
    truth = 30 + 3000 * ndimage.gaussian_filter(rng.normal(size=shape), 2).clip(0) * 10
    return scenes.observe(truth, kernel, rng, sigma=2).image


@pytest.mark.parametrize("offset", [0, 1, 3])
def test_offset_scan_lines(offset):
    image = cells((128, 128), psf.gaussian(3.5))
    image[1::2] = np.roll(image[1::2], offset, axis=1)
    said = advice_on(image, psf.gaussian(3.5))
    assert ("Odd and even rows" in said, bool(said)) == (offset > 0,) * 2
    if offset:
        assert float(said.split("about ")[1].split()[0]) == pytest.approx(offset, rel=0.25)


@pytest.mark.parametrize("reach", [0, 1])
def test_planes_that_moved(reach):
    kernel = psf.gaussian((3, 3, 3))
    stack = cells((14, 56, 56), kernel)
    moves = np.random.default_rng(1).integers(-reach, reach + 1, (14, 2))
    stack = np.array([np.roll(p, by, (0, 1)) for p, by in zip(stack, moves, strict=True)])
    said = advice_on(stack[:, 2:-2, 2:-2], kernel)
    assert ("The planes have moved" in said, bool(said)) == (reach > 0,) * 2


def test_a_stretched_or_deconvolved_image():
    rng, kernel = np.random.default_rng(2), psf.gaussian(2.5)
    image = scenes.observe(100 + 3000 * scenes.galaxies(rng, 256, 8), kernel, rng).image
    assert not advice_on(image, kernel)
    assert "not linear" in advice_on(np.arcsinh((image - 60) / 40), kernel)
    once = peers.richardson_lucy(np.pad(image, 16, "reflect"), kernel, 20)[16:-16, 16:-16]
    assert "already been deconvolved" in advice_on(once, kernel)


@pytest.mark.parametrize(
    ("widths", "cause"), [((1.3, 1.3), "undersampled"), ((1.2, 3, 3), "z step is too coarse")]
)
def test_a_poor_fit_is_put_down_to_coarse_sampling(widths, cause):
    assert cause in "".join(_on_misfit(0.3, widths).values())
    assert cause not in "".join(_on_misfit(0.3, np.multiply(widths, 2)).values())
