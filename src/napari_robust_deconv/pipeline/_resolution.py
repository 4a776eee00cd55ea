"""Bringing a restored scene to a round Gaussian beam."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from ..calibration._defects import Defects
from ..data._arrays import load
from ..data._observation import Region
from ..data._points import GAUSSIAN_CUT, Points, on_image
from ..methods._resolution import SIGMA_PER_FWHM, SMOOTHING, STATED, UNSEEN_SIZE
from ..tiling._grid import inside, with_halo


def at_resolution(
    scene: Any, points: Points, fwhm: Sequence[float], region: Region, defects: Defects
) -> np.ndarray:
    """In `region`: the extended scene smoothed, and the points as Gaussians at their positions.

    `scene` holds the points already. Light that would leave it is kept inside, so no flux is lost.
    The fill among its `defects` stays as it is.
    """
    sigma = SIGMA_PER_FWHM * np.array(fwhm)
    points = points[points.drawn != 0]
    largest = np.sqrt(sigma**2 + points.variance.max(axis=0, initial=0))
    reach = [math.ceil(GAUSSIAN_CUT * width) + 1 for width in largest]
    wide = with_halo(region, [far + 1 for far in reach], scene.shape)
    image = np.asarray(load(scene[wide]))
    points = points.shifted([-part.start for part in wide])
    points = points[on_image(points.position, image.shape)]
    extended = image - points.draw(image.shape)
    smoothing = SIGMA_PER_FWHM * np.interp(fwhm, STATED, SMOOTHING)
    smoothed = functools.partial(ndimage.gaussian_filter, sigma=smoothing, truncate=GAUSSIAN_CUT)
    fill = defects.filled(image, np.isfinite(image))
    smooth = smoothed(extended * ~fill)
    if fill.any():
        smooth /= np.maximum(smoothed(np.float32(~fill)), 1e-6)
    sizes = np.maximum(points.variance + (smoothing**2 - UNSEEN_SIZE).clip(0), sigma**2)
    smooth += replace(points, variance=sizes).draw_round(image.shape)
    smooth[fill] = image[fill]
    if defects.clip:
        np.maximum(smooth, defects.clip.level, out=smooth)
    return np.asarray(smooth[inside(region, wide)], np.float32)
