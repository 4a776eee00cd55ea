"""Tiles: the plan, the memory budget, and that joins leave no trace."""

import re
import threading
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
from scenes import blur, filaments, gaussian, moffat, observe, picture
from tile_helpers import run_of, run_steps, stalling_after

from napari_robust_deconv import DeconvolutionWarning, Progress, deconvolve
from napari_robust_deconv.data._regions import blocks
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.operators._haze import compact_grid
from napari_robust_deconv.psf import widefield
from napari_robust_deconv.tiling import _plan, _task
from napari_robust_deconv.tiling._joins import Feather, neighbours
from napari_robust_deconv.tiling._memory import ResultTooLarge, format_size, parse_size

PSF = gaussian(3.5, 15)
KNOWN = {"sigma": 5, "gain": 1, "offset": 0, "background": 100, "lam": 1e-3}
BUDGET = "2MB"


def plan_for(shape, psf=PSF, max_memory=None, streamed=False, **settings):
    image = np.broadcast_to(np.float32(0), shape)
    output = "unwritten.zarr" if streamed else None
    return run_of(image, psf, Settings(**settings), max_memory=max_memory, output=output).plan()


@pytest.mark.parametrize(
    ("text", "count"),
    [("1GB", 10**9), ("1.5 g", 15 * 10**8), ("512MiB", 2**29), ("2e6", 2 * 10**6), (1e9, 10**9)],
)
def test_sizes_are_read(text, count):
    assert parse_size(text) == count
    assert count <= parse_size(format_size(count)) < 1.1 * count


def test_tiles_cover_the_scene_once_and_fit_the_budget():
    rng = np.random.default_rng(0)
    for _ in range(15):
        shape, budget = tuple(rng.integers(1, 1500, 2)), int(rng.uniform(3e6, 5e7))
        plan = plan_for(shape, max_memory=budget, streamed=True)
        covered = np.zeros(shape, int)
        for core in plan.cores():
            covered[core] += 1
        assert (covered == 1).all()
        assert plan.peak_bytes <= budget


def test_the_default_tiles_depend_on_neither_cores_nor_free_memory(monkeypatch):
    plans = []
    for cores, free in [(1, 1e9), (2, 4e9), (64, 1e12)]:
        monkeypatch.setattr(_plan, "default_budget", lambda free=free: int(free))
        with dask.config.set(num_workers=cores):
            plans.append(plan_for((2048, 2048), moffat(4)))
    assert len({plan.core for plan in plans}) == 1
    assert plans[0].tiled
    assert plans[0].padded_pixels < 1.5 * 2048**2
    assert [plan.workers for plan in plans] == [1, 2, min(plans[2].tile_count, 64)]


def test_what_tiles_would_not_speed_up_stays_whole():
    assert not plan_for((600, 800), max_memory="8GB").tiled
    assert not plan_for((1024, 1024), gaussian(120, 501), max_memory="8GB").tiled
    assert not plan_for((2048, 2048), max_memory="8GB", method="talwar").tiled
    assert not plan_for((2048, 2048), max_memory="8GB", boundary="periodic").tiled


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_a_budget_too_small_is_refused_unread_with_a_figure_that_is_enough(boundary):
    def unreadable(block):
        raise AssertionError("the image was read")

    image = da.zeros((300, 300), chunks=50).map_blocks(unreadable, meta=np.empty((0, 0)))
    with pytest.raises(ValueError, match="max_memory is 100 kB") as refusal:
        deconvolve(image, PSF, max_memory="100kB", boundary=boundary)
    figure = re.search(r"at least (\S+ \w+)", str(refusal.value))[1]
    plan = run_of(image, PSF, Settings(boundary=boundary), max_memory=figure).plan()
    assert plan.tiled == (boundary == "open")


def test_the_command_sets_memory_aside_for_itself_and_for_calibration():
    image = np.broadcast_to(np.float32(0), (4096, 4096))
    whole = {"output": "unwritten.zarr", "own_process": True}
    with pytest.raises(ValueError, match="at least") as refusal:
        run_of(image, PSF, Settings(), max_memory="380MB", **whole).plan()
    figure = re.search(r"at least (\S+ \w+)", str(refusal.value))[1]
    plan = run_of(image, PSF, Settings(), max_memory=figure, **whole).plan()
    assert 400e6 < plan.peak_bytes <= parse_size(figure) <= 500e6


