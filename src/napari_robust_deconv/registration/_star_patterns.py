"""The map between two frames that their stars show.

Triangles of neighbouring stars keep their shape under rotation, scaling and mirroring, so each
pair of like triangles suggests a map (Groth 1986). The best is then fitted to all the stars that it
pairs, with no more terms than they prove.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lstsq
from scipy.spatial import KDTree

from ..data._warp import Warp, in_box, polynomials
from ..sources._stars import Stars

#: Triangles are made among so many of the brightest stars, each with so many neighbours.
_TIERS = ((12, 11), (50, 7), (250, 6))
_SHAPE_TOLERANCE = 0.015
#: How many suggestions are counted, and how many of those fitted.
_COUNTED, _FITTED = 150, 3
#: Stars are paired up to this many pixels apart, and up to this difference in log flux.
_REACH, _FLUX_SLACK = 2.5, 0.45
#: In pixels: no position is better than this, for the PSF and the pixels are not exact.
_LEAST_ERROR = 0.03
#: In pixels: a map that is this close to a shift is one.
NEGLIGIBLE = 0.03

Correction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class StarMatch:
    warp: Warp
    #: The median ratio of the stars' fluxes.
    throughput: float
    #: The number of stars that agree; those that are vague, or barely agree, count in part.
    score: float
    #: So many agree that it cannot be chance.
    certain: bool


def match_stars(
    first: Stars, other: Stars, start: Warp, boxes: tuple[np.ndarray, np.ndarray]
) -> StarMatch | None:
    """The best map from the first of two frames, which cover `boxes`, to the other.

    One that only shifts `start` is preferred: a regular pattern matches itself in many ways.
    """
    if min(len(first), len(other)) < 2:
        return None
    pairing = _Pairing(first, other, boxes)
    best = pairing.fitted(max([start, *_shifts(first, other, start)], key=pairing.count))
    if best is None or not best.certain:
        suggestions = sorted(_suggestions(first, other, start), key=pairing.count, reverse=True)
        needed = 1.3 * best.score + 0.4 if best else 0
        for warp in suggestions[:_FITTED]:
            if (found := pairing.fitted(warp)) and found.score > needed:
                best, needed = found, found.score
    return best


class _Pairing:
    def __init__(self, first: Stars, other: Stars, boxes: tuple[np.ndarray, np.ndarray]) -> None:
        self.first, self.other, self.boxes = first, other, boxes
        self._tree = KDTree(other.position)

    def _pairs(self, placed: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The indices in each list of stars that are alike, and the usual ratio of their fluxes."""
        distance, nearest = self._tree.query(placed, distance_upper_bound=_REACH)
        i = np.argsort(distance)[: np.isfinite(distance).sum()]
        j, once = np.unique(nearest[i], return_index=True)
        a, b = self.first[i[once]], self.other[j]
        ratios = np.log(b.flux / a.flux)
        usual = float(np.median(ratios)) if len(j) else 0.0
        alike = abs(ratios - usual) < _FLUX_SLACK + 2 / np.minimum(a.strength, b.strength)
        return i[once][alike], j[alike], float(np.exp(usual))

    def count(self, warp: Warp) -> int:
        return len(self._pairs(warp(self.first.position[:1000]))[0])

    def fitted(self, start: Warp) -> StarMatch | None:
        """Each fit pairs stars farther out, where a distortion has moved them most."""
        first, other = self.first, self.other
        placed = origin = start(first.position)
        paired = 0
        for _ in range(10):
            i, j, throughput = self._pairs(placed)
            if len(i) < 2:
                return None
            errors = np.hypot(first.position_err[i] * start.scale, other.position_err[j]).max(
                axis=1
            )
            errors = np.hypot(errors, _LEAST_ERROR)
            correction = _simplest(origin[i], other.position[j] - origin[i], errors)
            placed = origin + correction(origin)
            if len(i) <= paired:
                break
            paired = len(i)
        misses = np.linalg.norm(placed[i] - other.position[j], axis=1)
        variance = errors**2 + 0.3**2
        score = float(np.sum(np.exp(-(misses**2) / (2 * variance)) * np.minimum(0.3 / variance, 1)))
        common = start.overlap(*self.boxes, margin=30)
        if len(start.overlap(*self.boxes)) < 3:
            return None
        moves = correction(start(common))
        warp = start.then(np.eye(2), moves.mean(axis=0))
        if np.ptp(moves, axis=0).max() > 2 * NEGLIGIBLE:
            warp = Warp.through(common, start(common) + moves)
        seen = min(
            in_box(placed, self.boxes[1]).sum(),
            in_box(warp.inverse(other.position), self.boxes[0]).sum(),
        )
        return StarMatch(warp, throughput, score, bool(score > max(6, 0.2 * seen)))


