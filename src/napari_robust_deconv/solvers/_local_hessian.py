"""Cheap stand-ins for the Hessian of the default method's objective.

Near a pixel where u varies slowly, the Hessian acts on each frequency as

    c |a|² + k L² + e,    c = 4u² Aᵀ(w/m),    e = 2 |Aᵀ(w (1 − d/m))|

with a the transfer function, L the Laplacian's eigenvalue and k the prior's stiffness. That gives a
Fourier preconditioner.
"""

from __future__ import annotations

import numpy as np

from ..backend._arrays import empty
from ..backend._compiled import from_bfloat16, kernel, to_bfloat16
from ..backend._filters import extreme, smoothed
from ..backend._parallel import in_pieces
from ..objective._objective import RootObjective
from ._pcg import LinearMap

#: Where x exceeds its own blurred image by this factor it is a point source, not a smooth field.
#: Each by the number of axes: a stack's PSF spreads a point's light much further.
_POINT_CONTRAST = {1: 3.0, 2: 3.0, 3: 7.0}
_POINT_CURVATURE = {1: 0.15, 2: 0.15, 3: 0.02}
_LEAST_RIDGE = {1: 3e-3, 2: 3e-3, 3: 0.015}
_TINY = np.float32(1e-7)


def _curvatures(
    objective: RootObjective, u: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """c, and e from the data term's gradient, `gradient`."""
    c = objective.operator.adjoint(objective.likelihood.curvature(objective.m))
    in_pieces(_finish_curvatures, c, e := empty(u.shape), u, gradient)
    if objective.psf_error:
        e += objective.psf_error.diagonal(u)
    return c, e


@kernel
def _finish_curvatures(c: np.ndarray, e: np.ndarray, u: np.ndarray, gradient: np.ndarray) -> None:
    for i in range(c.size):
        c[i] = np.float32(4) * u[i] * u[i] * max(c[i], np.float32(0))
        e[i] = np.float32(2) * abs(gradient[i])


def diagonal_preconditioner(
    objective: RootObjective, u: np.ndarray, gradient: np.ndarray
) -> LinearMap:
    """Scaling alone: safe far from the solution, where the Fourier form is not."""
    k, spectrum = objective.prior.curvature(u)
    k, rough = smoothed(k), spectrum.mean()

    def invert(k: np.ndarray, c: np.ndarray, e: np.ndarray) -> None:
        k[:] = 1 / (k * rough + 0.3 * np.minimum(c, 4) + e + _TINY)

    in_pieces(invert, k, *_curvatures(objective, u, gradient))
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
def _scales(
    scale: np.ndarray,
    diagonal: np.ndarray,
    c: np.ndarray,
    k: np.ndarray,
    e: np.ndarray,
    field: np.ndarray,
    top: np.ndarray,
    factors: tuple[np.float32, ...],
) -> None:
    """The circulant's scale and the diagonal, in halves. `top` is the highest c nearby."""
    of_c, of_k, of_e, of_point, of_prior = factors
    for i in range(c.size):
        scale[i] = to_bfloat16(
            np.sqrt(field[i] / (c[i] * of_c + k[i] * of_k + e[i] * of_e + _TINY))
        )
        stiffness = of_point * min(top[i], np.float32(4)) + of_prior * k[i] + e[i] + _TINY
        diagonal[i] = to_bfloat16(max(np.float32(1) - field[i], np.float32(0)) / stiffness)


@kernel
def _scaled(out: np.ndarray, q: np.ndarray, scale: np.ndarray) -> None:
    for i in range(q.size):
        out[i] = q[i] * from_bfloat16(scale[i])


@kernel
def _combine(q: np.ndarray, diagonal: np.ndarray, z: np.ndarray, scale: np.ndarray) -> None:
    for i in range(q.size):
        q[i] = q[i] * from_bfloat16(diagonal[i]) + z[i] * from_bfloat16(scale[i])


def preconditioner(objective: RootObjective, u: np.ndarray, gradient: np.ndarray) -> LinearMap:
    """A scaled circulant for smooth parts, plus a diagonal for point sources."""
    grid, field = objective.operator.grid, _field_share(objective, u)
    k, spectrum = objective.prior.curvature(u)
    k, rough = smoothed(k), spectrum.mean()
    c, e = _curvatures(objective, u, gradient)
    # The circulant takes the ratios of the pixels where the data, not the prior, set the pace.
    stride = 7 if u.size < 1 << 20 else 61
    c1, k1, e1, field1 = (a.reshape(-1)[::stride] + _TINY for a in (c, k, e, field))
    weight = field1 * c1 / (c1 + k1 * rough + e1)
    ratio, ridge = (float(np.exp(np.average(np.log(a / c1), weights=weight))) for a in (k1, e1))
    power = objective.operator.power
    response = 1 / (power + ratio * spectrum + max(ridge, _LEAST_RIDGE[u.ndim]))
    tops = [(a * response).max() for a in (power, spectrum, 1)]
    del power, spectrum

    top = extreme(c, np.maximum, 1, u.ndim)
    scale, diagonal = np.empty((2, *u.shape), np.uint16)
    factors = map(np.float32, (*tops, _POINT_CURVATURE[u.ndim], 2 * rough))
    in_pieces(_scales, scale, diagonal, c, k, e, field, top, tuple(factors))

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
