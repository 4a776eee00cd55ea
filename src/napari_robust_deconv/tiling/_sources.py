"""Listing each point source once, though neighbouring tiles both fit those near their join."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ..data._observation import Region
from ..data._points import Flag, Points

#: Two tiles place one source within this many pixels of each other.
_AGREEMENT = 1.5


def depth_in(core: Region, space: Sequence[int], positions: np.ndarray) -> np.ndarray:
    """The distance from the nearest join with another tile: negative beyond it."""
    low = np.array([part.start - 0.5 if part.start else -np.inf for part in core])
    ends = zip(core, space, strict=True)
    # A position on the join itself belongs to the later tile.
    high = np.array([part.stop - 0.5 - 1e-9 if part.stop < n else np.inf for part, n in ends])
    return np.asarray(np.minimum(positions - low, high - positions).min(axis=1))


def share_of(
    core: Region, space: Sequence[int], found: Points | None, given: np.ndarray | None
) -> Points:
    """Of the sources that a tile has fitted, those that may turn out to be its own."""
    if given is not None:
        return (Points.unmeasured(given, Flag.GAPS) if found is None else found)[
            depth_in(core, space, given) >= 0
        ]
    if found is None:
        return Points.none(len(space))
    return found[depth_in(core, space, found.position) > -_AGREEMENT]


def merged(
    tiles: Sequence[tuple[Region, Points]], space: Sequence[int], given: np.ndarray | None
) -> Points:
    """A scene's sources from each tile's core and points: as `given`, or the brightest first."""
    if given is not None:
        parts, rows = [Points.unmeasured(given, Flag.GAPS)], np.arange(len(given))
        for core, points in tiles:
            rows[depth_in(core, space, given) >= 0] = sum(map(len, parts)) + np.arange(len(points))
            parts.append(points)
        return Points.joined(parts)[rows]
    if not tiles:
        return Points.none(len(space))
    found = Points.joined([points for _, points in tiles])
    depth = np.concatenate([depth_in(core, space, points.position) for core, points in tiles])
    tile = np.repeat(np.arange(len(tiles)), [len(points) for _, points in tiles])
    found = found[_once(found.position, depth, tile)]
    return found[np.argsort(-found.flux, kind="stable")]


def _once(position: np.ndarray, depth: np.ndarray, tile: np.ndarray) -> np.ndarray:
    """Which to keep. Both tiles may put a source on their own side of the join, or neither."""
    keep, spoken_for = depth >= 0, np.zeros(len(depth), bool)
    doubtful = np.flatnonzero(depth < 2 * _AGREEMENT)
    tree = KDTree(position[doubtful])
    for best in doubtful[np.argsort(-depth[doubtful], kind="stable")]:
        if spoken_for[best]:
            continue
        spoken_for[best] = True
        others = doubtful[tree.query_ball_point(position[best], _AGREEMENT)]
        others = others[(tile[others] != tile[best]) & ~spoken_for[others]]
        others = others[np.argsort(np.linalg.norm(position[others] - position[best], axis=1))]
        twins = others[np.unique(tile[others], return_index=True)[1]]
        keep[best] |= len(twins) > 0
        keep[twins], spoken_for[twins] = False, True
    return keep
