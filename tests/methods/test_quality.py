"""Small versions of benchmarks/quality.py and of the paper's tables."""

import numpy as np
import peers
import pytest
import quality
import scenes
import tifffile
from astropy.io import fits
from scipy import ndimage

from napari_robust_deconv import DeconvolutionWarning, deconvolve
from napari_robust_deconv.psf import widefield

PAPER = {"method": "talwar", "boundary": "periodic", "gain": 1, "offset": 0, "background": 0}


@pytest.mark.parametrize(("width", "allowed"), [(1.0, 0.03), (1.1, 0.06), (0.9, 0.06)])
def test_stars_keep_their_flux_and_hits_are_flagged(width, allowed):
    figures = quality.star_figures(*scenes.star_field(11), scenes.moffat(4 * width))
    assert abs(figures["worst flux above 1e4"]) < allowed
    assert figures["median flux below"] < 0.08
    assert figures["least peak gain"] > 3
    assert figures["hits flagged"] > 0.98
    assert figures["core pixels flagged"] < 0.01
    assert figures["sound pixels flagged"] < 0.001
    assert figures["sky scatter"] < 0.2


@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize("given", [{}, {"gain": 3.87, "sigma": 5.96, "offset": 0}])
def test_the_decam_track_is_removed(given):
    figures = quality.decam_figures(**given)
    assert figures["track flagged"] >= max(0.95, figures["by astroscrappy"])
    assert figures["track's flux left"] < 0.25
    assert figures["others flagged"] < 0.001


def test_corrupted_extended_scenes_beat_richardson_lucy_on_clean_ones():
    rng = np.random.default_rng(5)
    truths = [
        4000 * scenes.galaxies(rng, 128, 8) + 50,
        500 * scenes.picture("cell", 128) + 5,
        300 * scenes.texture(rng, 128, 4) + 10,
    ]
    ratios = []
    for truth in truths:
        scene = scenes.observe(truth, scenes.moffat(4), rng, share=0.05)
        ours = scenes.error(deconvolve(scene.image, scene.psf).image, truth)
        ratios.append(ours / peers.best_richardson_lucy(scene)[0])
    assert np.mean(ratios) < 0.95
    assert max(ratios) < 1.03


def test_corrupted_filaments_beat_richardson_lucy_on_clean_ones():
    rng = np.random.default_rng(5)
    psf = widefield(
        na=1.2, wavelength=0.52, voxel=(0.25, 0.1, 0.1), immersion_index=1.333, shape=(17, 31, 31)
    )
    truth = 2000 * scenes.filaments(rng, (24, 48, 48), 6) + 10
    scene = scenes.observe(truth, psf, rng, sigma=2, share=0.05)
    ours = scenes.error(deconvolve(scene.image, psf).image, truth)
    assert ours < 0.9 * peers.best_richardson_lucy(scene)[0]


@pytest.mark.parametrize("sigma", [0, 1.5])
@pytest.mark.parametrize("known", [False, True])
def test_a_faint_flat_field_has_no_bias_and_no_false_sources(sigma, known):
    rng = np.random.default_rng(0)
    image = rng.poisson(0.3, (96, 96)) + rng.normal(0, sigma, (96, 96))
    given = {"sigma": sigma, "gain": 1, "offset": 0} if known else {}
    restored = deconvolve(image, scenes.moffat(4), **given).image
    assert restored.mean() == pytest.approx(image.mean(), rel=0.02)
    assert restored.std() < 0.2 * image.std()


@pytest.mark.parametrize("given", [{}, {"sigma": 5, "gain": 1, "offset": 0}])
@pytest.mark.parametrize("order", [1, 3])
def test_the_noise_of_a_resampled_frame_is_not_restored_as_sources(order, given):
    rng = np.random.default_rng(3)
    truth = 3000 * scenes.galaxies(rng, 128, 6) + 200
    raw = scenes.observe(truth, scenes.moffat(4), rng).image
    truth, moved = (ndimage.shift(a, 0.4, order=order, mode="reflect") for a in (truth, raw))
    with pytest.warns(DeconvolutionWarning, match="share their noise") as caught:
        result = deconvolve(moved, scenes.moffat(4), **given)
    assert len(caught) == 1
    assert scenes.error(result.image, truth) < 0.6 * scenes.error(moved, truth)
    assert result.image[ndimage.maximum_filter(truth, 15) < 202].std() < 0.2 * 15
    assert result.outliers.mean() < 1e-3


