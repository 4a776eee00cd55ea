"""Projected limited-memory BFGS with a preconditioner, in float32; its memory in half of that."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from ..operators._backend import empty
from ..operators._compiled import kernel, narrowed, widened
from ..operators._parallel import in_pieces

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
_SHORTENINGS = 12


@kernel
def _steepest(
    q: np.ndarray, gradient: np.ndarray, held: np.ndarray, u: np.ndarray, lowest: float
) -> None:
    """q = −gradient, but zero where u rests on its bound and is pushed against it."""
    for i in range(q.size):
        held[i] = (u[i] <= np.float32(lowest)) & (gradient[i] > 0)
        q[i] = np.float32(0) if held[i] else -gradient[i]


@kernel
def _turn(
    q: np.ndarray, scale: float, factor: float, along: np.ndarray, probe: np.ndarray
) -> float:
    """q = scale · q + factor · along; returns q · probe."""
    total, a, b = np.float32(0), np.float32(scale), np.float32(factor)
    for i in range(q.size):
        q[i] = a * q[i] + b * widened(along[i])
        total += q[i] * widened(probe[i])
    return float(total)


@kernel
def _along(q: np.ndarray, probe: np.ndarray) -> float:
    total = np.float32(0)
    for i in range(q.size):
        total += q[i] * widened(probe[i])
    return float(total)


@kernel
def _hold(q: np.ndarray, held: np.ndarray, gradient: np.ndarray) -> float:
    """Zero q where it is `held`; returns q · gradient."""
    total = np.float32(0)
    for i in range(q.size):
        q[i] = np.float32(0) if held[i] else q[i]
        total += q[i] * gradient[i]
    return float(total)


@kernel
def _move(moved: np.ndarray, u: np.ndarray, factor: float, lowest: float) -> None:
    """From a step s in `moved` to max(u + factor · s, lowest)."""
    for i in range(u.size):
        moved[i] = max(u[i] + np.float32(factor) * moved[i], np.float32(lowest))


@kernel
def _pair(
    s: np.ndarray, y: np.ndarray, u: np.ndarray, u0: np.ndarray, g: np.ndarray, g0: np.ndarray
) -> float:
    total = np.float32(0)
    for i in range(s.size):
        s[i], y[i] = narrowed(u[i] - u0[i]), narrowed(g[i] - g0[i])
        total += widened(s[i]) * widened(y[i])
    return float(total)


class Lbfgs:
    """Minimises `objective` over u ≥ `lowest` from `u`, one `step` at a time.

    Set `precondition` to return a rough inverse Hessian times its argument, which it may overwrite.
    The objective's last evaluation is always at `u`.
    """

    def __init__(
        self,
        objective: Objective,
        u: np.ndarray,
        lowest: float,
        memory: int = 3,
    ) -> None:
        self.objective, self.u, self.lowest = objective, u, lowest
        self.precondition: Callable[[np.ndarray], np.ndarray] = lambda q: q
        self.value, self.gradient = objective(u)
        self._pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=memory)
        self._scale = 1.0

    def step(self) -> float:
        """Take one step, and return by how much the objective fell."""
        u, slope = self._direction()
        if len(self._pairs) == self._pairs.maxlen:
            self._pairs.popleft()
        in_pieces(_move, u, self.u, 1.0, self.lowest)
        for _ in range(_SHORTENINGS if slope < 0 else 0):
            value, gradient = self.objective(u)
            if value <= self.value + 1e-4 * slope:
                break
            shrink = float(
                np.clip(np.nan_to_num(-slope / (2 * (value - self.value - slope))), 0.1, 0.5)
            )
            u = u - self.u
            in_pieces(_move, u, self.u, shrink, self.lowest)
            slope *= shrink
            self._scale *= shrink**0.5
        else:
            self._pairs.clear()
            self.value, self.gradient = self.objective(self.u)
            return 0.0
        s, y = np.empty((2, *u.shape), np.uint16)
        sy = in_pieces(_pair, s, y, u, self.u, gradient, self.gradient)
        if sy > 0:
            self._pairs.append((s, y, sy))
            # The usual sᵀy / yᵀM⁻¹y would cost a second preconditioning; the secant step is free.
            self._scale *= float(np.clip(-slope / sy, 0.25, 4)) ** 0.5
        fall = self.value - value
        self.u, self.value, self.gradient = u, value, gradient
        return fall

    def _direction(self) -> tuple[np.ndarray, float]:
        """The step, and the objective's slope along it. Each pass finds the next one's factor."""
        q, held, pairs = empty(self.u.shape), np.empty(self.u.shape, bool), list(self._pairs)
        in_pieces(_steepest, q, self.gradient, held, self.u, self.lowest)
        if not pairs:
            q = self.precondition(q)
            q *= np.float32(self._scale)
            return q, in_pieces(_hold, q, held, self.gradient)
        alphas, product = [0.0] * len(pairs), in_pieces(_along, q, pairs[-1][0])
        for n, (_, y, sy) in reversed(list(enumerate(pairs))):
            alphas[n] = product / sy
            product = in_pieces(_turn, q, 1.0, -alphas[n], y, pairs[n - 1][0] if n else y)
        in_pieces(_hold, q, held, self.gradient)
        q, scale = self.precondition(q), self._scale
        product = scale * in_pieces(_along, q, pairs[0][1])
        for n, (s, _, sy) in enumerate(pairs, 1):
            factor = alphas[n - 1] - product / sy
            product = in_pieces(_turn, q, scale, factor, s, pairs[n][1] if n < len(pairs) else s)
            scale = 1.0
        return q, in_pieces(_hold, q, held, self.gradient)
