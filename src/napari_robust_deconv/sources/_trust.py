"""How far the pixels under the fitted sources can be believed."""

from __future__ import annotations

import numpy as np

from ..backend._filters import despeckled, smoothed
from ..data._parameters import METHOD
from ._fit import SourceFit


def _filled(light: np.ndarray) -> np.ndarray:
    """Without dark diffraction rings, where a PSF is no better known than beside them."""
    return np.asarray(np.maximum(light, smoothed(light, min(light.ndim - 1, 2))))


def trust(fit: SourceFit) -> np.ndarray | float:
    """Weights that keep the extended scene from mending what the PSF lacks under a source."""
    stars = fit.stars[np.flatnonzero(fit.stars.misfit)]
    if not len(stars):
        return 1.0
    stars.flux *= 3 * np.minimum(stars.misfit, 0.3)
    error = np.zeros_like(fit.light)
    fit.draw(stars, error)
    error, counts = _filled(error), fit.counts
    # Where the scene far outshines that error, it would lose more by ignoring the pixels.
    left = counts.filled(fit.w >= 0.5) - counts.base - fit.light
    scene = (despeckled(left, left.ndim - 1) - error).clip(0)
    harmless = counts.base + fit.light.clip(0) + np.square(METHOD.harmless_error * scene)
    return np.asarray(1 / (1 + np.square(error) / harmless))
