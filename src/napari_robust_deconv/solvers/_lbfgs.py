"""Projected limited-memory BFGS with a preconditioner, in float32; its memory in half of that."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend._arrays import empty
from ..backend._compiled import from_bfloat16, kernel, to_bfloat16
from ..backend._parallel import in_pieces, sums_in_pieces

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
Array = np.ndarray
Three = tuple[float, float, float]

_SHORTENINGS = 12
#: The kernels take this many pairs at once. More were no faster.
_MEMORY = 3


class _Pair(NamedTuple):
    """A step s, the gradient's change y, and y times this s and each one before it."""

    s: Array
    y: Array
    products: list[float]


@kernel
def _free(value: np.float32, g: np.float32, u: np.float32, lowest: float) -> np.float32:
    """`value`, but zero where u rests on its bound and the gradient g pushes it against that."""
    return np.float32(0) if (u <= np.float32(lowest)) & (g > 0) else value


@kernel
def _along(q: Array, u: Array, lowest: float, a: Array, b: Array, c: Array) -> Three:
    """The products of a gradient q with a, b and c, where u is free."""
    qa = qb = qc = np.float32(0)
    for i in range(q.size):
        free = _free(q[i], q[i], u[i], lowest)
        qa, qb, qc = (
            qa + free * from_bfloat16(a[i]),
            qb + free * from_bfloat16(b[i]),
            qc + free * from_bfloat16(c[i]),
        )
    return float(qa), float(qb), float(qc)


@kernel
def _products(q: Array, a: Array, b: Array, c: Array) -> Three:
    qa = qb = qc = np.float32(0)
    for i in range(q.size):
        qa, qb, qc = (
            qa + q[i] * from_bfloat16(a[i]),
            qb + q[i] * from_bfloat16(b[i]),
            qc + q[i] * from_bfloat16(c[i]),
        )
    return float(qa), float(qb), float(qc)


@kernel
def _turn(
    q: Array, g: Array, u: Array, lowest: float, f: Three, a: Array, b: Array, c: Array
) -> None:
    """q = f · (a, b, c) − g, where u is free."""
    fa, fb, fc = np.float32(f[0]), np.float32(f[1]), np.float32(f[2])
    for i in range(q.size):
        turned = (
            fa * from_bfloat16(a[i]) + fb * from_bfloat16(b[i]) + fc * from_bfloat16(c[i]) - g[i]
        )
        q[i] = _free(turned, g[i], u[i], lowest)


@kernel
def _advance(
    q: Array,
    g: Array,
    u: Array,
    lowest: float,
    scale: float,
    f: Three,
    a: Array,
    b: Array,
    c: Array,
) -> float:
    """Make q the point that the step scale · q + f · (a, b, c) leads to; returns the slope."""
    fa, fb, fc, slope = np.float32(f[0]), np.float32(f[1]), np.float32(f[2]), np.float32(0)
    for i in range(q.size):
        step = fa * from_bfloat16(a[i]) + fb * from_bfloat16(b[i]) + fc * from_bfloat16(c[i])
        step = _free(step + np.float32(scale) * q[i], g[i], u[i], lowest)
        q[i] = max(u[i] + step, np.float32(lowest))
        slope += step * g[i]
    return float(slope)


@kernel
def _shorten(out: Array, moved: Array, u: Array, factor: float, lowest: float) -> None:
    for i in range(u.size):
        out[i] = max(u[i] + np.float32(factor) * (moved[i] - u[i]), np.float32(lowest))


@kernel
def _pair(
    s: Array, y: Array, u: Array, u0: Array, g: Array, g0: Array, a: Array, b: Array
) -> Three:
    """Returns the products of y with s, a and b."""
    ys = ya = yb = np.float32(0)
    for i in range(s.size):
        step, change = to_bfloat16(u[i] - u0[i]), to_bfloat16(g[i] - g0[i])
        s[i], y[i], wide = step, change, from_bfloat16(change)
        ys, ya, yb = (
            ys + wide * from_bfloat16(step),
            ya + wide * from_bfloat16(a[i]),
            yb + wide * from_bfloat16(b[i]),
        )
    return float(ys), float(ya), float(yb)


