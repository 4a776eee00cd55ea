"""What a fit has left of the data, on the scene's grid, and its variance.

    rest = Σ_f w_f r_f / Σ_f w_f,    variance = 1 / Σ_f w_f

r_f is frame f's (data − model) at its nearest pixel, in the first frame's units. w_f is its inverse
variance, or zero where the pixel was not kept. Nothing is interpolated, so the noise stays white.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from ..backend._interpolation import core_offset
from ..calibration._calibration import Calibration
from ..data._arrays import load
from ..data._observation import Observation, Region
from ..data._regions import with_halo

#: How many pixels a Bayer frame has for each one of red, green and blue.
_SPARSITY = (4, 2, 4)


def left_over(
    observation: Observation,
    calibration: Calibration,
    fit: Mapping[str, Any],
    region: Region,
    colour: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """`fit` has the scene's model, residuals and outliers, and `colour` is a Bayer frame's."""
    total, weights = np.zeros((2, *(part.stop - part.start for part in region)))
    for f, psf in enumerate(calibration.psfs):
        frame, places = observation.frame(f), _places(calibration, f, region)
        nearest = [np.clip(p, 0, n - 1) for p, n in zip(places, frame.space, strict=True)]
        window = tuple(slice(int(p.min()), int(p.max()) + 1) for p in nearest)
        window = with_halo(window, [1] * len(window), frame.space)
        own = {role: np.asarray(load(array[f, *window])) for role, array in fit.items()}
        maps = _of_frame(frame.crop(window), calibration.frame(f).crop(window), colour, **own)
        index = tuple(p - part.start for p, part in zip(nearest, window, strict=True))
        rest, variance, kept = (each[index] for each in maps)
        for place, near in zip(places, nearest, strict=True):
            kept = kept & (place == near)
        area = 1 if calibration.layout is None else calibration.layout.warps[f].scale ** 2
        gains = calibration.noise[f].gain / calibration.noise[0].gain
        factor = area * gains * float(calibration.psfs[0].sum() / psf.sum())
        # A coarser frame's pixel serves several of the scene's, but counts only once.
        variance = np.maximum(variance * factor**2 * max(1 / area, 1), np.finfo(float).tiny ** 0.5)
        if f == 0:
            alone = variance
        weight = np.where(kept, 1 / variance, 0)
        total += weight * rest * factor
        weights += weight
    seen = weights > 0
    weights[~seen] = 1
    return total / weights, np.where(seen, 1 / weights, alone)


def _places(calibration: Calibration, frame: int, region: Region) -> list[np.ndarray]:
    """For each axis: the index in `frame` of the pixel that sees each pixel of `region`."""
    if calibration.layout is not None:
        return list(np.rint(calibration.layout.warps[frame].on_grid(region)).astype(int))
    first, own = core_offset(calibration.psfs[0]), core_offset(calibration.psfs[frame])
    steps = zip(region, np.rint(own - first).astype(int), strict=True)
    return list(np.ix_(*(np.arange(part.start, part.stop) + step for part, step in steps)))


def _of_frame(
    frame: Observation,
    calibration: Calibration,
    colour: int | None,
    model: np.ndarray,
    residuals: np.ndarray,
    outliers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its (data − model), the variance, and which pixels were kept."""
    frame = replace(frame, **{name: load(array) for name, array in frame.planes.items()})
    variance = calibration.variance(frame, model[None])[0].astype(float)
    # A residual is zero where a pixel was ignored, or is saturated.
    kept = (residuals != 0) & ~outliers
    rest = np.where(kept, frame.read()[0][0] - model, 0)
    if colour is None:
        return rest, variance, kept
    for axis in (-2, -1):
        rest = ndimage.convolve1d(rest, [0.25, 0.5, 0.25], axis, mode="mirror")
    near = ndimage.maximum_filter(kept, 3, axes=(-2, -1))
    return rest * _SPARSITY[colour], variance * _SPARSITY[colour], near
