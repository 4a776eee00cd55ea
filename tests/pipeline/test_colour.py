"""Red, green and blue as one scene, and the finished picture."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from file_samples import lattice, rows_at, save_fits, spots
from PIL import Image

from napari_robust_deconv.cli import main
from napari_robust_deconv.io._read import read_image
from napari_robust_deconv.pipeline._colour import without_colour_noise

RNG = np.random.default_rng(3)
PLACES = lattice(RNG, 128, 28)
#: The first star is red, and too faint to be found in blue. The others are white.
FLUXES = np.outer([1, 2, 0.8], np.full(len(PLACES), 2e4))
FLUXES[:, 0] = 3e4, 8e3, 100


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("colour")
    planes = [
        RNG.poisson(sky + spots((128, 128), PLACES + shift, fluxes))
        for sky, shift, fluxes in zip((300, 200, 100), (-0.6, 0, 0.7), FLUXES, strict=True)
    ]
    file = save_fits(folder / "rgb.fits", np.float32(planes), COLORSPC="RGB")
    words = [file, "--psf", "auto", "-o", folder / "out.fits", "--picture", folder / "out.png"]
    assert main(["run", *map(str, words), "-q"]) == 0
    return folder


def test_the_colours_share_one_list_of_stars(folder):
    table = Table.read(folder / "out.fits", "SOURCES")
    colours = [rows_at(table[table["channel"] == c], PLACES) for c in range(3)]
    for own, truth in zip(colours, FLUXES, strict=True):
        assert all(np.array_equal(own[name], colours[1][name]) for name in ("id", "y", "x"))
        assert np.all(np.abs(own["flux"] - truth) < 0.02 * truth + 4 * own["flux_err"])


def test_a_colour_file_and_its_result_open_as_colour(folder):
    assert all(read_image(folder / name).in_colour for name in ("rgb.fits", "out.fits"))
    assert fits.getdata(folder / "out.fits").shape == (3, 128, 128)


def test_the_picture_has_a_neutral_sky_and_keeps_the_stars_colours(folder):
    picture = np.asarray(Image.open(folder / "out.png"))[::-1].astype(float)
    sky = np.median(picture, axis=(0, 1))
    assert np.ptp(sky) <= 3
    assert 5 < sky.mean() < 40
    red, *white = (
        picture[y - 2 : y + 3, x - 2 : x + 3].mean(axis=(0, 1))
        for y, x in np.rint(PLACES).astype(int)
    )
    assert red[0] > 2 * red[1] > 2 * red[2]
    assert np.ptp(np.median(white, axis=0)) < 0.1 * np.median(white)


def test_colour_noise_is_smoothed_and_brightness_is_not():
    colours = 100 + np.random.default_rng(0).normal(0, 0.5, (3, 64, 64))
    calm = without_colour_noise(colours, [(100, 1)] * 3, np.array([2.0, 2.0]))
    assert np.std(calm[0] - calm[2]) < 0.6 * np.std(colours[0] - colours[2])
    assert np.std(calm.mean(axis=0)) > 0.95 * np.std(colours.mean(axis=0))
