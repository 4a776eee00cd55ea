"""Bright, extended objects, on which a small fault of the model far outweighs the noise."""

from functools import partial

import numpy as np
import pytest
from calibration_helpers import calibrated
from field_suite import detectors, measure, objects
from field_suite.simulation import Simulation, telescope
from scipy import ndimage

from napari_robust_deconv import deconvolve, psf
from napari_robust_deconv.data._observation import Observation
from napari_robust_deconv.data._result import finish
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.methods._refine import refine

pytestmark = pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")


def widefield(na, scale=1):
    lens = {"wavelength": 0.52, "voxel": (0.25, 0.1, 0.1), "immersion_index": 1.515}
    return psf.widefield(na=na, shape=(31, 49, 49), **lens)


def stack(subject, na, photons, seed):
    """The sample goes on above and below it."""
    return Simulation(subject, partial(widefield, na), photons, 40)(np.random.default_rng(seed))


def change_by_refining(image, given):
    return finish(refine(Observation(image[None], (given,)), Settings()))[1]


def test_haze_from_beyond_the_stack_hollows_no_nucleus():
    problem = stack(objects.nuclei, 1.0, 5000, [0, 7])
    restored = deconvolve(problem.image, problem.psf, lam=0.003).image
    inside = ndimage.binary_erosion(problem.truth > problem.truth.max() / 3)
    assert np.quantile(restored[inside] / problem.truth[inside], 0.02) > 0.6
    assert measure.error(restored, problem) < 0.3


def test_haze_from_beyond_the_stack_is_no_fault_of_the_psf():
    problem = stack(objects.cell, 1.3, 2000, [0, 0])
    assert not change_by_refining(problem.image, problem.psf)


def test_a_smaller_aperture_is_not_taken_for_aberration():
    change = change_by_refining(stack(objects.nuclei, 1.0, 5000, [0, 7]).image, widefield(1.3))
    assert change.startswith(("cut to 75% of its aperture:", "cut to 80% of its aperture:"))


def test_a_smaller_aperture_is_found_where_the_residuals_look_like_noise():
    change = change_by_refining(stack(objects.cell, 1.1, 600, 2).image, widefield(1.3))
    assert change.startswith(("cut to 85% of its aperture:", "cut to 90% of its aperture:"))


@pytest.mark.parametrize(("fwhm", "factor"), [(1.5, 4), (2.2, 2.5)])
def test_hot_pixels_on_nuclei_do_not_become_dots(fwhm, factor):
    rng, optics = np.random.default_rng(5), lambda scale=1: psf.airy(fwhm, shape=21)
    problem = Simulation(objects.nuclei, optics, 20000, 300)(rng)
    inside = np.argwhere(problem.truth > problem.truth.max() / 4)
    hot = tuple(inside[:: len(inside) // 25].T)
    problem.image[hot] *= factor
    result = deconvolve(problem.image, problem.psf)
    assert result.outliers[hot].all()
    assert np.abs(result.image / problem.truth - 1)[hot].max() < 0.25


@pytest.mark.parametrize("seed", range(6))
def test_bright_filaments_are_no_bad_lines_but_a_dead_column_across_them_is(seed):
    optics, rng = lambda scale=1: psf.gaussian(2.3, shape=21), np.random.default_rng(seed)
    problem = Simulation(objects.filaments, optics, 200_000, 2000)(rng)
    assert not calibrated(problem.image, problem.psf)[1].bad_lines.any()
    problem.image[:, 70] = problem.offset
    assert calibrated(problem.image, problem.psf)[1].bad_lines[0, :, 70].all()


def test_fill_is_recognised_round_a_scene_so_bright_that_it_looks_smooth():
    optics = partial(telescope, psf.gaussian, 4.5, 43)
    problem = Simulation(objects.cell, optics, 300_000, 3000, then=detectors.mosaic_fill)(
        np.random.default_rng(0)
    )
    pixels = calibrated(problem.image, problem.psf)[1]
    assert pixels.filled[~problem.valid].mean() > 0.99


def test_the_steps_of_an_eight_bit_planet_on_a_flat_sky_are_no_hits():
    optics = partial(telescope, psf.gaussian, 4.5, 43)
    exposure = Simulation(objects.planet, optics, 100_000, 1000, detectors.COUNTER, psf_scale=0.87)
    problem = exposure(np.random.default_rng(0))
    image = np.rint(problem.image * (127 / problem.image.max()))
    assert deconvolve(image, problem.psf).outliers.mean() < 0.001


def test_the_clipped_specks_of_a_noisy_object_do_not_grow_into_sources():
    optics = partial(telescope, psf.moffat, 4.5, 43)
    problem = Simulation(objects.cell, optics, 10, 1, then=detectors.saturate)(
        np.random.default_rng(0)
    )
    result = deconvolve(problem.image, problem.psf)
    assert np.std(result.image - problem.truth) < np.std(problem.image - problem.truth)
    assert result.sources["flux"].sum() < (problem.truth - problem.background).sum() / 2
