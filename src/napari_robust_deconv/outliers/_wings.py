"""Growing the sure pixels of a hit into the whole object."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..backend._filters import places_of
from ._sharpness import THICKEST_HIT, peak_widths

#: In pixels: a track is longer than a star's core, and is followed only so far, since a filament
#: that a hit has fallen on may be as thin.
_SHORTEST, _FOLLOWED = 6, 10


def along_tracks(hits: np.ndarray, excess: np.ndarray, cores: np.ndarray) -> np.ndarray:
    """`hits`, and the thin ridges of `excess` that lead on from them through the `cores`.

    Under an undersampled PSF only parts of a track are too sharp, and the rest would become stars.
    """
    if not hits.any():
        return hits
    thin, plane = cores.copy(), np.zeros((3,) * cores.ndim, bool)
    thin[cores] = peak_widths(excess, places_of(cores)).min(axis=0) < THICKEST_HIT
    plane[(1,) * (cores.ndim - 2)] = True
    grown = ndimage.binary_dilation(hits, plane, _FOLLOWED, thin)
    labels = ndimage.label(grown, plane)[0][grown]
    grown[grown] = np.bincount(labels)[labels] >= _SHORTEST
    return np.asarray(hits | grown)


def add_wings(
    sure: np.ndarray, hit: np.ndarray, excess: np.ndarray, z: np.ndarray, beta: float, rings: int
) -> None:
    """Add to `sure`, plane by plane, every `hit` joined to it, and then so many `rings` of wings.

    A wing's `excess` over the model is z standard deviations. A resampled hit has dark ones too.
    """
    (ny, nx), steps = (1, *sure.shape)[-2:], np.arange(-1, 2)
    sure, hit, excess, z = (array.reshape(-1) for array in (sure, hit, excess, z))

    def around(places: np.ndarray) -> np.ndarray:
        y, x = (places // nx % ny)[:, None], (places % nx)[:, None]
        down, across = ((y + steps).clip(0, ny - 1) - y) * nx, (x + steps).clip(0, nx - 1) - x
        return np.asarray(places[:, None] + down.repeat(3, axis=1) + np.tile(across, 3))

    front = np.flatnonzero(sure)
    while front.size:
        near = around(front)
        sure[front := np.unique(near[hit[near] & ~sure[near]])] = True
    for _ in range(rings):
        near = around(found := np.flatnonzero(sure))
        # A star beside a hit is no wing of it.
        near = near[~sure[near] & (excess[near] < 2 * excess[found, None])]
        # Most pixels along a track or a large hit are wings, so less proves it there.
        along = (sure[around(near)].sum(axis=1) >= 3) & ((z[near] > beta / 3) | (z[near] < -beta))
        sure[near[along | (z[near] > beta)]] = True
