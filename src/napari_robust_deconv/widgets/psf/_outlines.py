"""How a varying PSF is drawn over its image."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...data._varying_psf import VaryingPsf
from ...pipeline._psf_tools import half_maximum_contour, widths

#: Outlines along the image's longer side, and the share of their spacing that a typical one fills.
_ACROSS, _FILLED = 5, 0.5
_MOST_PLANES = 64


def outlines(psf: VaryingPsf, space: Sequence[int]) -> Iterator[tuple[np.ndarray, str]]:
    """Half-maximum contours, all enlarged alike, in the image's pixels; and their FWHM as text."""
    spacing = max(space[-2:]) / _ACROSS
    counts = [max(round(n / spacing), 1) for n in space[-2:]]
    zoom = _FILLED * min(spacing, *space[-2:]) / widths(psf.middle)[0]
    if all(len(line) == 1 for line in psf.nodes[-2:]):
        counts = [1, 1]
    lines = [(np.arange(c) + 0.5) * n / c - 0.5 for c, n in zip(counts, space[-2:], strict=True)]
    depths = psf.nodes[0] if psf.ndim == 3 else np.zeros(1)
    planes = np.arange(0, space[0], -(-space[0] // _MOST_PLANES)) if psf.ndim == 3 else [0]
    nearest = np.abs(np.subtract.outer(planes, depths)).argmin(axis=1)
    for y, x in ((y, x) for y in lines[0] for x in lines[1]):
        for node in np.unique(nearest):
            kernel = psf.at((depths[node], y, x)[-psf.ndim :])
            contour, (across, axes) = zoom * half_maximum_contour(kernel), widths(kernel)
            label = f"{across:.2f}" + f", z {axes[0]:.2f}" * (psf.ndim == 3)
            for plane in np.compress(nearest == node, planes):
                yield contour + (plane, y, x)[-psf.ndim :], label
