"""Fitted sources as the points of a result."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ..data._points import Flag, Points, on_image
from ._shapes import own_sizes
from ._stamps import FWHM_PER_SD, Imager, cut
from ._stars import Stars


def as_points(
    stars: Stars, imager: Imager, gain: float, saturated: np.ndarray, w: np.ndarray
) -> Points:
    """In image units, and flagged by the frame that has this `imager`, `gain` and weights w."""
    fwhm, space = imager.fwhm, imager.operator.grid.space
    flags = np.zeros(len(stars), np.int16)
    pairs = KDTree(stars.position / fwhm).query_pairs(1.5, output_type="ndarray")
    flags[pairs.ravel()] |= Flag.BLENDED
    centres, core = imager.centres(stars.position), np.rint(0.6 * fwhm).astype(int) * imager.spread
    for flag, pixels in (Flag.SATURATED, saturated), (Flag.GAPS, (w < 0.5) & ~saturated):
        flags[cut(pixels, centres, core).any(axis=1)] |= flag
    flags[~(on_image(centres - core, space) & on_image(centres + core, space))] |= Flag.EDGE
    shape = stars.shape
    if len(space) < 3:
        # Among structure, a source that might have some size most likely has. A stack's shapes
        # are too uncertain for this.
        likely = stars.own_shape.clip(0, 1.5) + np.minimum(stars.shape_err, 1)
        shape = np.where(stars.uneven[:, None, None], likely, shape)
    size = own_sizes(shape, sd := fwhm / FWHM_PER_SD)
    # A picture should claim no more of a faint source's place than the data tell.
    size += np.square(np.minimum(stars.position_err, sd))
    flux, flux_err = stars.flux / gain, stars.flux_err / gain
    return Points(stars.position.copy(), stars.position_err.copy(), flux, flux_err, flags, size)


def at_given(points: Points, given: np.ndarray, space: Sequence[int]) -> Points:
    """One for each `given` position. Those inside `space` are the first `points`, in order."""
    nowhere = np.full(given.shape, np.nan)
    edge = np.full(len(given), Flag.EDGE, np.int16)
    missing = Points(given, nowhere, nowhere[:, 0], nowhere[:, 0], edge)
    rows, seen = len(points) + np.arange(len(given)), on_image(given, space)
    rows[seen] = np.arange(np.count_nonzero(seen))
    return Points.joined([points, missing])[rows]
