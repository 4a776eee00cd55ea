"""The stretched picture of a result."""

import numpy as np
import pytest
import tifffile
from file_samples import lattice, save_fits, spots
from PIL import Image

from napari_robust_deconv.cli import main


def picture_of(file, *words):
    out = [f"{file}.out.fits", "--picture", f"{file}.png", "--lam", "1", "-q"]
    assert main(["run", str(file), *words, "-o", *out]) == 0
    return np.asarray(Image.open(f"{file}.png")).astype(int)


def test_the_usual_star_is_white_on_a_grey_sky_and_a_red_one_stays_red(tmp_path):
    rng = np.random.default_rng(0)
    places = np.rint(lattice(rng, 96, 24)).astype(int)
    fluxes = np.outer([2e4, 4e4, 1e4], np.ones(len(places)))
    fluxes[0, 0] *= 3
    planes = [
        sky + spots((96, 96), places, f) for sky, f in zip((300, 200, 90), fluxes, strict=True)
    ]
    tifffile.imwrite(
        file := tmp_path / "a.tif", rng.poisson(np.dstack(planes)).astype("u2"), photometric="rgb"
    )
    shown = picture_of(file, "--psf", "gaussian:3")
    red, *usual = shown[*places.T]
    assert np.ptp(np.median(shown, axis=(0, 1))) <= 3
    assert np.ptp(usual, axis=1).max() < 0.1 * np.min(usual)
    assert red[0] > 2 * red[1:].max()


def test_a_fits_picture_has_its_first_row_at_the_bottom(tmp_path):
    image = np.random.default_rng(0).poisson(100 + spots((48, 64), [(10, 20)], 3e4))
    shown = picture_of(save_fits(tmp_path / "a.fits", image.astype("f4")), "--psf", "gaussian:3")
    assert np.unravel_index(shown[..., 0].argmax(), (48, 64)) == pytest.approx((37, 20), abs=1)


def test_a_stacks_picture_shows_every_plane_and_each_channel_in_its_tint(tmp_path):
    light = np.full((6, 2, 48, 48), 50.0)
    light[1, 0] += spots((48, 48), [(12, 12)], 3e4)
    light[4, 1] += spots((48, 48), [(30, 36)], 3e4)
    stack = np.random.default_rng(0).poisson(light).astype("u2")
    tifffile.imwrite(file := tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    shown = picture_of(file, "--psf", "gaussian:3")
    assert (shown[12, 12] > 128).tolist() == [False, True, False]
    assert (shown[30, 36] > 128).tolist() == [True, False, True]
