"""Compact sources that are no points. They are listed, but stay in the extended scene."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..data._parameters import METHOD
from ..data._points import on_image
from ._fit import SourceFit, Work
from ._shapes import NARROWEST, Shapes, across
from ._stamps import BlurringImager
from ._stars import Stars
from ._step import Stepper, stamp_radius

#: The step of `blur`, and the most. A source with that much is 2.2 times as wide as the PSF.
_BLUR_STEP, _MOST_BLUR = 0.5, 4


class ResolvedFit(SourceFit):
    """The sources in what the `points` leave of the data.

    Those of the points that are `sized` are measured again, and are always its first sources.
    """

    def __init__(self, points: SourceFit, sized: np.ndarray) -> None:
        light, again = points.light.copy(), points.stars[sized]
        again.flux *= -1
        points.draw(again, light)
        counts = replace(points.counts, base=points.counts.base + light.clip(0))
        super().__init__(counts, points.operator, None)
        self._points, self.w, self.stars = points, points.w, points.stars[sized]
        self.stars.flux_err, self._again = np.inf, len(again)
        self.imagers = [
            BlurringImager(self.operator, f, stamp_radius(imager, np.sqrt(1 + _MOST_BLUR) + 1))
            for f, imager in enumerate(self.imagers)
        ]

    def list_them(self) -> Work:
        """A second search finds those beside the brighter ones."""
        self._redraw()
        for search in range(2 if self._points.given is None else 0):
            peaks = self._peaks(0.7 * METHOD.clear_source, self._points)[0]
            peaks = peaks[~self._near(peaks.position, self._points.stars.position, 1)]
            yield from self._add(peaks, np.full(len(self.stars), not search))
            if not len(self.stars):
                break
        yield from self._add(self.stars[:0], np.isinf(self.stars.flux_err))

    def _stepped(self, stepper: Stepper, which: np.ndarray, tree: KDTree) -> Stars:
        """A size beyond what a shape can describe goes into the `blur`."""
        plane = np.diag(np.arange(len(self.fwhm)) >= len(self.fwhm) - 2)
        stars = stepper.step(self.stars, which, tree, np.zeros((len(which), *plane.shape)))
        more = _BLUR_STEP * np.fix(1.5 * across(stars.shape) / _BLUR_STEP)
        more = np.clip(more, -stars.blur, _MOST_BLUR - stars.blur)
        stars.blur += more
        stars.shape -= more[:, None, None] * plane
        stars.own_shape -= more[:, None, None] * plane
        return stars

    def _split(self, shapes: Shapes, allowed: bool) -> tuple[np.ndarray, Stars]:
        return np.zeros(len(self.stars), bool), self.stars[:0]

    def _prune(self, shapes: Shapes, waiting: np.ndarray) -> np.ndarray:
        stars = self.stars
        sizes = stars.blur + np.linalg.eigvalsh(stars.own_shape[:, -2:, -2:]).T
        # A shape overstates how much narrower than the PSF a source is.
        spreads = (1 + np.abs(sizes)) ** np.sign(sizes)
        error = across(stars.shape_err)
        kept = (stars.strength > METHOD.clear_source) & (stars.misfit < METHOD.structure_misfit)
        kept &= spreads.mean(axis=0) < 2 + _MOST_BLUR
        kept &= spreads[-1] - error < METHOD.longest_source**2 * (spreads[0] + error)
        # What a wrong PSF leaves of a bright source is narrow too, but fits too poorly.
        kept &= (sizes[0] > NARROWEST) | (stars.significance > METHOD.significant)
        kept &= on_image(stars.position, self._space)
        kept &= ~self._near(stars.position, self._points.stars.position, 1)
        weaker, stronger, gap = self._overlapping(stars.strength, 2)
        kept[weaker[kept[stronger] & (gap < 1)]] = False
        # A source is judged again once a doubtful neighbour, which shared its light, has gone.
        doubtful = ~kept[weaker] & (weaker >= self._again)
        kept[np.setdiff1d(stronger[doubtful], weaker[doubtful])] = True
        kept[: self._again] = True
        self.refused = np.concatenate([self.refused, stars.position[~kept]])
        return np.asarray(~kept)
