"""What every prior must do. Add a new one to PRIORS."""

import numpy as np
import pytest
from dense_problems import central_differences

from napari_robust_deconv.operators._grid import Grid
from napari_robust_deconv.priors._hessian import HessianPrior
from napari_robust_deconv.priors._laplacian import LaplacianPrior
from napari_robust_deconv.priors._structure_tensor import StructureTensorPrior

LINE, PLANE, STACK = (11,), (8, 9), (5, 6, 7)
# Each is a shape, and a function of the grid and of a scene on it.
PRIORS = {
    **{
        f"{name}, {len(shape)}-D": (shape, make)
        for shape in (LINE, PLANE, STACK)
        for name, make in {
            "Laplacian": lambda grid, u: LaplacianPrior(grid, 0.1),
            "Hessian": lambda grid, u: HessianPrior(grid, np.ones_like(u), 0.1),
        }.items()
    },
    "structure tensor": (STACK, lambda grid, u: StructureTensorPrior(grid, u + 200, 0.1)),
}


@pytest.fixture(params=PRIORS)
def case(request):
    shape, make = PRIORS[request.param]
    u = np.random.default_rng(0).uniform(4, 10, shape).astype(np.float32)
    return make(Grid(shape, shape), u), u


def value(prior, u):
    return prior.add(u.astype(np.float32), np.zeros(u.shape, np.float32))


def test_the_gradient_is_added_and_matches_finite_differences(case):
    prior, u = case
    gradient = np.ones_like(u)
    prior.add(u, gradient)
    expected = central_differences(lambda v: value(prior, v.reshape(u.shape)), u, 0.02)
    assert np.allclose(gradient.ravel() - 1, expected, atol=0.01 * np.abs(expected).max())


def test_a_flat_scene_is_free_and_lambda_raises_the_penalty(case):
    prior, u = case
    penalty = value(prior, u)
    assert abs(value(prior, np.full_like(u, 7))) < 1e-4 * penalty
    prior.set_lam(2 * prior.lam)
    assert value(prior, u) > 1.99 * penalty


@pytest.mark.parametrize("name", PRIORS)
def test_the_curvature_has_the_size_of_the_hessian_for_a_ripple_on_a_flat_scene(name):
    small, make = PRIORS[name]
    shape = (24,) * len(small)
    u = np.full(shape, 7, np.float32)
    prior = make(Grid(shape, shape), u)
    v = 0.01 * np.cos(np.pi / 2 * np.indices(shape)[-1] + 0.4)
    bend = value(prior, u + v) - 2 * value(prior, u) + value(prior, u - v)
    stiffness, spectrum = prior.curvature(u)
    assert spectrum.shape == np.fft.rfftn(u).shape
    assert 1 / 3 < bend / (np.median(stiffness) * np.sum(v**2) * spectrum.flat[24 // 4]) < 2
