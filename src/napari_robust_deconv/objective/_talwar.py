"""The loss of Kubínová and Nagy.

    L(m) = Σ ρ((m − d) / √m),    m = Ax + σ²,    d = b + σ²

A is the blur (the background is added to Ax), b the data and σ the read noise. Talwar's function
is ρ(t) = t²/2 for |t| ≤ β, and β²/2 beyond. For inliers the first and second derivatives are

    z = (1 − d² / m²) / 2,    D = d² / m³,

and both are zero for outliers.
"""

from __future__ import annotations

import numpy as np

from ..backend._compiled import kernel
from ._counts import Counts


@kernel
def _loss(
    m: np.ndarray,
    d: np.ndarray,
    limit: np.ndarray,
    saturated: np.ndarray,
    out: np.ndarray,
    second: bool,
) -> float:
    """Σρ, with each pixel's β² in `limit`. Fills `out` with z, or with D if `second`."""
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    total = np.float64(0)
    for i in range(d.size):
        inverse = one / m[i]
        r = m[i] - d[i]
        met = saturated[i] & (r > zero)
        square = zero if met else r * r * inverse
        total += min(square, limit[i])
        inlier = (square < limit[i]) & (not met)
        ratio = d[i] * inverse
        derivative = ratio * ratio * inverse if second else half * r * inverse * (one + ratio)
        out[i] = derivative if inlier else zero
    return 0.5 * float(total)


class TalwarLoss:
    def __init__(self, counts: Counts, beta: float) -> None:
        self.counts = counts
        self.reject(beta, counts.valid)

    def reject(self, beta: float, among: np.ndarray) -> None:
        """Use only the pixels `among`, and reject those of them that lie beyond `beta`."""
        never = np.float32(1e30)
        limit = np.where(self.counts.trusted, never, np.float32(min(beta, 1e15) ** 2))
        self._limit = limit * among

    def outliers(self, m: np.ndarray) -> np.ndarray:
        return np.asarray(np.square(self.counts.excess(m)) / m > self._limit)

    def evaluate(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        return self._derivative(m, second=False)

    def curvature(self, m: np.ndarray) -> np.ndarray:
        return self._derivative(m, second=True)[1]

    def _derivative(self, m: np.ndarray, second: bool) -> tuple[float, np.ndarray]:
        out = np.empty_like(m)
        d, saturated = self.counts.data.ravel(), self.counts.saturated.ravel()
        return _loss(m.ravel(), d, self._limit.ravel(), saturated, out.ravel(), second), out
