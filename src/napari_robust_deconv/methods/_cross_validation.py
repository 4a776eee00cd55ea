"""The GCV score of the default method.

    score = n D / (n − trace)² · (1 + κ (trace / n + t₀) log²(λ / λ₀))

D is the deviance of the n inliers, and the trace counts the fit's degrees of freedom,
Σ d ∂(log m)/∂d. It is measured by fitting a second copy of the data with a little noise added
(Girard 1989). A formula from the local Hessian will not do: on a dark background the bound makes
the scene sparse, the formula misses most of the freedom, and λ runs to zero.

The last factor prefers the usual λ₀. GCV cannot see that the PSF or the noise is off, and then
gains from each further degree of freedom, so its verdict counts for less the more there are.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from ..backend._compiled import dot
from ..backend._parallel import side_by_side
from ..data._parameters import METHOD
from ..objective._objective import RootObjective
from ..objective._poisson import PoissonLikelihood
from ..solvers._descent import LOWEST_U, Descent
from ..solvers._gcv import gcv_score, probe

#: The added noise, in standard deviations: enough to outweigh what convergence leaves undone.
_NUDGE = 0.4
#: t₀, which ends the search where the scene is empty and the score flat.
_LEAST_TRACE = 0.001


class CrossValidation:
    """Scores the fits of one objective, whose prior may change in between.

    `unseen` is the share of the noise that is known to be missing from the finest scales.
    """

    def __init__(
        self, objective: RootObjective, w: np.ndarray, unseen: float, usual_lam: float
    ) -> None:
        self._least_unseen, self._usual_lam = unseen, usual_lam
        counts = objective.likelihood.counts
        self._d, self._w = np.maximum(counts.data, 0), w * ~counts.saturated
        self._seen = PoissonLikelihood(replace(counts, data=self._d))
        self._seen.w = self._w
        #: Its value for a model that is the data.
        self._least = self._seen.evaluate(np.maximum(self._d, np.float32(1e-6)))[0]
        self._nudge = np.minimum(np.sqrt(self._d), 2 * self._d) * (self._w > 0)
        self._nudge *= np.float32(_NUDGE) * probe(w.shape)
        self._nudged = PoissonLikelihood(replace(counts, data=counts.data + self._nudge))
        self._nudged.w = w
        self._response: np.ndarray | float = 0.0
        self._unseen: float | None = None

    def score(
        self, fit: Descent, solve: Callable[[Descent], Generator[None, None, object]]
    ) -> Generator[None, None, float]:
        """Run `solve` on the fit and on its twin, which starts from where the fit does.

        A twin that started from the fit's end would stop sooner, and show too little freedom.
        """
        objective = fit.objective
        start = np.maximum(fit.u + self._response, np.float32(LOWEST_U))
        twin = Descent(objective.with_likelihood(self._nudged), start)
        yield from side_by_side([solve(fit), solve(twin)], start.size)
        self._response = twin.u - fit.u
        lever = np.divide(self._d, self._nudge, np.zeros_like(self._d), where=self._nudge != 0)
        trace = max(dot(lever * self._w, np.log(twin.objective.m / objective.m)), 0)
        n, deviance = float(self._w.sum()), 2 * (self._seen.evaluate(objective.m)[0] - self._least)
        if self._unseen is None:
            # Empty and resampled pixels show less than their noise. GCV would take the noise of
            # all the others to be that low.
            self._unseen = max(1 - (deviance + 2 * trace) / max(n, 1), self._least_unseen)
        distance = np.log(objective.prior.lam / self._usual_lam) ** 2
        # Noise that was filtered is less well known.
        kappa = METHOD.lam_preference + self._least_unseen
        preference = kappa * (trace / max(n, 1) + _LEAST_TRACE) * distance
        return float(gcv_score(deviance, trace, n, self._unseen) * (1 + preference))
