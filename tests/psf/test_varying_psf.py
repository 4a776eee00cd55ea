"""PSFs that vary: from samples, from stars and with depth, and restoring with them."""

import numpy as np
import pytest
from astropy.io import fits
from file_samples import lattice, spots
from psf_fields import centre_box, moffat_at, poor_corners, samples_of, tilted_focus, varying_field
from scipy import ndimage

from napari_robust_deconv import DeconvolutionWarning, deconvolve, psf
from napari_robust_deconv.cli import main
from napari_robust_deconv.io._read import read_image
from napari_robust_deconv.operators._varying import blur_for
from napari_robust_deconv.optics._spec import psf_from_spec

SIZE = 160
PLACES = np.random.default_rng(0).uniform(0.05, 0.95, (20, 2))
CAMERA = {"gain": 1, "sigma": 5, "offset": 0}
ROUND = moffat_at()


def core_error(found, true):
    return np.abs(centre_box(found, 7) - centre_box(true, 7)).max() / true.max()


def worst_error(field, optics):
    return max(core_error(field.at(p * (SIZE - 1)), moffat_at(**optics(*p))) for p in PLACES)


def apertures(image, places, radius=3):
    y, x = np.indices(image.shape)
    return np.array([image[np.hypot(y - a, x - b) < radius].sum() for a, b in places])


@pytest.mark.parametrize(("optics", "count"), [(tilted_focus, 2), (poor_corners, 3)])
def test_a_few_samples_give_the_psf_between_them(optics, count):
    psfs, places = samples_of(optics, SIZE, count)
    field = psf.grid(psfs, places)
    assert worst_error(field, optics) < 0.01
    np.testing.assert_allclose(field.at(places[1]), psfs[1], atol=1e-6)


def test_samples_may_be_scattered_on_a_line_or_laid_out_as_their_grid():
    places = np.random.default_rng(1).uniform(0, 1, (12, 2))
    scattered = psf.grid([moffat_at(**poor_corners(*p)) for p in places], places * (SIZE - 1))
    assert worst_error(scattered, poor_corners) < 0.02
    pair = [psf.moffat(3), 7 * psf.moffat(4)]
    for ends in ([(5, 0), (5, 100)], [(0, 0), (100, 100)]):
        assert core_error(psf.grid(pair, ends).at((50, 50)), psf.moffat(3.5)) < 0.01
    assert core_error(psf.grid(pair[:1], [(9, 9)]).at((50, 50)), pair[0]) < 1e-4
    psfs, places = samples_of(tilted_focus, SIZE, 2)
    laid_out = psf.grid(np.reshape(psfs, (2, 2, 41, 41)), places.reshape(2, 2, 2))
    np.testing.assert_array_equal(laid_out.kernels, psf.grid(psfs, places).kernels)


@pytest.mark.parametrize(
    ("psfs", "positions", "message"),
    [
        ([ROUND] * 2, [(0, 0)], "2 PSFs for 1 positions"),
        ([ROUND] * 2, [(3, 4), (3, 4)], "more than once"),
        ([ROUND] * 2, [0, 9], "a row"),
        ([ROUND] * 2, [(0, 0), (np.nan, 1)], "NaN"),
        ([ROUND] * 2, [(0, 0, 0), (1, 1, 1)], "3-D PSFs at"),
        ([ROUND, 0 * ROUND], [(0, 0), (9, 9)], "PSF 1 .* all zero"),
        (None, [(0, 0)], "list or a stack"),
    ],
)
def test_bad_samples_are_refused(psfs, positions, message):
    with pytest.raises(ValueError, match=message):
        psf.grid(psfs, positions)


def test_positions_that_are_not_the_images_pixels_are_doubted():
    psfs, places = samples_of(tilted_focus, 2, 2)
    image = np.random.default_rng(0).poisson(100, (40, 40))
    with pytest.warns(DeconvolutionWarning, match="this image's pixels"):
        deconvolve(image, psf.grid(psfs, places), lam=1)


def test_the_operator_gives_each_point_its_own_psf():
    blur = blur_for([psf.grid(*samples_of(poor_corners, SIZE, 3))], (SIZE, SIZE), "open")
    for place in np.array([(22, 130), (80, 80), (137, 25)]):
        point = np.zeros((SIZE, SIZE), np.float32)
        point[tuple(place)] = 1
        seen = blur.forward(blur.grid.embed(point))[0][*map(slice, place - 20, place + 21)]
        assert core_error(seen, moffat_at(**poor_corners(*place / (SIZE - 1)))) < 0.01
        np.testing.assert_allclose(seen, blur.psf_at(0, place), atol=1e-6)
        assert seen.sum() == pytest.approx(1, abs=1e-4)


def test_fluxes_hold_across_the_field_in_tiles_and_with_the_axes_swapped():
    image, places, fluxes = varying_field(tilted_focus, 3, size=SIZE)
    psfs, positions = samples_of(tilted_focus, SIZE, 3)
    field, given = psf.grid(psfs, positions), CAMERA | {"background": 200, "lam": 0.3}
    swapped = psf.grid([p.T for p in psfs], positions[:, ::-1])
    stages = []
    for restored in (
        deconvolve(image, field, **given).image,
        deconvolve(image, field, max_memory="5MB", progress=stages.append, **given).image,
        deconvolve(image.T, swapped, axes="XY", **given).image.T,
    ):
        assert apertures(restored - 200, places) == pytest.approx(fluxes, rel=0.02)
    assert any("tiles" in step.stage for step in stages)


