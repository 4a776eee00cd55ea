"""Stars under a typed PSF that is wider than they are, or has heavier wings."""

import numpy as np
import pytest
from astropy.io import fits
from file_samples import lattice, rows_at
from scipy import special

from napari_robust_deconv import DeconvolutionWarning, deconvolve, psf
from napari_robust_deconv.calibration._psf_width import peak_widths
from napari_robust_deconv.data._points import Flag

pytestmark = pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")

SIZE = 128


def gaussian_stars(places, fluxes, widths):
    """With these FWHM along y and x, summed over each pixel."""
    edges = np.arange(SIZE + 1) - 0.5
    y, x = (
        np.diff(special.ndtr((edges - along[:, None]) * 2.3548 / width))
        for along, width in zip(np.transpose(places), widths, strict=True)
    )
    return y.T * fluxes @ x


def exposure(widths, seed=0):
    """Stars among hot pixels, which make the search for hits stricter."""
    rng = np.random.default_rng(seed)
    places = lattice(rng, SIZE, 20)
    fluxes = rng.permutation(np.geomspace(5e3, 2e5, len(places)))
    light = gaussian_stars(places, fluxes, widths)
    hot = (rng.random(light.shape) < 0.004) & (light < 1)
    return rng.poisson(200 + light) + 3000 * hot, places, fluxes, hot


@pytest.mark.parametrize("step", [1, 2, 3])
def test_a_gaussians_widths_are_read_wherever_it_lies(step):
    y, x = np.indices((15, 15)) - np.array([7.3, 6.6])[:, None, None]
    light = 2 ** (-4 * ((y / 3) ** 2 + (x / 5) ** 2))
    diagonal = (0.5 / 3**2 + 0.5 / 5**2) ** -0.5
    widths = peak_widths(light, np.array([[7, 7]]), step)[:, 0]
    assert widths == pytest.approx([5, 3, diagonal, diagonal])


@pytest.mark.parametrize("psf_error", [None, 0], ids=["narrowed", "taken as exact"])
@pytest.mark.parametrize(
    ("widths", "typed"),
    [((1.8, 1.8), 2.0), ((1.6, 3.0), 2.4), ((3.0, 3.0), 4.2)],
    ids=["lighter wings", "trailed", "narrower"],
)
def test_hot_pixels_are_rejected_and_stars_are_not(widths, typed, psf_error):
    image, places, fluxes, hot = exposure(widths)
    result = deconvolve(image, psf.moffat(typed), psf_error=psf_error)
    assert result.outliers[hot].all()
    assert not result.outliers[*np.rint(places).astype(int).T].any()
    rows = rows_at(result.sources, places)
    assert np.hypot(rows["y"] - places[:, 0], rows["x"] - places[:, 1]).max() < 1
    # A Moffat's wings hold light that these stars lack, so only the fluxes' ratios can be right.
    shares = rows["flux"] / fluxes
    assert np.median(np.abs(shares / np.median(shares) - 1)) < 0.05


@pytest.mark.parametrize("length", [1, 9], ids=["spots", "tracks"])
def test_hits_whose_charge_has_spread_are_not_taken_for_stars(length):
    rng, kernel = np.random.default_rng(3), psf.moffat(3)
    places = lattice(rng, SIZE, 24)
    along = (places[:, None] + np.outer(np.arange(length), [0.3, 0.95])).reshape(-1, 2)
    hits = gaussian_stars(along, rng.uniform(4e3, 6e3, len(along)), (1.5, 1.5))
    result = deconvolve(rng.poisson(200 + hits), kernel, lam=1)
    assert hits[result.outliers].sum() > 0.9 * hits.sum()


def test_a_psf_is_narrowed_only_across_the_trails():
    image, *_ = exposure((2.2, 3.2))
    with pytest.warns(DeconvolutionWarning, match="narrowed"):
        used = deconvolve(image, psf.gaussian(3.2), lam=1).psf
    offsets = np.indices(used.shape).reshape(2, -1)
    widths = 2.3548 * np.sqrt(np.diag(np.cov(offsets, aweights=used.ravel(), bias=True)) - 1 / 12)
    assert widths == pytest.approx([2.2, 3.2], rel=0.08)


def test_a_lone_star_keeps_its_light_and_brings_advice_but_leaves_the_psf():
    image = np.random.default_rng(4).poisson(200 + gaussian_stars([(60.2, 70.4)], 5e4, (3, 3)))
    result = deconvolve(image, psf.gaussian(4.5), lam=0.5)
    assert result.advice[0].startswith("The PSF is too wide")
    assert result.psf.max() == pytest.approx(psf.gaussian(4.5).max(), rel=1e-3)
    assert not result.outliers[57:64, 67:74].any()


@pytest.mark.parametrize("widths", [(1.5, 1.5), (1.6, 3.0), (6, 6)])
def test_a_right_psf_is_left_as_it_is_beside_a_hot_column(widths):
    image, places, *_ = exposure(widths, seed=1)
    image[:, round(places[0, 1])] += 2000
    used = deconvolve(image, psf.gaussian(widths), lam=1).psf
    assert used.max() == pytest.approx(psf.gaussian(widths).max(), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_noise_on_long_dim_spots_does_not_narrow_a_right_psf(seed):
    rng, kernel = np.random.default_rng(seed), psf.gaussian((9, 2.5))
    image = rng.poisson(1 + gaussian_stars(lattice(rng, SIZE, 32), 2000, (9, 2.5)))
    assert deconvolve(image, kernel, lam=1).psf.max() == pytest.approx(kernel.max(), rel=1e-3)


def test_a_broad_saturated_star_has_one_row_however_it_lies(shared):
    image = fits.getdata(shared / "euler/euler.fits")[200:280, 360:440].astype("f4")
    for view in image, image[::-1], image.T:
        assert np.sum(deconvolve(view, psf.gaussian(4)).sources["flux"] > 5e5) == 1


def test_a_source_that_fits_poorly_has_a_larger_error():
    rng, knots = np.random.default_rng(2), [(64, 64), (62, 68), (67.5, 66)]
    places = [(y, x) for y in (20, 108) for x in (20, 64, 108)]
    clump = gaussian_stars(knots, np.array([6e5, 2e5, 2e5]), (4.5, 4.5))
    image = rng.poisson(200 + gaussian_stars(places, 1e6, (3, 3)) + clump)
    table = deconvolve(image, psf.gaussian(3), sources=[*places, knots[0]]).sources
    assert (table["flags"] & Flag.POOR_FIT > 0).tolist() == [False] * 6 + [True]
    errors = table["flux_err"] / table["flux"]
    assert errors[:-1].max() < 0.003
    assert errors[-1] > 0.01


@pytest.mark.parametrize(("frame", "typed"), [(0, 2.4), (20, 2.25), (27, 2.65), (33, 1.95)])
def test_real_stars_keep_their_flux_under_a_typed_moffat(shared, frame, typed):
    image = fits.getdata(shared / f"transit/frame{frame:02}.fits")[:, 100:350]
    measured = deconvolve(image, psf.measure(image).psf).sources
    measured = measured[measured["flags"] == 0][:30]
    places = np.transpose([measured["y"], measured["x"]])
    result = deconvolve(image, psf.moffat(typed))
    assert result.outliers[*np.rint(places).astype(int).T].sum() <= 1
    shares = rows_at(result.sources, places)["flux"] / measured["flux"]
    assert np.quantile(shares, [0.1, 0.9]) == pytest.approx(1, abs=0.1)
