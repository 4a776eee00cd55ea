"""Shifts and throughputs of dithered frames, against scenes rendered with known ones."""

import numpy as np
import pytest
from scenes import blur, galaxies, moffat, texture
from scipy import ndimage

from napari_robust_deconv.calibration._background import BackgroundMesh
from napari_robust_deconv.calibration._calibration import Calibration
from napari_robust_deconv.data._observation import Observation
from napari_robust_deconv.data._result import Noise, finish
from napari_robust_deconv.registration._match_backgrounds import match_backgrounds
from napari_robust_deconv.registration._register import register

SIZE = 160


def spot(fwhm, shift=(0, 0), size=41):
    """A Moffat profile evaluated off centre, so that no interpolation is involved."""
    y, x = np.mgrid[:size, :size] - size // 2
    alpha = fwhm / (2 * np.sqrt(2 ** (1 / 4) - 1))
    psf = (1 + ((y - shift[0]) ** 2 + (x - shift[1]) ** 2) / alpha**2) ** -4.0
    return psf / psf.sum()


def stars(rng, count=20):
    truth = np.zeros((SIZE + 60, SIZE + 60))
    truth[tuple(rng.integers(40, SIZE + 20, (2, count)))] = 10 ** rng.uniform(3.3, 5.3, count)
    return truth


SCENES = {
    "stars": stars,
    "one star": lambda rng: np.pad([[1e5]], (100, 119)),
    "galaxies": lambda rng: 3000 * galaxies(rng, SIZE + 60),
    "texture": lambda rng: 2000 * texture(rng, SIZE + 60),
}


def expose(truth, rng, fwhm, shift=(0, 0), throughput=1.0, hits=0.01, trail=False):
    whole = np.rint(shift).astype(int)
    light = np.roll(blur(truth, spot(fwhm, shift - whole)), whole, (0, 1))[30:-30, 30:-30]
    light = light * throughput
    if trail:
        y, x = np.mgrid[:SIZE, :SIZE]
        light = light + 3000 * np.exp(-((y - 0.4 * x - 30) ** 2) / 6)
    frame = rng.poisson(light + 100) + rng.normal(-100, 5, light.shape)
    return frame + (rng.random(light.shape) < hits) * rng.uniform(200, 5000, light.shape)


def centre(psf):
    return np.array(ndimage.center_of_mass(psf)) - np.array(psf.shape) // 2


def run(frames, psfs, valid=None):
    frames, count = np.array(frames, np.float32), len(frames)
    noise = (Noise(5, 1, -100, 0, {}),) * count
    meshes = (BackgroundMesh.flat(0, frames.ndim - 1),) * count
    busiest = ((0,) * (frames.ndim - 1),)
    known = Calibration(noise, meshes, tuple(psfs), (np.inf,) * count, busiest)
    observation = Observation(frames, tuple(psfs), None if valid is None else ~valid)
    found = finish(register(observation, known))
    assert found.layout is None
    return found.psfs


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("trail_in", [0, 1])
def test_shift_and_throughput_are_found_through_hits_and_a_trail(scene, trail_in):
    rng = np.random.default_rng(trail_in)
    truth = SCENES[scene](rng)
    exposures = [(4, (0, 0), 1), (3, (3.4, -6.7), 0.6), (5.5, (-21.5, 0.25), 1.7)]
    frames = [expose(truth, rng, *e, trail=f == trail_in) for f, e in enumerate(exposures)]
    found = run(frames, [spot(e[0]) for e in exposures])
    # In the first frame the trail covers part of the one bright source of two of these scenes.
    slack = 1.5 if trail_in == 0 and scene in ("one star", "galaxies") else 1
    for psf, (_, shift, throughput) in zip(found, exposures, strict=True):
        assert all(n % 2 for n in psf.shape)
        assert psf.min() >= 0
        np.testing.assert_allclose(centre(psf), shift, atol=0.1 * slack)
        assert psf.sum() == pytest.approx(throughput, rel=0.02 * slack)


@pytest.mark.parametrize("scene", [*SCENES, "blank"])
def test_frames_in_register_keep_their_psfs_even_off_centre(scene):
    rng = np.random.default_rng(2)
    truth = SCENES.get(scene, lambda rng: 0 * stars(rng))(rng)
    frames = [expose(truth, rng, 4), expose(truth, rng, 3, np.array([2.0, -1.3]))]
    psfs = [spot(4), spot(3, (2, -1.3))]
    for found, given in zip(run(frames, psfs), psfs, strict=True):
        np.testing.assert_array_equal(found, given)


