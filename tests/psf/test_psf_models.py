"""PSF models, text specifications and resampling, against independent answers."""

import numpy as np
import pytest
from astropy.convolution import discretize_model
from astropy.modeling import models

from napari_robust_deconv import DeconvolutionWarning, psf
from napari_robust_deconv.optics._spec import is_spec, psf_from_spec

OIL = {"na": 1.4, "wavelength": 0.52, "immersion_index": 1.515}


def distance(found, expected):
    expected = expected / expected.sum()
    return np.linalg.norm(found / found.sum() - expected) / np.linalg.norm(expected)


def by_astropy(model, half=12):
    span = (-half, half + 1)
    return discretize_model(model, span, span, mode="oversample", factor=41)


def binned(fine, factor):
    z, y, x = fine.shape
    return fine.reshape(z, y // factor, factor, x // factor, factor).sum(axis=(2, 4))


@pytest.mark.parametrize(("fwhm", "angle"), [((1, 1), 0), ((2, 5), 0), ((1.5, 4), 30)])
def test_gaussian_is_integrated_over_pixels(fwhm, angle):
    sigma = np.divide(fwhm, 2.354820)
    model = models.Gaussian2D(1, 0, 0, sigma[1], sigma[0], np.radians(angle))
    assert distance(psf.gaussian(fwhm, angle=angle, shape=25), by_astropy(model)) < 1e-3


def test_tilted_gaussian_has_the_papers_covariance():
    kernel = psf.tilted_gaussian(4, 2, 2)
    grid = np.indices(kernel.shape).reshape(2, -1)
    covariance = np.cov(grid, aweights=kernel.ravel(), bias=True)
    np.testing.assert_allclose(covariance - np.eye(2) / 12, [[16, 4], [4, 4]], rtol=1e-3)


@pytest.mark.parametrize(("fwhm", "beta"), [(1.2, 2.5), (4, 4.765)])
def test_moffat_matches_astropy(fwhm, beta):
    model = models.Moffat2D(gamma=fwhm / 2 / np.sqrt(2 ** (1 / beta) - 1), alpha=beta)
    assert distance(psf.moffat(fwhm, beta, shape=25), by_astropy(model)) < 1e-3


def test_default_moffat_holds_its_wings():
    assert psf.moffat(3).max() == pytest.approx(psf.moffat(3, shape=301).max(), rel=2.5e-3)


def test_airy_matches_astropy():
    expected = by_astropy(models.AiryDisk2D(radius=0.60983 * 0.5 / 1.2 / 0.1))
    assert distance(psf.airy(na=1.2, wavelength=0.5, pixel=0.1, shape=25), expected) < 1e-3
    assert distance(psf.airy(0.51450 * 0.5 / 1.2 / 0.1, shape=25), expected) < 1e-3


def test_obscured_airy_is_the_transform_of_a_ring():
    radius = np.hypot(*np.mgrid[-512:512, -512:512])
    field = np.fft.fftshift(np.fft.fft2((radius < 40) & (radius >= 16)))
    expected = binned(np.abs(field[None, 475:550, 475:550]) ** 2, 3)[0]
    assert distance(psf.airy(1.029 * 1024 / 80 / 3, obscuration=0.4, shape=25), expected) < 0.01


@pytest.mark.parametrize(
    "make",
    [
        lambda: psf.gaussian(3, shape=16),
        lambda: psf.gaussian((5, 2, 2)),
        lambda: psf.gaussian(0.01),
        lambda: psf.moffat((3, 4), angle=20, shape=(16, 21)),
        lambda: psf.airy(2.5),
        lambda: psf.widefield(**OIL, voxel=(0.3, 0.1, 0.12)),
        lambda: psf.widefield(**OIL, voxel=(0.1, 0.1, 0.1), sample_index=1.33, depth=8, shape=20),
        lambda: psf.confocal(**OIL, voxel=(0.1, 0.05, 0.05)),
        lambda: psf.confocal(**OIL, voxel=(0.05, 0.05)),
        lambda: psf.spinning_disk(**OIL, voxel=(0.3, 0.1, 0.1)),
        lambda: psf.light_sheet(**OIL, voxel=(0.3, 0.1, 0.1), thickness=1.5),
        lambda: psf.two_photon(na=1, excitation=0.9, immersion_index=1.33, voxel=(1, 0.2, 0.2)),
    ],
)
def test_models_have_sum_one_and_peak_at_the_centre(make):
    kernel = make()
    assert kernel.dtype == np.float32
    assert kernel.min() >= 0
    assert kernel.sum(dtype=float) == pytest.approx(1, abs=1e-6)
    assert np.unravel_index(kernel.argmax(), kernel.shape) == tuple(n // 2 for n in kernel.shape)


def test_any_one_unit_of_length_will_do():
    in_nm = psf.widefield(**OIL | {"wavelength": 520}, voxel=(300, 100, 100), shape=15)
    assert distance(in_nm, psf.widefield(**OIL, voxel=(0.3, 0.1, 0.1), shape=15)) < 1e-5


def test_a_guessed_immersion_is_announced():
    with pytest.warns(DeconvolutionWarning, match="oil"):
        guessed = psf.widefield(na=1.4, wavelength=0.52, voxel=(0.3, 0.1, 0.1), shape=9)
    np.testing.assert_array_equal(guessed, psf.widefield(**OIL, voxel=(0.3, 0.1, 0.1), shape=9))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("gaussian", "no value for fwhm"),
        ("gaussian:0", "above zero"),
        ("gaussian:nan", "finite number"),
        ("gaussian:wide", "finite number"),
        ("gaussian:1e9", "smaller shape"),
        ("gaussian:3,5", "needs a name"),
        ("gaussian:3,fwhm=4", "twice"),
        ("gaussian:3,shape=4.5", "whole numbers"),
        ("gaussian:3x3x3,angle=4", "2-D"),
        ("moffat:3,beta=1", "above 1"),
        ("moffat:3,gamma=1", "has no 'gamma'"),
        ("moffat:3x3x3", "one number or 2"),
        ("tilted:1,1,2", "tau"),
        ("airy", "either fwhm"),
        ("airy:3,obscuration=1", "below 1"),
        ("widefield:na=1.4", "wavelength or voxel"),
        ("widefield:1.4,520,0.3x0.1x0.1,immersion_index=1.5", "same unit"),
        ("widefield:1.4,0.5,0.3x0.1x0.1,immersion_index=1.33", "below immersion_index"),
        ("widefield:1.4,0.5,0.1,immersion_index=1.5", "three sizes"),
        ("confocal:1.4,0.5,0.3x0.1x0.1,immersion_index=1.5,excitation=488", "same unit"),
        ("confocal:1.4,0.5,0.3x0.1x0.1,immersion_index=1.5,pinhole=70", "Airy units"),
        ("light-sheet:1,0.5,1x0.2x0.2,immersion_index=1.33", "no value for thickness"),
        ("light_sheet:1,0.5,1x0.2x0.2,2000,immersion_index=1.33", "same unit"),
        ("spinning_disk:1,0.5,1x0.2x0.2,immersion_index=1.33,spacing=250", "pinhole diameters"),
        ("two_photon:1,920,1x0.2x0.2,immersion_index=1.33", "same unit"),
        ("widefield:1,0.5,1x0.2x0.2,immersion_index=1.33,polarisation=2", "on .1. or off"),
        ("lorentz:3", "not a PSF model"),
    ],
)
def test_bad_specifications_name_their_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        psf_from_spec(text)