@pytest.mark.parametrize(
    ("shape", "method"),
    [((160, 160), "auto"), ((160, 160), "talwar"), ((20, 32, 32), "auto")],
)
def test_a_fit_allocates_no_more_than_its_plan_says(shape, method):
    psf = PSF if len(shape) == 2 else PSF[4:-4, 4:-4] * np.hanning(7)[:, None, None]
    image = np.random.default_rng(0).poisson(100, shape).astype(float)
    keywords = KNOWN | {"method": method}
    deconvolve(image[..., :24, :24], psf, **keywords)  # loads the kernels
    tracemalloc.start()
    try:
        deconvolve(image, psf, **keywords)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.4 < peak / plan_for(shape, psf, method=method).peak_bytes < 1


def test_a_widefield_stack_is_planned_on_the_narrow_grid_that_its_fit_takes():
    psf = widefield(na=1.3, wavelength=0.52, voxel=(0.25, 0.1, 0.1), immersion_index=1.515)
    shape = (48, 512, 512)
    plan = plan_for(shape, psf, max_memory="4GB")
    assert not plan.tiled
    assert plan.padded_pixels == np.prod(compact_grid([psf], shape).shape)


def test_a_result_too_large_for_memory_points_to_zarr():
    with pytest.raises(ResultTooLarge, match=r"at least 17\d\.\d GB.*\.zarr"):
        plan_for((100_000, 100_000), max_memory="1GB")
    assert plan_for((100_000, 100_000), max_memory="1GB", streamed=True).peak_bytes <= 1e9


@pytest.fixture(scope="module")
def field():
    """Stars on and beside the joins, over an extended scene, with hits."""
    shape = (144, 144)
    plan = plan_for(shape, max_memory=BUDGET)
    assert max(plan.core) < 144
    y, x = plan.core
    truth = 100 + 300 * np.pad(picture("camera", 144)[:, 100:], ((0, 0), (100, 0)))
    truth[y, x] += 2e5
    truth[y - 1, 20] += 3e4
    truth[20, x + 1] += 1e6
    return observe(truth, PSF, np.random.default_rng(0), share=0.01, hit_range=(300, 5000)), plan


@pytest.fixture(scope="module")
def tiled(field):
    return deconvolve(field[0].image, PSF, max_memory=BUDGET, **KNOWN)


