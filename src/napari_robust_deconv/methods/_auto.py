"""The default method: a robust pilot decides what to reject, then lambda is chosen and fitted."""

from __future__ import annotations

from collections.abc import Callable, Generator

import numpy as np

from .._result import GcvCurve, Result, Steps
from ..model._compiled import dot
from ..model._curvature import CurvaturePrior, curvature
from ..model._filters import extreme, smoothed
from ..model._outliers import WORST_PSF_ERROR, Judge
from ..model._poisson import PoissonObjective
from ..model._texture import Texture, TexturePrior, find_texture
from ..psf._check import half_maximum_widths
from ..solvers._gcv import LambdaSearch, gcv_score
from ..solvers._lbfgs import Lbfgs
from ..solvers._local_hessian import degrees_of_freedom, diagonal_preconditioner, preconditioner
from ..solvers._pcg import Operator
from ._fit import Problem, reporting
from ._observation import Tuning
from ._start import median_scene

Work = Generator[None, None, None]

_PILOT_LAM = 0.04
_HUBER_LIMIT = 2.0
#: Empty sky is smoothed this many times harder, so that its noise makes no false sources.
_SKY_BOOST = 10.0
_DETECTION = 3.5
#: The prior eases where the pilot's curvature passes this; noise alone stays well below it.
_SHARP = 1.0
#: A fit has converged when the log-likelihood gains less than this for each pixel and step.
_TOLERANCE = 3e-5
_STEPS_PER_PRECONDITIONER = 20
_MAX_ROUNDS = 15


class AutoFit:
    """The fit of one problem. It may be left at any step, and the next call goes on from there."""

    def __init__(self, problem: Problem, beta: float) -> None:
        self.problem, self.beta = problem, beta
        blur, counts = problem.blur, problem.counts
        widths = half_maximum_widths(blur.psfs[0])[-2:]
        self.radius = int(np.clip(round(max(widths)), 2, 8))
        # u = 0 is a stationary point, so the start keeps a little light everywhere.
        self.u = np.sqrt(smoothed(median_scene(problem, (1,))) + 0.1 * np.sqrt(counts.base[0]))
        prior = CurvaturePrior(np.ones(blur.shape, np.float32), _PILOT_LAM)
        self.objective = PoissonObjective(blur, counts, prior)
        self.epsilon = WORST_PSF_ERROR
        self.piloted = self.converged = False
        self.texture: Texture | None = None
        self.gcv: GcvCurve | None = None
        self.history: list[float] = []

    def _descend(
        self, steps: int, precondition: Callable[[PoissonObjective, np.ndarray], Operator]
    ) -> Generator[None, None, bool]:
        """Take up to `steps` steps under one preconditioner, and say whether that was enough."""
        solver = Lbfgs(self.objective, self.u)
        yield
        solver.precondition = precondition(self.objective, self.u)
        goal = _TOLERANCE * self.problem.blur.crop(self.u).size
        falls = []
        for _ in range(steps):
            falls.append(solver.step())
            self.u = solver.u
            self.history.append(solver.value)
            yield
            if len(falls) >= 6 and sum(falls[-4:]) <= 4 * goal:
                return True
        return False

    def _judge(self) -> Judge:
        return Judge(self.problem.counts, self.objective.m, self.radius)

    def _pilot(self, tuning: Tuning | None) -> Work:
        """Settle the weights and the prior. A star can be fitted by the PSF, and a hit cannot."""
        objective, rejects = self.objective, np.isfinite(self.beta)
        objective(self.u)
        for steps in (4, 4, 5):
            if rejects:
                objective.w = self._judge().pilot_weights(_HUBER_LIMIT)
            yield from self._descend(steps, diagonal_preconditioner)
        for steps in (6, 8):
            if rejects:
                objective.w = self._judge().verdict(WORST_PSF_ERROR, self.beta)
            yield from self._descend(steps, preconditioner)
        judge = self._judge()
        self.epsilon = judge.psf_error()
        if rejects:
            objective.w = judge.verdict(self.epsilon, self.beta)
        self.texture = self._find_texture(judge) if tuning is None else tuning.texture
        del judge
        if self.texture is None:
            objective.prior = CurvaturePrior(self._prior_shape(), _PILOT_LAM)
        else:
            objective.prior = TexturePrior(self.problem.blur, self.texture, 1.0)
        self.piloted = True

    def _find_texture(self, judge: Judge) -> Texture | None:
        blur, counts = self.problem.blur, self.problem.counts
        if len(blur.shape) != 2 or len(blur.psfs) > 1:
            return None
        light = blur.crop(judge.m[0] - counts.base[0])
        excess = blur.crop(judge.excess[0] * self.objective.w[0])
        return find_texture(light, excess, blur.crop(judge.m[0]), blur)

    def _prior_shape(self) -> np.ndarray:
        """Lambda's factor at each pixel: more on empty sky, less on sharp bright sources."""
        blur, base = self.problem.blur, self.problem.counts.base
        matched = np.float32(0.5 / np.sqrt(np.square(blur.psfs[0]).sum() * len(base)))
        significance = matched * np.sum((self.objective.m - base) / np.sqrt(base), axis=0)
        significance = np.minimum(significance / _DETECTION, 100)
        empty = 1 / (1 + np.square(significance * np.square(significance)))
        sharpness = smoothed(extreme(curvature(self.u, 0), np.maximum, 1, self.u.ndim))
        return (1 + _SKY_BOOST * empty) / (1 + sharpness / _SHARP)

    def _solve(self, lam: float) -> Work:
        self.objective.prior.lam, self.converged, self.history = lam, False, []
        for _ in range(_MAX_ROUNDS):
            self.converged = yield from self._descend(_STEPS_PER_PRECONDITIONER, preconditioner)
            if self.converged:
                return

    def _score(self, lam: float) -> Generator[None, None, float]:
        yield from self._solve(lam)
        judge = self._judge()
        scored = self.objective.w * ~self.problem.counts.saturated
        misfit = dot(scored * judge.excess, judge.excess / judge.variance(self.epsilon))
        return gcv_score(misfit, degrees_of_freedom(self.objective, self.u), float(scored.sum()))

    def prepare(self, tuning: Tuning | None, span: tuple[float, float]) -> Steps[None]:
        if not self.piloted:
            yield from reporting(self._pilot(tuning), "Finding outliers", span, 30, self.result)

    def choose_lam(self, span: tuple[float, float]) -> Steps[float]:
        start = 0.1 if self.texture is None else 1.0
        search = LambdaSearch(start, ratio=2, max_steps=8, resolution=1e-4)
        lam = yield from reporting(
            search.run(self._score), "Choosing lambda", span, 80, self.result, search.curve
        )
        self.gcv = search.curve()
        return lam

    def fit(self, lam: float, span: tuple[float, float]) -> Steps[Result]:
        yield from reporting(self._solve(lam), "Restoring", span, 30, self.result, lambda: self.gcv)
        return self.result()

    def result(self) -> Result:
        objective = self.objective
        return self.problem.result(
            np.square(self.u),
            objective.m,
            (objective.w < 0.5) & self.problem.counts.valid,
            lam=objective.prior.lam,
            converged=self.converged,
            gcv=self.gcv,
            history=self.history,
        )
