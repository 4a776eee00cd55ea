"""The priors' vector code against their formulas, on rows of every raggedness."""

import numpy as np
import pytest
from scipy import ndimage

from napari_robust_deconv.operators._grid import Grid
from napari_robust_deconv.priors._hessian import HessianPrior, hessian_norm
from napari_robust_deconv.priors._structure_tensor import StructureTensorPrior

SHAPES = [
    (40,),
    (5, 3),
    (4, 17),
    (4, 18),
    (6, 19),
    (3, 4, 9),
    (4, 5, 34),
    (3, 6, 51),
    (9, 260, 250),
]


def scene(shape, level=10):
    return np.random.default_rng(0).uniform(0.5 * level, level, shape).astype(np.float32)


def norms(u, delta):
    """Without the first and last column, which have no term."""
    u, squares = u.astype(float), delta**2

    def ahead(array, axis):
        return np.diff(array, axis=axis, append=array.take([-1], axis))

    for a in range(u.ndim):
        margins = [(int(axis == a),) * 2 for axis in range(u.ndim)]
        squares = squares + np.pad(np.diff(u, 2, a), margins) ** 2
        squares = squares + sum(2 * ahead(ahead(u, a), b) ** 2 for b in range(a))
    return np.sqrt(squares)[..., 1:-1]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_curvature_prior_and_its_slope(shape):
    u, rng = scene(shape), np.random.default_rng(1)
    weights, way = rng.choice([0.5, 1, 2], shape), rng.standard_normal(shape)
    prior, gradient = HessianPrior(Grid(shape, shape), weights, 0.25), np.zeros_like(u)

    def exact(u):
        return 0.25 * np.sum(weights[..., 1:-1] * (norms(u, prior.delta) - prior.delta))

    assert np.allclose(hessian_norm(u, 0.1)[..., 1:-1], norms(u, 0.1), rtol=1e-4)
    assert prior.add(u, gradient) == pytest.approx(exact(u), rel=1e-5)
    slope = (exact(u + 1e-5 * way) - exact(u - 1e-5 * way)) / 2e-5
    assert np.sum(gradient * way) == pytest.approx(slope, abs=1e-3 * np.sqrt(u.size))


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if len(shape) == 3])
def test_where_there_is_no_direction_a_stack_is_smoothed_in_all(shape):
    u, bright = scene(shape), np.full(shape, 1000, np.float32)
    prior, gradient = StructureTensorPrior(Grid(shape, shape), bright, 0.1), np.zeros_like(u)
    way = np.random.default_rng(1).standard_normal(shape)

    def exact(u):
        slopes = np.array(np.gradient(u.astype(float)))[:, 1:-1, 1:-1, 1:-1]
        return 0.1 * (np.sum(norms(u, prior.delta) - prior.delta) + 25 / 2 * np.sum(slopes**2))

    assert prior.add(u, gradient) == pytest.approx(exact(u), rel=1e-4)
    slope = (exact(u + 1e-5 * way) - exact(u - 1e-5 * way)) / 2e-5
    assert np.sum(gradient * way) == pytest.approx(slope, abs=1e-3 * np.sqrt(u.size))


def test_the_faint_parts_of_a_stack_keep_a_weight_however_small_lambda_is():
    v = np.full((6, 8, 40), 10, np.float32)
    v[..., 20:] = 200
    prior, u = StructureTensorPrior(Grid(v.shape, v.shape), v, 1e-9), scene(v.shape)
    nearby = ndimage.uniform_filter(ndimage.maximum_filter(v, 3), 3)[..., 1:-1]
    exact = np.sum(0.006 / (1 + (nearby / 40) ** 4) * (norms(u, prior.delta) - prior.delta))
    assert prior.add(u, np.zeros_like(u)) == pytest.approx(exact, rel=0.005)
