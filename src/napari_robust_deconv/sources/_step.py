"""One Gauss-Newton step for each source, on the pixels round it.

The unknowns are its flux and position, those of its nearest neighbours, its shape, and a quadratic
in the background. Only the source's own are kept, so its errors allow for all the others. The
shape and the background's terms are fitted only where they lower χ² by more than chance would,
for each adds to the flux's error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import linalg
from scipy.spatial import KDTree
from scipy.special import chdtri

from ..optics._grid import pixel_offsets
from ._equations import Equations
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
GIVEN_WITHIN = 1.0
#: Sources nearer than this many FWHM are one, unless their positions are given.
CLOSEST = 0.6
#: In a crowd: the sources that an error allows for, and the damping of the fluxes' step.
_COUPLED, _DAMPING = 20, 1e-4
_BRIGHT = 60
_SHAPE_RANGE = (-0.8, 1.5)


def stamp_radius(imager: Imager, scale: float = 1) -> np.ndarray:
    widths = (_RADIUS[len(imager.axes)] * imager.fwhm).tolist()
    radius = [round(scale * max(round(width), 3)) for width in widths]
    return np.asarray(radius * imager.spread)


@lru_cache(maxsize=8)
def _pixels(radius: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """A stamp's offsets from its centre, as (pixels, axes), and which of them are fitted."""
    offsets = pixel_offsets([2 * r + 1 for r in radius]).T
    return offsets, np.flatnonzero(np.linalg.norm(offsets / np.add(radius, 0.5), axis=1) < 1)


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
        self._move, self._shape, plane, bend = map(slice, edges[:-1], edges[1:])
        self._own, self._patch = int(edges[-1]), float(np.prod(self.fwhm[self.axes]))
        # The models: without and with a shape; each on no background, a plane or a quadratic.
        always = slice(self._move.stop)
        self._orders = np.array([np.r_[always, plane, bend, self._shape], np.r_[: self._own]])
        self._ends = np.add.outer([-k, 0], edges[2:])
        terms = np.cumsum([0, *chdtri([1 + d, k], _FALSE_BACKGROUND)])
        self._costs = np.add.outer([0, chdtri(k, _FALSE_SHAPE)], terms)[..., None]
        #: What each `exchange` has added to the model.
        self.changes: list[Stars] = []
        self._backgrounds: dict[tuple[int, ...], np.ndarray] = {}

    def step(self, stars: Stars, which: np.ndarray, tree: KDTree, usual: np.ndarray) -> Stars:
        """`stars[which]` after a step. Each has its `usual` shape unless it shows another.

        The `tree` has all their positions, in FWHM.
        """
        moved = stars[which]
        gaps, near = tree.query(tree.data[which], _NEIGHBOURS + 1, distance_upper_bound=_NEAR)
        near = np.sort(np.where(near == which[:, None], len(stars), near))[:, :-1]
        for scale, alike in self._by_stamp(moved.scale):
            pixels = sum(math.prod(2 * stamp_radius(i, scale) + 1) for i in self.imagers)
            for part in (alike[batch] for batch in batches(len(alike), 4 * pixels)):
                own, shape, present = moved[part], usual[part], near[part] < len(stars)
                neighbours = stars[near[part][present]]
                equations = self._equations(own, scale, shape, neighbours, present.sum(1))
                moved[part] = self._updated(own, shape, equations, gaps[part, 1] < _CLOSE)
        return moved

    def _by_stamp(self, scales: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """A scale and its sources, for each size of stamp that the `scales` give."""
        radii = np.rint(scales * (usual := max(stamp_radius(self.imagers[0]).tolist())))
        return [(r / usual, np.flatnonzero(radii == r)) for r in sorted(set(radii.tolist()))]

    def exchange(self, old: Stars, new: Stars) -> None:
        """Bring the residuals up to date, as far as the sources' cores reach."""
        both = new + old
        both.flux[len(new) :] *= -1
        self.changes.append(both)
        for scale, alike in self._by_stamp(both.scale + 1):
            for imager, residual in zip(self.imagers, self.residual, strict=True):
                imager.add(residual, both[alike], -1, stamp_radius(imager, scale))

    def solve_fluxes(self, stars: Stars) -> Stars:
        """For sources too crowded to step one by one: all their fluxes as one linear problem."""
        normal, pull = sparse.eye_array(len(stars)) * 1e-30, np.zeros(len(stars))
        for imager, residual, weight in zip(self.imagers, self.residual, self.weight, strict=True):
            centres, radius = imager.centres(stars.position), stamp_radius(imager)
            light = imager.unit_light(stars, centres, radius)
            pixels = cut(np.arange(residual.size).reshape(residual.shape), centres, radius)
            rows = np.arange(len(stars)).repeat(light.shape[1]), pixels.ravel()
            root = np.sqrt(cut(weight, centres, radius), dtype=float)
            design = sparse.csr_array(((light * root).ravel(), rows), (len(stars), residual.size))
            normal = normal + design @ design.T
            pull += np.sum(light * root**2 * cut(residual, centres, radius), axis=1)
        normal = sparse.csr_array(normal + sparse.diags_array(_DAMPING * normal.diagonal()))
        solved = stars[np.arange(len(stars))]
        solved.flux += linalg.spsolve(normal, pull)
        # Each error allows for the nearest neighbours, the first of which is the source itself.
        near = KDTree(stars.position).query(stars.position, min(_COUPLED, len(stars)))[1]
        near = near.reshape(len(stars), -1)
        pairs = [a.ravel() for a in np.broadcast_arrays(near[:, None], near[..., None])]
        blocks = np.reshape(normal[*pairs], (*near.shape, -1))
        solved.flux_err = np.sqrt(np.linalg.inv(blocks)[:, 0, 0])
        solved.strength = solved.significance
        return solved

    def crowded(self, stars: Stars, tree: KDTree) -> np.ndarray:
        """Which given positions have more or nearer neighbours than a step can allow for."""
        gaps = tree.query(tree.data[stars.pinned], _NEIGHBOURS + 2)[0]
        crowded = stars.pinned
        crowded[stars.pinned] = (gaps[:, 1] < CLOSEST) | (gaps[:, -1] < _NEAR)
        return crowded

    def _columns(
        self,
        imager: Imager,
        stars: Stars,
        more: np.ndarray,
        centres: np.ndarray,
        radius: np.ndarray,
    ) -> np.ndarray:
        """(columns, n, pixels): unit light, its derivatives by position, and `more` recipes."""
        samples, unit = imager.samples(stars), imager.unit(stars.shape)
        n, d = len(stars), len(self.axes)
        recipes = np.concatenate([unit, more], axis=1)
        stamps = imager.stamps(samples, stars.position, recipes, centres, radius)
        stamps = stamps.reshape(n, recipes.shape[1], -1).swapaxes(0, 1)
        nudged = np.concatenate(stars.position + _NUDGE * np.eye(len(radius))[self.axes, None])
        unit, centres = np.concatenate([unit] * d), np.concatenate([centres] * d)
        slopes = imager.stamps(samples, nudged, unit, centres, radius).reshape(d, n, -1)
        out = np.empty((len(stamps) + d, *stamps.shape[1:]), np.float32)
        out[0], out[1 + d :] = stamps[0], stamps[1:]
        np.divide(slopes - stamps[0], np.float32(_NUDGE), out=out[1 : 1 + d])
        return out

    def _background(self, imager: Imager, radius: np.ndarray) -> np.ndarray:
        """The quadratic's terms, in the scene's directions, since a frame may be turned."""
        if (key := (imager.frame, *radius)) not in self._backgrounds:
            middle = np.array(imager.operator.grid.space) / 2
            corners = middle + np.eye(len(radius) + 1, len(radius), -1)
            on_frame = imager.operator.to_frame(imager.frame, corners)
            offsets = _pixels(tuple(radius))[0]
            t = (offsets @ np.linalg.inv(on_frame[1:] - on_frame[0])).T
            terms = [np.ones(len(offsets)), *t[self.axes], *(t[i] * t[j] for i, j in self.pairs)]
            self._backgrounds[key] = np.array(terms, np.float32)
        return self._backgrounds[key]

    def _equations(
        self, stars: Stars, scale: float, usual: np.ndarray, neighbours: Stars, counts: np.ndarray
    ) -> Equations:
        """Linearised at the `usual` shape, with each source's own light put back.

        `neighbours` holds so many `counts` for each source in turn.
        """
        equations = Equations(self._own + counts * (1 + len(self.axes)))
        for imager, residual, weight in zip(self.imagers, self.residual, self.weight, strict=True):
            radius, centres = stamp_radius(imager, scale), imager.centres(stars.position)
            # Light is quadratic in the shape, so slopes from midway are exact for the present one.
            recipes = np.concatenate(
                [imager.slopes((stars.shape + usual) / 2), imager.unit(usual)], axis=1
            )
            own = self._columns(imager, stars, recipes, centres, radius)
            data = cut(residual, centres, radius) + own[0] * stars.flux[:, None].astype(np.float32)
            own[0] = own[-1]
            others = own[: 1 + len(self.axes), :0].copy()
            if len(neighbours):
                around = centres.repeat(counts, axis=0)
                nothing = np.zeros((len(neighbours), 0, recipes.shape[2]), np.float32)
                others = self._columns(imager, neighbours, nothing, around, radius)
            shared, w = self._background(imager, radius), cut(weight, centres, radius)
            equations.add(own[:-1], shared, others, data, w, _pixels(tuple(radius))[1])
        return equations

    def _choose(
        self, gain: np.ndarray, scatter: np.ndarray, stars: Stars, close: np.ndarray
    ) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """Each source's best model, by their `gain`; and its best background if it has a shape."""
        merit, uneven = gain / scatter - self._costs, stars.uneven
        # Under a bright source on plain ground, a background could only mimic the PSF's error.
        merit[:, 1:, ~uneven & (gain[0, 0] > _BRIGHT**2)] = -np.inf
        merit[:, :2, uneven] = -np.inf
        with_shape = merit[1].argmax(axis=0)
        merit[0, :, (stars.blur > 0) & ~close] = merit[1, :, close] = -np.inf
        return np.divmod(merit.reshape(6, -1).argmax(axis=0), 3), with_shape

    def _updated(
        self, stars: Stars, usual: np.ndarray, equations: Equations, close: np.ndarray
    ) -> Stars:
        centres, as_matrix = self.imagers[0].centres(stars.position), self.imagers[0].as_matrix
        stars.uneven = cut(self.uneven, centres, np.zeros(len(self.fwhm), int))[:, 0]
        free, rows = np.ones((len(stars), self._own), bool), np.arange(len(stars))
        ps, variances, gain = equations.solve(self._orders, self._ends, free)
        dof = np.maximum(equations.pixels - equations.unknowns, 1)
        # Only what chance cannot explain counts as misfit.
        scatter = np.maximum((equations.chi2 - gain[1, 2]) / dof - 2 * np.sqrt(2 / dof), 1)
        best, level = self._choose(gain, scatter, stars, close)
        p, errors = ps[1, level, rows], np.sqrt(variances[1, level, rows])
        size = np.maximum(p[:, :1], errors[:, :1] + 1e-30)
        errors *= np.sqrt(scatter[:, None])
        stars.pedestal = (ps[1, np.minimum(level, 1), rows, 0] - p[:, 0]) / size[:, 0]
        stars.own_shape = usual + as_matrix(p[:, self._shape] / size)
        stars.shape_err = as_matrix(errors[:, self._shape] / size)
        if stars.pinned.any():
            stays = self._stays(stars, ps[*best, rows], variances[*best, rows], scatter)
            free[stays, self._move] = False
            ps, variances, _ = equations.solve(self._orders, self._ends, free)
        p, variance = ps[*best, rows], variances[*best, rows]
        errors = np.sqrt(variance)
        size = np.maximum(np.maximum(p[:, :1], 0.5 * stars.flux[:, None]), errors[:, :1] + 1e-30)
        stars.strength = p[:, 0] / (errors[:, 0] + 1e-30)
        # A misfit comes in patches, which do not average out.
        errors *= np.sqrt(1 + (scatter - 1) * self._patch)[:, None]
        # In a clump, fluxes of both signs would cancel, and grow from step to step.
        stars.flux = np.where(stars.pinned, p[:, 0], np.maximum(p[:, 0], 0))
        stars.flux_err = errors[:, 0]
        stars.shape = np.clip(usual + as_matrix(p[:, self._shape] / size), *_SHAPE_RANGE)
        longest = _LONGEST_MOVE * self.fwhm[self.axes] * stars.zoom[:, None]
        stars.position[:, self.axes] += np.clip(p[:, self._move] / size, -longest, longest)
        stars.position_err[:, self.axes] = errors[:, self._move] / size
        # Where there is no given position, these limits are NaN and ignored.
        lowest, highest = stars.given - GIVEN_WITHIN, stars.given + GIVEN_WITHIN
        stars.position = np.fmin(np.fmax(stars.position, lowest), highest)
        norm = np.abs(p[:, 0]) * np.sqrt(equations.N[:, 0, 0]) + 1e-30
        stars.misfit = np.sqrt((scatter - 1) * equations.pixels) / norm
        return stars

    def _stays(
        self, stars: Stars, p: np.ndarray, variance: np.ndarray, scatter: np.ndarray
    ) -> np.ndarray:
        """Which sources are at a given position that the data do not contradict."""
        variance = variance[:, self._move] * scatter[:, None]
        pull = np.sum(np.square(p[:, self._move]) / (variance + 1e-30), axis=1)
        sure = (pull > chdtri(len(self.axes), _FALSE_SHAPE)) & (stars.significance > 5)
        return np.asarray(np.all(stars.position == stars.given, axis=1) & ~sure)
