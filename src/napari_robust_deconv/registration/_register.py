"""Finding where each frame lies on the first, and how much of the scene's light it got.

The WCS, or else no move at all, is the start, and the stars correct it. All the pixels then give
the throughput and a last shift; where stars are few, they give the whole shift. A frame that is
only shifted has the shift folded into its PSF, which costs nothing; other frames get a `Layout`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..backend._interpolation import transformed
from ..calibration._calibration import Calibration
from ..data._layout import FrameGrid, Layout
from ..data._observation import Observation, Region
from ..data._parameters import METHOD
from ..data._regions import all_of, around, blocks, patch_shape
from ..data._result import Progress, Steps
from ..data._warnings import note, warn
from ..data._warp import Warp, bounds, box_of, in_box, mesh
from ..sources._stars import Stars
from ._comparison import LARGEST_SHIFT, Comparison, compare
from ._light import read_light
from ._star_patterns import NEGLIGIBLE, match_stars

_COMPARED_PIXELS, _BLOCK_SIDE = 1 << 19, 700
#: So many sources in one frame, with none in the other, are no passing objects.
_MANY_SOURCES = 4
#: Nor is structure on this share of the pixels a trail.
_WIDESPREAD = 0.2
#: In pixels: how far from a plain shift a stack may be.
_TOLERATED = 0.5
#: Shares of their structure on which two frames agree.
_SOME, _MOST = 0.3, 0.65
#: In pixels: a match this close to where the frame was expected is no product of the search.
_NEAR = 5
_MOST_TURNS = 5
#: A blank frame, blurred, varies by less than this many times its noise.
_MOTTLED = 2.0
_STAGE = "Matching the frames"

#: From (n, ndim) positions on one frame to those on another.
Placing = Callable[[np.ndarray], np.ndarray]


class _Place(NamedTuple):
    """`warp` is of the last two axes. `shift` is of all, and follows it."""

    warp: Warp
    shift: np.ndarray
    throughput: float


def is_in_register(grids: Sequence[FrameGrid]) -> bool:
    """Whether all that is known of the frames lets them lie pixel on pixel."""
    return all(
        grid.shape == grids[0].shape
        and (grid.warp is None or abs(_moves(grid.warp, grid.shape)).max() < NEGLIGIBLE)
        for grid in grids
    )


def register(observation: Observation, calibration: Calibration) -> Steps[Calibration]:
    """Raises ValueError for a frame that does not show the first one's scene."""
    grids, pairs, found, places = observation.frame_grids, [], [], []
    first = yield from landmarks(observation, calibration, 0)
    for f in range(1, len(grids)):
        other = yield from landmarks(observation, calibration, f)
        pairs.append(_Pair(observation, calibration, f, first, other))
        found.append(None if f in calibration.blank else pairs[-1].place())
        yield Progress(_STAGE, 1)
    blank = set(calibration.blank)
    for pair, place in zip(pairs, found, strict=True):
        if not place and (pair.f in blank or pair.is_blank(any(found))):
            blank.add(pair.f)
        elif not place:
            pair.refuse_unless_empty()
        places.append(place or _Place(pair.start, np.zeros(pair.ndim), 1.0))
    space, psfs, layout = grids[0].shape, list(calibration.psfs), None
    shifts = [_plain_shift(place, space) for place in places]
    if len(space) == 2 and (
        len({grid.shape for grid in grids}) > 1
        or any(shift is None or abs(shift).max() > LARGEST_SHIFT for shift in shifts)
    ):
        warps = (Warp(), *(place.warp.then(np.eye(2), place.shift) for place in places))
        layout = Layout(warps, _box(space))
        for grid, warp in zip(grids[1:], warps[1:], strict=True):
            note(f"{grid.name} {_described(warp, space, grid.shape)}.")
    varying = list(calibration.varying)
    for f, (place, shift) in enumerate(zip(places, shifts, strict=True), 1):
        if layout is None and shift is not None and shift.any():
            psfs[f] = _shifted(psfs[f], shift)
            if varying and (field := varying[f]):
                varying[f] = field.map(partial(_shifted, shift=shift)).moved(-shift)
        psfs[f] = psfs[f] * place.throughput
    return replace(
        calibration,
        psfs=tuple(psfs),
        varying=tuple(varying),
        layout=layout,
        blank=tuple(sorted(blank)),
    )


def locate(
    observation: Observation, calibration: Calibration, first: Stars, other: Stars
) -> Placing | None:
    """What takes positions on the first of two frames to the second; None if they do not agree."""
    if not (place := _Pair(observation, calibration, 1, first, other).place(stars_suffice=True)):
        return None

    def placing(positions: np.ndarray) -> np.ndarray:
        moved = place.warp(positions) if positions.shape[1] == 2 else positions
        return np.asarray(moved + place.shift)

    return placing


