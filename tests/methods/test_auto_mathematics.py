import numpy as np
import pytest
import scenes
from dense_problems import central_differences, tiny_problem
from scipy import ndimage, optimize

from napari_robust_deconv.backend._filters import extreme, median_of_three, smoothed
from napari_robust_deconv.objective._counts import Counts
from napari_robust_deconv.objective._objective import RootObjective
from napari_robust_deconv.objective._poisson import PoissonLikelihood
from napari_robust_deconv.operators._convolution import Blur
from napari_robust_deconv.operators._grid import Grid
from napari_robust_deconv.outliers._search import OutlierSearch
from napari_robust_deconv.outliers._wings import add_wings
from napari_robust_deconv.priors._hessian import HessianPrior, hessian_norm
from napari_robust_deconv.priors._structure_tensor import StructureTensorPrior
from napari_robust_deconv.solvers._lbfgs import Lbfgs
from napari_robust_deconv.solvers._local_hessian import preconditioner


def curvature_prior(blur, lam=0.1):
    return HessianPrior(blur.grid, np.ones(blur.grid.shape, np.float32), lam)


@pytest.mark.parametrize(
    "case", [((9,), "open", 1), ((6, 7), "open", 2), ((3, 4, 5), "periodic", 1)]
)
def test_the_likelihood_and_its_gradient_match_the_dense_formula(case):
    blur, counts, x, A = tiny_problem(*case)
    counts.saturated.flat[::5] = True
    objective = RootObjective(blur, PoissonLikelihood(counts), curvature_prior(blur, 0))
    objective.likelihood.w[...] = np.random.default_rng(1).random(objective.likelihood.w.shape)
    d, w = counts.data.ravel().astype(float), objective.likelihood.w.ravel()

    def deviance(u):
        m = A @ u**2 + 9
        return np.sum(w * (m - d - d * np.log(m / d)) * ~(counts.saturated.ravel() & (m > d)))

    u = np.sqrt(x)
    value, gradient = objective(u)
    assert value == pytest.approx(deviance(u.ravel()), rel=1e-3)
    assert np.allclose(gradient.ravel(), central_differences(deviance, u, 1e-4), atol=1e-3)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_curvature_is_the_frobenius_norm_of_a_quadratics_hessian(ndim):
    H = np.random.default_rng(0).normal(size=(ndim, ndim))
    H += H.T
    grid = np.indices((6,) * ndim)
    u = np.einsum("i...,ij,j...->...", grid, H, grid) / 2
    inside = hessian_norm(u.astype(np.float32), 0)[(slice(1, -1),) * ndim]
    assert np.allclose(inside, np.linalg.norm(H), rtol=1e-3)


def test_the_flow_prior_charges_for_beads_along_a_filament_but_not_for_its_sides():
    z, y, x = np.indices((12, 12, 24), np.float32)
    filament = 30 * np.exp(-((z - 6) ** 2 + (y - 6) ** 2) / 4)
    grid = Grid(filament.shape, filament.shape)
    flow = StructureTensorPrior(grid, filament, 0.1)
    plain = HessianPrior(grid, np.ones_like(filament), 0.1)
    smooth, beaded = (
        flow.add(u, np.zeros_like(u)) - plain.add(u, np.zeros_like(u))
        for u in (filament, filament * (1 + 0.5 * np.sin(x)))
    )
    along = np.square(0.5 * filament * np.sin(1) * np.cos(x))[1:-1, 1:-1, 1:-1].sum()
    assert beaded - smooth == pytest.approx(25 * 0.1 / 2 * along, rel=0.02)
    assert smooth < 0.02 * beaded


def test_lbfgs_finds_the_minimiser_that_a_general_optimiser_finds():
    blur, counts, x, _ = tiny_problem((8, 8))
    objective = RootObjective(blur, PoissonLikelihood(counts), curvature_prior(blur))
    start = np.full_like(x, 7)
    solver = Lbfgs(objective, start, 0.0)
    solver.precondition = preconditioner(objective, start, objective.data_term(start)[1])
    for _ in range(80):
        solver.step()

    def flat(u):
        value, gradient = objective(u.astype(np.float32).reshape(x.shape))
        return value, gradient.ravel().astype(float)

    best = optimize.minimize(flat, start.ravel().astype(float), jac=True, method="BFGS")
    assert solver.value == pytest.approx(best.fun, abs=1e-3)
    assert np.allclose(solver.u.ravel(), best.x, atol=0.03)


def test_a_model_that_overshoots_rejects_no_sound_pixel_but_a_dead_one_is_rejected():
    base = np.full((1, 40, 40), 400, np.float32)
    data = np.random.default_rng(0).poisson(base).astype(np.float32)
    data[0, 5, 5] = 25
    nothing = np.zeros(base.shape, bool)
    model = base.copy()
    model[0, 12:37, 12:37] += 3e4 * scenes.gaussian(4)
    blur = Blur([scenes.gaussian(4)], (40, 40), "open")
    search = OutlierSearch(Counts(data, base, ~nothing, nothing, nothing), blur, 4, 2.795)
    assert np.argwhere(search.after_fit(model) < 0.5).tolist() == [[0, 5, 5]]


def test_a_spike_on_a_star_is_kept_if_the_psfs_misfit_explains_it():
    base = np.full((1, 40, 40), 400, np.float32)
    model = base.copy()
    model[0, 8:33, 8:33] += 3e4 * scenes.gaussian(4)
    data = np.random.default_rng(0).poisson(model).astype(np.float32)
    data[0, 20, 23] += 1500
    nothing = np.zeros(base.shape, bool)
    blur = Blur([scenes.gaussian(4)], (40, 40), "open")
    search = OutlierSearch(Counts(data, base, ~nothing, nothing, nothing), blur, 4, 2.795)
    assert search.after_fit(model, misfit=1000)[0, 20, 23] == 0
    assert search.after_fit(model, misfit=2000).min() == 1


def test_a_dark_fringe_is_a_wing_of_a_track_but_not_of_a_lone_hit():
    z = np.zeros((1, 12, 20))
    z[0, 3, 2:11] = z[0, 8, 15] = 100
    z[0, 4, 6] = z[0, 9, 15] = -5
    sure = z > 50
    add_wings(sure, sure.copy(), z, z, beta=2.795, rings=2)
    assert np.argwhere(sure & (z < 50)).tolist() == [[0, 4, 6]]


def test_the_small_filters_match_scipy():
    a = np.random.default_rng(0).normal(size=(5, 11, 13)).astype(np.float32)
    assert np.array_equal(
        median_of_three(a, -1), ndimage.median_filter(a, (1, 1, 3), mode="mirror")
    )
    assert np.array_equal(extreme(a, np.minimum, 4, 2), ndimage.minimum_filter(a, (1, 9, 9)))
    assert np.allclose(smoothed(a), ndimage.uniform_filter(a, 3), atol=1e-6)
