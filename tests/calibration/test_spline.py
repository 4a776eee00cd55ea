import numpy as np
import pytest

from napari_robust_deconv.calibration._spline import Surface, _stiffness


@pytest.mark.parametrize(
    ("counts", "shape"),
    [((1, 1), (9, 7)), ((2,), (30,)), ((5, 7), (40, 61)), ((1, 4, 3), (3, 30, 20))],
)
def test_a_surface_is_the_solution_of_its_dense_equations(counts, shape):
    rng, surface = np.random.default_rng(0), Surface(counts, shape)
    units = np.eye(np.prod(counts)).reshape(-1, *counts)
    design = np.transpose([surface.values(unit).ravel() for unit in units])
    assert design.sum(axis=1) == pytest.approx(1)
    values = 0.01 * np.indices(shape).sum(axis=0) + rng.normal(0, 0.01, shape)
    weight = rng.choice([0, 0.3, 1], shape)
    weighted = design.T * weight.ravel()
    exact = np.linalg.solve(weighted @ design + _stiffness(counts), weighted @ values.ravel())
    assert surface.fit(values, weight).ravel() == pytest.approx(exact, abs=1e-8)