class _Pair:
    """The first frame and frame f."""

    def __init__(
        self,
        observation: Observation,
        calibration: Calibration,
        f: int,
        first: Stars,
        other: Stars,
    ) -> None:
        self.observation, self.calibration, self.f = observation, calibration, f
        self.first, self.other = first, other
        self.grids = observation.frame_grids[0], observation.frame_grids[f]
        self.boxes = _box(self.grids[0].shape), _box(self.grids[1].shape)
        self.ndim, self.start = len(self.grids[0].shape), self.grids[1].warp or Warp()
        #: The share of the pixels on which either shows something.
        self._structure = 0.0

    def place(self, stars_suffice: bool = False) -> _Place | None:
        """None if the two do not agree anywhere."""
        start = self.start
        stars = match_stars(self.first, self.other, start, self.boxes)
        sure, trials = bool(stars and stars.certain), []
        if stars is not None:
            common = stars.warp.overlap(*self.boxes)
            change = stars.warp(common) - start(common)
            bend, step = np.ptp(change, axis=0).max() / 2, change.mean(axis=0)
            if self.ndim > 2:
                if sure and bend > _TOLERATED:
                    raise self._refusal("It is turned or scaled, and stacks may only be shifted.")
            elif sure and stars_suffice:
                return _Place(stars.warp, np.zeros(2), stars.throughput)
            elif bend < NEGLIGIBLE and abs(step).max() < 1:
                trials.append(self._fitted(start, search=False))
            else:
                trials.append(self._fitted(stars.warp, search=False))
            if sure and trials:
                place, found = trials[0]
                agreed = found.share > _SOME and abs(found.shift).max() < 1
                return place if agreed else _Place(stars.warp, np.zeros(2), stars.throughput)
        trials.insert(0, self._fitted(start, search=True))
        credible = [trial for trial in trials if self._is_credible(*trial, start)]
        if credible:
            return max(credible, key=lambda trial: trial[1].share)[0]
        self._structure = trials[0][1].structure
        return None

    def is_blank(self, confirmed: bool) -> bool:
        """Whether only the first shows the scene, which another frame may have `confirmed`."""
        lit = confirmed or _sure(self.first).sum() >= _MANY_SOURCES or self._structure > _WIDESPREAD
        return bool(lit and not self._shows_something(self.f))

    def _shows_something(self, f: int) -> bool:
        """Sources, or any structure in its busiest part."""
        space = self.observation.frame_grids[f].shape
        region = around(self.calibration.busiest[0], patch_shape(space, _COMPARED_PIXELS), space)
        light = read_light(self.observation, self.calibration, f, region)
        strength = light.smoothed(light.psf).strength
        return bool(_sure(self.other if f else self.first).any() or strength.std() > _MOTTLED)

    def _fitted(self, warp: Warp, search: bool) -> tuple[_Place, Comparison]:
        found = self._compared(warp, search)
        for _ in range(_MOST_TURNS):
            if not found.angle:
                break
            c, s = np.cos(found.angle), np.sin(found.angle)
            turn = warp.matrix @ np.array([[c, -s], [s, c]]) @ np.linalg.inv(warp.matrix)
            warp = warp.then(turn, turn @ (found.shift - found.pivot) + found.pivot)
            found = self._compared(warp, search=False)
        return _Place(warp, found.shift, found.throughput), found

    def _is_credible(self, place: _Place, found: Comparison, start: Warp) -> bool:
        """A search can lay any one star on any other; it is the rest that tell."""
        if self.ndim == 1:
            return found.share > _MOST
        warp = place.warp.then(np.eye(2), place.shift[-2:])
        there, here = warp(self.first.position), self.other.position
        sure = _sure(self.first), _sure(self.other)
        partnered = _has_neighbour(there, here), _has_neighbour(here, there)
        paired = max(int(np.sum(s & p)) for s, p in zip(sure, partnered, strict=True))
        strays = min(int(np.sum(s & ~p)) for s, p in zip(sure, partnered, strict=True))
        corners = mesh(self.boxes[0], 2)
        if abs(warp(corners) - start(corners)).max() < _NEAR:
            pointed = self.grids[1].warp is not None
            if found.share > _MOST or paired + pointed > 1 + strays // 8:
                return True
        if found.share > _MOST:
            return strays < max(paired, 1) or found.structure > _WIDESPREAD
        return strays < paired - 1 or (paired > 0 and strays == 0 and found.share > _SOME)

    def _compared(self, warp: Warp, search: bool) -> Comparison:
        """On the busiest part of what the two frames share."""
        space, busiest = self.grids[0].shape, np.array(self.calibration.busiest)
        low, high = np.zeros(self.ndim, int), np.minimum(space, self.grids[1].shape)
        resampled = self.ndim == 2 and not is_in_register(
            [self.grids[0], self.grids[1]._replace(warp=warp)]
        )
        if resampled:
            common = warp.overlap(*self.boxes)
            if len(common) < 3 or np.ptp(common, axis=0).min() < 4:
                return Comparison(np.zeros(2))
            low, high = np.rint(bounds(common) + 0.5).astype(int)
            inside = in_box(warp(busiest.astype(float)), self.boxes[1])
            busiest = np.vstack([busiest[inside], common.mean(axis=0).astype(int)])
        shape = tuple((high - low).tolist())
        part = around(tuple(busiest[0] - low), patch_shape(shape, _COMPARED_PIXELS), shape)
        region = tuple(slice(p.start + k, p.stop + k) for p, k in zip(part, low, strict=True))
        found = compare(
            read_light(self.observation, self.calibration, 0, region),
            read_light(
                self.observation, self.calibration, self.f, region, warp if resampled else None
            ),
            near=None if search else np.zeros(self.ndim),
            may_turn=self.ndim == 2 and self.grids[1].warp is None,
        )
        if self.ndim != 2:
            return found
        pivot = warp((found.pivot + box_of(region)[0] + 0.5)[None])[0]
        return replace(found, shift=warp.matrix @ found.shift, pivot=pivot)

    def refuse_unless_empty(self) -> None:
        start, structure = self.start, self._structure
        if self.ndim == 2 and len(start.overlap(*self.boxes)) < 3:
            raise self._refusal("By their WCS they do not overlap, nor do their stars agree.")
        first, other = (marks.position[_sure(marks)] for marks in (self.first, self.other))
        counts = (
            in_box(start(first), self.boxes[1]).sum(),
            in_box(start.inverse(other), self.boxes[0]).sum(),
        )
        # One or two may be passing objects, so they do not overrule a WCS.
        doubt = min(counts) > 0 and structure > 0 and self.grids[1].warp is None
        if doubt or max(counts) >= _MANY_SOURCES or structure > _WIDESPREAD:
            if not self._shows_something(0):
                raise ValueError(
                    f"{self.grids[0].name} shows nothing of the scene, but the result lies on the "
                    "first frame. Leave it out, or put another frame first."
                )
            how = "under any shift" + ", rotation or scale" * (self.ndim == 2)
            raise self._refusal(
                f"They do not agree {how}; they have {counts[1]} and {counts[0]} clear sources."
            )
        if structure or max(counts) or min(len(self.first), len(self.other)) > 2:
            how = "where its WCS says" if self.grids[1].warp else "on it pixel for pixel"
            warn(
                f"{self.grids[1].name} shares no source with {self.grids[0].name}, so it is taken "
                f"to lie {how}."
            )

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"{self.grids[1].name} could not be matched to {self.grids[0].name}. {cause} "
            "Leave it out, or restore it on its own."
        )


