"""Refining a PSF: from stars, from an extended scene, and in a stack."""

import numpy as np
import pytest
from astropy.io import fits
from psf_fields import (
    aberrated_psf,
    centre_box,
    dotted_cell,
    hollow_dots,
    moffat_at,
    nuclei_field,
    planet,
    varying_field,
)

from napari_robust_deconv import DeconvolutionWarning, deconvolve, psf
from napari_robust_deconv.cli import main
from napari_robust_deconv.data._observation import Observation
from napari_robust_deconv.data._result import finish
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.methods._refine import refine
from napari_robust_deconv.optics._pupil import Pupil

SHAPE = {"fwhm": 3.4, "ratio": 0.8, "angle": 0.5}
TRUE, WIDE = moffat_at(**SHAPE), psf.moffat(1.2 * 3.4)
STARS = varying_field(lambda y, x: SHAPE, 7, size=96)[0]


def refined(image, given):
    return finish(refine(Observation(image[None], (given,)), Settings()))


def core_error(found, true):
    return np.abs(centre_box(found, 6) - centre_box(true, 6)).max() / true.max()


def test_stars_mend_a_psf_that_is_too_wide_and_too_round_for_every_time_point():
    with pytest.warns(DeconvolutionWarning, match=r"9 point sources: FWHM from 4\.\d+ to 3\.\d+"):
        result = deconvolve(np.stack([STARS] * 2), WIDE, axes="TYX", lam=1, refine_psf=True)
    assert core_error(result.psf, TRUE) < 0.03
    np.testing.assert_allclose(*result.image, rtol=0.01, atol=1)


@pytest.mark.parametrize(
    ("image", "right"),
    [
        (STARS, TRUE),
        (varying_field(lambda y, x: SHAPE, 8, size=40, step=40, flux=(1e6, 2e6))[0], TRUE),
        (planet(TRUE, 1)[0], TRUE),
        (np.ones((30, 30)), TRUE),
        (nuclei_field(3, count=6, size=96), psf.gaussian(2.5)),
        (dotted_cell(aberrated_psf(0), 1, peak=500)[0], aberrated_psf(0)),
    ],
    ids=["stars", "one bright star", "planet", "flat", "nuclei", "stack"],
)
def test_a_right_psf_is_left_alone(image, right):
    found, change = refined(image, right)
    assert found is right
    assert not change


def test_an_extended_scene_narrows_a_psf_but_not_past_the_truth():
    found, change = refined(planet(TRUE, 2, peak=2e5)[0], WIDE)
    assert "narrowed" in change
    assert 0.9 < found.max() / TRUE.max() < 1.03


def changed(given, waves, aperture):
    return Pupil(given).changing(given)(waves, aperture)


def test_the_pupil_of_an_array_is_changed_as_the_optics_would_be():
    lens = {"wavelength": 0.52, "voxel": (0.25, 0.1, 0.1), "immersion_index": 1.515}
    for found, true in [
        (changed(aberrated_psf(0), 0.07, 1), aberrated_psf(0.07)),
        (changed(aberrated_psf(-0.05), 0.05, 1), aberrated_psf(0)),
        (
            changed(psf.widefield(na=1.3, shape=31, polarisation=False, **lens), 0, 0.8),
            psf.widefield(na=1.04, shape=31, polarisation=False, **lens),
        ),
    ]:
        assert core_error(found, true) < 0.04


@pytest.mark.parametrize("waves", [0.07, -0.07])
def test_spherical_aberration_is_found_and_leaves_no_hollow_dot(waves):
    stack, _, dots = dotted_cell(aberrated_psf(waves), 2)
    with pytest.warns(DeconvolutionWarning, match=f"given [{'+-'[waves < 0]}]0.0[67]"):
        result = deconvolve(stack, aberrated_psf(0), lam=0.005, refine_psf=True)
    assert hollow_dots(result.image, dots) == 0


def test_the_summary_says_what_changed_and_the_file_holds_that_psf(tmp_path, capsys):
    fits.writeto(tmp_path / "a.fits", STARS)
    fits.writeto(tmp_path / "true.fits", TRUE)
    for given, said in [
        ("moffat:4.1", "was refined"),
        (tmp_path / "true.fits", "nothing to change"),
    ]:
        words = [tmp_path / "a.fits", "--psf", given, "--lam", 1, "-o", tmp_path / "o.fits"]
        assert main(["run", *map(str, words), "--refine-psf", "--overwrite"]) == 0
        assert said in capsys.readouterr().out
        assert core_error(fits.getdata(tmp_path / "o.fits", "PSF"), TRUE) < 0.03


def test_refine_psf_is_on_or_off():
    with pytest.raises(ValueError, match="true or false"):
        deconvolve(STARS, TRUE, refine_psf="no")
