"""Values that an earlier program has raised to zero, or to another lowest value.

Let a pixel be normal with mean μ and standard deviation s, counted from the clip, and z = μ / s.
With φ and Φ the normal density and distribution, a share Φ(−z) is clipped, and what is left has

    mean = s (φ + z Φ),    mean square = s² (z φ + (1 + z²) Φ).

So the share and the variance that a group of pixels shows give back its μ and s.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ._noise_curve import Clip, NoiseCurve

#: A group with fewer of its pixels at the lowest value is as good as free of the clip.
_FREE = 0.15
#: Beyond this share, too little of the noise is left to tell how far below the clip its mean is.
_MOST_CLIPPED = 0.97


def unclipped(curve: NoiseCurve, shares: np.ndarray, sizes: np.ndarray) -> NoiseCurve:
    """The curve before any clipping. `shares` of its groups of `sizes` hold the lowest value."""
    dark = shares >= _FREE
    if curve.noiseless or dark.all() or not dark.any():
        return curve
    # Photon counts pile up at zero too, but their variance is in proportion to their level.
    ratios = curve.variances / np.maximum(curve.levels - curve.lowest, 1e-9 * curve.span)
    if np.median(ratios[dark]) < max(1.5 * np.median(ratios[~dark]), 2 * curve.quantum):
        return curve
    below = np.minimum(shares[dark], _MOST_CLIPPED)
    z = -ndtri(below)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    left = z * density + (1 + z**2) * (1 - below) - (density + z * (1 - below)) ** 2
    levels, variances = curve.levels.copy(), curve.variances.copy()
    variances[dark] /= left
    deviation = np.sqrt(variances[dark])
    clip = curve.lowest + curve.quantum / 2
    levels[dark] = clip + z * deviation
    # The darkest groups are the background, which holds most of the clipped pixels.
    stand_ins = clip + deviation * (z - density / below)
    stand_in = np.quantile(np.repeat(stand_ins, (sizes[dark] * below).astype(int)), 0.5)
    # One value in the place of the clipped ones takes away the variance that they had.
    unseen = np.sum(sizes[dark] * (below + z * density - density**2 / below)) / sizes.sum()
    found = Clip(curve.lowest, float(stand_in), float(np.average(shares, weights=sizes)))
    return replace(curve, levels=levels, variances=variances, unseen=float(unseen), clip=found)
