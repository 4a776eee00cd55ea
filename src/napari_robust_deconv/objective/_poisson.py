"""The likelihood of the default method.

    L(m) = Σ w (m − d log m)

The data d and their mean m both include σ², so this is the Poisson likelihood of data whose
variance is the sum of photon and read noise. w is each pixel's weight.
"""

from __future__ import annotations

import numpy as np

from ..backend._arrays import empty
from ..backend._compiled import bare_kernel
from ..backend._parallel import in_pieces
from ._counts import Counts

#: The bits of √½ as a float32, and the step in them that doubles a number.
_ROOT_HALF, _MANTISSA = 0x3F3504F3, 23
_BLOCK = 2048


@bare_kernel
def _block(
    m: np.ndarray, d: np.ndarray, w: np.ndarray, saturated: np.ndarray, z: np.ndarray
) -> np.float32:
    """The library's logarithm is no vector code, and would lose the digits of t − log(1 + t)."""
    total, one = np.float32(0), np.float32(1)
    for i in range(m.size):
        weight = w[i] * np.float32(~(saturated[i] & (m[i] > d[i])))
        reference = max(d[i], one)
        t = (m[i] - reference) / reference
        # The ratio is 2ᵉ (1 + f), and log(1 + f) = 2 artanh s.
        bits = np.float32(max(m[i] / reference, np.float32(1e-6))).view(np.int32)
        e = np.int32(np.int32(bits - np.int32(_ROOT_HALF)) >> np.int32(_MANTISSA))
        f = np.int32(bits - np.int32(e << np.int32(_MANTISSA))).view(np.float32) - one
        f = f if e else t
        s = f / (np.float32(2) + f)
        s2 = s * s
        tail = np.float32(2 / 3) + s2 * (np.float32(2 / 5) + s2 * np.float32(0.29))
        small = s * (f - s2 * tail)
        log = np.float32(e) * np.float32(np.log(2)) + f - small
        gap = t - log if e else small
        total += weight * (reference * gap + (reference - d[i]) * log)
        z[i] = weight * (m[i] - d[i]) / m[i]
    return total


@bare_kernel
def _evaluate(
    m: np.ndarray, d: np.ndarray, w: np.ndarray, saturated: np.ndarray, z: np.ndarray
) -> float:
    """The weighted sum, less its value at m = max(d, 1). Its derivative by m goes to z."""
    total = 0.0
    for i in range(0, m.size, _BLOCK):
        total += np.float64(_block(m[i : i + _BLOCK], d[i:], w[i:], saturated[i:], z[i:]))
    return total


class PoissonLikelihood:
    def __init__(self, counts: Counts) -> None:
        self.counts = counts
        self.w = counts.valid.astype(np.float32)

    def evaluate(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        z, counts = empty(m.shape), self.counts
        return in_pieces(_evaluate, m, counts.data, self.w, counts.saturated, z), z

    def curvature(self, m: np.ndarray) -> np.ndarray:
        return np.asarray(np.divide(self.w, m, out=empty(m.shape)))
