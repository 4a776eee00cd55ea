"""Transforms, threads and compiled filters, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from napari_robust_deconv.backend import _parallel as parallel
from napari_robust_deconv.backend._arrays import Recycler, empty
from napari_robust_deconv.backend._filters import (
    blurred,
    correlated,
    extreme,
    median_of_three,
    smoothed,
)
from napari_robust_deconv.operators._grid import Grid


def noise(shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


# Every radix, odd lengths, ragged ends, several threads' parts, and shapes left to SciPy.
SHAPES = [(45,), (15, 18), (49, 22), (1, 20, 20), (9, 10, 15), (16, 16), (25, 27), (135, 81)]
SHAPES += [(2, 20, 24), (3, 125, 45), (7, 32, 32), (64, 50, 36), (20, 180, 320), (1080, 1000)]


@pytest.mark.parametrize("border", [0, 1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_transforms_pad_and_crop_as_numpy_does(shape, border):
    axes, space = range(len(shape)), tuple(max(n - border, 1) for n in shape)
    array, grid, window = noise(space), Grid(space, shape), tuple(map(slice, space))
    spectrum = np.fft.rfftn(array.astype(float), shape, axes)
    assert np.allclose(grid.to_spectrum(array), spectrum, atol=1e-5 * np.sqrt(array.size))
    assert np.allclose(grid.from_spectrum(spectrum.copy(), space), array, atol=1e-5)
    transfer = np.fft.rfftn(np.flip(noise(shape))) / np.sqrt(np.prod(shape))
    for response, conjugate in (transfer, False), (transfer, True), (np.abs(transfer), False):
        product = spectrum * (response.conj() if conjugate else response)
        exact = np.fft.irfftn(product, shape, axes)
        assert np.allclose(grid.filter(array, response, space, conjugate), exact[window], atol=1e-4)


def test_a_transform_reads_views_and_other_types():
    array = noise((64, 40)).astype(float).T[::2]
    array.flags.writeable = False
    found = Grid(array.shape, array.shape).to_spectrum(array)
    assert np.allclose(found, np.fft.rfftn(array), atol=1e-3)


def test_sums_do_not_depend_on_the_number_of_threads(monkeypatch):
    values, sums = noise(1 << 21), set()
    for count in (1, 2, 5):
        monkeypatch.setattr(parallel, "_threads", lambda elements, count=count: count)
        pieces = parallel.in_pieces(lambda part: float(part.sum()), values)
        slabs = parallel.in_slabs(lambda a, b: float(values[a:b].sum()), values.size, values.size)
        sums.add((pieces, slabs))
    assert len(sums) == 1
    assert sums.pop() == pytest.approx([values.sum(dtype=float)] * 2, abs=0.01)


@pytest.mark.parametrize(("shape", "ndim"), [((2, 7, 3), 2), ((1, 5, 6, 7), 3), ((9, 250, 260), 3)])
def test_the_filters_are_those_of_ndimage(shape, ndim):
    array, lead = noise(shape), (1,) * (len(shape) - ndim)
    mean = ndimage.uniform_filter(array, lead + (3,) * ndim, mode="nearest")
    assert np.allclose(smoothed(array, ndim), mean, atol=1e-5)
    radius = np.array([1, 5, 4][-ndim:])
    size = (*lead, *(2 * radius + 1))
    for pick, theirs in (np.maximum, ndimage.maximum_filter), (np.minimum, ndimage.minimum_filter):
        assert np.array_equal(extreme(array, pick, radius, ndim), theirs(array, size))


@pytest.mark.parametrize("elements", [10, 1 << 17])
def test_tasks_side_by_side_all_run_to_their_ends(elements):
    done = [], []

    def task(steps, log):
        for step in range(steps):
            log.append(step)
            yield

    steps = list(parallel.side_by_side([task(2, done[0]), task(5, done[1])], elements))
    assert done == ([0, 1], [0, 1, 2, 3, 4])
    assert len(steps) >= 5


@pytest.mark.parametrize("shape", [(40,), (3, 4), (2, 31, 45), (9, 250, 260)])
def test_the_sliding_filters_are_those_of_ndimage(shape):
    array, taps = noise(shape), np.array([1, -2, 3, 0.5, 4])
    for axis in range(len(shape)):
        for mirror, mode in (True, "reflect"), (False, "constant"):
            exact = ndimage.correlate1d(array, taps, axis, mode=mode)
            assert np.allclose(correlated(array, taps, axis, mirror), exact, atol=1e-4)
    padded = np.pad(array, [(0, 0)] * (array.ndim - 1) + [(2, 2)], "reflect")
    exact = np.median([padded[..., :-4], array, padded[..., 4:]], axis=0)
    assert np.array_equal(median_of_three(array, -1, 2), exact)
    exact = ndimage.median_filter(array, 3, mode="mirror", axes=(0,))
    assert np.array_equal(median_of_three(array, 0), exact)
    sigmas = np.array([0.1, 2.2, 1.3][-len(shape) :])
    exact = ndimage.gaussian_filter(array, sigmas, truncate=2.5)
    assert np.allclose(blurred(array, sigmas), exact, atol=1e-5)


@pytest.mark.parametrize("shape", [(49, 22), (45, 40), (12, 250, 320)])
def test_a_filter_in_parts_is_the_whole_one(shape):
    array, grid = noise(shape), Grid(shape, shape)
    whole = grid.filter(array, grid.laplacian)
    grid.filter_parts(array.__getitem__, array.__setitem__, grid.laplacian)
    assert np.allclose(array, whole, atol=1e-5)


def test_an_array_is_reused_only_when_no_view_of_it_is_left():
    shape = (1000, 1000)
    with Recycler(shape):
        first = empty(shape)
        address, view = first.ctypes.data, first.reshape(-1).view(np.uint16)[10:]
        del first
        second = empty(shape)
        assert not np.shares_memory(second, view)
        del view
        assert empty(shape).ctypes.data == address


def test_an_array_larger_than_its_grid_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        Grid((32, 32), (32, 32)).to_spectrum(noise((32, 40)))
