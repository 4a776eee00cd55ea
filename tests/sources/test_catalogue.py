import numpy as np
import point_scenes as ps
import pytest
import scenes
from field_suite import objects
from field_suite.measure import error
from field_suite.simulation import LENS, SEEING, WIDEFIELD, Simulation
from scipy import ndimage, signal

from napari_robust_deconv import deconvolve, psf

pytestmark = pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")


def measured(field, kernel=ps.PSF, **keywords):
    result = deconvolve(field.image, kernel, **{"lam": 1, **ps.CAMERA, **keywords})
    rows, false = ps.matched(field, result.sources)
    flux, err = (np.append(result.sources[name], np.nan)[rows] for name in ("flux", "flux_err"))
    return result, flux, err, false


def on_a_lattice(seed, size, strengths, **keywords):
    rng = np.random.default_rng(seed)
    places = ps.lattice(rng, size, 24)
    fluxes = ps.ONE_SIGMA * np.resize(strengths, len(places))
    return ps.exposed(rng, size, places, fluxes, **keywords)


def test_faint_stars_are_listed_among_hits_and_noise_is_not():
    _, flux, _, false = measured(on_a_lattice(1, 384, [6, 8]))
    assert np.isfinite(flux[::2]).mean() >= 0.7
    assert np.isfinite(flux[1::2]).mean() >= 0.95
    assert false <= 2


def test_bright_fluxes_are_unbiased_nearly_ideal_and_within_their_errors():
    field = on_a_lattice(2, 384, np.geomspace(30, 3000, 16))
    _, flux, err, _ = measured(field)
    assert np.median(flux / field.fluxes) == pytest.approx(1, abs=0.005)
    ours, ideal = ((f - field.fluxes) / err for f in (flux, ps.ideal_fluxes(field)))
    assert ours.std() < 1.25 * ideal.std()
    assert 0.6 < np.mean(np.abs(ours) < 1) < 0.78


@pytest.mark.parametrize("fwhm", [2.65, 3.4])
def test_under_a_wrong_psf_each_star_is_one_source_with_its_flux(fwhm):
    field = on_a_lattice(3, 144, [100, 400, 2000], fwhm=fwhm)
    _, flux, _, false = measured(field)
    assert false == 0
    assert np.median(flux / field.fluxes) == pytest.approx(1, abs=0.04)
    assert np.allclose(flux, field.fluxes, rtol=0.1)


def test_a_close_pair_on_a_galaxy_is_split_and_leaves_no_dark_ring():
    places, disc = np.array([[40.3, 44.6], [42.1, 47.0], [85.5, 80.2]]), ps.galaxy(128)
    field = ps.exposed(np.random.default_rng(4), 128, places, np.array([6e4, 2e4, 1e5]), disc)
    result, flux, err, false = measured(field, lam="gcv")
    assert false == 0
    assert np.all(np.abs(flux - field.fluxes) < 3.5 * err)
    assert np.all(err < 0.05 * flux)
    near = ndimage.binary_dilation(objects.deposit(disc.shape, places, np.ones(3)), iterations=5)
    assert ((result.image - ps.SKY) / disc)[near].min() > 0.7


@pytest.mark.parametrize("photons", [30, 3000])
@pytest.mark.parametrize(
    ("subject", "optics"),
    [(objects.filaments, LENS), (objects.nuclei, LENS), (objects.galaxies, SEEING)],
)
def test_what_is_extended_does_not_break_into_points(subject, optics, photons):
    problem = Simulation(subject, optics, photons, 5)(np.random.default_rng(5))
    table = deconvolve(problem.image, problem.psf, lam=0.3).sources
    # Compact galaxies have rows, with their sizes.
    assert len(table[table["size"] < 1] if subject is objects.galaxies else table) <= 3


def test_a_mottled_scene_gives_no_faint_false_points():
    scene = scenes.observe(
        500 * scenes.picture("cell") + 5, scenes.gaussian(5), np.random.default_rng(2)
    )
    assert len(deconvolve(scene.image, scene.psf, lam=1).sources) <= 2


