"""The default method when the PSF, the noise or the background is not quite as stated."""

import numpy as np
import pytest
import scenes
from field_suite import measure, pairs, sweep
from field_suite.restore import restore
from scipy import ndimage

from napari_robust_deconv import DeconvolutionWarning, deconvolve, psf
from napari_robust_deconv.objective._psf_error import PsfError
from napari_robust_deconv.operators._convolution import Blur

pytestmark = pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")


def contrast_error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth - truth.mean())


def roughness(image):
    return np.abs(np.diff(image, 2)).mean()


def threads(seed, peak=20000, size=160, fwhm=3.5):
    rng = np.random.default_rng(seed)
    lines = np.abs(ndimage.gaussian_filter(rng.normal(size=(size, size)), 4)) < 0.006
    truth = peak * (0.1 + ndimage.gaussian_filter(lines * 1.0, 0.7))
    return scenes.observe(truth, psf.airy(fwhm), rng, sigma=2)


@pytest.mark.parametrize("shift", [0, 3])
def test_the_psfs_error_is_the_stated_quadratic_form_wherever_its_centre_is(shift):
    rng, kernel, shape = np.random.default_rng(0), scenes.gaussian(3, 11), (24, 20)
    m, x = rng.uniform(50, 500, (2, *shape)).astype(np.float32)
    blur = Blur([np.pad(kernel, [(2 * shift, 0), (0, 0)])], shape, "periodic")
    term, gain = PsfError(blur, 0.2, m[None]), np.abs(np.fft.rfft2(kernel, shape))
    E = 0.6 * 0.2 * np.sum(gain**2) / gain.sum() * (1 - gain)
    error = np.roll(np.fft.irfft2(E * np.fft.rfft2(x)), shift, axis=0)

    def value_and_gradient(x):
        z = np.zeros_like(x)
        value, force = term.evaluate(np.sqrt(x), blur.forward(x)[0], np.zeros_like(x), z)
        term.add(force, gradient := blur.adjoint(z[None]))
        return value, gradient

    (value, gradient), step = value_and_gradient(x), rng.normal(size=shape).astype(np.float32)
    assert value == pytest.approx(np.sum(error**2 / m) / 2, rel=1e-3)
    ahead, behind = (value_and_gradient(x + sign * step)[0] for sign in (1, -1))
    assert np.vdot(gradient, step) == pytest.approx((ahead - behind) / 2, rel=0.01)


@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize("case", pairs.CASES, ids=lambda case: case.name)
def test_a_real_pair_is_about_as_near_its_reference_as_the_best_richardson_lucy(case):
    problem = case.problem()
    error = measure.error(restore(problem).image, problem)
    assert error < measure.error(problem.image, problem)
    assert error < 1.1 * measure.best_richardson_lucy(problem)


@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize("kind", sweep.KINDS)
def test_no_kind_of_wrong_model_shatters_the_picture(kind):
    for case in [case for case in sweep.CASES if case.name.startswith(f"sweep-{kind}")][:3]:
        problem = case.problem()
        error = measure.error(restore(problem).image, problem)
        assert error < measure.error(problem.image, problem)
        assert error < 1.15 * measure.best_richardson_lucy(problem)


@pytest.mark.parametrize("step", [20, 28, 32])
def test_the_gaps_in_a_regular_patterns_spectrum_do_not_narrow_a_right_psf(step):
    truth, kernel = np.full((96, 96), 100.0), psf.gaussian(4)
    truth[10::step, 10::step] = 7e4
    image = scenes.observe(truth, kernel, np.random.default_rng(0)).image
    assert deconvolve(image, kernel, lam=1).psf.max() == pytest.approx(kernel.max(), rel=1e-3)


def test_a_psf_that_is_too_wide_is_narrowed_without_stars_but_not_past_the_truth():
    scene = threads(0)
    with pytest.warns(DeconvolutionWarning, match="narrowed"):
        result = deconvolve(scene.image, psf.airy(4.3))
    assert 1.08 * psf.airy(4.3).max() < result.psf.max() < 1.03 * scene.psf.max()
    right = deconvolve(scene.image, scene.psf)
    assert right.psf.max() == pytest.approx(scene.psf.max(), rel=1e-3)
    errors = [contrast_error(each.image, scene.truth) for each in (result, right)]
    assert errors[0] < 1.3 * errors[1]
    assert not result.advice


def test_psf_error_calms_the_picture_and_zero_takes_the_psf_as_it_is():
    scene, wide = threads(1, size=96), psf.airy(4.3)
    results = [deconvolve(scene.image, wide, lam=0.05, psf_error=e) for e in (0, 0.1, 0.5)]
    assert results[0].psf.max() == pytest.approx(wide.max(), rel=1e-3)
    assert roughness(results[2].image) < 0.9 * roughness(results[1].image)
    with pytest.raises(ValueError, match="psf_error must be"):
        deconvolve(scene.image, wide, psf_error=-1)


