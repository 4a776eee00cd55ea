"""Whether the sources that a PSF was measured from can be taken for points of light.

Points all have one shape. Galaxies, nuclei and hits differ from each other by more than their
noise, or resemble each other only within a noise too large to tell.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..optics._profile import flatness, widths
from ._select import BLENDED, HIT, HIT_WIDTH, Rejected
from ._shape_fit import ShapeFit
from ._stack import FEWEST_TO_STACK

#: From this FWHM up, pixels neither flatten a profile nor make points look unlike each other.
_WELL_SAMPLED = 4.0
#: The `flatness` of a Gaussian, which seeing stays below, and that from which a spot is a disc.
_GAUSSIAN, _DISC = 0.47, 0.56
#: A stack's PSF is mostly haze, which shows only on a ground this even, as a share of the peak.
_CLEAR = 0.02
#: Differences of width, as shares: the most between points, if well sampled and if not, and the
#: most that the standard error of their common width may be.
_ALIKE, _ROUGHLY_ALIKE, _CERTAIN = 0.035, 0.08, 0.022
#: So many sources of about one width are hardly galaxies.
MANY = 10


class Doubt(NamedTuple):
    """`error` is the PSF's relative error, or inf if the sources are not likely to be points."""

    reason: str = ""
    error: float = 0.0


def doubt_about(psf: np.ndarray, fit: ShapeFit, rejected: Rejected) -> Doubt:
    count, fwhm = len(fit.errors), widths(psf)[0]
    spread, error = float(np.median(fit.departures)), float(np.median(fit.errors))
    hits, others = (len(rejected.get(why, ())) for why in (HIT, BLENDED))
    alike = spread <= max(2 * error, _ALIKE if fwhm > _WELL_SAMPLED else _ROUGHLY_ALIKE)
    likely = count >= MANY or (alike and count > max(others, 1))
    likely &= psf.ndim == 2 and (fwhm < _WELL_SAMPLED or flatness(psf) < _GAUSSIAN)
    rough = max(spread, error) if likely else math.inf
    if fwhm < HIT_WIDTH and hits > count and error > _ROUGHLY_ALIKE:
        return Doubt("they are as sharp as the hits among them", math.inf)
    if count < FEWEST_TO_STACK:
        return Doubt(f"only {count} {'is' if count == 1 else 'are'} usable", rough)
    if fwhm > _WELL_SAMPLED and flatness(psf) > _DISC:
        return Doubt("they have flat tops, like discs", math.inf)
    if not alike:
        return Doubt(f"their widths differ by {spread:.0%}", rough)
    if psf.ndim == 3 and fit.clutter > _CLEAR:
        return Doubt("they lie in the haze of other structures", math.inf)
    if max(spread, error) > _CERTAIN * math.sqrt(count):
        return Doubt("they are too few or too faint to show that they are alike", rough)
    return Doubt()
