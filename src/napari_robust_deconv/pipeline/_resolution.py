"""Bringing a restored scene to a round Gaussian beam."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..calibration._defects import Defects
from ..data._arrays import load
from ..data._observation import Region
from ..data._points import GAUSSIAN_CUT, Points
from ..data._regions import inside, with_halo
from ..methods._resolution import SMOOTHING, STATED, UNSEEN_SIZE
from ..optics._models import FWHM_PER_SIGMA
from ._colour import without_colour_noise

#: Colour noise is smoothed over this many times the resolution.
_HUE_WIDTH = 4


class Sharp(NamedTuple):
    """A scene that holds its `points` already. They are to be drawn again at their `places`."""

    scene: Any
    points: Points
    places: np.ndarray
    defects: Defects
    #: Its background, and the noise of one pixel there.
    levels: tuple[float, float]


def at_resolution(
    scenes: Sequence[Sharp], fwhm: Sequence[float], region: Region
) -> list[np.ndarray]:
    """In `region`: the extended scene smoothed, and the points as Gaussians.

    `scenes` are one, or red, green and blue. Light that would leave a scene is kept inside, so no
    flux is lost. The fill among its defects stays as it is.
    """
    if not any(fwhm):
        return [np.asarray(load(sharp.scene[region])) for sharp in scenes]
    sigma = np.array(fwhm) / FWHM_PER_SIGMA
    largest = np.max([s.points.variance[s.points.drawn != 0].max(0, initial=0) for s in scenes], 0)
    reach = GAUSSIAN_CUT * np.sqrt(sigma**2 + largest) + (len(scenes) > 1) * 3 * _HUE_WIDTH * sigma
    wide = with_halo(region, [math.ceil(far) + 2 for far in reach], scenes[0].scene.shape)
    corner = np.array([part.start for part in wide])
    smoothing = np.interp(fwhm, STATED, SMOOTHING) / FWHM_PER_SIGMA
    smoothed = functools.partial(ndimage.gaussian_filter, sigma=smoothing, truncate=GAUSSIAN_CUT)
    images = [np.asarray(load(sharp.scene[wide])) for sharp in scenes]
    fills = [s.defects.filled(a, np.isfinite(a)) for s, a in zip(scenes, images, strict=True)]
    extended = []
    for sharp, image, fill in zip(scenes, images, fills, strict=True):
        extended.append(smoothed((image - sharp.points.shifted(-corner).draw(image.shape)) * ~fill))
        if fill.any():
            extended[-1] /= np.maximum(smoothed(np.float32(~fill)), 1e-6)
    if len(scenes) > 1:
        levels = [sharp.levels for sharp in scenes]
        extended = list(without_colour_noise(np.array(extended), levels, _HUE_WIDTH * sigma))
    for sharp, image, fill, smooth in zip(scenes, images, fills, extended, strict=True):
        sizes = np.maximum(sharp.points.variance + (smoothing**2 - UNSEEN_SIZE).clip(0), sigma**2)
        points = replace(sharp.points, position=sharp.places - corner, variance=sizes)
        smooth += points.draw_round(image.shape)
        smooth[fill] = image[fill]
        if sharp.defects.clip:
            np.maximum(smooth, sharp.defects.clip.level, out=smooth)
    return [np.asarray(smooth[inside(region, wide)], np.float32) for smooth in extended]
