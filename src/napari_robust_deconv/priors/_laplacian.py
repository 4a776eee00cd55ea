"""The prior of Kubínová and Nagy: R(x) = λ/2 ‖Lx‖², for the periodic Laplacian L."""

from __future__ import annotations

import numpy as np

from ..backend._compiled import add_scaled, as_volume, dot, kernel
from ..operators._grid import Grid
from ._base import Curvature


@kernel
def _laplacian(x: np.ndarray, out: np.ndarray) -> None:
    nz, ny, nx = x.shape
    six = np.float32(6)
    for k in range(nz):
        for j in range(ny):
            row, result = x[k, j], out[k, j]
            up, down = x[k, (j - 1) % ny], x[k, (j + 1) % ny]
            front, back = x[(k - 1) % nz, j], x[(k + 1) % nz, j]
            for i in range(nx):
                result[i] = six * row[i] - up[i] - down[i] - front[i] - back[i]
            for i in range(nx - 1):
                result[i] -= row[i + 1]
            for i in range(nx - 1):
                result[i + 1] -= row[i]
            result[0] -= row[nx - 1]
            result[nx - 1] -= row[0]


def laplacian(x: np.ndarray) -> np.ndarray:
    """Lx."""
    out = np.empty_like(x)
    _laplacian(as_volume(x), as_volume(out))
    return out


class LaplacianPrior:
    def __init__(self, grid: Grid, lam: float) -> None:
        self.grid, self.lam = grid, lam

    def set_lam(self, lam: float) -> None:
        self.lam = lam

    def add(self, u: np.ndarray, gradient: np.ndarray) -> float:
        Lu = laplacian(u)
        add_scaled(gradient, float(self.lam), laplacian(Lu))
        return 0.5 * self.lam * dot(Lu, Lu)

    def curvature(self, u: np.ndarray) -> Curvature:
        return Curvature(np.array(self.lam), self.grid.roughness)