def test_stars_beside_a_trail_in_one_frame_keep_their_fluxes():
    rng, scene = np.random.default_rng(0), np.zeros((80, 80))
    places, fluxes = ([20, 33, 47, 66], [20, 50, 35, 60]), np.array([3e4, 1.4e5, 5e4, 8e4])
    scene[places] = fluxes
    kernel, y = scenes.moffat(4), np.arange(80)[:, None]
    light = scenes.blur(scene, kernel) + 100
    frames = [rng.poisson(light + trail * np.exp(-((y - 40) ** 2) / 8)) for trail in (0, 2000, 0)]
    table = deconvolve(frames, kernel, lam=1, gain=1, sigma=0, offset=0).sources
    assert np.sort(table["flux"]) == pytest.approx(np.sort(fluxes), rel=0.02)


def test_corners_and_the_ends_of_bars_are_no_points():
    scene, kernel = np.full((96, 96), 100.0), psf.gaussian(3.5)
    scene[15:45, 15:45] = scene[60:85, 20:23] = scene[65:69, 45:80] = scene[20:30, 60:80] = 1600
    image = np.random.default_rng(0).poisson(ndimage.convolve(scene, kernel))
    known = {"gain": 1, "sigma": 0, "offset": 0, "lam": 0.1}
    result, plain = (deconvolve(image, kernel, **known, sources=s) for s in ("auto", "none"))
    assert len(result.sources) == 0
    assert np.abs(result.image - plain.image).max() < 0.05 * 1600


def test_dots_in_a_widefield_stack_are_listed_beside_nuclei_and_filaments():
    rng, shape, kernel = np.random.default_rng(6), (20, 72, 72), WIDEFIELD()
    places = np.array([(z, y, x) for z, y in ((7, 50), (12, 62)) for x in range(8, 70, 11)])
    places = places + rng.uniform(-0.5, 0.5, places.shape)
    scene = objects.deposit(shape, places, np.resize([40.0, 80, 120], len(places)))
    z, y, x = np.indices(shape)
    scene += ((z - 10) / 6) ** 2 + ((y - 16) / 13) ** 2 + ((x - 30) / 20) ** 2 < 1
    scene += 22 * ((z == 9) & (y == np.rint(37 + 3 * np.sin(x / 12))))
    light = signal.fftconvolve(ndimage.gaussian_filter(scene, (0.3, 0.5, 0.5)), kernel, "same")
    image = rng.poisson(300 * light.clip(0) / light.max() + 6)
    table = deconvolve(image, kernel, lam=0.01, gain=1, sigma=0, offset=0).sources
    apart = np.linalg.norm(places[:, None] - np.c_[table["z"], table["y"], table["x"]], axis=2)
    assert np.all(apart.min(axis=1) < 0.7)
    assert np.sum(apart.min(axis=0) > 2) <= 1


def test_given_positions_are_measured_in_order_whether_or_not_a_star_is_there():
    field = on_a_lattice(7, 96, [3, 200, 50, 0])
    given = field.positions[::-1].copy()
    table = deconvolve(field.image, ps.PSF, sources=given, lam=1, **ps.CAMERA).sources
    assert np.allclose(np.c_[table["y"], table["x"]], given, atol=0.1)
    assert np.all(np.abs(table["flux"] - field.fluxes[::-1]) < 3.5 * table["flux_err"])


def test_a_position_given_to_the_nearest_pixel_still_has_the_whole_flux():
    field = on_a_lattice(8, 96, [300])
    _, flux, _, _ = measured(field, sources=np.rint(field.positions))
    assert np.allclose(flux, field.fluxes, rtol=0.025)


def test_no_sources_are_fitted_when_none_are_asked_for():
    image = on_a_lattice(9, 64, [300]).image
    table = deconvolve(image, psf.moffat(3), sources="none", lam=1).sources
    assert table is None or len(table) == 0


def test_narrow_apertures_keep_the_light_of_wings_that_the_psf_lacks():
    rng, scene = np.random.default_rng(4), np.zeros((160, 160))
    scene[20::30, 20::30] = 1e5
    image = rng.poisson(scenes.blur(scene, psf.moffat(3, 2.5)) + 100)
    table = deconvolve(image, psf.gaussian(3), gain=1, sigma=0, offset=0, lam=1).sources
    table = table[table["flux"] > 2e4]
    assert len(table) == 25
    assert np.median(table["flux"] / table["aperture_flux"]) == pytest.approx(1, abs=0.01)
    assert np.median(table["flux"]) > 0.88e5


def test_bright_dots_do_not_erase_the_filaments_beside_them():
    problem = Simulation(objects.cell, LENS, 2e5, 200)(np.random.default_rng(20))
    restored = deconvolve(problem.image, problem.psf, resolution=None).image
    assert error(restored, problem) < 0.3 * error(problem.image, problem)