class Lbfgs:
    """Minimises `objective` over u ≥ `lowest` from `u`, one `step` at a time.

    Set `precondition` to return a rough inverse Hessian times its argument, which it may overwrite.
    The objective's last evaluation is always at `u`; that at the start may be `known`.
    """

    def __init__(
        self,
        objective: Objective,
        u: Array,
        lowest: float,
        known: tuple[float, Array] | None = None,
    ) -> None:
        self.objective, self.u, self.lowest = objective, u, lowest
        self.precondition: Callable[[Array], Array] = lambda q: q
        self.value, self.gradient = known or objective(u)
        #: The newest first.
        self._pairs: list[_Pair] = []
        self._scale = 1.0

    def step(self) -> float:
        """Take one step, and return by how much the objective fell."""
        u, slope = self._trial()
        del self._pairs[_MEMORY - 1 :]
        for _ in range(_SHORTENINGS if slope < 0 else 0):
            value, gradient = self.objective(u)
            if value <= self.value + 1e-4 * slope:
                return self._accept(u, value, gradient, slope)
            del gradient  # before its successor takes room
            shrink = float(
                np.clip(np.nan_to_num(-slope / (2 * (value - self.value - slope))), 0.1, 0.5)
            )
            in_pieces(_shorten, nearer := empty(u.shape), u, self.u, shrink, self.lowest)
            u, slope = nearer, slope * shrink
            self._scale *= shrink**0.5
        self._pairs.clear()
        self.value, self.gradient = self.objective(self.u)
        return 0.0

    def _accept(self, u: Array, value: float, gradient: Array, slope: float) -> float:
        s, y = empty(u.shape).reshape(-1).view(np.uint16).reshape(2, -1)
        earlier = self._stored("s")[:2]
        products = sums_in_pieces(_pair, s, y, u, self.u, gradient, self.gradient, *earlier)
        if (sy := products[0]) > 0:
            self._pairs.insert(0, _Pair(s, y, products))
            # The usual sᵀy / yᵀM⁻¹y would cost a second preconditioning; the secant step is free.
            self._scale *= float(np.clip(-slope / sy, 0.25, 4)) ** 0.5
        fall = self.value - value
        self.u, self.value, self.gradient = u, value, gradient
        return fall

    def _stored(self, name: str) -> list[Array]:
        """Each s or y. Those that are lacking get a stand-in, whose factor is zero."""
        known = [getattr(pair, name) for pair in self._pairs]
        filler = known[0] if known else np.zeros(self.u.size, np.uint16)
        return [*known, *[filler] * (_MEMORY - len(known))]

    def _trial(self) -> tuple[Array, float]:
        """Where the full step leads, and the objective's slope along it.

        The two loops of L-BFGS run on the pairs' products, so each needs two passes over memory.
        """
        pairs, at = self._pairs, (self.gradient, self.u, self.lowest)
        s, y = self._stored("s"), self._stored("y")
        alphas, factors = [0.0] * _MEMORY, [0.0] * _MEMORY
        slopes = sums_in_pieces(_along, *at, *s) if pairs else []
        for n, pair in enumerate(pairs):
            newer = sum(alphas[k] * pairs[k].products[n - k] for k in range(n))
            alphas[n] = (-slopes[n] - newer) / pair.products[0]
        in_pieces(_turn, q := empty(self.u.shape), *at, tuple(-alpha for alpha in alphas), *y)
        q = self.precondition(q)
        slopes = sums_in_pieces(_products, q, *y) if pairs else []
        for n, pair in reversed(list(enumerate(pairs))):
            older = sum(factors[k] * pair.products[k - n] for k in range(n + 1, len(pairs)))
            factors[n] = alphas[n] - (self._scale * slopes[n] + older) / pair.products[0]
        return q, in_pieces(_advance, q, *at, self._scale, tuple(factors), *s)
