"""One Gauss-Newton step for each source, on the pixels round it.

The unknowns are its flux and position, those of its nearest neighbours, its shape, and a quadratic
in the background. Only the source's own are kept, so its errors allow for all the others. The
shape and the background's terms are fitted only where they lower χ² by more than chance would,
for each adds to the flux's error.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from ._equations import Equations, add_gram
from ._stamps import Imager, batches, cut
from ._stars import Stars

#: The stamp's radius, in FWHM, by the number of axes.
_RADIUS = {0: 0.0, 1: 3.0, 2: 2.0, 3: 1.5}
#: At most this many neighbours, within this many FWHM, are fitted with a source.
_NEIGHBOURS, _NEAR = 3, 1.7
#: A source this close to another has the usual shape, or it would swallow its neighbour.
_CLOSE = 1.3
#: The chance that noise alone frees the shape or a given position, and a background's term.
_FALSE_SHAPE, _FALSE_BACKGROUND = 0.002, 0.03
#: The longest move of a step, in FWHM, and the move that gives a derivative, in pixels.
_LONGEST_MOVE, _NUDGE = 0.25, 0.02
#: A given position may be off by this many pixels.
_GIVEN_WITHIN = 1.0
_BRIGHT = 60
_SHAPE_RANGE = (-0.8, 1.5)


def stamp_radius(imager: Imager) -> np.ndarray:
    radius = np.maximum(np.rint(_RADIUS[len(imager.axes)] * imager.fwhm), 3)
    return np.asarray(radius.astype(int) * imager.spread)


def _offsets(radius: np.ndarray) -> np.ndarray:
    """(pixels, axes): from a stamp's centre."""
    return np.asarray(np.indices(2 * radius + 1).reshape(len(radius), -1).T - radius)


