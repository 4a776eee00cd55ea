"""Recognising the value that fills the gaps of a mosaic, or the wedges of a deskewed stack.

Fill is an area of one value, at whose edge the data begin at once. Zeros in photon counts, clipped
backgrounds and saturated cores are areas of one value too, but the data fade into them.
"""

from __future__ import annotations

from collections import Counter, defaultdict

import numpy as np
from scipy import ndimage

from ..backend._filters import extreme

#: An area holds a square of this radius. Narrower gaps are bad lines.
_RADIUS = 2
#: How far an area is followed where it is under three pixels wide.
_TIP = 6
_MOST_VALUES = 3
#: The data fade into a value if this share of their edge is nearer to it than what lies behind.
_FADING = 0.7


def fill_area(values: np.ndarray, valid: np.ndarray, fill: float) -> np.ndarray:
    """The areas of the value `fill`, to their tips. Elsewhere a pixel holds it by chance."""
    equal = valid & (values == fill)
    if not equal.any():
        return np.asarray(equal)
    empty, ndim = equal | ~valid, min(values.ndim, 2)
    cores = extreme(empty, np.minimum, _RADIUS, ndim) & equal
    # Among photon counts, zeros that only touch would lead the area on through the data.
    solid, links = extreme(empty, np.minimum, 1, ndim), np.ones((3,) * values.ndim)
    area = ndimage.binary_propagation(cores, links, solid)
    return np.asarray(ndimage.binary_dilation(area, links, _TIP, empty) & equal)


class FillSurvey:
    """Gathers the evidence on each value that forms areas, a block at a time."""

    def __init__(self) -> None:
        self._tallies: dict[float, Counter[str]] = defaultdict(Counter)

    def add(self, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Take in a block, and give back its valid pixels that lie in no such area."""
        if values.ndim < 2 or min(values.shape[-2:]) <= 2 * _RADIUS:
            return valid
        high = extreme(np.where(valid, values, -np.inf), np.maximum, _RADIUS, 2)
        even = valid & (high == extreme(np.where(valid, values, np.inf), np.minimum, _RADIUS, 2))
        found, counts = np.unique(values[even], return_counts=True)
        for value in found[np.argsort(-counts)[:_MOST_VALUES]]:
            area = extreme(even & (values == value), np.maximum, _RADIUS, 2)
            self._tallies[float(value)].update(_edge(values, valid, area, value))
        return np.asarray(valid & ~even)

    def fills(self) -> dict[float, int]:
        """Each value that stands for no data, and how many pixels it is blended into."""
        return {
            value: int(tally["blended"] > 0.15 * tally["rim"])
            for value, tally in self._tallies.items()
            if tally["fading"] < _FADING * tally["edge"] and tally["turns"] > tally["ties"]
        }


def _edge(values: np.ndarray, valid: np.ndarray, area: np.ndarray, value: float) -> dict[str, int]:
    """Counts of the pixels just outside `area`, by how they compare with those further out."""
    ndim = values.ndim
    reached = [area]
    for step in (1, 2, 1, 2):
        reached.append(extreme(reached[-1], np.maximum, step, ndim))
    rim, near, far = (valid & reached[i + 1] & ~reached[i] for i in (0, 1, 3))
    light = values - value
    share = np.count_nonzero(light[near] == 0) / max(near.sum(), 1)
    # Where the value is common, small areas of it come by chance.
    if not near.any() or share >= 0.5:
        return {"edge": int(near.sum()), "fading": int(near.sum())}

    def local_mean(ring: np.ndarray) -> np.ndarray:
        seen = ndimage.uniform_filter(ring.astype(np.float32), 9)
        total = ndimage.uniform_filter(light * ring, 9)
        return np.asarray(total / np.where(seen > 1e-4, seen, np.nan))

    at_near, at_far = local_mean(near), local_mean(far)
    a, b = at_near[near], at_far[near]
    # Data above the value must rise in earnest; a saturated star's wings only need to fall.
    # Where few pixels still hold the value, a gentle rise is only the scene's own.
    rise = 1.15 if share > 0.05 else 1.6
    fading = np.isnan(b) | np.where(a > 0, b > rise * a, b < a)
    # Rounding, too, leaves areas of one value, but then more steps round them are zero than turn.
    steps = np.diff(values, axis=-1, prepend=values[..., :1])
    turns = steps * np.roll(steps, 1, -1) < 0
    pulled = np.abs(light) < 0.75 * np.abs(at_near)
    return {
        "edge": int(near.sum()),
        "fading": int(fading.sum()),
        "turns": int(turns[far].sum()),
        "ties": int(np.sum(steps[far] == 0)),
        "rim": int(rim.sum()),
        "blended": int(pulled[rim].sum() - pulled[near].mean() * rim.sum()),
    }
