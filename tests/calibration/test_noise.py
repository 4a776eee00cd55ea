import numpy as np
import pytest
import scenes
from astropy.io import fits
from calibration_helpers import PSF, blobs, calibrated, deviation, exposed
from scipy import ndimage

from napari_robust_deconv import DeconvolutionWarning, deconvolve
from napari_robust_deconv.backend._filters import over_footprints
from napari_robust_deconv.calibration._background_fit import fit_background
from napari_robust_deconv.calibration._noise import measure_noise
from napari_robust_deconv.calibration._spectrum import _quiet_variance
from napari_robust_deconv.psf import gaussian, moffat


@pytest.mark.parametrize("shape", [(192, 192), (12, 64, 64)])
@pytest.mark.parametrize(("peak", "dark"), [(3, 0.05), (30, 0.5), (300, 1000), (30000, 20)])
def test_the_noise_and_the_floor_are_right_at_any_light_level(shape, peak, dark):
    photons = peak * blobs(shape) + dark
    calibration, _, said = calibrated(np.rint(2 * exposed(photons, 1.5) + 100))
    for level in (dark + 0.02 * peak, dark + peak / 2):
        true = 2 * np.sqrt(level + 1.5**2)
        assert deviation(calibration, 2 * level + 100) == pytest.approx(true, rel=0.12)
    floor = (calibration.background[0].render(shape) - 100) / 2
    assert floor.max() < dark + 0.1 * np.sqrt(dark + 1.5**2)
    assert not said


def test_gain_and_read_noise_are_told_apart_when_there_is_no_offset():
    noise = calibrated(exposed(2000 * blobs((256, 256)) + 5, 12) / 2.5)[0].noise[0]
    assert (noise.gain, noise.sigma, noise.offset) == pytest.approx((2.5, 12, 0), rel=0.08)


@pytest.mark.parametrize("step", [1, 16])
@pytest.mark.parametrize("peak", [3, 50])
def test_photon_counts_are_recognised(peak, step):
    noise = calibrated(step * exposed(peak * blobs() + 0.01, 0))[0].noise[0]
    assert (noise.gain, noise.sigma, noise.offset) == (1 / step, 0, 0)


def test_the_photons_of_an_emccd_are_noise_and_light_and_no_hits():
    rng, photons = np.random.default_rng(2), 4 * blobs() + 0.05
    image = np.rint(50 * rng.gamma(rng.poisson(photons)) + rng.normal(400, 8, photons.shape))
    assert calibrated(image)[0].noise[0].gain == pytest.approx(1 / 100, rel=0.15)
    result = deconvolve(image, PSF, lam=1)
    assert (result.image - 400).sum() == pytest.approx(50 * photons.sum(), rel=0.1)
    assert result.outliers.mean() < 0.002


@pytest.mark.parametrize("seed", range(4))
def test_hits_on_an_empty_dark_frame_are_not_taken_for_photons(seed):
    rng = np.random.default_rng(seed)
    hits = (rng.random((128, 128)) < 0.01) * 10 ** rng.uniform(1, 3, (128, 128))
    calibration = calibrated(exposed(np.full(hits.shape, 0.1), 2, seed) + hits + 100)[0]
    assert deviation(calibration, 100.1) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("shape", [(192, 192), (12, 64, 64)])
def test_wide_saturated_areas_do_not_pass_for_quiet_ones(shape):
    image = exposed(8000 * blobs(shape) + 100).clip(max=3000).round()
    assert calibrated(image)[0].noise[0].gain == pytest.approx(1, rel=0.2)


def test_the_noise_that_is_left_above_a_high_clip_is_not_taken_for_hits():
    stars = scenes.blur(1e4 * (np.random.default_rng(0).random((128, 128)) < 5e-4), PSF)
    result = deconvolve((exposed(stars + 200) - 218).clip(0), PSF, lam=1)
    assert result.outliers.mean() < 0.003


def test_a_clipped_background_does_not_pass_for_a_quiet_one():
    image = np.rint(exposed(400 * blobs((192, 192)) + 100) - 108).clip(0)
    calibration, _, said = calibrated(image)
    assert deviation(calibration, 5) == pytest.approx(np.sqrt(122), rel=0.25)
    assert "clipped at 0" in said


@pytest.mark.parametrize("too_high", [0, 8])
def test_clipping_leaves_no_pedestal_in_the_result(too_high):
    light = 400 * blobs()
    image = (exposed(light + 100) - 100 - too_high).clip(0)
    restored = deconvolve(image, PSF, lam=1).image
    assert restored.min() >= 0
    assert restored[light < 0.1].mean() < 0.4 * image[light < 0.1].mean()


