"""Bending a given PSF to fit an image's point sources.

The sources are fitted as points, so there is no scene that could take up the PSF's blur.
"""

from collections.abc import Generator
from typing import Any

import numpy as np

from ..backend._interpolation import interpolated
from ..data._varying_psf import Psf, kernel_at, typical
from ..optics._grid import centred_box
from ..optics._profile import widths
from ._field import Field
from ._measure import SLIGHT
from ._reshape import Family
from ._sample import NoUsableSource, Sample, check_image
from ._shape_fit import chi_squares, fit_shape, term_count
from ._trust import MANY, doubt_about

#: A PSF is right if it is within this share of its peak, or this many standard errors of the width.
_RIGHT, _SIGNIFICANT = 0.015, 6
#: A few alike sources that are this much wider than expected may be objects of one size.
TOO_WIDE = 1.5
#: The stack of the sources replaces the bent PSF if its χ² is lower by this share.
_BETTER = 0.03
_CHECKED_PLACES = 9


def fitted_to_sources(
    given: Psf, image: Any, mask: Any, saturation: float | None
) -> Generator[None, None, tuple[Psf, int] | None]:
    """The PSF, or `given` itself if that is right, and the number of sources. None for no points.

    A stack's PSF is only ever narrowed: dots in a cell are often alike, but seldom points.
    """
    start, ndim = typical(given), given.ndim
    try:
        check_image(image)
        if min(image.shape) == 1:
            return None
        field, (fwhm, axes) = Field.of(image, mask), widths(start)
        stars = yield from Sample.of(field, image.shape, None, saturation, widest=fwhm)
    except NoUsableSource:
        return None
    count = len(stars.spots)
    stacked, measured = yield from stars.best_fit()
    if doubt_about(measured, stacked, stars.rejected).reason:
        return None
    seen, seen_axes = widths(measured)
    if seen > TOO_WIDE * fwhm and count < MANY:
        return None
    if ndim == 3 and (seen > fwhm or seen_axes[0] > 1.1 * axes[0]):
        return None

    family = Family(interpolated(np.pad(start, 2)), np.array(axes))
    fit = yield from fit_shape(
        stars.cutouts, family, image.shape, term_count(count, ndim), modes=ndim == 2
    )
    costs = np.log(chi_squares(stars.cutouts, [fit, stacked]) + 1).mean(axis=1)
    # A wider PSF needs a larger array, or its wings would be cut off.
    shape = tuple(2 * round(n // 2 * max(seen / fwhm, 1)) + 1 for n in start.shape)
    if ndim == 2 and costs[1] < costs[0] - _BETTER:
        fit, shape = stacked, measured.shape
    if fit.variation > SLIGHT:
        refined: Psf = fit.across_field(shape)
    else:
        refined = fit.family.render(fit.at(fit.positions).mean(axis=0), shape)

    places = fit.positions[:: -(-len(fit.positions) // _CHECKED_PLACES)]
    change = np.mean([_difference(kernel_at(refined, p), kernel_at(given, p)) for p in places])
    error = np.sum(fit.errors**-2.0) ** -0.5
    return (refined if change > max(_RIGHT, _SIGNIFICANT * error) else given), count


def _difference(new: np.ndarray, old: np.ndarray) -> float:
    """The largest in the core, as a share of the peak. The far wings are not what was fitted."""
    core = tuple(2 * round(2 * width) + 3 for width in widths(old)[1])
    new, old = (box / box.sum() for box in (centred_box(psf, core) for psf in (new, old)))
    return float(np.abs(new - old).max() / old.max())
