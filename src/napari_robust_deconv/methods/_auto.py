"""The default method: a robust pilot decides what to reject, then lambda is chosen and fitted."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from functools import partial

import numpy as np

from ..data._parameters import METHOD
from ..data._points import Points
from ..data._result import GcvCurve, Result, Steps
from ..objective._objective import RootObjective
from ..objective._poisson import PoissonLikelihood
from ..objective._psf_error import USUAL_PSF_ERROR, PsfError
from ..operators._resample import pooled
from ..optics._profile import half_maximum_widths
from ..outliers._search import local_scatter
from ..priors._hessian import HessianPrior, adaptive_weights
from ..priors._structure_tensor import StructureTensorPrior
from ..solvers._descent import LOWEST_U, Descent, is_at_rest
from ..solvers._gcv import LambdaSearch
from ..solvers._local_hessian import diagonal_preconditioner, preconditioner
from ..sources._catalogue import as_points, at_given, make_catalogue
from ..sources._fit import SourceFit
from ..sources._trust import trust
from ._cross_validation import CrossValidation
from ._problem import Problem, reporting
from ._start import first_root

Work = Generator[None, None, None]

#: The λ that suits most scenes, by the number of axes.
_USUAL_LAM = {1: 0.3, 2: 0.3, 3: 0.02}
_STEPS_PER_PRECONDITIONER = 20
#: The most steps in a round of the rough fit. A crowded field's stars need them to become spikes.
_ROUGH_STEPS = {1: 16, 2: 16, 3: 8}
#: The most rounds of the rough fit, of a fit in the search for λ, and of the last fit.
_ROUGH_ROUNDS, _SEARCH_ROUNDS, _MAX_ROUNDS = 4, 4, 15
#: A fit that only scores λ may stop this much sooner. A plane's result moves by about 1%.
_SEARCH_SLACK = 4


def _converge(descent: Descent, rounds: int, slack: float = 1) -> Generator[None, None, bool]:
    descent.history = []
    for _ in range(rounds):
        if (yield from descent.round(_STEPS_PER_PRECONDITIONER, preconditioner, slack=slack)):
            return True
    return False


class AutoFit:
    """The fit of one problem. It may be left at any step, and the next call goes on from there."""

    def __init__(self, problem: Problem, beta: float, lists_all: bool) -> None:
        """A fit that only tunes need not list all sources, but only those that are drawn."""
        self.problem, self.lists_all = problem, lists_all
        blur, counts = problem.blur, problem.counts
        widths = half_maximum_widths(blur.psfs[0])
        self.radius = int(np.clip(round(max(widths[-2:])), 2, 8))
        self.outliers = problem.outlier_search(max(widths[-2:]), beta)
        self.sources = SourceFit(counts, blur, problem.sources)
        #: Each pixel's probability of being an inlier.
        self.inlier = self.outliers.before_fit()
        self.likelihood = PoissonLikelihood(counts)
        self.objective = RootObjective(blur, self.likelihood, self._pilot_prior())
        self.descent = Descent(self.objective, np.zeros(0, np.float32))
        self.piloted = self.converged = False
        self._usual_lam = _USUAL_LAM[len(blur.grid.shape)]
        self.gcv: GcvCurve | None = None
        self.points: Points | None = None

    def _pilot_prior(self) -> HessianPrior:
        return HessianPrior(self.problem.blur.grid, 1.0, METHOD.pilot_lam)

    def _guess_lam(self) -> float:
        u = self.problem.blur.grid.crop(self.descent.u)
        peak = np.quantile(u[..., ::3].astype(float), 0.99) ** 2 * (u.ndim == 3)
        return float(
            _USUAL_LAM[u.ndim] / np.clip(peak / METHOD.bright_voxel, 1, METHOD.most_easing)
        )

    def _leave_to_extended(self) -> None:
        """Make the point sources' light a known part of the likelihood."""
        counts = self.problem.counts
        base = np.maximum(counts.base + self.sources.light, 0.5 * counts.base)
        self.likelihood = PoissonLikelihood(replace(counts, base=base))
        self.likelihood.w = self.inlier * trust(self.sources)
        self.objective = self.descent.objective = self.objective.with_likelihood(self.likelihood)

    def _flux_noise(self) -> np.ndarray:
        """The error of a point source's flux at each pixel of the frame."""
        blur = self.problem.blur
        pairs = zip(blur.psfs, self.objective.m, strict=True)
        information = pooled(blur, [np.float32(np.square(psf).sum()) / m for psf, m in pairs])
        return np.asarray(1 / np.sqrt(information))

    def _judge(self) -> None:
        self.inlier = self.outliers.after_fit(self.objective.m, self.sources.psf_misfit())
        self.likelihood.w = self.inlier * trust(self.sources)

    def _rough_fit(self) -> Work:
        """Fit the extended scene afresh, and judge the pixels by it."""
        self.objective.prior = self._pilot_prior()
        descent, base = self.descent, self.problem.counts.base
        self._leave_to_extended()
        descent.u = first_root(self.problem.blur, self.likelihood.counts, self.inlier, base)
        self._usual_lam = self._guess_lam()
        yield from descent.round(4, diagonal_preconditioner)
        steps = _ROUGH_STEPS[descent.u.ndim]
        # An undersampled star starts slowly, and in a stack the test for rest takes too much room.
        may_rest = self.sources.well_sampled and descent.u.ndim < 3
        # What a fit has yet to reach would be judged as hits.
        for _ in range(_ROUGH_ROUNDS):
            settled = yield from descent.round(steps, preconditioner, rough=may_rest)
            if settled or np.ptp(descent.history[-4:]) < METHOD.still_falling * self.inlier.size:
                break
        self._judge()
        judged = self.objective.m if may_rest else None
        yield from descent.round(6, preconditioner, rough=may_rest)
        if judged is None or not is_at_rest(self.objective.m, judged):
            self._judge()

    def _refit(self) -> Work:
        """Move the scene's spikes to the sources, mend the scene, and judge the pixels by it."""
        descent = self.descent
        x = yield from self.sources.refit(self.inlier, np.square(descent.u), self._flux_noise())
        self._leave_to_extended()
        self.sources.freeze()
        self.inlier = self.inlier >= 0.5
        descent.u = np.sqrt(np.maximum(x, np.float32(LOWEST_U**2)))
        del x
        yield from descent.round(6, preconditioner, rough=True)
        self._judge()

    def _pilot(self) -> Work:
        """Settle the weights, the point sources and the prior."""
        descent, before = self.descent, self.inlier >= 0.5
        yield from self._rough_fit()
        if (
            len(before) > 1
            and np.sum(before & (self.inlier < 0.5)) > METHOD.passing_area * self.radius**2
        ):
            # Only a fit shows what passed through one frame, and it has spoilt the sources near it.
            self.sources = SourceFit(self.problem.counts, self.problem.blur, self.problem.sources)
            yield from self.sources.find(self.inlier)
            yield from self._rough_fit()
        yield from self._refit()
        # From here on the weights and the sources stay as they are.
        self.inlier, objective = self.inlier >= 0.5, self.objective
        gain = self.problem.noise[0].gain
        self.points = yield from make_catalogue(self.sources, gain, self.lists_all)
        self.sources.light = self.sources.light[:0].copy()
        self.outliers.finish()
        self.piloted = True
        if descent.u.ndim < 3:  # A stack's pilot is too rough to show this.
            # Where no scene explains the data, the noise is larger than its model says.
            z = self.likelihood.counts.excess(objective.m) / np.sqrt(objective.m)
            self.likelihood.w = self.likelihood.w / local_scatter(z, self.inlier, descent.u.ndim)
        # In a stack the term also holds back the cone that the prior has to fill, and costs more
        # than the usual error does.
        epsilon = self.problem.psf_error - USUAL_PSF_ERROR * (descent.u.ndim == 3)
        if epsilon > 0:
            objective.psf_error = PsfError(self.problem.blur, epsilon, objective.m)
        objective.prior = self._curvature_prior()
        if isinstance(objective.prior, StructureTensorPrior):
            # The pilot's directions are rough; those of a fit that follows them are better.
            yield from descent.round(_STEPS_PER_PRECONDITIONER, preconditioner)
            objective.prior = self._curvature_prior()

    def _curvature_prior(self) -> HessianPrior:
        blur, u = self.problem.blur, self.descent.u
        if u.ndim == 3 and min(u.shape) > 2:
            return StructureTensorPrior(blur.grid, u, _USUAL_LAM[3])
        return HessianPrior(blur.grid, adaptive_weights(u), METHOD.pilot_lam)

    def prepare(self, span: tuple[float, float]) -> Steps[None]:
        if not self.piloted:
            found = span[0] + 0.3 * (span[1] - span[0])
            yield from reporting(
                self.sources.find(self.inlier), "Finding sources", (span[0], found), 30, None
            )
            yield from reporting(
                self._pilot(), "Finding outliers", (found, span[1]), 30, self.result
            )

    def choose_lam(self, span: tuple[float, float], on_patch: bool = False) -> Steps[float]:
        descent = self.descent
        search = LambdaSearch(self._usual_lam, ratio=2, max_steps=8)
        validation = CrossValidation(
            self.objective, self.likelihood.w, self.problem.unseen_noise, self._usual_lam
        )
        best = descent.u
        # A whole stack's last fit is short, and builds on these.
        slack = _SEARCH_SLACK if on_patch or descent.u.ndim < 3 else 1
        solve = partial(_converge, rounds=_SEARCH_ROUNDS, slack=slack)

        def score(lam: float) -> Generator[None, None, float]:
            nonlocal best
            # Faint sources that a large λ has erased would not grow back.
            descent.u = best
            self.objective.prior.set_lam(lam)
            value = yield from validation.score(descent, solve)
            if value <= min(search.scores.values(), default=value):
                best = descent.u
            return value

        lam = yield from reporting(
            search.run(score), "Choosing lambda", span, 160, self.result, search.curve
        )
        descent.u, self.gcv = best, search.curve()
        return lam

    def fit(self, lam: float, span: tuple[float, float]) -> Steps[Result]:
        self.objective.prior.set_lam(lam)
        self.converged = False
        work = _converge(self.descent, _MAX_ROUNDS)
        self.converged = yield from reporting(
            work, "Restoring", span, 30, self.result, lambda: self.gcv
        )
        return self.result()

    def result(self) -> Result:
        objective, points, problem = self.objective, self.points, self.problem
        if points is None:
            points = as_points(
                self.sources.stars, self.sources.stars, self.sources, problem.noise[0].gain
            )
        result = self.problem.result(
            np.square(self.descent.u),
            objective.m,
            self.problem.counts.valid & (self.inlier < 0.5),
            lam=objective.prior.lam,
            converged=self.converged,
            gcv=self.gcv,
            history=self.descent.history,
            points=points,
        )
        return replace(result, _points=at_given(points, problem.sources, problem.blur.grid.space))
