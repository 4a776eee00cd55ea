"""The method of Kubínová and Nagy: Talwar's loss, projected Newton and robust GCV."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from functools import partial

import numpy as np

from ..backend._compiled import dot
from ..backend._filters import despeckled
from ..data._result import GcvCurve, Result, Steps
from ..objective._objective import Iterate, Objective
from ..objective._talwar import TalwarLoss
from ..priors._laplacian import LaplacianPrior
from ..solvers._gcv import LambdaSearch, gcv_score, probe
from ..solvers._newton import Newton, paper_preconditioner
from ..solvers._pcg import projected_pcg
from ._problem import Problem, reporting
from ._start import median_scene

_MEDIAN_REACHES = (1, 2, 1)


def _mostly_unseen(objective: Objective) -> bool:
    """In such a stack, long runs of CG chase the border's haze, and projection undoes them."""
    blur = objective.operator
    return len(blur.grid.shape) == 3 and bool(
        np.prod(blur.grid.shape) > 2 * np.prod(blur.grid.space)
    )


def influence_trace(
    objective: Objective,
    point: Iterate,
    inliers: np.ndarray,
    v: np.ndarray,
    tolerance: float = 3e-3,
) -> Generator[None, None, float]:
    """vᵀWA (AᵀW²A + λLᵀL)⁻¹ AᵀWv on the free pixels, with W = 1/√(Ax + σ²) on `inliers`."""
    W2 = inliers / point.m
    rhs = objective.operator.adjoint(np.sqrt(W2) * v)
    free = (point.x > 0).astype(np.float32)
    y = yield from projected_pcg(
        partial(objective.hessian_times, W2),
        rhs,
        free,
        paper_preconditioner(objective, point.x, W2, free),
        tolerance,
        40 if _mostly_unseen(objective) else 150,
    )
    return dot(rhs, y)


class TalwarFit:
    """The paper's fit of one problem. Each solve starts from the one before."""

    def __init__(self, problem: Problem, beta: float) -> None:
        self.problem, self.beta = problem, beta
        # This loss has no allowance for a clipped core, and would hollow it.
        counts = problem.counts
        cores = counts.saturated & despeckled(counts.saturated, len(problem.blur.grid.shape))
        counts = problem.counts = replace(counts, trusted=counts.trusted | cores)
        start = median_scene(problem.blur, problem.counts, _MEDIAN_REACHES)
        self.loss = TalwarLoss(counts, beta)
        prior = LaplacianPrior(problem.blur.grid, self._first_lam(start))
        self.objective = Objective(problem.blur, self.loss, prior)
        self.newton = self._newton(start)
        self.gcv: GcvCurve | None = None
        self._approached = not np.isfinite(beta)

    @staticmethod
    def _first_lam(x: np.ndarray) -> float:
        """λ weighs squared intensities, so it scales as one over the square of a typical one."""
        typical = dot(x, x) / max(float(x.sum()), 1e-6)
        return 1 / max(typical, 1.0) ** 2

    def _newton(self, x: np.ndarray) -> Newton:
        newton = Newton(self.objective, self.objective.at(x))
        if _mostly_unseen(self.objective):
            newton.max_cg_steps = 6
        return newton

    def _solve(self, lam: float) -> Generator[None, None, None]:
        self.objective.prior.set_lam(lam)
        if not self._approached:
            yield from self._approach()
        self.newton = self._newton(self.newton.point.x)
        yield from self.newton.run()

    def _approach(self) -> Generator[None, None, None]:
        """Fit the pixels that agree with their neighbours, roughly and without rejection.

        J is not convex: far from the solution it rejects every bright pixel, and few come back.
        """
        counts = self.problem.counts
        ndim = len(self.problem.blur.grid.shape)
        median = despeckled(counts.data - counts.base, ndim, _MEDIAN_REACHES) + counts.base
        usual = np.square(counts.data - median) <= self.beta**2 * np.maximum(median, counts.base)
        self.loss.reject(np.inf, counts.valid & (usual | counts.trusted))
        del median, usual
        self.newton = self._newton(self.newton.point.x)
        self.newton.tolerance = 0.25
        yield from self.newton.run()
        self.loss.reject(self.beta, counts.valid)
        self._approached = True

    def prepare(self, span: tuple[float, float]) -> Steps[None]:
        """Undo a search for lambda that was left half-way; the paper's method has no pilot."""
        self.loss.reject(self.beta, self.problem.counts.valid)
        yield from ()

    def choose_lam(self, span: tuple[float, float], on_patch: bool = False) -> Steps[float]:
        search = LambdaSearch(self.objective.prior.lam, ratio=4, max_steps=10)
        lam = yield from reporting(
            self._search(search), "Choosing lambda", span, 600, self.result, search.curve
        )
        self.gcv = search.curve()
        return lam

    def _search(self, search: LambdaSearch) -> Generator[None, None, float]:
        counts, objective = self.problem.counts, self.objective
        yield from self._solve(search.start)
        # One mask for every λ: charging β² for each outlier, as the paper does, over-smooths.
        inliers = counts.valid & ~self.loss.outliers(self.newton.point.m)
        self.loss.reject(np.inf, inliers)
        scored = inliers & ~counts.saturated
        v = probe(inliers.shape)

        def score(lam: float) -> Generator[None, None, float]:
            yield from self._solve(lam)
            point = self.newton.point
            trace = yield from influence_trace(objective, point, scored, v)
            excess = counts.excess(point.m) * scored
            misfit = dot(excess, excess / point.m)
            return gcv_score(misfit, trace, int(scored.sum()), self.problem.unseen_noise)

        lam = yield from search.run(score)
        self.loss.reject(self.beta, counts.valid)
        return lam

    def fit(self, lam: float, span: tuple[float, float]) -> Steps[Result]:
        yield from reporting(self._solve(lam), "Restoring", span, 50, self.result, lambda: self.gcv)
        return self.result()

    def result(self) -> Result:
        point = self.newton.point
        return self.problem.result(
            point.x,
            point.m,
            self.loss.outliers(point.m) & self.problem.counts.valid,
            lam=self.objective.prior.lam,
            converged=self.newton.converged,
            gcv=self.gcv,
            history=self.newton.history,
        )
