"""Bringing a restored scene to a round Gaussian beam."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from ..data._arrays import load
from ..data._observation import Region
from ..data._points import Points, on_image
from ..tiling._grid import inside, with_halo

_SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))
#: The Gaussian is cut off at this many standard deviations.
_CUT = 5


def at_resolution(scene: Any, points: Points, fwhm: Sequence[float], region: Region) -> np.ndarray:
    """In `region`: the extended scene smoothed, and the points as Gaussians at their positions.

    `scene` holds the points already. Light that would leave it is kept inside, so no flux is lost.
    """
    sigma = _SIGMA_PER_FWHM * np.array(fwhm)
    reach = [math.ceil(_CUT * width) + 1 for width in sigma]
    wide = with_halo(region, [far + 1 for far in reach], scene.shape)
    image = np.asarray(load(scene[wide]))
    points = points.shifted([-part.start for part in wide])
    points = points[on_image(points.position, image.shape) & np.isfinite(points.flux)]
    extended = image - points.draw(image.shape)
    smooth = ndimage.gaussian_filter(extended, sigma, mode="reflect", truncate=_CUT)
    for position, flux in zip(points.position, points.flux, strict=True):
        box, lines = [], []
        for centre, width, far, length in zip(position, sigma, reach, image.shape, strict=True):
            pixels = np.arange(max(round(centre) - far, 0), min(round(centre) + far + 1, length))
            line = np.exp(-0.5 * ((pixels - centre) / width) ** 2)
            box.append(slice(pixels[0], pixels[-1] + 1))
            lines.append(line / line.sum())
        smooth[*box] += flux * functools.reduce(np.multiply.outer, lines)
    return np.asarray(smooth[inside(region, wide)], np.float32)
