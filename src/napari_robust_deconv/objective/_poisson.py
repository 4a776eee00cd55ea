"""The likelihood of the default method.

    L(m) = Σ w (m − d log m)

The data d and their mean m both include σ², so this is the Poisson likelihood of data whose
variance is the sum of photon and read noise. w is each pixel's weight.
"""

from __future__ import annotations

import numpy as np

from ..operators._backend import empty
from ..operators._compiled import kernel
from ..operators._parallel import in_pieces
from ._counts import Counts


@kernel
def _ratio(m: np.ndarray, d: np.ndarray, out: np.ndarray) -> None:
    for i in range(m.size):
        out[i] = max(m[i] / max(d[i], np.float32(1)), np.float32(1e-6))


@kernel
def _likelihood(
    m: np.ndarray, d: np.ndarray, w: np.ndarray, saturated: np.ndarray, z: np.ndarray
) -> float:
    """The weighted sum, given log(m / max(d, 1)) in z. Leaves its derivative by m in z."""
    total = 0.0
    for i in range(m.size):
        weight = np.float32(0) if saturated[i] & (m[i] > d[i]) else w[i]
        reference = max(d[i], np.float32(1))
        # Near a ratio of 1, a series keeps the digits that float32 loses in the logarithm.
        t = (m[i] - reference) / reference
        series = t * t * (np.float32(1 / 2) - t * (np.float32(1 / 3) - t * np.float32(1 / 4)))
        gap = series if abs(t) < np.float32(0.02) else t - z[i]
        total += weight * (reference * gap + (reference - d[i]) * z[i])
        z[i] = weight * (m[i] - d[i]) / m[i]
    return total


def _evaluate(
    m: np.ndarray, d: np.ndarray, w: np.ndarray, saturated: np.ndarray, z: np.ndarray
) -> float:
    _ratio(m, d, z)
    np.log(z, out=z)
    return _likelihood(m, d, w, saturated, z)


class PoissonLikelihood:
    def __init__(self, counts: Counts) -> None:
        self.counts = counts
        self.w = counts.valid.astype(np.float32)

    def evaluate(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        z, counts = empty(m.shape), self.counts
        return in_pieces(_evaluate, m, counts.data, self.w, counts.saturated, z), z

    def curvature(self, m: np.ndarray) -> np.ndarray:
        return np.asarray(self.w / m)
