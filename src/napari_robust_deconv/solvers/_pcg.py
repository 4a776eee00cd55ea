"""Preconditioned conjugate gradients on the free pixels."""

from __future__ import annotations

from collections.abc import Callable, Generator

import numpy as np

from ..backend._compiled import add_scaled, dot

LinearMap = Callable[[np.ndarray], np.ndarray]


def projected_pcg(
    hessian: LinearMap,
    rhs: np.ndarray,
    free: np.ndarray,
    precondition: LinearMap,
    tolerance: float,
    max_steps: int,
) -> Generator[None, None, np.ndarray]:
    """Solve H s = rhs where `free` is 1, with s = 0 where it is 0. Yields after each step.

    Stops when the residual has shrunk by `tolerance`. Both operators return new arrays.
    """
    s = np.zeros_like(rhs)
    r = rhs * free
    goal = tolerance**2 * dot(r, r)
    p, previous_rz = s, np.inf
    for _ in range(max_steps):
        if dot(r, r) <= goal:
            break
        z = precondition(r)
        z *= free
        rz = dot(r, z)
        add_scaled(z, rz / previous_rz, p)
        p, previous_rz = z, rz
        Hp = hessian(p)
        Hp *= free
        curvature = dot(p, Hp)
        if curvature <= 0 or rz <= 0:
            break
        add_scaled(s, rz / curvature, p)
        add_scaled(r, -rz / curvature, Hp)
        del Hp
        yield
    return s
