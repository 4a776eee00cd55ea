"""Cheap stand-ins for the Hessian of the default method's objective.

Near a pixel where u varies slowly, the Hessian acts on each frequency as

    c |a|² + k L² + e,    c = 4u² Aᵀ(w/m),    e = 2 |Aᵀ(w (1 − d/m))|

with a the transfer function, L the Laplacian's eigenvalue and k the prior's stiffness. That gives a
Fourier preconditioner.
"""

from __future__ import annotations

import numpy as np

from ..objective._objective import RootObjective
from ..operators._compiled import in_halves, kernel, widened
from ..operators._filters import extreme, smoothed
from ..operators._parallel import in_pieces
from ._pcg import LinearMap

#: Where x exceeds its own blurred image by this factor it is a point source, not a smooth field.
#: Each by the number of axes: a stack's PSF spreads a point's light much further.
_POINT_CONTRAST = {1: 3.0, 2: 3.0, 3: 7.0}
_POINT_CURVATURE = {1: 0.15, 2: 0.15, 3: 0.02}
_LEAST_RIDGE = {1: 3e-3, 2: 3e-3, 3: 0.015}
_TINY = np.float32(1e-7)


def _curvatures(objective: RootObjective, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """c and e."""
    c = objective.operator.adjoint(objective.likelihood.curvature(objective.m))
    e = objective.operator.adjoint(objective.likelihood.evaluate(objective.m)[1])

    def finish(c: np.ndarray, e: np.ndarray, u: np.ndarray) -> None:
        c[:] = 4 * np.square(u) * np.maximum(c, 0)
        e[:] = 2 * np.abs(e)

    in_pieces(finish, c, e, u)
    return c, e


def diagonal_preconditioner(objective: RootObjective, u: np.ndarray) -> LinearMap:
    """Scaling alone: safe far from the solution, where the Fourier form is not."""
    k, spectrum = objective.prior.curvature(u)
    k, rough = smoothed(k), spectrum.mean()

    def invert(k: np.ndarray, c: np.ndarray, e: np.ndarray) -> None:
        k[:] = 1 / (k * rough + 0.3 * np.minimum(c, 4) + e + _TINY)

    in_pieces(invert, k, *_curvatures(objective, u))
    return lambda q: np.multiply(q, k, out=q)


def _field_share(objective: RootObjective, u: np.ndarray) -> np.ndarray:
    """1 in a smooth field, and 0 round a point."""
    m = objective.m[0]
    level = m - objective.likelihood.counts.base[0] + 0.3 * np.sqrt(m)
    share, least = objective.operator.grid.embed(level, "edge"), _POINT_CONTRAST[u.ndim]

    def to_share(level: np.ndarray, u: np.ndarray) -> None:
        contrast = np.minimum(np.square(u) / (least * level), 1e3)
        level[:] = 1 / (1 + np.square(np.square(contrast)))

    in_pieces(to_share, share, u)
    return smoothed(extreme(share, np.minimum, 2, u.ndim))


@kernel
def _scaled(out: np.ndarray, q: np.ndarray, scale: np.ndarray) -> None:
    for i in range(q.size):
        out[i] = q[i] * widened(scale[i])


@kernel
def _combine(q: np.ndarray, diagonal: np.ndarray, z: np.ndarray, scale: np.ndarray) -> None:
    for i in range(q.size):
        q[i] = q[i] * widened(diagonal[i]) + z[i] * widened(scale[i])


def preconditioner(objective: RootObjective, u: np.ndarray) -> LinearMap:
    """A scaled circulant for smooth parts, plus a diagonal for point sources."""
    grid, field = objective.operator.grid, _field_share(objective, u)
    k, spectrum = objective.prior.curvature(u)
    k, rough = smoothed(k), spectrum.mean()
    c, e = _curvatures(objective, u)
    # The circulant takes the ratios of the pixels where the data, not the prior, set the pace.
    stride = 7 if u.size < 1 << 20 else 61
    c1, k1, e1, field1 = (a.reshape(-1)[::stride] + _TINY for a in (c, k, e, field))
    weight = field1 * c1 / (c1 + k1 * rough + e1)
    ratio, ridge = (float(np.exp(np.average(np.log(a / c1), weights=weight))) for a in (k1, e1))
    power = objective.operator.power
    response = 1 / (power + ratio * spectrum + max(ridge, _LEAST_RIDGE[u.ndim]))
    tops = [(a * response).max() for a in (power, spectrum, 1)]
    del power, spectrum

    def finish(c: np.ndarray, k: np.ndarray, e: np.ndarray, f: np.ndarray, top: np.ndarray) -> None:
        c[:] = np.sqrt(f / (c * tops[0] + k * tops[1] + e * tops[2] + _TINY))
        stiffness = _POINT_CURVATURE[u.ndim] * np.minimum(top, 4) + 2 * rough * k + e + _TINY
        k[:] = np.maximum(1 - f, 0) / stiffness

    in_pieces(finish, c, k, e, field, extreme(c, np.maximum, 1, u.ndim))
    scale, diagonal = in_halves(c), in_halves(k)

    def solve(q: np.ndarray) -> np.ndarray:
        def read(part: slice) -> np.ndarray:
            z = np.empty_like(q[part])
            _scaled(z.ravel(), q[part].ravel(), scale[part].ravel())
            return z

        def write(part: slice, z: np.ndarray) -> None:
            _combine(q[part].ravel(), diagonal[part].ravel(), z.ravel(), scale[part].ravel())

        grid.filter_parts(read, write, response)
        return q

    return solve