class Stepper:
    """Steps on `residual`, the frames less their model, with inverse variances `weight`.

    `uneven` marks where the first frame's background is known to have structure.
    """

    def __init__(
        self,
        imagers: Sequence[Imager],
        residual: np.ndarray,
        weight: np.ndarray,
        uneven: np.ndarray,
    ) -> None:
        self.imagers, self.residual, self.weight, self.uneven = imagers, residual, weight, uneven
        self.axes, self.pairs, self.fwhm = imagers[0].axes, imagers[0].pairs, imagers[0].fwhm
        d, k = len(self.axes), len(self.pairs)
        # The unknowns: flux; flux × move; flux × shape; background; then the neighbours'.
        edges = np.cumsum([1, d, k, 1 + d, k])
        self._move, self._shape, self._plane, self._bend = map(np.arange, edges[:-1], edges[1:])
        self._own, self._patch = int(edges[-1]), float(np.prod(self.fwhm[self.axes]))

    def step(self, stars: Stars, which: np.ndarray, usual: np.ndarray) -> Stars:
        """`stars[which]` after a step. Each has its `usual` shape unless it shows another."""
        moved = stars[which]
        scaled = stars.position / self.fwhm
        gaps, near = KDTree(scaled).query(
            scaled[which], _NEIGHBOURS + 1, distance_upper_bound=_NEAR
        )
        near = np.sort(np.where(near == which[:, None], len(stars), near))[:, :-1]
        counts = np.count_nonzero(near < len(stars), axis=1)
        for zoom, count in np.unique([moved.zoom, counts], axis=1).T:
            alike = np.flatnonzero((moved.zoom == zoom) & (counts == count))
            pixels = sum(int(np.prod(2 * zoom * stamp_radius(i) + 1)) for i in self.imagers)
            for part in (alike[batch] for batch in batches(len(alike), 4 * pixels)):
                own, shape = moved[part], usual[part]
                neighbours = [stars[index] for index in near[part, :count].T]
                equations = self._equations(own, shape, neighbours)
                moved[part] = self._updated(own, shape, equations, gaps[part, 1] < _CLOSE)
        return moved

    def exchange(self, old: Stars, new: Stars) -> None:
        """Bring the residuals up to date, as far as the sources' cores reach."""
        for imager, residual in zip(self.imagers, self.residual, strict=True):
            for stars, sign in ((old, 1), (new, -1)):
                for zoom in np.unique(stars.zoom):
                    core = (zoom + 1) * stamp_radius(imager)
                    imager.add(residual, stars[stars.zoom == zoom], sign, core)

    def _columns(
        self,
        imager: Imager,
        stars: Stars,
        more: np.ndarray,
        centres: np.ndarray,
        radius: np.ndarray,
    ) -> list[np.ndarray]:
        """The light of a unit of flux, its derivatives by position, and that of `more` recipes."""
        samples, unit, n = imager.samples(stars.position), imager.unit(stars.shape), len(stars)
        recipes = np.concatenate([unit, more], axis=1)
        stamps = imager.stamps(samples, stars.position, recipes, centres, radius)
        light, *rest = stamps.reshape(n, recipes.shape[1], -1).swapaxes(0, 1)
        slopes = []
        for nudge in _NUDGE * np.eye(len(radius))[self.axes]:
            beside = imager.stamps(samples, stars.position + nudge, unit, centres, radius)
            slopes.append((beside.reshape(n, -1) - light) / np.float32(_NUDGE))
        return [light, *slopes, *rest]

    def _background(self, imager: Imager, stars: Stars, radius: np.ndarray) -> np.ndarray:
        """The quadratic's terms, in the scene's directions, since a frame may be turned."""
        corners = stars.position[0] + np.eye(len(radius) + 1, len(radius), -1)
        on_frame = imager.operator.to_frame(imager.frame, corners)
        offsets = _offsets(radius)
        t = (offsets @ np.linalg.inv(on_frame[1:] - on_frame[0])).T
        terms = [np.ones(len(offsets)), *t[self.axes], *(t[i] * t[j] for i, j in self.pairs)]
        return np.array(terms, np.float32)

    def _equations(self, stars: Stars, usual: np.ndarray, neighbours: list[Stars]) -> Equations:
        """Linearised at the `usual` shape, with each source's own light put back."""
        n, unknowns = len(stars), self._own + len(neighbours) * (1 + len(self.axes))
        gram, pixels = np.zeros((n, unknowns + 1, unknowns + 1)), np.zeros(n, int)
        for imager, residual, weight in zip(self.imagers, self.residual, self.weight, strict=True):
            radius, centres = stars.zoom[0] * stamp_radius(imager), imager.centres(stars.position)
            terms = np.broadcast_to(imager.terms[1:], (n, *imager.terms[1:].shape))
            recipes = np.concatenate([terms, imager.unit(usual)], axis=1)
            light, *own, plain = self._columns(imager, stars, recipes, centres, radius)
            columns = [plain, *own, *self._background(imager, stars, radius)]
            for others in neighbours:
                columns += self._columns(imager, others, recipes[:, :0], centres, radius)
            columns.append(cut(residual, centres, radius) + stars.flux[:, None] * light)
            inside = np.flatnonzero(np.linalg.norm(_offsets(radius) / (radius + 0.5), axis=1) < 1)
            stacked, w = (
                np.empty((len(columns), *light.shape), np.float32),
                cut(weight, centres, radius),
            )
            for row, column in zip(stacked, columns, strict=True):
                row[:] = column
            add_gram(stacked, w, inside, gram)
            pixels += np.count_nonzero(w[:, inside], axis=1)
        return Equations(gram[:, :-1, :-1].copy(), gram[:, :-1, -1].copy(), gram[:, -1, -1], pixels)

    def _choose(
        self, equations: Equations, uneven: np.ndarray, close: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unknowns to free; those if the shape must be one; and χ² per pixel with all free."""
        n, count = equations.b.shape
        always = np.r_[0, self._move, self._own : count]
        free, gain = np.zeros((2, 3, count), bool), np.empty((2, 3, n))
        cost = np.zeros((2, 3, 1))
        cost[1] += chdtri(len(self._shape), _FALSE_SHAPE)
        cost[:, 1:] += chdtri(len(self._plane), _FALSE_BACKGROUND)
        cost[:, 2] += chdtri(len(self._bend), _FALSE_BACKGROUND)
        for shaped in (0, 1):
            first = np.r_[always, self._shape] if shaped else always
            order = np.r_[first, self._plane, self._bend]
            gains = equations.gains(order)
            for level, end in enumerate(np.cumsum([len(first), len(self._plane), len(self._bend)])):
                free[shaped, level, order[:end]] = True
                gain[shaped, level] = gains[:, end - 1]
        dof = np.maximum(equations.pixels - count, 1)
        # Only what chance cannot explain counts as misfit.
        scatter = np.maximum((equations.chi2 - gain[1, 2]) / dof - 2 * np.sqrt(2 / dof), 1)
        merit = gain / scatter - cost
        # Under a bright source on plain ground, a background could only mimic the PSF's error.
        merit[:, 1:, ~uneven & (gain[0, 0] > _BRIGHT**2)] = -np.inf
        merit[:, :2, uneven] = -np.inf
        with_shape = free[1, merit[1].argmax(axis=0)]
        merit[1, :, close] = -np.inf
        return free.reshape(6, -1)[merit.reshape(6, -1).argmax(axis=0)], with_shape, scatter

    def _patchy(self, scatter: np.ndarray) -> np.ndarray:
        """The factor on a variance. A misfit comes in patches, which do not average out."""
        return np.asarray(1 + (scatter - 1) * self._patch)

    def _as_matrix(self, elements: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(elements), len(self.fwhm), len(self.fwhm)))
        for element, (i, j) in zip(elements.T, self.pairs, strict=True):
            matrix[:, i, j] = matrix[:, j, i] = element
        return matrix

    def _updated(
        self, stars: Stars, usual: np.ndarray, equations: Equations, close: np.ndarray
    ) -> Stars:
        centres = self.imagers[0].centres(stars.position)
        stars.uneven = cut(self.uneven, centres, np.zeros(len(self.fwhm), int))[:, 0]
        free, with_shape, scatter = self._choose(equations, stars.uneven, close)
        p, variance = equations.solve(with_shape)
        errors = np.sqrt(variance)
        size = np.maximum(p[:, :1], errors[:, :1] + 1e-30)
        errors *= np.sqrt(scatter[:, None])
        with_shape[:, self._bend] = False
        stars.pedestal = (equations.solve(with_shape)[0][:, 0] - p[:, 0]) / size[:, 0]
        stars.own_shape = usual + self._as_matrix(p[:, self._shape] / size)
        stars.shape_err = self._as_matrix(errors[:, self._shape] / size)
        if stars.pinned.any():
            free[np.ix_(self._stays(stars, *equations.solve(free), scatter), self._move)] = False
        p, variance = equations.solve(free)
        errors = np.sqrt(variance)
        size = np.maximum(np.maximum(p[:, :1], 0.5 * stars.flux[:, None]), errors[:, :1] + 1e-30)
        stars.strength = p[:, 0] / (errors[:, 0] + 1e-30)
        errors *= np.sqrt(self._patchy(scatter))[:, None]
        stars.flux, stars.flux_err = p[:, 0], errors[:, 0]
        stars.shape = np.clip(usual + self._as_matrix(p[:, self._shape] / size), *_SHAPE_RANGE)
        longest = _LONGEST_MOVE * self.fwhm[self.axes] * stars.zoom[:, None]
        stars.position[:, self.axes] += np.clip(p[:, self._move] / size, -longest, longest)
        stars.position_err[:, self.axes] = errors[:, self._move] / size
        given = stars.given[stars.pinned]
        stars.position[stars.pinned] = stars.position[stars.pinned].clip(
            given - _GIVEN_WITHIN, given + _GIVEN_WITHIN
        )
        norm = np.abs(p[:, 0]) * np.sqrt(equations.N[:, 0, 0]) + 1e-30
        stars.misfit = np.sqrt((scatter - 1) * equations.pixels) / norm
        return stars

    def _stays(
        self, stars: Stars, p: np.ndarray, variance: np.ndarray, scatter: np.ndarray
    ) -> np.ndarray:
        """Which sources are at a given position that the data do not contradict."""
        variance = variance[:, self._move] * scatter[:, None]
        pull = np.sum(np.square(p[:, self._move]) / (variance + 1e-30), axis=1)
        sure = (pull > chdtri(len(self._move), _FALSE_SHAPE)) & (stars.significance > 5)
        return np.asarray(np.all(stars.position == stars.given, axis=1) & ~sure)