def test_specifications_build_the_models():
    equal = np.testing.assert_array_equal
    equal(psf_from_spec("Gaussian: 3"), psf.gaussian(3))
    equal(psf_from_spec("gaussian:6x3x2"), psf.gaussian((6, 3, 2)))
    equal(psf_from_spec("moffat:3,beta=2.5"), psf.moffat(3, 2.5))
    equal(psf_from_spec("tilted:4,2,2"), psf.tilted_gaussian(4, 2, 2))
    equal(psf_from_spec("airy:3", optics=OIL, voxel=(0.1, 0.1)), psf.airy(3))
    assert is_spec("moffat:3")
    assert not is_spec("gaussian.fits")
    assert not is_spec(r"C:\psf.fits")


def test_the_file_fills_in_what_the_text_leaves_out():
    voxel = (0.3, 0.1, 0.1)
    found = psf_from_spec("widefield:na=1.3", optics=OIL, voxel=voxel, image_shape=(6, 16, 300))
    assert found.shape[:2] == (11, 31)
    expected = psf.widefield(**OIL | {"na": 1.3}, voxel=voxel, shape=found.shape)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("size", [64, 65])
@pytest.mark.parametrize(("fwhm", "ratio"), [(6, 2), (6, 1.37), (9, 3), (4, 0.5), (3, 0.8)])
def test_resampling_gives_the_model_at_the_other_pixel_size(size, fwhm, ratio):
    found = psf.resample(7 * psf.moffat(fwhm, shape=size), 0.05, 0.05 * ratio)
    assert found.sum(dtype=float) == pytest.approx(7, rel=1e-6)
    assert found.min() >= 0
    assert distance(found, psf.moffat(fwhm / ratio, shape=found.shape)) < 0.01


def test_resampling_treats_each_axis_alone():
    found = psf.resample(psf.gaussian((8, 4, 4)), (0.1, 0.05, 0.05), (0.3, 0.05, 0.1))
    assert distance(found, psf.gaussian((8 / 3, 4, 2), shape=found.shape)) < 1e-3


def test_resampling_keeps_an_off_centre_peak_in_place():
    found = psf.resample(np.roll(psf.gaussian(5, shape=41), 6, axis=1), 1, 2)
    assert np.unravel_index(found.argmax(), found.shape) == (10, 13)


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (1, 3, 4)])
@pytest.mark.parametrize("ratio", [0.3, 1, 50])
def test_tiny_psfs_keep_their_sum(shape, ratio):
    assert psf.resample(np.ones(shape), 1, ratio).sum() == pytest.approx(np.prod(shape), rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.full((3, 3), np.nan), 1, 2), "NaN"),
        ((np.ones((3, 3)), 0, 2), "psf_pixel"),
        ((np.ones((3, 3)), 1, (1, 2, 3)), "image_pixel"),
        ((np.ones((33, 33)), 100, 0.1), "units"),
    ],
)
def test_resampling_refuses_bad_input(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        psf.resample(*arguments)
