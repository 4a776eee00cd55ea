"""The resolution that is chosen by default."""

import json

import numpy as np
import pytest
import scenes
from astropy.io import fits

from napari_robust_deconv import deconvolve, psf
from napari_robust_deconv.cli import main

PLACES = np.array([(20 + 28.25 * i, 20 + 28.25 * j) for i in range(3) for j in range(3)])


def equal_stars(fwhm=4.0, seed=0):
    y, x = np.indices((96, 96))
    squares = (y[..., None] - PLACES[:, 0]) ** 2 + (x[..., None] - PLACES[:, 1]) ** 2
    light = 4000 * (0.5 ** (4 * squares / fwhm**2)).sum(axis=-1)
    return np.random.default_rng(seed).poisson(100 + light).astype(np.float32)


def test_stars_are_round_gaussians_of_the_stated_width():
    result = deconvolve(equal_stars(), psf.gaussian(4))
    assert 1.6 < result.resolution < 2.2
    for y, x in PLACES.round().astype(int):
        star = result.image[y - 3 : y + 4, x - 3 : x + 4] - 100
        for profile in (star.sum(axis=0), star.sum(axis=1)):
            width = 2.355 * np.sqrt(np.cov(np.arange(7), aweights=profile.clip(0), ddof=0))
            assert width == pytest.approx(result.resolution, rel=0.06)


def test_the_stated_resolution_gives_the_same_picture_and_none_the_same_light():
    image, kernel = equal_stars(), psf.gaussian(4)
    chosen, sharp = deconvolve(image, kernel), deconvolve(image, kernel, resolution=None)
    again = deconvolve(image, kernel, resolution=chosen.resolution)
    np.testing.assert_array_equal(again.image, chosen.image)
    assert sharp.resolution is None
    assert sharp.image.max() > 2 * chosen.image.max()
    assert sharp.image.sum() == pytest.approx(chosen.image.sum(), rel=1e-4)


def test_a_brighter_image_supports_a_finer_resolution():
    truth, rng = scenes.picture("camera", 128), np.random.default_rng(0)
    dim, bright = (
        deconvolve(scenes.observe(peak * truth, psf.gaussian(5), rng).image, psf.gaussian(5))
        for peak in (30, 30000)
    )
    assert 1 <= bright.resolution < dim.resolution <= 2.6


def test_channels_have_their_own_resolution_and_the_papers_method_has_none():
    image = np.array([equal_stars(2.2), equal_stars(8)])
    first, second = deconvolve(image, [psf.gaussian(2.2), psf.gaussian(8)]).resolution
    assert first < 1.9 < 2.4 < second
    assert deconvolve(image[0], psf.gaussian(2.2), method="talwar", lam=1e-6).resolution is None


@pytest.mark.parametrize(("word", "stored"), [("auto", "auto"), ("none", None), ("2.5", 2.5)])
def test_the_command_stores_the_resolution_and_repeats_it(tmp_path, word, stored):
    fits.writeto(tmp_path / "a.fits", equal_stars())
    start = ["run", str(tmp_path / "a.fits"), "-q", "-o"]
    given = ["--psf", "gaussian:4", "--resolution", word, "--psf-error", "0.05"]
    file = str(tmp_path / "s.json")
    assert main([*start, str(tmp_path / "1.fits"), *given, "--save-settings", file]) == 0
    settings = json.loads((tmp_path / "s.json").read_text())["settings"]
    assert (settings["resolution"], settings["psf_error"]) == (stored, 0.05)
    assert main([*start, str(tmp_path / "2.fits"), "--settings", file]) == 0
    expected = deconvolve(equal_stars(), psf.gaussian(4), resolution=stored, psf_error=0.05).image
    for name in ("1.fits", "2.fits"):
        np.testing.assert_array_equal(fits.getdata(tmp_path / name), expected)