@pytest.mark.parametrize("seed", range(4))
def test_a_bright_object_that_moves_does_not_take_the_frame_with_it(seed):
    rng, (y, x) = np.random.default_rng(seed), np.indices((SIZE, SIZE))
    truth, shift = stars(rng) / 10, (12.3, -8.6)
    frames = [expose(truth, rng, 3, moved, hits=0) for moved in ((0, 0), shift)]
    for frame, (row, column) in zip(frames, rng.uniform(50, 110, (2, 2)), strict=True):
        frame += rng.poisson(2e4 * np.exp(-((y - row) ** 2 + (x - column) ** 2) / 64))
    np.testing.assert_allclose(centre(run(frames, [spot(3)] * 2)[1]), shift, atol=0.2)


def test_hot_pixels_and_saturation_do_not_pull_the_fit():
    rng = np.random.default_rng(3)
    truth = stars(rng) * 5
    hot = (rng.random((SIZE, SIZE)) < 0.01) * 20_000
    frames = np.array([expose(truth, rng, 4), expose(truth, rng, 4, (2.3, 1.6), 1.4)]) + hot
    valid = frames < 25_000
    valid[1, :, 70:73] = False
    found = run(frames, [spot(4)] * 2, valid)[1]
    np.testing.assert_allclose(centre(found), (2.3, 1.6), atol=0.05)
    assert found.sum() == pytest.approx(1.4, rel=0.02)


def test_a_stack_is_aligned_in_depth_too():
    rng = np.random.default_rng(4)
    beads = rng.uniform(8, [16, 40, 40], (8, 3))
    grid = np.moveaxis(np.mgrid[:24, :48, :48], 0, -1)

    def render(places):
        return sum(np.exp(-np.sum((grid - p) ** 2, axis=-1) / 4.5) for p in places)

    psf = render([(11, 11, 11)])[5:18, 5:18, 5:18]
    shift = np.array([1.3, -2.6, 0.4])
    frames = [rng.poisson(3000 * render(beads + s) + 20) - 20 for s in (0, shift)]
    np.testing.assert_allclose(centre(run(frames, [psf / psf.sum()] * 2)[1]), shift, atol=0.05)


def test_frames_of_different_scenes_are_refused():
    rng = np.random.default_rng(5)
    frames = [expose(stars(rng, 40), rng, 4) for _ in range(2)]
    with pytest.raises(ValueError, match="frame 1 could not be matched to frame 0"):
        run(frames, [moffat(4)] * 2)


@pytest.mark.parametrize("shape", [(16, 16), (1, 9), (3, 3), (40,), (2, 12, 12)])
@pytest.mark.parametrize("seen", [True, False])
def test_flat_tiny_or_unseen_frames_change_nothing(shape, seen):
    psf = np.ones((3,) * len(shape)) / 3 ** len(shape)
    found = run(np.zeros((2, *shape)), [psf] * 2, np.full((2, *shape), seen))
    np.testing.assert_array_equal(found[1], psf)


def matched_skies(scene, skies, floors, source="estimated"):
    rng = np.random.default_rng(6)
    truth = SCENES[scene](rng)
    exposures = [(4, np.zeros(2), 1), (3, np.array([3.4, -6.7]), 0.6), (5, np.array([-5, 2]), 1.7)]
    frames = [expose(truth, rng, *e, trail=f == 1) + skies[f] for f, e in enumerate(exposures)]
    psfs = tuple(spot(fwhm, shift) * throughput for fwhm, shift, throughput in exposures)
    noise = tuple(Noise(5, 1, -100, floor, {"background": source}) for floor in floors)
    meshes = tuple(BackgroundMesh.flat(floor, 2) for floor in floors)
    calibration = Calibration(noise, meshes, psfs, (np.inf,) * 3)
    matched = finish(match_backgrounds(Observation(np.array(frames), psfs), calibration))
    return [sky.render((SIZE, SIZE)) for sky in matched.background]


@pytest.mark.parametrize("scene", ["stars", "texture"])
@pytest.mark.parametrize(("floor", "gradient"), [(-40, 0), (50, 80)])
def test_a_wrong_floor_or_a_gradient_is_tied_to_the_other_frames(scene, floor, gradient):
    skies = [50, 200 + np.linspace(0, gradient, SIZE), 0]
    found = matched_skies(scene, skies, (floor, 200, 0))
    noise = np.sqrt(125 + 0.6 * np.median(SCENES[scene](np.random.default_rng(6))))
    for sky, true in zip(found, skies, strict=True):
        assert abs(sky - true).max() < 0.4 * noise


def test_given_skies_are_never_moved():
    assert matched_skies("stars", [50, 0, 0], (0, 0, 0), "given") == [0, 0, 0]