@pytest.mark.parametrize("pixels", [(0, 0, 0, 1), (0, 1, 1, 0)])
def test_one_colour_of_a_bayer_frame(pixels):
    mask = np.tile(np.reshape(pixels, (2, 2)) == 0, (128, 128))
    image = exposed(1000 * blobs((256, 256)) + 50) / 2
    calibration, _, said = calibrated(np.where(mask, 7 * image, image), mask=mask)
    assert calibration.noise[0].gain == pytest.approx(2, rel=0.15)
    assert calibration.noise[0].background < 25.5
    assert not said


def test_debayered_noise_is_taken_at_the_scales_that_are_restored():
    red = exposed(np.full((96, 96), 400.0), 0)
    image = ndimage.map_coordinates(red, np.indices((190, 190)) / 2, order=1)
    calibration, _, said = calibrated(image)
    # One pixel in four was seen, so a wide area has the variance of 1600 a pixel.
    assert 25 < deviation(calibration, 400) < 45
    assert "share their noise" in said


@pytest.mark.parametrize("gain", [0.02, 100.0])
def test_a_contradicted_value_is_set_aside_only_if_it_is_the_headers(gain):
    image = exposed(3000 * blobs() + 200) / 2 + 500
    calibration, _, said = calibrated(image, gain=gain, read_from={"gain": "EGAIN"})
    assert calibration.noise[0].gain == pytest.approx(2, rel=0.1)
    assert calibration.noise[0].source["gain"] == "estimated"
    assert "EGAIN" in said
    calibration, _, said = calibrated(image, gain=gain)
    assert calibration.noise[0].gain == gain
    assert "The given values were used" in said


def test_a_header_loses_only_the_value_that_is_wrong():
    header = {"read_from": {"gain": "GAIN", "sigma": "RDNOISE", "offset": "BIASSEC"}}
    image = exposed(3000 * blobs() + 200) / 2
    noise = calibrated(image, gain=2, sigma=3, offset=1000, **header)[0].noise[0]
    assert (noise.gain, noise.sigma, noise.offset) == (2, 3, 0)
    assert not calibrated(image, gain=2, sigma=3, offset=0, **header)[2]


@pytest.mark.parametrize(("gain", "sigma"), [(1, 5), (4, 12), (0.2, 3)])
def test_the_noise_is_measured_through_structure_and_hits(gain, sigma):
    truth = 3000 * scenes.picture("camera") + 10
    rng = np.random.default_rng(0)
    image = scenes.observe(truth, scenes.gaussian(4), rng, sigma=sigma, share=0.01).image / gain
    patches = [(image, np.ones(image.shape, bool))]
    slope, intercept, _ = measure_noise(patches, scenes.gaussian(4)).line()
    for electrons in (300, 2000):
        expected = (electrons + sigma**2) / gain**2
        assert slope * electrons / gain + intercept == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("fwhm", [1.2, 2, 4])
@pytest.mark.parametrize("peak", [0.3, 100, 1e5])
def test_fine_detail_is_not_taken_for_smoothed_noise(peak, fwhm):
    rng, psf = np.random.default_rng(0), scenes.moffat(fwhm)
    image = scenes.observe(peak * rng.random((96, 96)), psf, rng, sigma=0).image
    assert measure_noise([(image, np.ones(image.shape, bool))], psf).correlation is None


@pytest.mark.parametrize("sigma", [0.8, 1.0, 1.2, 1.4, 1.7, 2.5])
def test_the_quiet_variance_of_few_whole_numbers_is_their_variance(sigma):
    image = np.rint(np.random.default_rng(0).normal(100.3, sigma, (300, 300)))
    differences = over_footprints(image, np.repeat([0.5, -0.5], 2), (0, 1))
    assert _quiet_variance(differences) == pytest.approx(image.var(), rel=0.08)


@pytest.mark.parametrize("number", [1, 3, 8, 30])
def test_the_stars_of_a_raw_frame_with_little_noise_are_not_taken_for_shared_noise(shared, number):
    image = fits.getdata(shared / "transit" / f"frame{number:02}.fits")
    curve = measure_noise([(image, np.ones(image.shape, bool))], moffat(2))
    assert curve.correlation is None


@pytest.mark.parametrize("seed", range(3))
def test_filtered_noise_that_rounding_has_cut_to_flat_patches_is_not_sharpened(seed):
    truth = 8 + 4 * blobs(seed=seed)
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=truth.shape), 0.9)
    image = np.rint(scenes.blur(truth, gaussian(4), "symmetric") + 0.3 + noise)
    with pytest.warns(DeconvolutionWarning, match="share their noise"):
        restored = deconvolve(image, gaussian(4)).image
    assert np.std(restored - truth) < 0.7 * np.std(image - truth)