def assert_agree_within_noise(tiled, whole, psf):
    noise = np.sqrt(whole.model + 25)
    inner = tuple(slice(n // 2, -(n // 2)) for n in psf.shape)
    again = [blur(result.image.astype(float), psf) for result in (tiled, whole)]
    assert (abs(again[0] - again[1]) < noise)[inner].all()
    assert (abs(tiled.model - whole.model) < noise).all()
    assert np.std((tiled.model - whole.model) / noise) < 0.1


def test_tiles_agree_with_the_whole_and_keep_a_star_on_their_corner(field, tiled):
    scene, plan = field
    whole = deconvolve(scene.image, PSF, **KNOWN)
    assert_agree_within_noise(tiled, whole, PSF)
    box = tuple(slice(n - 6, n + 7) for n in plan.core)
    assert abs((tiled.image - whole.image)[box].sum()) < 0.005 * 2e5
    assert abs((tiled.image - scene.truth)[box].sum()) < 0.03 * 2e5
    assert (tiled.outliers != whole.outliers).mean() < 1e-3
    assert tiled.converged
    assert tiled.ffts > whole.ffts


def joined(fits, space, size, reach):
    """The scene from one fit of all of it for each tile."""
    feathers = [Feather(core, reach, space) for core in blocks(space, size)]
    whole = tuple(slice(0, n) for n in space)
    rims = [(f, f.rim(fit, whole)) for f, fit in zip(feathers, fits, strict=False)]
    counts = [-(-n // s) for n, s in zip(space, size, strict=True)]
    image = np.empty(space)
    for number, (feather, fit) in enumerate(zip(feathers, fits, strict=False)):
        blended = feather.blend(rims[n] for n in neighbours(number, counts))
        image[feather.core] = np.where(feather.band(), blended, fit[feather.core])
    return image


@pytest.mark.parametrize(("space", "size"), [((50,), (16,)), ((9, 33, 40), (9, 16, 12))])
def test_tiles_that_agree_are_joined_without_change(space, size):
    scene = np.random.default_rng(0).random(space, np.float32)
    np.testing.assert_allclose(joined([scene] * 12, space, size, (7,) * len(size)), scene, 1e-5)


def test_a_star_that_four_tiles_draw_differently_keeps_its_flux():
    fits = np.zeros((4, 40, 40), np.float32)
    fits[:, 20, 20] = 1
    fits[:3, 19:22, 19:22] = 1 / 9  # a hard cut would give 14/9
    assert joined(fits, (40, 40), (20, 20), (7, 7)).sum() == pytest.approx(1, abs=1e-3)


def test_a_tiled_stack_agrees_with_the_whole():
    rng = np.random.default_rng(1)
    psf = gaussian(2.5, 7) * np.exp(-(np.arange(-3, 4) ** 2) / 3)[:, None, None]
    psf /= psf.sum()
    image = observe(100 + 3000 * filaments(rng, (64, 20, 72)), psf, rng).image
    plan = plan_for(image.shape, psf, max_memory="16MB")
    assert plan.core[0] < 64
    assert plan.core[2] < 72
    tiled = deconvolve(image, psf, max_memory="16MB", **KNOWN)
    assert_agree_within_noise(tiled, deconvolve(image, psf, **KNOWN), psf)


def test_the_answer_does_not_depend_on_threads_or_laziness(field, tiled, monkeypatch):
    plan = _plan.make_plan
    monkeypatch.setattr(
        "napari_robust_deconv.pipeline._run.make_plan",
        lambda dataset, psfs, limits, *_: plan(dataset, psfs, limits, field[1].core),
    )
    with dask.config.set(num_workers=3):
        lazy = deconvolve(da.from_array(field[0].image, chunks=50), PSF, **KNOWN)
    np.testing.assert_array_equal(lazy.image, tiled.image)
    np.testing.assert_array_equal(lazy.outliers, tiled.outliers)


def test_a_tile_with_no_valid_pixel_is_sky(field):
    image = field[0].image.copy()
    image[:110, :110] = np.nan
    result = deconvolve(image, PSF, max_memory=BUDGET, **KNOWN)
    assert np.isfinite(result.image).all()
    np.testing.assert_allclose(result.image[:40, :40], 100, atol=5)


def test_a_gap_filled_with_zeros_stays_so_across_tiles(field):
    image = field[0].image.copy()
    image[:110, :110] = 0
    with pytest.warns(DeconvolutionWarning, match="missing data"):
        result = deconvolve(image, PSF, max_memory=BUDGET, **KNOWN)
    assert not result.image[:110, :110].any()
    assert result.image[110:113, :100].mean() == pytest.approx(100, abs=5)


def test_stopping_keeps_finished_tiles_and_leaves_no_thread(field, tiled, monkeypatch):
    monkeypatch.setattr(_task, "restore", stalling_after(1))
    before = set(threading.enumerate())
    with pytest.warns(DeconvolutionWarning, match="stopped"):
        result = deconvolve(
            field[0].image,
            PSF,
            max_memory=BUDGET,
            progress=lambda step: bool(re.search(r"Restoring: [1-9]", step.stage)),
            **KNOWN,
        )
    assert set(threading.enumerate()) <= before
    assert not result.converged
    assert np.isfinite(result.image).all()
    assert any(np.array_equal(result.model[c], tiled.model[c]) for c in field[1].cores())


def test_closing_the_run_stops_tiles_in_mid_fit(field, monkeypatch):
    begun, endless = [], threading.Event()

    def never_ending(observation, *_):
        begun.append(observation)
        while not endless.wait(0.001):
            yield Progress("fitting", 0.5)

    monkeypatch.setattr(_task, "restore", never_ending)
    steps = run_steps(field[0].image, PSF, Settings(**KNOWN), max_memory=BUDGET)
    while not begun:
        step = next(steps)
    np.testing.assert_allclose(step.snapshot().image, field[0].image, rtol=1e-6)
    steps.close()  # would never return if a tile went on
    assert len(begun) <= field[1].workers


def test_a_failing_tile_fails_the_run(field, monkeypatch):
    def failing(*_):
        raise OSError("the disk is gone")

    monkeypatch.setattr(_task, "restore", failing)
    with pytest.raises(OSError, match="the disk is gone"):
        deconvolve(field[0].image, PSF, max_memory=BUDGET, **KNOWN)
