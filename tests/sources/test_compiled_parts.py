"""The compiled parts of the source fit, against NumPy and SciPy."""

import numpy as np
import pytest

from napari_robust_deconv.sources._equations import Equations
from napari_robust_deconv.sources._level import local_level, unevenness
from napari_robust_deconv.sources._stamps import cut
from napari_robust_deconv.sources._stars import Stars


def test_the_equations_solve_as_least_squares_does():
    rng = np.random.default_rng(0)
    own, shared, others, data = (
        (scale * rng.standard_normal((*shape, 50))).astype(np.float32)
        for scale, shape in [(1e-2, (2, 3)), (1, (1,)), (1e3, (2, 3)), (10, (3,))]
    )
    weight, used = rng.uniform(0.5, 2, (3, 50)).astype(np.float32), np.arange(3, 47)
    equations = Equations(np.array([7, 3, 5]))
    for part in np.array_split(used, 2):
        equations.add(own, shared, others, data, weight, part)
    assert equations.pixels.tolist() == [44] * 3
    free = np.array([[1, 1, 1], [0, 1, 1], [1, 0, 1]], bool)
    orders, ends = np.array([[0, 1, 2], [2, 0, 1]]), np.array([[2, 3], [1, 2]])
    p, variance, gain = equations.solve(orders, ends, free)
    for n, groups in enumerate([[0, 1], [], [2]]):
        columns = [*own[:, n], *shared, *(column for g in groups for column in others[:, g])]
        *design, target = (np.array([*columns, data[n]]) * np.sqrt(weight[n], dtype=float))[:, used]
        assert equations.chi2[n] == pytest.approx(target @ target, rel=1e-5)
        for model in np.ndindex(ends.shape):
            solved = [k for k in orders[model[0], : ends[model]] if free[n, k]]
            A, at = np.transpose(design)[:, [*solved, *range(3, len(columns))]], (*model, n)
            exact, (misfit,), *_ = np.linalg.lstsq(A, target)
            assert p[at][solved] == pytest.approx(exact[: len(solved)], rel=1e-3)
            assert not np.delete(p[at], solved).any()
            variances = np.diag(np.linalg.inv(A.T @ A))[: len(solved)]
            assert variance[at][solved] == pytest.approx(variances, rel=1e-3)
            assert gain[at] == pytest.approx(target @ target - misfit, rel=1e-3)


@pytest.mark.parametrize("shape", [(203,), (101, 95), (61, 70, 83)])
def test_the_level_of_a_slope_is_that_slope_whatever_is_ignored(shape):
    fwhm = np.array([3.0, 2.0, 2.6][-len(shape) :])
    slope = np.tensordot([0.5, -0.2, 0.3][-len(shape) :], np.indices(shape), 1).astype(np.float32)
    ignored = np.random.default_rng(0).random(shape) < 0.005
    frames, weight = (slope + 1e4 * ignored).astype(np.float32), (~ignored).astype(np.float32)
    inner = (slice(22, -22),) * len(shape)
    level = local_level(frames[None], weight[None], fwhm)[0]
    assert np.abs(level - slope)[inner].max() < 0.1


def test_ground_is_uneven_within_four_widths_of_a_step_up():
    level = np.zeros((30, 100), np.float32)
    level[:, 50:] = 10
    uneven = unevenness(level, np.full_like(level, 100), np.array([3.0, 3.0]))
    assert uneven[:, 50:61].all()
    assert not uneven[:, :50].any()
    assert not uneven[:, 65:].any()


def test_stamps_are_zero_outside_the_image():
    image, radius = np.arange(1, 31).reshape(5, 6), np.array([1, 2])
    centres = np.array([[0, 0], [2, 3], [4, 6], [-4, 2], [2, 12]])
    padded = np.pad(image, 20)
    exact = [padded[y + 19 : y + 22, x + 18 : x + 23].ravel() for y, x in centres]
    assert np.array_equal(cut(image, centres, radius), exact)


def test_picking_stars_copies_them_and_putting_them_back_changes_those_alone():
    stars = Stars.at(np.arange(8.0).reshape(4, 2), np.arange(4.0))
    picked = stars[np.array([3, 1])]
    picked.flux *= 10
    assert stars.flux.tolist() == [0, 1, 2, 3]
    stars[np.array([3, 1])] = picked
    assert (stars + picked).flux.tolist() == [0, 10, 2, 30, 30, 10]
    assert not stars.pinned.any()
