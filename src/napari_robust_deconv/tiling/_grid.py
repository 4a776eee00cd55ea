"""The geometry of tiles."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backend._interpolation import marginals, radii_holding
from ..data._observation import Region
from ..data._regions import with_halo

#: Beyond this, a stack's PSF is smooth in each plane, and the fit's border mimics most of it.
_HAZE_FROM = 16


def halo_for(psfs: Sequence[np.ndarray]) -> tuple[int, ...]:
    """How far on each axis a tile's edge is felt in its fit.

    The fit solves for light from beyond the edge, so faint wings need no cover. What the edge
    leaves undecided fades over a few widths of the PSF's core.
    """
    return tuple((np.max(list(map(_reach, psfs)), axis=0) + 4).tolist())


def _reach(psf: np.ndarray) -> np.ndarray:
    wings = np.array(radii_holding(psf, 0.98))
    if psf.ndim == 3:
        wings[1:] = np.minimum(wings, np.maximum(radii_holding(psf, 0.8), _HAZE_FROM))[1:]
    # Squared, or a microscope's haze would count as core.
    sums = (np.cumsum(line) / line.sum() for line in marginals(np.square(psf)))
    cores = np.array([np.ptp(np.searchsorted(each, [0.1, 0.9])) for each in sums])
    return np.asarray(wings + np.minimum(2 * (cores + 1), 16 + cores // 4))


def fitted_region(core: Region, halo: Sequence[int], space: Sequence[int], boundary: str) -> Region:
    """What must be fitted to restore `core`. At a periodic edge the far side is felt too."""
    return tuple(
        slice(0, n) if boundary == "periodic" and (part.start == 0 or part.stop == n) else part
        for part, n in zip(with_halo(core, halo, space), space, strict=True)
    )
