"""The twin of the stacks' directed smoothness, in `priors/_structure_tensor.py`."""

from __future__ import annotations

import numpy as np

from .._compiled import bare_kernel
from ._lanes import Index, Lanes, Memory, vector_code
from ._stencil import Reader, Tap, add_row, summed, take_sum


@vector_code
def _row(
    u: Memory,
    gradient: Memory,
    M: Memory,
    workspace: Memory,
    size: Index,
    own: Index,
    plane: Index,
    width: Index,
    weight: Lanes,
) -> None:
    rows = {"own": own, "up": own - width, "down": own + width}
    rows |= {"front": own - plane, "back": own + plane}
    ahead, behind = (("back", 0), ("down", 0), ("own", 1)), (("front", 0), ("up", 0), ("own", -1))

    def term(at: Reader, i: Index) -> tuple[Lanes, dict[Tap, Lanes]]:
        a, b, c, d, e, f = (M[size * n + own + i] for n in range(6))

        def times_M(z: Lanes, y: Lanes, x: Lanes) -> tuple[Lanes, ...]:
            return a * z + d * y + e * x, d * z + b * y + f * x, e * z + f * y + c * x

        z, y, x = times_M(*(at(*p) - at(*q) for p, q in zip(ahead, behind, strict=True)))
        pulls = times_M(z * weight, y * weight, x * weight)
        forces = dict(zip(ahead + behind, (*pulls, *(pull * -1 for pull in pulls)), strict=True))
        return z * z + y * y + x * x, forces

    add_row(term, u, gradient, rows, width, workspace)


@bare_kernel
def _penalty(
    u: np.ndarray,
    gradient: np.ndarray,
    M: np.ndarray,
    mu: float,
    workspace: np.ndarray,
    first: int,
    stop: int,
) -> float:
    nz, ny, nx = u.shape
    weight, total = mu / 4, 0.0
    for k in range(max(first, 1), min(stop, nz - 1)):
        for j in range(1, ny - 1):
            _row(u, gradient, M, workspace, u.size, (k * ny + j) * nx, ny * nx, nx, weight)
            total += take_sum(workspace)
    return 0.5 * weight * total


def add_directed(u: np.ndarray, gradient: np.ndarray, M: np.ndarray, mu: float) -> float:
    return summed(_penalty, u, gradient, M, mu)
