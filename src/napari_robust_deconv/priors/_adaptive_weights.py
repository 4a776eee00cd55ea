"""Where the prior eases: one λ for a whole scene is too strong on its sharpest parts."""

from __future__ import annotations

import numpy as np

from ..backend._filters import extreme, smoothed
from ._hessian import hessian_norm


def adaptive_weights(u: np.ndarray) -> np.ndarray:
    """A factor for λ that falls where the pilot u is curved more than its noise can explain."""
    return np.asarray(1 / np.sqrt(1 + smoothed(extreme(hessian_norm(u, 0), np.maximum, 1, u.ndim))))