def test_measured_corners_split_no_star():
    image, places, _ = varying_field(poor_corners, 4, size=SIZE, step=27, flux=(1e5, 2e5))
    found = psf.measure(image, vary=True)
    assert worst_error(found.psf, poor_corners) < 0.025
    light = deconvolve(image, found, **CAMERA).image - 200
    for y, x in np.rint(places).astype(int):
        star = light[y - 5 : y + 6, x - 5 : x + 6]
        assert ((ndimage.maximum_filter(star, 3) == star) & (star > 0.05 * star.max())).sum() == 1


def test_stars_that_are_all_alike_give_one_psf():
    image = varying_field(lambda y, x: {}, 5, size=SIZE)[0]
    assert isinstance(psf.measure(image, vary=True).psf, np.ndarray)


@pytest.mark.parametrize(
    ("depth", "ends"), [("", (0, 7.92)), (",depth=10", (6.04, 13.96)), (",depth=9x1", (9, 1))]
)
def test_a_sample_index_makes_a_microscopes_psf_vary_with_depth(depth, ends):
    lens = {"na": 1.3, "wavelength": 0.52, "immersion_index": 1.515, "sample_index": 1.333}
    text = "confocal:shape=15x15x15," + ",".join(f"{k}={v}" for k, v in lens.items()) + depth
    field = psf_from_spec(text, voxel=(0.3, 0.1, 0.1), image_shape=(31, 64, 64))
    for plane in (0, 11, 30):
        deep = np.interp(plane, [0, 30], ends)
        true = psf.confocal(**lens, voxel=(0.3, 0.1, 0.1), depth=deep, shape=15)
        true = true[::-1] if ends[0] > ends[1] else true
        assert np.abs(field.at((plane, 0, 0)) - true).max() < 0.03 * true.max()


def test_dots_at_every_depth_keep_their_flux():
    def at(plane):
        return psf.gaussian((2 + plane / 12, 2.5 + plane / 30, 2.5 + plane / 30), shape=15)

    dots, light = np.array([(5, 10, 10), (12, 22, 14), (19, 12, 23)]), np.zeros((39, 47, 47))
    for dot in dots:
        light[*map(slice, dot, dot + 15)] += 1e5 * at(dot[0])
    stack = np.random.default_rng(0).poisson(light[7:-7, 7:-7, 7:-7] + 20)
    field = psf.grid([at(z) for z in (0, 12, 24)], [(z, 0, 0) for z in (0, 12, 24)])
    result = deconvolve(stack, field, gain=1, sigma=0, offset=0, background=20, lam=0.01)
    cores = [result.image[*map(slice, dot - 1, dot + 2)].sum() for dot in dots]
    assert cores == pytest.approx([1e5] * 3, rel=0.03)


@pytest.mark.filterwarnings("ignore:frame 1 is turned")
@pytest.mark.parametrize("turned", [False, True])
def test_each_frames_psf_varies_over_its_own_pixels(turned):
    image, places, fluxes = varying_field(tilted_focus, 6, size=SIZE)
    psfs, positions = samples_of(tilted_focus, SIZE, 3)
    # The same stars, through optics whose focus tilts the other way.
    other = varying_field(lambda y, x: tilted_focus(1 - y, 1 - x), 6, size=SIZE)[0]
    if turned:
        second, field = other[::-1, ::-1], psf.grid(psfs, positions)
    else:
        second = np.pad(other, [(0, 0), (30, 0)], constant_values=np.nan)[:, :SIZE]
        field = psf.grid(psfs[::-1], np.add(positions, (0, 30)))
    result = deconvolve([image, second], [psf.grid(psfs, positions), field], lam=0.3, **CAMERA)
    assert apertures(result.image - 200, places) == pytest.approx(fluxes, rel=0.03)
    assert result.residuals[1].std() < 1.1
    assert all(isinstance(used, psf.VaryingPsf) for used in result.psf)


def test_a_varying_psf_is_saved_whole_and_can_be_used_again(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = varying_field(tilted_focus, 7, size=128)[0]
    fits.writeto("sky.fits", image)
    assert main(["psf", "sky.fits", "--vary", "-o", "psf.tif"]) != 0
    assert main(["psf", "sky.fits", "--vary", "-o", "psf.fits"]) == 0
    capsys.readouterr()
    assert main(["run", "sky.fits", "--psf", "psf.fits", "--lam", "1", "-o", "out.fits"]) == 0
    assert "varying over the field" in capsys.readouterr().out
    [saved], true = read_image("out.fits[PSF]", bare=True).variation, psf.measure(image, vary=True)
    for place in ((0, 0), (100, 30)):
        assert core_error(saved.at(place), true.psf.at(place)) < 1e-3
    assert core_error(fits.getdata("out.fits", "PSF"), true.psf.middle) < 1e-3


def test_a_few_stars_are_followed_across_a_field_where_their_width_doubles():
    rng = np.random.default_rng(0)
    places = lattice(rng, 300, 50, 8)
    light = spots((300, 300), places, 1e5, 2.5 + 2.5 * places[:, 1] / 300)
    assert len(psf.measure(rng.poisson(100 + light), vary=True).sources) == len(places)
