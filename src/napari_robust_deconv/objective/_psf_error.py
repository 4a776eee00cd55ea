"""The PSF's error, as a term of the objective.

If the true blur is A + E, and E is as likely as −E, the expected misfit of the scene x grows by

    ½ Σ (E x)² / m,    E x = 0.6 ε H̄ (x − A x)

H̄ = Σ|H|² / Σ|H| is the typical value of the transfer function H, and ε the PSF's relative error.
E passes no constant, since every PSF keeps the light. It outweighs H where that is small, so no
frequency is amplified more than about 1 / |E|, however bright the image is. A x is at hand, so the
term needs no transform of its own. With several frames, the first one's A stands for all.
"""

from __future__ import annotations

import numpy as np

from ..backend._arrays import empty
from ..backend._compiled import bare_kernel, dot, plain
from ..backend._interpolation import core_offset
from ..backend._parallel import in_pieces
from ..operators._base import Operator
from ..operators._resample import pooled

#: The relative error of a PSF that nothing speaks against. Most are typed, or from a model.
USUAL_PSF_ERROR = 0.1
#: A width that is off by ε changes the transfer function by about this times ε H̄.
_CHANGE = 0.6


def error_share(gain: np.ndarray, epsilon: float) -> float:
    """|E| where H is zero, for |H| = `gain`. Its first element is that of a constant."""
    return float(_CHANGE * epsilon * dot(gain, gain) / gain.sum(dtype=float))


@bare_kernel
def _evaluate(
    x: np.ndarray, m: np.ndarray, base: np.ndarray, weight: np.ndarray, k: np.float32, z: np.ndarray
) -> float:
    """x becomes the force. k is one over the PSF's sum."""
    total = 0.0
    for i in range(x.size):
        lost = x[i] - k * (m[i] - base[i])
        x[i] = force = lost * weight[i]
        z[i] -= k * force
        total += lost * force
    return total / 2


class PsfError:
    """The term for a pilot's model m, which stands in for the fit's own."""

    def __init__(self, operator: Operator, epsilon: float, m: np.ndarray) -> None:
        self._grid, self._sum = operator.grid, np.float32(operator.psfs[0].sum())
        share = error_share(np.sqrt(operator.power), epsilon)
        self._weight = plain(share**2 / len(m) * pooled(operator, 1 / m))
        # A PSF that is off centre moves the light, which is no error.
        self._shift = np.rint(core_offset(operator.psfs[0])).astype(int)

    def diagonal(self, u: np.ndarray) -> np.ndarray:
        """About that of its Hessian by u = √x."""
        return np.asarray(4 * self._grid.embed(self._weight) * np.square(u))

    def evaluate(
        self, u: np.ndarray, m: np.ndarray, base: np.ndarray, z: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Its value, for A x = m − base, and a force on the frame's pixels.

        Its gradient by x is Aᵀ of what is added to z, plus what `add` makes of the force.
        """
        force = np.square(self._grid.crop(self._rolled(u, 1)), out=empty(m.shape))
        return in_pieces(_evaluate, force, m, base, self._weight, 1 / self._sum, z), force

    def add(self, force: np.ndarray, gradient: np.ndarray) -> None:
        if self._shift.any():
            gradient += self._rolled(self._grid.embed(force), -1)
        else:
            self._grid.crop(gradient)[...] += force

    def _rolled(self, array: np.ndarray, sign: int) -> np.ndarray:
        if not self._shift.any():
            return array
        return np.roll(array, sign * self._shift, tuple(range(array.ndim)))
