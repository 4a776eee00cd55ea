"""Recognising clipped cores when no saturation level is given."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import islice

import numpy as np
from scipy import ndimage

from ..backend._filters import despeckled
from ..data._observation import Region
from ..data._regions import around, inside, patch_shape
from ..operators._convolution import line_through_peak
from ._lattice import lattices

#: Flat-fielding leaves a saturated plateau this uneven.
_PLATEAU = 0.95
#: So many of the brightest places are looked at, in squares of this side.
BRIGHTEST, SIDE = 8, 48

#: Values, and which are valid.
Patch = tuple[np.ndarray, np.ndarray]


def patches_around(
    read: Callable[[Region], Patch], places: Iterable[tuple[int, ...]], space: tuple[int, ...]
) -> list[Patch]:
    """What `read` gives round the first few `places`. A pixel twice would tie with itself."""
    shape = patch_shape(space, SIDE ** min(len(space), 2) * (16 if len(space) == 3 else 1))
    patches, regions = [], [around(place, shape, space) for place in islice(places, BRIGHTEST)]
    for n, region in enumerate(regions):
        values, valid = read(region)
        for earlier in regions[:n]:
            valid[inside(earlier, region)] = False
        patches.append((values, valid))
    return patches


def clipping_level(
    patches: Sequence[Patch],
    background: float,
    variance: Callable[[float], np.ndarray] | None,
    psf: np.ndarray,
) -> float:
    """The level at which the brightest sources are clipped, or inf if they are not.

    The `patches` lie round them. `variance` gives that of a pixel from its level;
    it is None if the image shows no noise.
    """
    parts = [
        (np.where(ok[at], values[at], np.float64(background)), kernel)
        for values, ok in patches
        for at, kernel in lattices(ok, psf)
    ]
    if not parts or psf.ndim < 2:
        return np.inf
    smooth = [despeckled(values, values.ndim) - background for values, _ in parts]
    brightest = int(np.argmax([part.max() for part in smooth]))
    top = float(smooth[brightest].max())
    noise = 0.0 if variance is None else float(np.sqrt(variance(background + top)))
    if top <= 4 * noise:
        return np.inf
    # Hot pixels stand alone. Noise never gives several others exactly the same highest value.
    peaks = [
        v[(v - background < 4 * s) & (s > top / 8)] for (v, _), s in zip(parts, smooth, strict=True)
    ]
    levels, counts = np.unique(np.concatenate(peaks), return_counts=True)
    tied = int(np.argmax(counts * (levels - background >= top)))
    rivals = max(counts[max(tied - 5, 0) : tied].max(initial=1), counts[tied + 1 :].sum())
    if noise and counts[tied] > 3 * rivals:
        return float(levels[tied])
    values, psf = parts[brightest]
    peak = np.unravel_index(np.argmax(smooth[brightest]), values.shape)
    plane = (values[peak[:-2]] - background) / top
    flat = noise <= 0.02 * top and _is_flat_top(plane, peak[-2:], psf)
    return background + _PLATEAU * top if flat else np.inf


def _is_flat_top(plane: np.ndarray, peak: tuple[np.intp, ...], psf: np.ndarray) -> bool:
    """Whether `plane` is level at 1 round `peak`, with an edge steeper than the PSF allows."""
    high, start = plane >= _PLATEAU, np.zeros(plane.shape, bool)
    start[tuple(slice(max(int(p) - 1, 0), int(p) + 2) for p in peak)] = True
    plateau = ndimage.binary_propagation(start & high, mask=high)
    rim = ndimage.binary_dilation(plateau) & ~plateau & (plane != 0)
    # The median has shaved the peak off any star; one that is not clipped still rises above it.
    if plateau.sum() < 7 or not rim.any() or np.quantile(plane[plateau], 0.7) > 2 - _PLATEAU:
        return False
    return bool(1 - np.median(plane[rim]) > 1.2 * _steepest_fall(psf))


def _steepest_fall(psf: np.ndarray) -> float:
    """How far below its top a point source is, just beyond the plateau's level.

    No other unclipped scene falls off faster.
    """
    falls = []
    for axis in (-2, -1):
        line = np.pad(line_through_peak(psf, axis), 1)
        at = int(np.argmax(line))
        width = np.sqrt(1 / max(-np.log(max(line[at - 1] * line[at + 1], 1e-9)), 1e-9))
        # A Gaussian of that width, half a pixel further out on average.
        falls.append(1 - np.exp(-((np.sqrt(-2 * np.log(_PLATEAU)) + 0.5 / width) ** 2) / 2))
    return float(max(falls))