def landmarks(observation: Observation, calibration: Calibration, f: int) -> Steps[Stars]:
    """Of a whole plane; of a stack, those of its busiest part seen from above."""
    space, stars = observation.frame_grids[f].shape, Stars.at(np.zeros((0, 2)))
    regions: list[Region] = []
    if len(space) == 2:
        regions = list(blocks(space, [-(-n // -(-n // _BLOCK_SIDE)) for n in space]))
    elif len(space) == 3:
        regions = [around(calibration.busiest[0], patch_shape(space, 4 * _COMPARED_PIXELS), space)]
    for region in regions:
        light = read_light(observation, calibration, f, region, clipped=True).from_above()
        found = light.landmarks()
        found.position += [part.start for part in region[-2:]]
        stars += found
        yield Progress(_STAGE, 1)
    return stars[np.argsort(-stars.flux)]


def _sure(stars: Stars) -> np.ndarray:
    """Those beyond doubt."""
    return stars.strength > 2 * METHOD.significant


def _has_neighbour(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.asarray(KDTree(others).query(points)[0] < 1.5)


def _box(shape: Sequence[int]) -> np.ndarray:
    return box_of(all_of((1, *shape)[-2:]))


def _moves(warp: Warp, shape: Sequence[int]) -> np.ndarray:
    points = mesh(_box(shape), 9)
    return np.asarray(warp(points) - points)


def _plain_shift(place: _Place, space: Sequence[int]) -> np.ndarray | None:
    if len(space) != 2:
        return place.shift
    moves = _moves(place.warp, space)
    if np.ptp(moves, axis=0).max() > 2 * NEGLIGIBLE:
        return None
    return np.asarray(np.round(moves.mean(axis=0), 3) + place.shift)


def _shifted(psf: np.ndarray, shift: np.ndarray) -> np.ndarray:
    shape = psf.shape + 2 * (np.ceil(abs(shift)).astype(int) + (shift != 0))
    return transformed(psf, np.eye(psf.ndim), shape, -shift, order=5)


def _described(warp: Warp, space: Sequence[int], shape: Sequence[int]) -> str:
    (yy, yx), (xy, xx) = warp.matrix
    mirrored = yy * xx < yx * xy
    angle = np.degrees(np.arctan2(yx + xy, yy - xx) if mirrored else np.arctan2(yx - xy, yy + xx))
    shared = in_box(warp(mesh(_box(space) + np.array([[0.5], [-0.5]]), 50)), _box(shape)).mean()
    return (
        f"is {'mirrored and ' * bool(mirrored)}turned by {abs(angle):.2f} degrees, has pixels "
        f"{1 / warp.scale:.3f} times as wide as the first frame's, and covers {shared:.0%} of it"
    )