def _simplest(points: np.ndarray, moves: np.ndarray, errors: np.ndarray) -> Correction:
    """A shift, a similarity or a polynomial, by the Bayesian information criterion."""
    middle, size = points.mean(axis=0), np.ptp(points, axis=0).max() + 1
    box = middle + np.array([[-2], [2]]) * size

    def design(p: np.ndarray, kind: int) -> np.ndarray:
        """Of shape (points, 2, terms)."""
        if kind == -1:
            (y, x), one = ((p - middle) / size).T, np.ones(len(p))
            return np.array([[one, 0 * one, y, x], [0 * one, one, x, -y]]).transpose(2, 0, 1)
        terms = polynomials(p, box, kind)
        return np.asarray(np.einsum("ab,nk->nabk", np.eye(2), terms)).reshape(len(p), 2, -1)

    fits, count = [], len(points)
    for kind in (0, -1, 1, 2, 3, 5):
        A = design(points, kind)
        terms = A.shape[-1]
        if count < (terms if terms > 4 else terms - 1):
            break
        weight = 1 / errors
        for _ in range(4):
            rows = (A * weight[:, None, None]).reshape(-1, terms)
            solution = lstsq(rows, (moves * weight[:, None]).ravel(), lapack_driver="gelsy")[0]
            z = np.linalg.norm(moves - A @ solution, axis=1) / errors
            # The median distance of a normal pair is 1.18, and the fit has used up some of it.
            scatter = max(np.median(z) / 1.18 / (1 - terms / (2 * count)), 1)
            weight = 1 / (errors * np.hypot(1, z / (2 * scatter)))
        fits.append((kind, solution, z, scatter))
    least = min(fit[3] for fit in fits)
    costs = [
        np.sum(6 * np.log1p((z / least) ** 2 / 6)) + len(solution) * (np.log(2 * count) + 2)
        for _, solution, z, _ in fits
    ]
    kind, solution, _, _ = fits[int(np.argmin(costs))]
    return lambda p: np.asarray(design(p, kind) @ solution)


def _shifts(first: Stars, other: Stars, start: Warp) -> Iterator[Warp]:
    """`start`, moved by the steps that most often lead from a bright star to another."""
    most = _TIERS[1][0]
    steps = (other.position[:most] - start(first.position[:most])[:, None]).reshape(-1, 2)
    votes = KDTree(steps).query_ball_point(steps, 1.0, return_length=True)
    for _ in range(_FITTED):
        if votes.max() > 1:
            step = steps[votes.argmax()]
            votes[np.linalg.norm(steps - step, axis=1) < _REACH] = 0
            yield start.then(np.eye(2), step)


def _suggestions(first: Stars, other: Stars, start: Warp) -> Iterator[Warp]:
    """Maps that take a triangle to one like it; those whose stars are most often paired first."""
    most = _TIERS[-1][0]
    a, b = (p @ np.array([1, 1j]) for p in (start(first.position[:most]), other.position[:most]))
    if min(len(a), len(b)) < 4:
        # Two stars fix a map only if its scale is known.
        for i in itertools.combinations(range(min(len(a), 4)), 2):
            for j in itertools.permutations(range(min(len(b), 4)), 2):
                if abs(abs(a[i[0]] - a[i[1]]) - abs(b[j[0]] - b[j[1]])) < 0.5:
                    yield _similarity(start, a[list(i)], b[list(j)], mirrored=False)
    (ours, shapes), (theirs, others) = _triangles(a), _triangles(b)
    if not (len(ours) and len(theirs)):
        return
    tree = KDTree(np.c_[others.real, others.imag])
    for mirrored in (False, True):
        own = KDTree(np.c_[shapes.real, -shapes.imag if mirrored else shapes.imag])
        like = own.sparse_distance_matrix(tree, _SHAPE_TOLERANCE, output_type="ndarray")
        i, j = ours[like["i"]], theirs[like["j"]]
        ratios = np.log(other.flux[j] / first.flux[i])
        votes = np.zeros((len(a), len(b)))
        np.add.at(votes, (i, j), np.exp(-np.ptp(ratios, axis=1, keepdims=True)))
        for best in np.argsort(-votes[i, j].min(axis=1))[:_COUNTED]:
            yield _similarity(start, a[i[best]], b[j[best]], mirrored)


def _triangles(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Corners a, b, c in the order of the opposite sides, and the shapes (c − a) / (b − a)."""
    corners = [np.zeros((0, 3), int)]
    for count, neighbours in _TIERS if len(points) > 2 else ():
        plane = np.c_[points.real, points.imag][:count]
        near = KDTree(plane).query(plane, min(neighbours + 1, len(plane)))[1]
        choices = [(0, *pair) for pair in itertools.combinations(range(1, near.shape[1]), 2)]
        corners.append(np.sort(near[:, choices].reshape(-1, 3)))
    index = np.unique(np.concatenate(corners), axis=0)
    sides = abs(np.roll(points[index], 1, axis=1) - np.roll(points[index], -1, axis=1))
    index = np.take_along_axis(index, np.argsort(sides), 1)[sides.min(axis=1) > 1]
    a, b, c = points[index].T
    return index, (c - a) / (b - a)


def _similarity(start: Warp, a: np.ndarray, b: np.ndarray, mirrored: bool) -> Warp:
    """`start`, followed by the rotation and scaling that take the points a to b, as y + ix."""
    a = a.conj() if mirrored else a
    turn = np.vdot(a - a.mean(), b - b.mean()) / np.vdot(a - a.mean(), a - a.mean())
    shift = b.mean() - turn * a.mean()
    matrix = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]]) * [1, 1 - 2 * mirrored]
    return start.then(matrix, [shift.real, shift.imag])
