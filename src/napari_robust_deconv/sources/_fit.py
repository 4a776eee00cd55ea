"""Finding the point sources of a scene, and fitting them.

Each round adds the lone peaks of what is left, fits all sources, splits the long ones, and gives
those that are no points back to the extended scene. So faint sources are found once their bright
neighbours are out of the way.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np
from scipy.spatial import KDTree

from ..backend._filters import extreme
from ..backend._parallel import each, groups_of_planes
from ..data._parameters import METHOD
from ..data._points import Points, on_image
from ..objective._counts import Counts
from ..operators._base import Operator
from ..operators._resample import pooled
from ..optics._models import FWHM_PER_SIGMA
from ._level import above_level, unevenness
from ._peaks import clipped_cores, lone_peaks, lone_pixels, spikes
from ._shapes import Peers, Shapes, across, too_narrow
from ._stamps import Imager, cut
from ._stars import Stars
from ._step import CLOSEST, GIVEN_WITHIN, Stepper, stamp_radius

Work = Generator[None, None, None]

_ROUNDS, _STEPS = 6, 6
#: In FWHM.
_RIM = 2
#: A source has settled when a step changes it by less than its noise, or than this share.
_SETTLED = 0.003


def _with_neighbours(which: np.ndarray, pairs: np.ndarray, count: int) -> np.ndarray:
    marks = np.zeros(count, bool)
    marks[which] = True
    marks[pairs[marks[pairs].any(axis=1)]] = True
    return marks


class SourceFit:
    """The point sources in `counts`; those at the `given` positions are always among them.

    `light` is what they add to each frame.
    """

    def __init__(self, counts: Counts, operator: Operator, given: np.ndarray | None) -> None:
        self.counts, self.operator, self.given = counts, operator, given
        self.imagers = [Imager(operator, f) for f in range(len(counts.data))]
        self.fwhm, self._space = self.imagers[0].fwhm, operator.grid.space
        self.well_sampled = bool(self.fwhm[-2:].min() > METHOD.well_sampled)
        self.stars = Stars.at(np.zeros((0, len(self._space))))
        if given is not None:
            self.stars = Stars.at(given[on_image(given, self._space)])
            self.stars.given = self.stars.position.copy()
        self.light = np.zeros_like(counts.data)
        self.w: np.ndarray = counts.valid.astype(np.float32)
        self._least = METHOD.significant
        self._under: np.ndarray | None = None
        self.idle = not self.imagers[0].axes or (given is not None and not len(given))
        self.refused = self._tried = np.zeros((0, len(self._space)))
        self._known_peers, self._stepped_since = Peers(self.stars, self.fwhm), 0

    @property
    def _peers(self) -> Peers:
        """They are sought anew once a good part of the sources has changed."""
        if 3 * self._stepped_since > len(self.stars):
            self._known_peers, self._stepped_since = Peers(self.stars, self.fwhm), 0
        return self._known_peers

    @property
    def _bright(self) -> Stars:
        return self.stars[self.stars.strength > METHOD.shows_psf_error]

    @property
    def usual_misfit(self) -> float:
        """The PSF's relative error, as the bright sources show it."""
        bright = self._bright.misfit
        return float(min(np.median(bright), 0.3)) if len(bright) else 0.0

    def psf_misfit(self) -> np.ndarray:
        """What the PSF's error may leave in each pixel: thrice its share, as it is patchy."""
        share = np.float32(3 * max(self.usual_misfit, METHOD.least_misfit))
        # A source that is a little out of place has moved its light to the next pixel.
        return np.asarray(share * extreme(self.light, np.maximum, 1, min(self.light.ndim - 1, 2)))

    def find(self, w: np.ndarray) -> Work:
        """Find and fit the sources, under the pixels' weights w."""
        self.w = w * ~self.counts.saturated
        if self.idle:
            return
        if len(self.stars):
            self._centre_on_peaks()
        yield from self._add(self._clipped(w), np.ones(len(self.stars), bool))
        for _ in range(_ROUNDS):
            before = len(self.stars)
            peaks, scatter = self._peaks(0.85 * METHOD.significant, self)
            yield from self._add(peaks[~self._on_rims(peaks)], np.zeros(before, bool))
            if len(self.stars) - before <= 0.02 * before:
                break
        self._least = METHOD.significant * min(max(scatter, 1), METHOD.most_mottled)
        # The extended scene does better by these, and may yet make spikes of them.
        if (faint := (self.stars.significance < self._least) & ~self.stars.pinned).any():
            self.stars = self.stars[~faint]
            self._redraw()

    def brightest(self, count: int) -> Generator[None, None, Stars]:
        """In place of `find`: so many lone peaks, points or not, roughly fitted."""
        if not self.idle:
            peaks = self._peaks(METHOD.significant, self)[0]
            self.stars = peaks[np.argsort(-peaks.flux)[:count]]
            self._redraw()
            yield from self._settle(self._stepper(), np.ones(len(self.stars), bool), 3)
        stars = self.stars
        return stars[~too_narrow(stars) & (stars.strength > METHOD.significant)]

    def _peaks(self, least: float, points: SourceFit) -> tuple[Stars, float]:
        """`lone_peaks` of what is left, where the PSF's error at the `points` adds to the noise."""
        residual, variance, _ = self.left()
        variance += np.square(points.psf_misfit())
        weight = self.weight(residual, variance)
        return lone_peaks(self.operator, residual, weight, self.fwhm, least)

    def _on_rims(self, peaks: Stars) -> np.ndarray:
        """Which may be what a broad source leaves round it: shapes are approximate."""
        stars = self.stars + Stars.at(np.zeros((1, len(self.fwhm))))  # for those near to none
        tree = KDTree(self.stars.position / self.fwhm, balanced_tree=False)
        near = stars[tree.query(peaks.position / self.fwhm, distance_upper_bound=_RIM)[1]]
        return np.asarray(
            peaks.flux < METHOD.rim_share * across(near.shape).clip(0) ** 2 * near.flux
        )

    def _centre_on_peaks(self) -> None:
        """Start the given sources from their peaks.

        Positions that were clicked or typed can miss an undersampled star altogether.
        """
        given, peaks = self.stars.given, self._peaks(METHOD.significant, self)[0]
        if len(peaks):
            distance, nearest = KDTree(peaks.position).query(given)
            own = KDTree(given).query(peaks.position[nearest])[1] == np.arange(len(given))
            own &= distance < METHOD.capture
            moved = own & (distance > min(GIVEN_WITHIN, 0.4 * self.fwhm.min()))
            given[moved] = self.stars.position[moved] = peaks.position[nearest[moved]]
            self.stars.flux[own] = peaks.flux[nearest[own]]
            self._redraw()

    def refit(
        self, w: np.ndarray, x: np.ndarray, flux_noise: np.ndarray
    ) -> Generator[None, None, np.ndarray]:
        """Fit again under new weights w, on the extended scene x, and take over its spikes.

        `flux_noise` is the error of a flux at each pixel of the frame. Returns x without those
        spikes, and with the bright sources that were given up.
        """
        bright = self._bright
        yield from self._reweigh(w * ~self.counts.saturated)
        if self.idle:
            return x
        x = yield from self._take_spikes(x, flux_noise)
        # The scene would be slow to grow them, and meanwhile they would be judged as hits.
        if len(lost := bright[~self._near(bright.position, self.stars.position, 0.7)]):
            x, flags = x.copy(), np.zeros(len(lost), np.int16)
            points = Points(lost.position, lost.position_err, lost.flux, lost.flux_err, flags)
            self.operator.grid.crop(x)[...] += points.draw(self._space)
        return x

    def _reweigh(self, w: np.ndarray) -> Work:
        changed = pooled(self.operator, (np.abs(w - self.w) > 0.5).astype(np.float32)) > 0.1
        self.w = w
        if self.idle:
            return
        centres, reach = np.rint(self.stars.position).astype(int), np.rint(self.fwhm).astype(int)
        stale = np.asarray(cut(changed, centres, reach).any(axis=1))
        self.refused = self._tried = self.refused[:0]
        yield from self._add(self.stars[:0], stale)
        self.refused = self.refused[:0]

    def _take_spikes(
        self, x: np.ndarray, flux_noise: np.ndarray
    ) -> Generator[None, None, np.ndarray]:
        crop, reach = self.operator.grid.crop, np.rint(self.fwhm)
        new, raised = spikes(crop(x), flux_noise, self.fwhm)
        new = new[~self._near(new.position, self.stars.position, 1)]
        if not len(new) and not self.stars.uneven.any():
            return x

        def without(stars: Stars) -> np.ndarray:
            marks = np.zeros(raised.shape, bool)
            marks[tuple(np.rint(stars.position).astype(int).T)] = True
            left = x.copy()
            crop(left)[...] -= raised * extreme(
                marks, np.maximum, np.maximum(0.7 * reach, 2).astype(int), x.ndim
            )
            return left

        self._under = self.operator.forward(without(new + self.stars[self.stars.spike]))
        yield from self._add(new, self.stars.uneven)
        self._under = None
        return without(self.stars[self.stars.spike])

    def freeze(self) -> None:
        """Save memory: after a fit, only the gaps in the weights still matter."""
        self.w = self.w >= 0.5

    def _clipped(self, w: np.ndarray) -> Stars:
        saturated = self.counts.saturated[0] & (w[0] > 0.5)
        if not saturated.any():
            return self.stars[np.zeros(0, int)]
        return clipped_cores(saturated, stamp_radius(self.imagers[0]))

    def left(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The data less the sources and the local level, their variance, and the first level."""
        return above_level(self.counts, self.light, self.w, self.fwhm, self._under)

    def _near(self, position: np.ndarray, others: np.ndarray, fwhms: float) -> np.ndarray:
        if not len(others) or not len(position):
            return np.zeros(len(position), bool)
        tree = KDTree(others / self.fwhm, balanced_tree=False)
        return np.asarray(tree.query(position / self.fwhm, distance_upper_bound=fwhms)[0] < np.inf)

    def _add(self, new: Stars, unsettled: np.ndarray) -> Work:
        known = np.concatenate([self.stars.position, self.refused])
        new = new[~self._near(new.position, known, 0.7)]
        changed = np.concatenate([self.stars.position[unsettled], new.position])
        if not len(changed):
            return
        self.stars += new
        if (fresh := np.isinf(self.stars.flux_err)).any():
            # The first steps settle the weights and the level, which then stay as they are.
            self.draw(new, self.light)
            yield from self._settle(stepper := self._stepper(), fresh, 2)
            self._redraw(stepper.changes)
            del stepper  # before its successor takes room
        stepper, splits = self._stepper(), 2
        while len(changed):
            yield from self._settle(stepper, self._near(self.stars.position, changed, 2), _STEPS)
            shapes = Shapes(self.stars, self._peers)
            long, halves = self._split(shapes, splits > 0)
            splits = splits - 1 if len(halves) else 0
            # Beside a pair, a source is judged once the two have settled.
            gone = long | self._prune(shapes, self._near(self.stars.position, halves.position, 2))
            stepper.exchange(self.stars[gone], halves)
            changed, self.stars = self.stars.position[gone], self.stars[~gone] + halves
        self._redraw(stepper.changes)

    def _stepper(self) -> Stepper:
        residual, variance, level = self.left()
        uneven = unevenness(level, self.counts.base[0], self.fwhm)
        return Stepper(self.imagers, residual, self.weight(residual, variance), uneven)

    def weight(self, residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Inverse variances. Hits on bright light are rejected only after a fit, so spare them."""
        weight = self.w / variance

        def spare(planes: slice) -> None:
            r, w, v, valid = (a[:, planes] for a in (residual, weight, variance, self.counts.valid))
            # Beside masked pixels, as in one colour of a mosaic, any bright pixel looks lone.
            w[lone_pixels(r * (w > 0), v) & extreme(valid, np.minimum, 1, min(r.ndim - 1, 2))] = 0

        if self.well_sampled:
            each(spare, groups_of_planes(weight.shape[1:]), weight.size)
        return np.asarray(weight)

    def _settle(self, stepper: Stepper, unsettled: np.ndarray, steps: int) -> Work:
        """Step the sources until they rest."""
        if not unsettled.any():
            return
        stars, tree = self.stars, KDTree(self.stars.position / self.fwhm, balanced_tree=False)
        crowded, pairs = stepper.crowded(stars, tree), tree.query_pairs(1.5, output_type="ndarray")
        for step in range(steps):
            if (unsettled & crowded).any():
                solved = stepper.solve_fluxes(stars[crowded])
                stepper.exchange(stars[crowded], solved)
                stars[crowded] = solved
            if not len(which := np.flatnonzero(unsettled & ~crowded)):
                break
            old, new = stars[which], self._stepped(stepper, which, tree)
            self._stepped_since += len(which)
            stepper.exchange(old, new)
            new.judged = False
            stars[which] = new
            change = np.abs((new.flux - old.flux) / (new.flux + 1e-30))
            change += np.linalg.norm((new.position - old.position) / self.fwhm, axis=1)
            # Some flip between two models for ever, so each step asks for more.
            restless = (change * np.abs(new.strength) > max(step, 1)) & (change > _SETTLED)
            unsettled = _with_neighbours(which[restless], pairs, len(stars))
            yield

    def _stepped(self, stepper: Stepper, which: np.ndarray, tree: KDTree) -> Stars:
        usual = self._peers.shapes_at(self.stars.position[which])[0]
        return stepper.step(self.stars, which, tree, usual)

    def draw(self, stars: Stars, frames: np.ndarray) -> None:
        """Add their light to `frames`."""
        if all(imager.is_slower_than_blurring(len(stars)) for imager in self.imagers):
            frames += self.operator.forward(self.imagers[0].scene(stars))
            for imager, frame in zip(self.imagers, frames, strict=True):
                imager.mend(frame, stars)
        else:
            for imager, frame in zip(self.imagers, frames, strict=True):
                imager.add(frame, stars, 1, None)

    def _redraw(self, changes: list[Stars] | None = None) -> None:
        """Bring `light` up to date: by the `changes` since it last was, if they are few."""
        if changes is None or sum(map(len, changes)) > len(self.stars):
            self.light.fill(0)
            changes = [self.stars]
        self.draw(sum(changes, self.stars[:0]), self.light)

    def _split(self, shapes: Shapes, allowed: bool) -> tuple[np.ndarray, Stars]:
        """Which sources look like close pairs, and the two to try in place of each."""
        stars = self.stars
        long, half = shapes.like_pairs()
        long &= ~stars.pinned & (stars.zoom == 1) & allowed
        long[long] = ~self._near(stars.position[long], self._tried, 0.3)
        half = half[long] * self.fwhm / FWHM_PER_SIGMA
        self._tried = np.concatenate([self._tried, stars.position[long]])
        ends = np.concatenate([stars.position[long] + half, stars.position[long] - half])
        halves = Stars.at(ends, np.tile(stars.flux[long] / 2, 2))
        halves.spike = np.tile(stars.spike[long], 2)
        return long, halves

    def _overlapping(self, rank: np.ndarray, within: float = 1) -> tuple[np.ndarray, ...]:
        """The lower in `rank` of each close pair, the higher, and their gap in their own FWHM."""
        places, widths = self.stars.position / self.fwhm, np.sqrt(1 + self.stars.blur)
        tree = KDTree(places, balanced_tree=False)
        pairs = tree.query_pairs(within * widths.max(initial=1), output_type="ndarray")
        gap = np.linalg.norm(np.subtract(*places[pairs.T]), axis=1) / widths[pairs].mean(axis=1)
        pairs = np.take_along_axis(pairs, rank[pairs].argsort(axis=1), 1)
        return *pairs[gap < within].T, gap[gap < within]

    def _prune(self, shapes: Shapes, waiting: np.ndarray) -> np.ndarray:
        """Which sources are not significant, or not points; none of the `waiting` ones."""
        stars = self.stars
        least = np.maximum(self._least, METHOD.significant + 0.6 * stars.uneven)
        faint = ~(stars.significance > least) | ~on_image(stars.position, self._space)
        weaker, stronger, gap = self._overlapping(
            np.where(stars.pinned, np.inf, stars.significance)
        )
        # A brighter source at a given position is that source.
        own = np.all(np.abs(stars.position[weaker] - stars.given[stronger]) < GIVEN_WITHIN, axis=1)
        faint[weaker[(gap < CLOSEST) | (own & (stars.flux[weaker] > stars.flux[stronger]))]] = True
        stars.judged = ~(shapes.too_broad | too_narrow(stars))
        gone = (faint | ~stars.judged) & ~stars.pinned
        # A source is judged again once a doubtful neighbour, which shared its light, has gone.
        gone[stronger[faint[weaker] & gone[weaker]]] = False
        gone &= ~waiting
        self.refused = np.concatenate([self.refused, stars.position[gone]])
        return np.asarray(gone)