@pytest.mark.parametrize(
    "process",
    [
        lambda a: ndimage.zoom(a[::2, ::2], 2, order=3, mode="reflect", grid_mode=True),
        lambda a: ndimage.gaussian_filter(a, 0.8),
        lambda a: ndimage.gaussian_filter(a, (0, 0.8)),
        lambda a: np.rint(ndimage.gaussian_filter(a, 0.8) / 8) * 8,
    ],
    ids=["enlarged", "filtered", "smeared", "filtered and rounded"],
)
def test_shared_noise_comes_back_calmer_than_it_was(process):
    image = process(np.random.default_rng(2).poisson(300, (160, 160)).astype(float))
    with pytest.warns(DeconvolutionWarning, match="share their noise"):
        result = deconvolve(image, psf.gaussian(4))
    assert result.image.std() < 0.5 * image.std()
    assert not result.advice


@pytest.mark.parametrize("level", [0.05, 1, 5, 1000])
def test_pure_noise_comes_back_flat_and_at_its_level(level):
    image = np.random.default_rng(3).poisson(level, (96, 96))
    restored = deconvolve(image, scenes.moffat(4)).image
    assert restored.std() < 0.15 * image.std()
    assert abs(restored.mean() - image.mean()) < 0.02 * image.std()


@pytest.mark.parametrize("depth", [0.3, 0.8])
def test_a_dark_grain_is_sharpened_and_gets_no_bright_frame(depth):
    distance = np.hypot(*np.mgrid[-64:64, -64:64])
    truth = 3000 * (1 - depth * (distance < 3))
    scene = scenes.observe(truth, scenes.gaussian(3.5), np.random.default_rng(4))
    restored = deconvolve(scene.image, scene.psf).image
    assert (3000 - restored)[distance < 9].sum() == pytest.approx((3000 - truth).sum(), rel=0.3)
    assert restored[distance < 2].mean() < scene.image[distance < 2].mean()
    assert restored.max() < 3000 + 55 + 0.08 * 3000 * depth


def test_cold_pixels_on_a_galaxy_are_rejected_and_leave_no_holes():
    truth = 200 + 5000 * np.exp(-np.hypot(*np.mgrid[-48:48, -48:48]) / 25)
    scene, cold = scenes.observe(truth, scenes.moffat(3), np.random.default_rng(5)), np.s_[8::16]
    scene.image[cold, cold] *= 0.6
    result = deconvolve(scene.image, scene.psf)
    assert result.outliers[cold, cold].all()
    np.testing.assert_allclose(result.image[cold, cold], truth[cold, cold], rtol=0.05)


def exposures_with(spoilt, place):
    scene, _, flux = scenes.star_field(6, 96, spacing=28, fluxes=(1e4, 1e5), share=0)
    rng = np.random.default_rng(6)
    frames = [scenes.observe(scene.truth, scene.psf, rng).image for _ in range(3)]
    frames.insert(place, spoilt + rng.normal(0, 5, scene.truth.shape))
    return frames, scene.psf, flux


@pytest.mark.parametrize("level", [0, 400, np.nan], ids=["shut", "clouded", "missing"])
def test_a_blank_frame_is_left_out_and_named(level):
    frames, kernel, flux = exposures_with(level, 2)
    with pytest.warns(DeconvolutionWarning, match="frame 2 shows nothing of the scene"):
        result = deconvolve(frames, kernel, lam=0.5)
    np.testing.assert_allclose(np.sort(result.sources["flux"]), np.sort(flux), rtol=0.04)
    assert not result.residuals[2].any()


def test_a_blank_first_frame_is_refused_by_name():
    frames, kernel, _ = exposures_with(0, 0)
    with pytest.raises(ValueError, match="frame 0 shows nothing of the scene"):
        deconvolve(frames, kernel, lam=0.5)


@pytest.mark.parametrize("offset", [0, 100])
def test_a_larger_sigma_smooths_more(offset):
    truth = 20 + 500 * scenes.picture("cell", 96) ** 3
    scene = scenes.observe(truth, scenes.gaussian(3), np.random.default_rng(7), sigma=3)
    true, more, most = (
        roughness(deconvolve(scene.image + offset, scene.psf, sigma=s).image) for s in (3, 10, 30)
    )
    assert most < 0.6 * more < 0.6 * 0.9 * true


def test_the_glow_of_a_widefield_stack_is_its_background():
    optics = {"na": 1.3, "wavelength": 0.52, "voxel": (0.3, 0.13, 0.13), "immersion_index": 1.515}
    z, y, x = np.mgrid[-10:10, -32:32, -32:32]
    truth = 600 + 20000.0 * (np.hypot(np.hypot(y, x), 3 * z) < 14)
    kernel = psf.widefield(shape=(39, 63, 63), **optics)
    scene = scenes.observe(truth, kernel, np.random.default_rng(8), edges="edge")
    result = deconvolve(scene.image, kernel, lam=0.005)
    assert 300 < result.noise.background < 650
    assert result.image[10].min() > 300