def test_a_crowded_plate_keeps_its_total_flux(shared):
    image = fits.getdata(shared / "formats" / "dss.14.29.56-62.41.05.fits.gz").astype(float)
    result = deconvolve(image, scenes.gaussian(2.3))
    assert abs(result.residuals[~result.outliers].mean()) < 0.15


@pytest.mark.parametrize(("level", "size"), [(100, 128), (1000, 192), (1e4, 256)])
def test_stars_on_a_vignetted_sky_have_no_dark_rings(level, size):
    field = scenes.star_field(2, size, spacing=44, fluxes=(3e4, 1e6))[0]
    y, x = np.indices(field.truth.shape) / size
    sky = level * (1 - 0.6 * ((y - 0.45) ** 2 + (x - 0.55) ** 2))
    image = scenes.observe(field.truth - 100 + sky, field.psf, np.random.default_rng(0)).image
    error = (deconvolve(image, field.psf).image - sky) / np.sqrt(sky + 25)
    assert error.min() > -1


def test_stars_in_a_crowded_field_have_no_dark_rings():
    rng = np.random.default_rng(0)
    truth = np.full((160, 160), 100.0)
    truth[tuple(rng.integers(0, 160, (2, 120)))] += np.geomspace(1e3, 1e6, 120)
    scene = scenes.observe(truth, scenes.moffat(4), rng)
    assert deconvolve(scene.image, scene.psf).image.min() > 100 - 2 * np.sqrt(125)


def test_a_large_field_grows_no_false_star_and_loses_no_sound_pixel_to_one():
    field = scenes.star_field(0, 512, spacing=44)[0]
    y, x = np.indices(field.truth.shape) / 512
    sky = 100 * (1 - 0.6 * ((y - 0.45) ** 2 + (x - 0.55) ** 2))
    rng = np.random.default_rng(1)
    scene = scenes.observe(
        field.truth - 100 + sky, field.psf, rng, share=0.01, hit_range=(200, 5000)
    )
    result = deconvolve(scene.image, scene.psf)
    empty = ndimage.maximum_filter(field.truth, 25) == 100
    assert (ndimage.uniform_filter(result.image - sky, 5) * 25)[
        empty
    ].max() < 5 * 87  # 5σ of a flux
    assert not (result.outliers & (result.residuals < 0)).any()


