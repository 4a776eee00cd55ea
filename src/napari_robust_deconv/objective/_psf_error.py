"""The PSF's error, as a term of the objective.

If the true blur is A + E, and E is as likely as −E, the expected misfit of the scene x grows by

    ½ Σ (E x)² / m,    |E(f)| = 0.6 ε H̄ (1 − |H(f)|)

H is the transfer function, H̄ = Σ|H|² / Σ|H| its typical value, and ε the PSF's relative error.
E passes no constant, since every PSF
keeps the light. It outweighs H where that is small, so no frequency is amplified more than about
1 / |E|, however bright the image is.
"""

from __future__ import annotations

import numpy as np

from ..backend._compiled import dot
from ..operators._base import Operator

#: The relative error of a PSF that nothing speaks against. Most are typed, or from a model.
USUAL_PSF_ERROR = 0.1
#: A width that is off by ε changes the transfer function by about this times ε H̄.
_CHANGE = 0.6


def transfer_error(gain: np.ndarray, epsilon: float) -> np.ndarray:
    """|E|, for |H| = `gain`, whose first element is that of a constant."""
    typical = dot(gain, gain) / gain.sum(dtype=float) / gain.flat[0]
    return np.asarray(np.float32(_CHANGE * epsilon * typical) * (gain.flat[0] - gain))


class PsfError:
    """The term for a pilot's model m, which stands in for the fit's own."""

    def __init__(self, operator: Operator, epsilon: float, m: np.ndarray) -> None:
        self._grid = operator.grid
        #: |E|², summed over the frames.
        self.power = np.square(transfer_error(np.sqrt(operator.power), epsilon))
        weights = sum(operator.to_scene(f, 1 / frame) for f, frame in enumerate(m)) / len(m)
        self._scale = self._grid.embed(np.sqrt(self._grid.crop(np.asarray(weights))), "edge")

    def diagonal(self, u: np.ndarray) -> np.ndarray:
        """That of its Hessian by u = √x."""
        return np.asarray(4 * self.power.mean() * np.square(u * self._scale))

    def add(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """Its value. Its gradient by x is added to `gradient`."""
        scaled = x * self._scale
        filtered = self._grid.filter(scaled, self.power)
        value = 0.5 * dot(scaled, filtered)
        filtered *= self._scale
        gradient += filtered
        return value
