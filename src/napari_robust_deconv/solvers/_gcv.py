"""Generalised cross-validation: its score, a random trace, and the search for lambda."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass, field

import numpy as np

from ..data._result import GcvCurve


def gcv_score(misfit: float, freedom: float, n: float, unseen: float = 0.0) -> float:
    """n ‖Wr‖² / (n − trace)², for n data with `misfit` ‖Wr‖² and a fit with `freedom` = trace.

    GCV takes the noise to be white. `unseen` puts back the share of its variance that is missing
    from the finest scales, without which the noise at the others would be fitted as scene.
    """
    return n * (misfit + unseen * n) / max(n - freedom, 1e-3 * n) ** 2 if n > 0 else 0.0


def probe(shape: tuple[int, ...]) -> np.ndarray:
    """Random signs v, the same every time, so that vᵀHv is a smooth estimate of a trace."""
    signs = np.random.default_rng(0).integers(0, 2, shape, dtype=np.int8)
    return (2 * signs - 1).astype(np.float32)


@dataclass
class LambdaSearch:
    """Walks along a logarithmic grid until the score rises, then fits a parabola.

    Neighbouring lambdas have similar solutions, so the caller's warm starts stay good.
    """

    start: float
    ratio: float
    max_steps: int
    scores: dict[int, float] = field(default_factory=dict)

    def lam(self, index: float) -> float:
        return float(self.start * self.ratio**index)

    def run(
        self, score: Callable[[float], Generator[None, None, float]]
    ) -> Generator[None, None, float]:
        """Return the chosen lambda, passing on what `score` yields."""
        index: int | None = 0
        while index is not None:
            self.scores[index] = yield from score(self.lam(index))
            index = self._next_index()
        best = self._best()
        if best - 1 not in self.scores or best + 1 not in self.scores:
            return self.lam(best)
        low, middle, high = (self.scores[best + i] for i in (-1, 0, 1))
        bend = low - 2 * middle + high
        return self.lam(best + (np.clip((low - high) / (2 * bend), -0.5, 0.5) if bend > 0 else 0))

    def _best(self) -> int:
        return min(self.scores, key=lambda index: (self.scores[index], -index))

    def _next_index(self) -> int | None:
        best = self._best()
        wanted = [i for i in (best - 1, best + 1) if i not in self.scores]
        return wanted[0] if wanted and abs(wanted[0]) <= self.max_steps else None

    def curve(self) -> GcvCurve:
        indices = sorted(self.scores)
        if not indices:
            return GcvCurve()
        scores = [self.scores[i] for i in indices]
        return GcvCurve(
            lams=tuple(self.lam(i) for i in indices),
            scores=tuple(scores),
            flat=len(scores) > 2 and max(scores) <= min(scores) * (1 + 2e-5),
            at_edge=abs(self._best()) >= self.max_steps,
        )