@pytest.mark.parametrize("width", [0.9, 1.1])
def test_whole_numbers_that_were_smoothed_as_much_as_the_psf_blurs_keep_their_noise(width):
    raw = 100 + 30 * blobs() + np.random.default_rng(2).normal(0, 20, (128, 128))
    image = np.rint(ndimage.gaussian_filter(raw, width))
    curve = measure_noise([(image, np.ones(image.shape, bool))], gaussian(3))
    assert 0.2 * 20**2 < curve.typical[1] < 1.5 * 20**2


def test_bright_stars_in_small_raw_frames_are_never_taken_for_shared_noise():
    for seed in range(30):
        rng, stars = np.random.default_rng(seed), np.zeros((96, 96))
        model, fwhm = (gaussian, moffat)[seed % 2], rng.uniform(2, 4)
        stars[tuple(rng.integers(0, 96, (2, 12)))] = rng.uniform(2e4, 1e5, 12)
        image = rng.poisson(100 + scenes.blur(stars, model(fwhm))).astype(float)
        assert measure_noise([(image, image > 0)], model(1.2 * fwhm)).correlation is None


def test_the_variance_that_interpolation_leaves_in_a_pixel_is_measured():
    image = ndimage.shift(np.random.default_rng(0).normal(size=(256, 256)), 0.3, order=1)[1:, 1:]
    curve = measure_noise([(image, np.ones(image.shape, bool))], scenes.moffat(4))
    pixel = curve.typical[1] * curve.correlation.pixel / curve.correlation.restored
    assert pixel == pytest.approx((0.3**2 + 0.7**2) ** 2, rel=0.15)


@pytest.mark.parametrize("axes", [[0], [1], [2], [0, 2]])
def test_noise_that_deskewing_has_smoothed_along_some_axes(axes):
    image = exposed(2000 * blobs((24, 64, 64)) + 100, 0)
    for axis in axes:
        image = (image + np.roll(image, 1, axis)) / 2
    calibration, _, said = calibrated(image[1:, 1:, 1:])
    # The mean of two pixels leaves the variance of wide areas as it was.
    assert deviation(calibration, 150) == pytest.approx(np.sqrt(150), rel=0.2)
    assert "share their noise" in said


def test_a_small_dark_spot_on_a_flat_background_is_kept():
    truth = np.full((128, 128), 1000.0)
    truth[61:67, 61:67] = 300
    result = deconvolve(exposed(scenes.blur(truth, PSF)), PSF, lam=0.3)
    assert result.image[62:66, 62:66].mean() < 500


def test_a_curved_sky_is_found_under_sources():
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:64, :80]
    sky = 100 + 0.2 * x + 5 * np.sin(y / 25)
    means = sky + rng.normal(size=sky.shape) + 80 * (rng.random(sky.shape) < 0.05)
    mesh = fit_background(means, np.ones_like(sky), (8, 8), scenes.gaussian(3), 0.0)
    assert np.abs(mesh.render((512, 640))[4::8, 4::8] - sky).max() < 1


@pytest.mark.parametrize("seed", range(3))
def test_a_photomultipliers_gain_shows_in_one_small_bright_patch(seed):
    rng, (y, x) = np.random.default_rng(seed), np.indices((128, 128))
    light = 0.003 + 3 * np.exp(-((np.hypot(y - 60, x - 70) / 8) ** 2))
    counts = np.rint(rng.normal(3.6, 0.45, light.shape) + rng.gamma(rng.poisson(light), 10))
    assert deconvolve(counts, gaussian(2), lam=1).noise.gain == pytest.approx(1 / 20, rel=0.4)


def test_a_photomultipliers_rare_photons_on_a_quiet_baseline_are_no_sources():
    rng, (y, x) = np.random.default_rng(0), np.indices((256, 256))
    light = 0.02 + 3 * np.exp(-((np.hypot(y - 90, x - 150) / 14) ** 2))
    counts = np.rint(rng.normal(3.6, 0.45, light.shape) + rng.gamma(rng.poisson(light), 10))
    with pytest.warns(DeconvolutionWarning, match="narrow"):
        result = deconvolve(counts, gaussian(0.8), lam=1)
    assert result.noise.gain == pytest.approx(1 / 20, rel=0.4)
    assert len(result.sources) < 30  # of 1,300 lone photons
