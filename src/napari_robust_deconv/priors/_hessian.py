"""The prior of the default method: the smoothed norm of the Hessian.

    R(u) = Σ ω √(|∇²u|² + δ²)

|∇²u| is the Frobenius norm of the second differences at a pixel, ω a weight for each pixel, and δ
the curvature below which the penalty is quadratic. Unlike total variation it makes no staircases,
and unlike a quadratic penalty it lets peaks and edges stay sharp.
"""

from __future__ import annotations

from itertools import permutations

import numpy as np

from ..backend._compiled import as_bfloat16, as_float32, as_volume
from ..backend._filters import extreme, smoothed
from ..backend._twins import twinned
from ..backend.accelerated import _hessian as fast
from ..operators._grid import Grid
from ._base import Curvature

_SMOOTHING = 0.03


def _forward(u: np.ndarray, axis: int) -> np.ndarray:
    """The difference to the next pixel; zero at the last."""
    return np.asarray(np.diff(u, axis=axis, append=u.take([-1], axis)))


def _backward(d: np.ndarray, axis: int) -> np.ndarray:
    """The adjoint of `_forward`."""
    return np.asarray(-np.diff(np.delete(d, -1, axis), axis=axis, prepend=0, append=0))


def _inner(d: np.ndarray, axis: int) -> np.ndarray:
    """With zeros at both ends of `axis`."""
    d = d.copy()
    np.moveaxis(d, axis, 0)[[0, -1]] = 0
    return d


def _hessian(u: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """The second differences by each pair of axes. The first and last column have none."""
    pure = {(a, a): _inner(-_backward(_forward(u, a), a), a) for a in range(u.ndim)}
    mixed = {(a, b): _forward(_forward(u, a), b) for a, b in permutations(range(u.ndim), 2)}
    return {axes: _inner(d, -1) for axes, d in (pure | mixed).items()}


@twinned(fast.hessian_norm)
def hessian_norm(u: np.ndarray, delta: float) -> np.ndarray:
    """√(|∇²u|² + δ²) at each pixel."""
    return np.asarray(np.sqrt(sum(d**2 for d in _hessian(u).values()) + delta**2), np.float32)


@twinned(fast.add_penalty)
def add_penalty(
    u: np.ndarray, out: np.ndarray, weights: np.ndarray, scale: float, level: float, delta: float
) -> float:
    """R(u) − R(0) for ω = `scale` · `weights` + `level`. Its gradient is added to `out`."""
    u, omega = as_volume(u).astype(float), as_float32(weights) * scale + level * (weights > 0)
    norm = hessian_norm(u, delta)
    for (a, b), d in _hessian(u).items():
        force = omega * d / norm
        force = -_forward(force, a) if a == b else _backward(force, b)
        as_volume(out)[...] += _backward(force, a)
    return float(np.sum(omega * (norm - np.float32(delta)), dtype=float))


def adaptive_weights(u: np.ndarray) -> np.ndarray:
    """A factor for λ that falls where the pilot u is curved more than its noise can explain."""
    return np.asarray(1 / np.sqrt(1 + smoothed(extreme(hessian_norm(u, 0), np.maximum, 1, u.ndim))))


class HessianPrior:
    """R(u), with ω = λ · `weights`."""

    def __init__(self, grid: Grid, weights: np.ndarray | float, lam: float) -> None:
        rows = np.broadcast_to(weights, (*np.shape(weights)[:-1], grid.shape[-1]))
        self.grid, self._weights = grid, as_volume(as_bfloat16(rows))
        self.set_lam(lam)

    def set_lam(self, lam: float) -> None:
        self.lam = lam
        # Typical curvatures go as 1 / λ, and δ keeps in step with them.
        self.delta = float(np.clip(_SMOOTHING / max(lam, 1e-9), 0.02, 0.3))

    def add(self, u: np.ndarray, gradient: np.ndarray) -> float:
        """R(u) − R(0); its gradient is added to `gradient`."""
        return add_penalty(u, gradient, self._weights, *self._omega(), self.delta)

    def _omega(self) -> tuple[float, float]:
        """ω, as a factor on the weights and a level to add."""
        return float(min(self.lam, 1e12)), 0.0

    def curvature(self, u: np.ndarray) -> Curvature:
        omega, (scale, level) = as_float32(self._weights), self._omega()
        omega *= np.float32(scale)
        omega += np.float32(level)
        k = hessian_norm(u, self.delta)
        np.divide(omega, as_volume(k), out=as_volume(k))
        return Curvature(k, self.grid.roughness)
