"""The prior for stacks: curvature, plus smoothness along filaments and sheets but not across.

    R(u) = curvature prior + μ/2 Σ |M∇u|²,    M = (I + J / (τ trace J + t))⁻¹,    μ ∝ λ

J is the local mean of ∇v∇vᵀ for an earlier estimate v. M is near I where v is flat, and elsewhere
keeps only the directions in which v does not change. Without it, filaments break into beads before
λ is small enough to leave them thin.

The curvature's weight is ω = λ + ω₀ / (1 + (v / v₀)⁴). The small λ that suits a bright object would
draw the noise of its faint surroundings as threads and outlines.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend._compiled import kernel
from ..backend._filters import extreme, smoothed
from ..backend._parallel import each, in_pieces
from ..backend._twins import twinned
from ..backend.accelerated import _directed as fast
from ..operators._grid import Grid
from ._base import Curvature
from ._hessian import HessianPrior

_MU_PER_LAM = 25.0
_TAU, _FLAT = 0.02, 0.04
#: ω₀ and v₀.
_FAINT_FLOOR, _FAINT_BELOW = 0.006, 40.0
#: M is kept in bytes, for its six arrays would otherwise be a fifth of a fit's memory.
_LEVELS = 127
#: The Laplacian's eigenvalue at which the second term is counted as a stiffness of the first.
_TYPICAL_L = 2.0
_ELEMENTS = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
#: M is made so many rows at a time, and each of its rows depends on so many to each side.
_BAND, _BAND_REACH = 32, 4


@kernel
def _invert(J: np.ndarray, tau: float, flat: float, M: np.ndarray) -> None:
    """Both hold the rows zz, yy, xx, zy, zx and yx."""
    for i in range(J.shape[1]):
        s = 1 / (tau * (J[0, i] + J[1, i] + J[2, i]) + flat)
        a, b, c = 1 + s * J[0, i], 1 + s * J[1, i], 1 + s * J[2, i]
        d, e, f = s * J[3, i], s * J[4, i], s * J[5, i]
        minors = (
            b * c - f * f,
            a * c - e * e,
            a * b - d * d,
            e * f - d * c,
            d * f - e * b,
            d * e - a * f,
        )
        scale = _LEVELS / (a * minors[0] + d * minors[3] + e * minors[4])
        for row in range(6):
            M[row, i] = np.rint(scale * minors[row])


@twinned(fast.add_directed)
def add_directed(u: np.ndarray, gradient: np.ndarray, M: np.ndarray, mu: float) -> float:
    """μ/2 Σ |M∇u|² over the inner voxels. Its gradient is added to `gradient`."""
    if min(u.shape) < 3:
        return 0.0
    inner: Any = (..., *[slice(1, -1)] * 3)
    matrix = M[inner][np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])].astype(float)
    directed = np.einsum("ab...,b...->a...", matrix, np.array(np.gradient(u))[inner])
    for axis, force in enumerate(mu * np.einsum("ab...,b...->a...", matrix, directed)):
        gradient -= np.gradient(np.pad(force, 2), axis=axis)[inner]
    return 0.5 * mu * float(np.sum(directed**2))


@kernel
def _add_squared_trace(
    k: np.ndarray, factor: float, a: np.ndarray, b: np.ndarray, c: np.ndarray
) -> None:
    for i in range(k.size):
        k[i] += np.float32(factor) * (np.float32(a[i]) + np.float32(b[i]) + np.float32(c[i])) ** 2


def _to_floor(v: np.ndarray) -> None:
    v[:] = _FAINT_FLOOR / (1 + np.square(np.square(v / np.float32(_FAINT_BELOW))))


def _directions(v: np.ndarray) -> np.ndarray:
    M = np.empty((6, *v.shape), np.int8)

    def fill(first: int) -> None:
        low = max(first - _BAND_REACH, 0)
        slopes = np.gradient(smoothed(v[:, low : first + _BAND + _BAND_REACH]))
        own = slice(first - low, first - low + _BAND)
        J = np.array([smoothed(smoothed(slopes[a] * slopes[b]))[:, own] for a, b in _ELEMENTS])
        band = np.empty(J.shape, np.int8)
        _invert(J.reshape(6, -1), _TAU, _FLAT, band.reshape(6, -1))
        M[:, :, first : first + _BAND] = band

    each(fill, range(0, v.shape[1], _BAND), v.size)
    return M


class StructureTensorPrior(HessianPrior):
    """R(u) for a volume, with directions and brightness taken from `v`."""

    def __init__(self, grid: Grid, v: np.ndarray, lam: float) -> None:
        self._M = _directions(v)
        nearby = smoothed(extreme(v, np.maximum, 1, 3))
        in_pieces(_to_floor, nearby)
        super().__init__(grid, nearby, lam)

    def _omega(self) -> tuple[float, float]:
        return 1.0, float(min(self.lam, 1e12))

    def add(self, u: np.ndarray, gradient: np.ndarray) -> float:
        mu = _MU_PER_LAM * min(self.lam, 1e6)
        return super().add(u, gradient) + add_directed(u, gradient, self._M, mu / _LEVELS**2)

    def curvature(self, u: np.ndarray) -> Curvature:
        curvature = super().curvature(u)
        factor = _MU_PER_LAM * min(self.lam, 1e6) / _TYPICAL_L / (3 * _LEVELS) ** 2
        in_pieces(_add_squared_trace, curvature.stiffness, factor, *self._M[:3])
        return curvature
