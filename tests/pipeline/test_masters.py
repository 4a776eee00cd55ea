"""Bias, dark and flat frames."""

import numpy as np
import pytest
from astropy.io import fits
from file_samples import lattice, point_psf, rows_at, save_fits, spots

from napari_robust_deconv import DeconvolutionWarning, deconvolve
from napari_robust_deconv.calibration._masters import combined, normalised
from napari_robust_deconv.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")

SIZE, SKY, FLUX, SECONDS = 160, 600, 3e5, 60


class Camera:
    """40% vignetting, a dust ring, amplifier glow, and hot and dead pixels."""

    def __init__(self, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        y, x = np.indices((SIZE, SIZE)) / SIZE
        ring = np.exp(-(((np.hypot(y - 0.35, x - 0.6) - 0.12) / 0.025) ** 2))
        self.flat = (1 - 0.8 * ((y - 0.5) ** 2 + (x - 0.5) ** 2)) * (1 - 0.15 * ring)
        self.flat *= rng.normal(1, 0.01, y.shape)
        self.current = 0.2 + 8 * np.exp(-(y**2 + x**2) / 0.05)
        self.hot, self.dead = (tuple(rng.integers(0, SIZE, (2, n))) for n in (40, 10))
        self.current[self.hot] += rng.uniform(20, 200, 40)
        self.flat[self.dead] = 0.01
        self.bias = 500 + rng.normal(0, 4, SIZE)
        self.places = lattice(rng, SIZE, 30)

    def expose(self, light, seconds):
        electrons = self.rng.poisson(self.flat * light + self.current * seconds)
        return np.uint16(np.rint(electrons + self.rng.normal(self.bias, 4, electrons.shape)))

    def stars(self):
        return self.expose(SKY + spots((SIZE, SIZE), self.places, FLUX), SECONDS)


def assert_is_corrected(camera, image, table):
    flux = rows_at(table, camera.places)["flux"]
    assert np.abs(flux / np.median(flux) - 1).max() < 0.01
    sky = np.median(image.reshape(8, 20, 8, 20), axis=(1, 3))
    assert np.abs(sky / np.median(sky) - 1).max() < 0.015
    assert np.median(flux) / np.median(sky) == pytest.approx(FLUX / SKY, rel=0.02)


def test_equal_stars_agree_and_the_sky_is_flat():
    camera = Camera()
    dark = [camera.expose(0, SECONDS) for _ in range(8)]
    flat = [camera.expose(30_000, 0) for _ in range(8)]
    bias = [camera.expose(0, 0) for _ in range(8)]
    result = deconvolve(camera.stars(), point_psf(), bias=bias, dark=dark, flat=flat)
    assert_is_corrected(camera, result.image, result.sources)
    assert not result.residuals[camera.hot].any()
    assert not result.residuals[camera.dead].any()
    assert not result.advice
    corner, middle = np.s_[-20:, -20:], np.s_[70:90, 70:90]
    noise = [np.median(result.photometric_err[part]) for part in (corner, middle)]
    response = [np.median(camera.flat[part]) for part in (corner, middle)]
    assert noise[0] / noise[1] == pytest.approx((response[1] / response[0]) ** 0.5, rel=0.06)
    assert np.std(result.residuals[corner]) == pytest.approx(1, abs=0.2)


def test_the_command_scales_a_dark_of_another_exposure(tmp_path):
    camera, words = Camera(1), []
    for kind, light, seconds in ("bias", 0, 0), ("dark", 0, 3 * SECONDS), ("flat", 30_000, 0):
        for n in range(5):
            file = save_fits(
                tmp_path / f"{kind}{n}.fits", camera.expose(light, seconds), EXPTIME=seconds
            )
            words += [f"--{kind}", str(file)]
    light, out = (
        save_fits(tmp_path / "light.fits", camera.stars(), EXPTIME=SECONDS),
        tmp_path / "out.fits",
    )
    assert main(["run", str(light), "--psf", "auto", "-o", str(out), *words]) == 0
    assert_is_corrected(camera, fits.getdata(out), fits.getdata(out, "SOURCES"))


@pytest.mark.parametrize(
    ("shape", "cards", "cause"),
    [
        ((20, 20), {}, "has shape (20, 20)"),
        ((40, 40), {"XBINNING": 2}, "has binning 2"),
        ((40, 40), {"BAYERPAT": "GRBG"}, "has Bayer pattern GRBG"),
    ],
)
def test_a_frame_of_another_camera_mode_is_refused_by_name(tmp_path, capsys, shape, cards, cause):
    light = save_fits(tmp_path / "light.fits", np.ones((40, 40)), XBINNING=1, BAYERPAT="RGGB")
    dark = save_fits(tmp_path / "other.fits", np.ones(shape), **cards)
    words = [light, "--psf", "gaussian:3", "-o", tmp_path / "out.fits", "--dark", dark]
    assert main(["run", *map(str, words)]) == 1
    assert f"The dark other.fits {cause}" in capsys.readouterr().err


def test_a_hit_in_one_frame_of_a_set_drops_out():
    frames = np.full((5, 2, 2), 10.0)
    frames[3, 0, 0] = 5000
    assert np.array_equal(combined(list(frames)), np.full((2, 2), 10))


def test_the_colour_of_a_flats_lamp_tints_nothing():
    lamp = np.tile([[3000, 9000], [9000, 1000]], (4, 4))
    assert np.allclose(normalised(lamp, mosaic=True), 1)


def test_a_dark_whose_bias_was_taken_out_gets_it_back():
    camera = Camera(2)
    masters = {"bias": camera.bias + 0 * camera.flat, "dark": camera.current * SECONDS}
    result = deconvolve(camera.stars(), point_psf(), flat=camera.flat, **masters)
    assert_is_corrected(camera, result.image, result.sources)


def test_a_flat_alone_takes_the_given_offset_and_warns_without_one():
    camera = Camera(3)
    camera.current[:], camera.bias[:] = 0, 500
    result = deconvolve(camera.stars(), point_psf(), flat=camera.flat, offset=500)
    assert_is_corrected(camera, result.image, result.sources)
    with pytest.warns(DeconvolutionWarning, match="level at zero light"):
        deconvolve(camera.stars(), point_psf(), flat=camera.flat, lam=1)


def test_several_frames_and_their_own_variance_are_corrected_alike():
    camera = Camera(4)
    frames = [camera.stars() for _ in range(2)]
    masters = {"dark": camera.bias + camera.current * SECONDS, "flat": camera.flat}
    variance = [frame - 500.0 + 4**2 for frame in frames]
    result = deconvolve(frames, point_psf(), variance=variance, **masters)
    assert_is_corrected(camera, result.image, result.sources)
    assert np.std(result.residuals[:, -30:, -30:]) == pytest.approx(1, abs=0.15)


def test_stars_that_clip_at_one_raw_level_keep_their_flux_under_a_flat():
    camera = Camera(5)
    masters = {"dark": camera.bias + camera.current * SECONDS, "flat": camera.flat}
    result = deconvolve(camera.stars().clip(0, 18_000), point_psf(), **masters)
    rows = rows_at(result.sources, camera.places)
    assert rows["flux"] == pytest.approx(FLUX * np.median(camera.flat), rel=0.03)


def test_a_dark_of_another_exposure_cannot_be_scaled_without_a_bias(tmp_path, capsys):
    camera = Camera(6)
    light = save_fits(tmp_path / "light.fits", camera.stars(), EXPTIME=SECONDS)
    dark = save_fits(tmp_path / "dark.fits", camera.expose(0, 10), EXPTIME=10)
    words = [light, "--psf", "gaussian:3", "-o", tmp_path / "out.fits", "--dark", dark]
    assert main(["run", *map(str, words)]) == 0
    assert "Give a bias too" in "".join(capsys.readouterr())
