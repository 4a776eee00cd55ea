"""Each clear compact source has a row, and the row says what it is."""

import numpy as np
import pytest
from astropy.table import Table
from file_samples import lattice, point_psf, rows_at, save_fits, spots

from napari_robust_deconv import deconvolve
from napari_robust_deconv.cli import main
from napari_robust_deconv.data._points import Flag

pytestmark = pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")

SHAPE = (120, 120)


def test_puncta_have_their_size_their_whole_flux_and_their_cell():
    rng = np.random.default_rng(11)
    places = lattice(rng, 120, 28)
    sizes = np.linspace(0, 5, len(places))
    image = rng.poisson(80 + spots(SHAPE, places, 2e4, np.hypot(3, sizes)))
    cells = np.where(np.indices(SHAPE)[1] < 60, 4, 9)
    table = deconvolve(image, point_psf(), labels=cells).sources
    assert len(table) == len(places)
    rows = rows_at(table, places)
    assert np.allclose(rows["flux"], 2e4, rtol=0.06)
    assert np.allclose(rows["aperture_flux"], 2e4, rtol=0.06)
    assert np.allclose(rows["size"][sizes > 1.5], sizes[sizes > 1.5], atol=0.4)
    assert rows["label"].tolist() == np.where(places[:, 1] < 60, 4, 9).tolist()


def test_a_flipped_image_has_the_flipped_list():
    rng = np.random.default_rng(12)
    places = lattice(rng, 120, 24)
    image = rng.poisson(100 + spots(SHAPE, places, np.geomspace(2e3, 2e5, len(places))))
    upright, flipped = (deconvolve(view, point_psf(3.6)).sources for view in (image, image[::-1]))
    flipped["y"] = 119 - flipped["y"]
    assert len(upright) == len(flipped) == len(places)
    assert np.allclose(
        rows_at(upright, places)["flux"], rows_at(flipped, places)["flux"], rtol=0.02
    )


def test_two_positions_on_one_star_share_its_flux_and_are_flagged():
    image = np.random.default_rng(13).poisson(100 + spots((48, 48), [(24, 23)], 5e4))
    table = deconvolve(image, point_psf(), sources=[(24, 23), (24, 23.1)]).sources
    assert table["flux"].sum() == pytest.approx(5e4, rel=0.03)
    assert np.all(table["flags"] & Flag.BLENDED)


def test_positions_far_more_crowded_than_the_stars_keep_the_total():
    rng = np.random.default_rng(14)
    places = lattice(rng, 64, 16)
    image = rng.poisson(100 + spots((64, 64), places, 1e4))
    table = deconvolve(
        image, point_psf(), sources=np.r_[places, rng.uniform(0, 63, (150, 2))]
    ).sources
    assert table["flux"].sum() == pytest.approx(1e4 * len(places), rel=0.1)


def test_janskys_give_ab_magnitudes(tmp_path):
    counts = np.random.default_rng(15).poisson(100 + spots((48, 48), [(24, 23)], 1e6))
    file = save_fits(tmp_path / "a.fits", np.float32(counts * 3631e-14), BUNIT="Jy")
    assert main(["run", str(file), "--psf", "gaussian:2.92", "-o", str(tmp_path / "b.fits")]) == 0
    assert Table.read(tmp_path / "b.fits", "SOURCES")["mag_ab"][0] == pytest.approx(20, abs=0.03)


@pytest.mark.parametrize("seed", [1, 2, 13])
def test_a_bright_dot_a_little_wider_than_its_peers_is_not_broken_into_points(seed):
    rng = np.random.default_rng(seed)
    places = lattice(rng, 160, 24)
    dots = spots((160, 160), places, 2e5, rng.uniform(3, 6, len(places)))
    table = deconvolve(rng.poisson(100 + dots), point_psf(), lam=1).sources
    assert len(table) == len(places)
    assert np.allclose(rows_at(table, places)["flux"], 2e5, rtol=0.05)