@pytest.mark.parametrize("size", [160, 400])
def test_corners_filled_with_zeros_are_missing_data(size):
    scene = scenes.star_field(0, size, spacing=size // 4)[0]
    y, x = np.indices(scene.image.shape)
    corner = x + y < 60
    with pytest.warns(DeconvolutionWarning, match="missing data"):
        filled = deconvolve(np.where(corner, 0, scene.image), scene.psf)
    masked = deconvolve(scene.image, scene.psf, mask=corner)
    assert not filled.image[corner].any()
    assert np.allclose(filled.image[~corner], masked.image[~corner], rtol=0.02, atol=2)


@pytest.mark.parametrize("peak", [3, 300, 3e4])
def test_a_sky_of_no_photons_is_data(peak, recwarn):
    rng = np.random.default_rng(0)
    truth = peak * (np.hypot(*np.indices((96, 96)) - 48) < 25)
    deconvolve(
        scenes.observe(truth, scenes.gaussian(3), rng, sigma=0).image, scenes.gaussian(3), lam=1
    )
    assert not [w for w in recwarn if "missing data" in str(w.message)]


def test_thin_bright_walls_that_a_fit_is_slow_to_reach_are_not_rejected(shared):
    image, psf = (tifffile.imread(shared / "epfl" / f"bars_{n}.tif") for n in ("image", "psf"))
    assert deconvolve(image, psf, background=0, lam=0.005).outliers.sum() < 20


def test_a_hazy_nucleus_stays_out_of_the_mask(shared):
    image, psf = (tifffile.imread(shared / "dapi" / f"{name}.tif") for name in ("image", "psf"))
    result = deconvolve(image[:, 50:114, 10:58], psf[15:-15, 25:-25, 25:-25], lam=0.03)
    assert result.outliers.mean() < 1e-3


def test_lambda_smooths_and_beta_rejects():
    rng = np.random.default_rng(0)
    scene = scenes.observe(500 * scenes.picture("camera", 64), scenes.gaussian(3), rng, share=0.03)
    images = [deconvolve(scene.image, scene.psf, lam=lam).image for lam in (0, 0.03, 0.3, 3)]
    roughness = [np.abs(np.diff(image, 2)).mean() for image in images]
    assert roughness == sorted(roughness, reverse=True)
    counts = [
        deconvolve(scene.image, scene.psf, lam=0.3, beta=b).outliers.sum()
        for b in (1.5, 2.795, 8, np.inf)
    ]
    assert counts[0] > counts[1] > counts[2] > counts[3] == 0


@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize(
    ("frames", "share", "printed"), [(1, 0, 0.342), (1, 0.1, 0.357), (3, 0, 0.289), (3, 0.1, 0.300)]
)
def test_talwar_reaches_the_papers_errors(frames, share, printed):
    parts = scenes.paper_satellite(0, share, frames)
    result = deconvolve(
        [p.image for p in parts], [p.psf for p in parts], sigma=5, lam=1e-4, **PAPER
    )
    assert scenes.error(result.image, parts[0].truth) == pytest.approx(printed, rel=0.025)
    assert result.ffts <= 400 * frames


@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize(("peak", "printed"), [(255, 0.349), (2550, 0.250), (25500, 0.181)])
def test_talwars_gcv_is_near_the_papers_best_lambda(peak, printed):
    (scene,) = scenes.paper_satellite(0, 0.1, peak=peak)
    result = deconvolve(scene.image, scene.psf, sigma=5 * np.sqrt(peak / 255), **PAPER)
    assert scenes.error(result.image, scene.truth) < 1.05 * printed


@pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")
def test_no_outlines_are_drawn_round_the_dapi_nucleus(shared):
    image = tifffile.imread(shared / "dapi" / "image.tif")
    psf = widefield(na=1.45, wavelength=0.461, immersion_index=1.512, voxel=(0.3, 0.13, 0.13))
    plane = deconvolve(image, psf, refine_psf=True).image[18:22].mean(axis=0)
    empty = ndimage.gaussian_filter(image[20].astype(float), 2) < 3500
    assert np.sum(empty & (plane < 0.65 * ndimage.median_filter(plane, 7))) < 15


@pytest.mark.parametrize(("size", "width"), [(0.7, 0.85), (0.55, 1.0), (0.8, 1.3)])
def test_dots_of_some_size_keep_their_flux_and_are_not_drawn_too_sharp(size, width):
    rng, shape = np.random.default_rng(3), (20, 64, 64)
    places = np.stack(np.meshgrid([6, 13], *[[10, 25, 40, 55]] * 2), -1).reshape(-1, 3)
    offsets = (
        np.indices(shape)[..., None] - (places + rng.random(places.shape)).T[:, None, None, None]
    )
    truth = 20 + 3000 * np.exp(-np.sum(offsets**2, axis=0) / (2 * size**2)).sum(axis=-1)
    psf = np.exp(-np.sum((np.indices((11, 11, 11)) - 5) ** 2, axis=0) / (2 * width**2))
    result = deconvolve(
        scenes.observe(truth, psf / psf.sum(), rng, sigma=2).image, psf, resolution=None
    )
    peaks = [ndimage.maximum_filter(a, 3)[*places.T] for a in (result.image, truth)]
    assert np.median(peaks[0] / peaks[1]) == pytest.approx(1, abs=0.16)
    flux = 3000 * (2 * np.pi * size**2) ** 1.5
    assert np.median(result.sources["flux"]) == pytest.approx(flux, rel=0.02)
