"""Measuring a PSF, on fields drawn independently of the package and on real frames."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from psf_fields import aligned, bead_stack, centre_box, errors, nuclei_field, star_field
from scipy import ndimage
from skimage import data

from napari_robust_deconv import DeconvolutionWarning, psf
from napari_robust_deconv.measure import _strips
from napari_robust_deconv.optics._profile import widths

SMALL = {"stars": 12, "size": 128, "saturate": 2}


def nearest(places, others):
    return np.linalg.norm(places[:, None] - others, axis=2).min(axis=1)


def assert_true_to(found, truth, fwhm=3, core=0.04, flux=0.02):
    core_error, flux_error = errors(found.psf, truth, fwhm)
    assert core_error < core
    assert abs(flux_error) < flux


@pytest.fixture(scope="module")
def field():
    return star_field(1, **SMALL)


@pytest.fixture(scope="module")
def plain(field):
    return psf.measure(field.image)


@pytest.mark.parametrize("seed", [11, 12])
def test_36_stars_with_hits_and_saturation(seed):
    field = star_field(seed)
    found = psf.measure(field.image)
    assert_true_to(found, field.psf, flux=0.01)
    assert len(found.sources) >= 15
    assert np.median(nearest(found.sources, field.stars)) < 0.05
    assert nearest(found.sources, field.saturated).min() > 1
    assert found.fwhm == pytest.approx(widths(field.psf)[0], rel=0.02)
    assert not found.fitted
    assert found.psf.dtype == np.float32
    assert found.psf.min() >= 0
    assert found.psf.sum(dtype=float) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"kind": "airy"}, {"gradient": 500, "vignetting": 300}, {"hits": 0.1}],
    ids=lambda options: "-".join(options),
)
def test_rings_a_curved_sky_and_many_hits_cost_a_full_field_little(options):
    fields = [star_field(seed, **options) for seed in (180, 181, 182)]
    cores = [errors(psf.measure(field.image).psf, field.psf, 3)[0] for field in fields]
    assert np.median(cores) < 0.015


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "gaussian", "fwhm": 1.2},
        {"kind": "elliptical", "fwhm": 4},
        {"kind": "halo"},
        {"fwhm": 9, "size": 256, "stars": 7, "saturate": 1, "flux": (5e4, 1e6)},
        {"stars": 100, "flux": (500, 3e5)},
        {"stars": 7, "galaxies": 14, "size": 200, "saturate": 0},
        {"gradient": 300, "vignetting": 100},
        {"tracks": 25},
        {"nebula": 100, "flux": (3e4, 3e5), "saturate": 0},
        {"kind": "airy", "fwhm": 1.2, "hits": 0},
        {"saturate": 7, "flux": (1e4, 3e6)},
        {"noise": False, "hits": 0, "sky": 0, "saturate": 0},
    ],
    ids=lambda options: "-".join(options),
)
def test_hard_fields(options):
    field = star_field(21, **SMALL | options)
    found = psf.measure(field.image)
    assert_true_to(found, field.psf, options.get("fwhm", 3))
    assert nearest(found.sources, field.stars).max() < 1
    assert not found.doubt


@pytest.mark.parametrize(
    "make",
    [
        lambda: nuclei_field(1),
        lambda: nuclei_field(2, radius=3),
        lambda: star_field(2, stars=0, galaxies=30, size=160, saturate=0, hits=0).image,
    ],
    ids=["nuclei", "small nuclei", "galaxies"],
)
def test_objects_that_resemble_each_other_are_doubted(make):
    with pytest.warns(DeconvolutionWarning, match="too wide"):
        assert psf.measure(make()).doubt


def test_a_large_image_is_sampled_out_to_its_corners(field, plain, monkeypatch):
    monkeypatch.setitem(_strips._MOST_PIXELS, 2, 400**2)
    image = np.random.default_rng(0).normal(100, 11, (900, 1000))
    image[-128:, :128] = field.image
    found = psf.measure(da.from_array(image, chunks=300))
    assert np.median(nearest(found.sources - (772, 0), plain.sources)) < 0.05


def test_a_lopsided_psf_keeps_its_shape():
    field = star_field(21, **SMALL, kind="coma", fwhm=4)
    found = psf.measure(field.image)
    assert_true_to(found, aligned(field.psf, found.psf), 4)


@pytest.mark.parametrize("kind", ["gaussian", "moffat"])
def test_wings_are_neither_lost_nor_made_of_noise(kind):
    field = star_field(5, **SMALL, kind=kind, flux=(1e4, 1e5))
    found = centre_box(psf.measure(field.image, shape=61).psf, 30)
    truth, radius = centre_box(field.psf, 30), np.hypot(*np.mgrid[-30:31, -30:31])
    for inner in (6, 12):
        wings = radius > inner
        assert found[wings].sum() == pytest.approx(truth[wings].sum(), rel=0.25, abs=5e-4)
    # One pixel of the sky's noise would be 1e-4 here.
    assert np.abs(found - truth)[radius > 12].max() < 2e-5


@pytest.mark.parametrize(
    "change",
    [
        lambda image: image * 1e-29,
        lambda image: (image - 100).astype(">f4"),
        lambda image: da.from_array(np.rint(image).astype(">u2"), chunks=50),
        lambda image: np.pad(image, 70),
        lambda image: image[None],
    ],
    ids=["tiny units", "sky subtracted", "lazy integers", "zero border", "depth 1"],
)
def test_the_form_of_the_data_does_not_matter(field, plain, change):
    image = change(field.image)
    found = psf.measure(image)
    assert found.psf.ndim == found.sources.shape[1] == image.ndim
    assert errors(found.psf.squeeze(), plain.psf, 3)[0] < 0.005


def test_ignored_pixels_have_no_effect_and_the_input_is_untouched(field):
    bad = np.random.default_rng(0).random(field.image.shape) < 0.02
    bad[:, 50] = True
    spoiled = np.where(bad, 3e3, field.image)
    spoiled.flags.writeable = False
    masked = psf.measure(spoiled, mask=bad)
    assert_true_to(masked, field.psf)
    for same in (np.where(bad, np.inf, field.image), np.ma.array(spoiled, mask=bad)):
        np.testing.assert_array_equal(psf.measure(same).psf, masked.psf)


def test_square_hits_that_outnumber_the_stars_are_not_the_psf():
    field = star_field(1, stars=8, size=128, saturate=0, hits=0)
    hits = 8000.0 * (np.random.default_rng(0).random(field.image.shape) < 0.002)
    for side in (2, 3):
        assert_true_to(psf.measure(field.image + ndimage.maximum_filter(hits, side)), field.psf)


def test_photon_counts_on_a_dark_sky():
    field = star_field(
        1, stars=12, size=128, saturate=0, sky=0, noise=False, hits=0, flux=(300, 3e3)
    )
    found = psf.measure(np.random.default_rng(0).poisson(field.image))
    assert len(found.sources) >= 6
    assert_true_to(found, field.psf)


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_a_star_whose_centre_is_clipped_is_not_used(dtype):
    field = star_field(3, stars=5, size=128, saturate=0, flux=(2e4, 1e5))
    image = field.image.copy()
    image[:25, :25] += 2e6 * centre_box(field.psf, 12)
    image = np.minimum(image, 65535).astype(dtype)
    assert (image[11:14, 11:14] == 65535).all()
    found = psf.measure(image)
    assert nearest(found.rejected["saturated"], [[12, 12]]).max() < 2
    assert nearest(found.sources, [[12, 12]]).min() > 5
    assert_true_to(found, field.psf)


def test_a_given_level_leaves_out_more(field, plain):
    found = psf.measure(field.image, saturation=0.3 * field.image.max())
    assert len(found.rejected["saturated"]) > len(plain.rejected["saturated"])
    assert field.image[tuple(np.rint(found.sources).astype(int).T)].max() < 0.3 * field.image.max()


def test_rough_clicks_choose_the_sources(field, plain):
    clicks = np.vstack([plain.sources[:3] + 2, plain.sources[:1] - 1, field.saturated[:1]])
    found = psf.measure(field.image, points=clicks)
    assert len(found.sources) == 3
    assert nearest(found.sources, plain.sources).max() < 0.1
    assert list(found.rejected) == ["saturated"]
    assert_true_to(found, field.psf)


@pytest.mark.parametrize("stars", [1, 2])
def test_one_or_two_stars_get_a_model(stars):
    field = star_field(4, stars=stars, size=96, saturate=0, flux=(3e4, 1e5))
    with pytest.warns(DeconvolutionWarning, match="a model was fitted"):
        found = psf.measure(field.image)
    assert found.fitted
    assert f"fitted to {stars} source" in found.summary()
    assert_true_to(found, field.psf)


@pytest.mark.parametrize(
    ("make", "found"),
    [
        (lambda: np.zeros((32, 32)), "no source"),
        (lambda: np.pad([[9.0]], 16), "no source"),
        (lambda: np.random.default_rng(0).normal(size=(128, 128)), "no source"),
        (lambda: star_field(stars=0, size=128, saturate=0, tracks=15).image, "hit"),
        (lambda: star_field(stars=4, size=96, flux=(1e5, 3e5)).image, "4 saturated"),
        (lambda: data.camera(), "extended"),
    ],
)
def test_without_sources_it_says_so_and_names_the_alternatives(make, found):
    with pytest.raises(ValueError, match=f"No usable stars.*{found}.*gaussian:FWHM"):
        psf.measure(make())


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (np.zeros(50), {}, "one plane"),
        (np.zeros((50, 50, 3)), {}, "each channel"),
        (np.zeros((2, 50, 50)), {}, "5 planes"),
        (np.zeros((50, 50), complex), {}, "real numbers"),
        (np.full((50, 50), np.nan), {}, "Every pixel"),
        (np.zeros((50, 50)), {"mask": np.zeros((5, 5))}, "mask has shape"),
        (np.zeros((50, 50)), {"points": [[5, 70]]}, "outside the image"),
        (np.zeros((50, 50)), {"points": []}, "a row of 2"),
        (np.zeros((50, 50)), {"points": [[5, 7]]}, "at the points"),
        (np.zeros((50, 50)), {"saturation": np.nan}, "saturation"),
    ],
)
def test_bad_input_names_its_cause(image, options, cause):
    with pytest.raises(ValueError, match=cause):
        psf.measure(image, **options)


def test_a_huge_lazy_image_is_read_only_round_the_points(field, plain):
    image = da.pad(da.from_array(field.image), [(20_000, 0)] * 2, constant_values=np.nan)
    found = psf.measure(image.rechunk(2000), points=plain.sources + 20_000)
    assert nearest(found.sources - 20_000, plain.sources).max() < 0.1


def test_beads_under_a_background_that_changes_with_depth():
    truth = psf.gaussian((4.5, 3.5, 3))
    image, places = bead_stack(truth, 2, beads=3, shape=(17, 72, 72))
    found = psf.measure(image + 30 * np.tanh(np.arange(-8, 9) / 3)[:, None, None])
    assert nearest(found.sources, places).max() < 0.1
    assert found.fwhm_axes == pytest.approx(widths(truth)[1], rel=0.03)
    assert_true_to(found, truth, (4.5, 3.5, 3))


@pytest.mark.filterwarnings("ignore:Only 1 usable")
def test_one_widefield_bead_keeps_its_cones():
    optics = {"na": 1.0, "wavelength": 0.52, "immersion_index": 1.333, "voxel": (0.2, 0.07, 0.07)}
    truth = psf.widefield(**optics, shape=(25, 129, 129))
    image, _ = bead_stack(truth, beads=1, shape=(19, 96, 96), peak=(8000, 9000))
    found = psf.measure(image)
    truth = centre_box(truth, np.array(found.psf.shape) // 2)
    assert_true_to(found, truth / truth.sum(), 4, core=0.05, flux=0.05)


def test_decam_agrees_with_the_surveys_own_psf(shared):
    found = psf.measure(fits.getdata(shared / "decam/image.fits"))
    survey = fits.getdata(shared / "decam/psf.fits")
    assert len(found.sources) == 3
    assert_true_to(found, survey / survey.sum(), 3.4)


def test_euler_leaves_out_its_saturated_stars(shared):
    image = fits.getdata(shared / "euler/euler.fits")
    found = psf.measure(image, vary=True)
    assert nearest(found.sources, np.argwhere(image > 50_000)).min() > 5
    assert len(found.rejected["saturated"]) == ndimage.label(image > 50_000)[1]
    assert len(found.sources) > 20
    # An independent check: the brightest stars used, against the PSF there moved onto each.
    for source in found.sources[:5]:
        y, x = place = np.rint(source).astype(int)
        star = image[y - 6 : y + 7, x - 6 : x + 7] - np.median(image)
        model = centre_box(ndimage.shift(found.psf.at(source), source - place), 6)
        assert errors(star / star.sum(), model / model.sum(), 4)[0] < 0.04


@pytest.mark.parametrize("number", [8, 23, 31])
def test_undersampled_stars_keep_the_tail_that_the_mount_gave_them(shared, number):
    image = fits.getdata(shared / "transit" / f"frame{number:02}.fits")
    found = psf.measure(image)
    boxes = [image[y - 5 : y + 6, x - 5 : x + 6] for y, x in np.rint(found.sources[:5]).astype(int)]
    sharpness = [np.sum(b**2) / b.sum() ** 2 for b in boxes - np.median(image)]
    model = centre_box(found.psf, 5)
    assert np.sum(model**2) / model.sum() ** 2 == pytest.approx(np.mean(sharpness), rel=0.15)


@pytest.mark.filterwarnings("ignore:Only 1 usable")
def test_a_real_widefield_bead_has_the_same_light_in_every_plane(shared):
    found = psf.measure(tifffile.imread(shared / "beads/one_bead.tif"))
    planes = found.psf.sum(axis=(1, 2))
    assert planes.min() > 0.8 * planes.max()
    assert 0.51 * 520 / 0.85 < 130 * found.fwhm < 450


def test_four_real_beads_in_eight_bits(shared):
    found = psf.measure(tifffile.imread(shared / "beads/four_beads.tif"))
    assert len(found.sources) == 4
    assert 150 < 22.5 * found.fwhm < 250
    assert centre_box(found.psf, (20, 25, 25)).sum() > 0.9
