"""Given positions through a series that drifts and turns."""

import numpy as np
import pytest
from astropy.table import Table
from file_samples import point_psf, save_fits, spots

from napari_robust_deconv import deconvolve
from napari_robust_deconv.cli import main
from napari_robust_deconv.data._points import Flag
from napari_robust_deconv.pipeline._light_curve import light_curve

pytestmark = pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")

SIZE = 128
RNG = np.random.default_rng(5)
PLACES = np.r_[
    [[60.3, 58.6], [40.2, 80.9], [84.5, 44.1], [64.0, 8.0]], RNG.uniform(8, 120, (14, 2))
]
FLUXES = np.r_[[1e5] * 4, RNG.uniform(1e4, 8e4, 14)]


def moved(shift, degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return (PLACES - SIZE / 2) @ [[c, -s], [s, c]] + SIZE / 2 + shift


def exposure(rng, places, dip=0.0):
    fluxes = FLUXES * np.r_[1 - dip, np.ones(len(FLUXES) - 1)]
    return rng.poisson(200 + spots((SIZE, SIZE), places, fluxes)).astype(np.float32)


def test_positions_follow_drift_rotation_and_a_meridian_flip(tmp_path):
    rng = np.random.default_rng(0)
    truths = [moved((0, 0), 0), moved((6.4, -15.3), 0), moved((-3, 4), 7), moved((2, 1), 180)]
    files = [
        save_fits(
            tmp_path / f"{n}.fits",
            exposure(rng, places, 0.05 * (n == 2)),
            EXPTIME=120.0,
            **{"DATE-OBS": f"2020-01-01T0{n}:00:00"},
        )
        for n, places in enumerate(truths)
    ]
    Table(np.rint(PLACES[:4]), names=("y", "x")).write(stars := tmp_path / "stars.csv")
    words = ["--psf", "auto", "--sources", stars, "--catalogue", tmp_path / "curves.ecsv"]
    assert main(["run", *map(str, [*files, *words, "-o", tmp_path / "out", "-q"])]) == 0
    table = Table.read(tmp_path / "curves.ecsv")
    absent = table["flags"] & Flag.ABSENT > 0
    assert np.flatnonzero(absent).tolist() == [7]  # It has drifted off the second frame.
    expected = np.concatenate([places[:4] for places in truths])
    assert np.abs(np.transpose([table["y"], table["x"]]) - expected)[~absent].max() < 0.1
    time, flux, error = light_curve(table, 0, [1, 2])
    assert np.allclose(time, 58849 + (np.arange(4) * 3600 + 60) / 86400, rtol=0, atol=1e-7)
    assert np.all(np.abs(flux - [1, 1, 0.95, 1]) < 3 * error)
    assert error.max() < 0.008


def test_positions_follow_a_drifting_movie_and_flag_what_has_gone():
    rng = np.random.default_rng(1)
    movie = [exposure(rng, moved((2.7 * t, 1.9 * t), 0), dip=t == 2) for t in range(3)]
    table = deconvolve(np.array(movie), point_psf(), axes="TYX", sources=PLACES[:3]).sources
    gone = (table["id"] == 0) & (table["time"] == 2)
    assert np.array_equal(table["flags"] & Flag.ABSENT > 0, gone)
    assert np.allclose(table["flux"][~gone], 1e5, rtol=0.015)
    assert abs(table["flux"][gone][0]) < 4 * table["flux_err"][gone][0]
