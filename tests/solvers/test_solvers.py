"""Each solver on a small quadratic, against SciPy's answer."""

import numpy as np
import pytest
from scipy import optimize

from napari_robust_deconv.data._result import finish
from napari_robust_deconv.solvers._lbfgs import Lbfgs
from napari_robust_deconv.solvers._pcg import projected_pcg


@pytest.fixture(params=range(3))
def problem(request):
    rng = np.random.default_rng(request.param)
    return rng.normal(size=(60, 20)).astype(np.float32), rng.normal(size=60).astype(np.float32)


def test_conjugate_gradients_solve_for_the_free_unknowns(problem):
    A, b = problem
    H, free = A.T @ A, np.arange(20) % 4 > 0
    steps = projected_pcg(
        H.__matmul__, A.T @ b, np.float32(free), lambda r: r / H.diagonal(), 1e-6, 60
    )
    s = finish(steps)
    assert np.allclose(s[free], np.linalg.lstsq(A[:, free], b)[0], atol=1e-4)
    assert not s[~free].any()


def test_lbfgs_goes_downhill_to_the_bounded_minimum(problem):
    A, b = problem

    def objective(u):
        return 0.5 * float(np.sum((A @ u - b) ** 2)), A.T @ (A @ u - b)

    start = np.ones(20, np.float32)
    solver = Lbfgs(objective, start, 0.02, objective(start))
    solver.precondition = lambda q: q / np.float32(60)
    assert min(solver.step() for _ in range(60)) >= 0
    assert np.allclose(
        solver.u, optimize.lsq_linear(A.astype(float), b.astype(float), (0.02, np.inf)).x, atol=2e-3
    )
