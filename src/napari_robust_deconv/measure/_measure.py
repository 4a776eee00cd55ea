"""A PSF measured from an image's own stars or beads."""

import dataclasses
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..backend._interpolation import radii_holding
from ..data._result import finish
from ..data._varying_psf import Psf, VaryingPsf, as_stack, each_kernel, typical
from ..data._warnings import warn
from ..optics._beads import without_bead
from ..optics._grid import Shape, array_shape, centred_box, normalised, pixel_offsets
from ..optics._profile import variation, widths
from ..sources._stamps import shifted
from ._field import Field
from ._sample import Sample, check_image
from ._stack import FEWEST_TO_STACK
from ._trust import doubt_about

#: A PSF that changes over the field by less than this relative RMS may be taken as constant.
SLIGHT = 0.02


@dataclass(frozen=True, eq=False)
class MeasuredPsf:
    """What `measure` found.

    Attributes
    ----------
    psf
        float32, with sum 1 and its centre at index ``n // 2``. A `VaryingPsf` if it was let vary
        and the sources show that it does; the widths are then those in the image's middle.
    sources
        Positions of the sources used, one row each, in the image's axis order.
    fwhm
        The PSF's FWHM across y and x, in pixels, as it appears in the image.
    fwhm_axes
        Its FWHM along each axis.
    rejected
        Positions of the sources left out, by reason.
    fitted
        True if there were too few sources to check each other, so that a model was fitted.
    doubt
        Why the sources may not be points of light; empty if they passed every check.
    """

    psf: Psf
    sources: np.ndarray
    fwhm: float
    fwhm_axes: tuple[float, ...]
    rejected: dict[str, np.ndarray]
    fitted: bool
    doubt: str = ""
    _error: float = dataclasses.field(default=0.0, repr=False)

    def summary(self) -> str:
        """The measurement in one line."""
        count = len(self.sources)
        text = f"PSF {'fitted to' if self.fitted else 'from'} {count} source{'s' * (count > 1)}"
        text += f": FWHM {self.fwhm:.2f} px"
        if self.psf.ndim == 3 and self.psf.shape[0] > 1:
            text += f" across, {self.fwhm_axes[0]:.2f} planes along z"
        if isinstance(self.psf, VaryingPsf):
            text += f"; {variation(self.psf)}"
        left_out = ", ".join(f"{len(places)} {why}" for why, places in self.rejected.items())
        return f"{text}. Left out: {left_out}." if left_out else f"{text}."


def measure(
    image: ArrayLike,
    *,
    points: ArrayLike | None = None,
    saturation: float | None = None,
    mask: ArrayLike | None = None,
    shape: Shape = None,
    vary: bool = False,
    bead_diameter: float | Sequence[float] | None = None,
) -> MeasuredPsf:
    """Measure the PSF from the stars or beads in one plane (Y X) or one stack (Z Y X).

    Parameters
    ----------
    image
        One channel at one time, in any units.
    points
        Rough positions of the sources to use, one row each, as ``(y, x)`` or ``(z, y, x)``.
        By default they are found.
    saturation
        The image value at which the detector clips. Clipping is also recognised without it;
        ``inf`` says that there is none.
    mask
        True where a pixel is to be ignored. NaN, inf and a masked array's mask count too.
    shape
        The PSF's shape. By default it reaches as far as its wings matter.
    vary
        Let the PSF's width, ellipticity and lopsidedness change with position, as far as the
        sources show. That takes at least 9 of them, and 18 for corners that differ from the middle.
    bead_diameter
        In pixels: one number, or one for each axis. The beads' own size is taken out of the PSF.

    Raises
    ------
    ValueError
        If no source is usable. The message says what was found and what to do.
    """
    return finish(measure_steps(image, points, saturation, mask, shape, vary, bead_diameter))


def measure_steps(
    image: ArrayLike,
    points: ArrayLike | None,
    saturation: float | None,
    mask: ArrayLike | None,
    shape: Shape = None,
    vary: bool = False,
    bead_diameter: float | Sequence[float] | None = None,
    least_variation: float = SLIGHT,
    gain: float | None = None,
    widest: float | None = None,
) -> Generator[None, None, MeasuredPsf]:
    """`measure`, yielding often so that the caller can stop it.

    A stack is slow to measure. So if the `widest` FWHM of a point is given, wider sources are
    refused at once, and any that are in doubt give only a core. The `gain` of an earlier image
    saves time too.
    """
    data: Any = image if hasattr(image, "shape") and hasattr(image, "dtype") else np.asarray(image)
    check_image(data)
    clicked = None if points is None else _checked_points(points, data.shape)
    if saturation is not None and math.isnan(saturation):
        raise ValueError("saturation must be a number; found NaN.")
    wanted = None if shape is None else array_shape(shape, [0] * data.ndim)
    field, lone_plane = Field.of(data, mask, clicked, gain), data.ndim == 3 and data.shape[0] == 1
    if clicked is not None:
        clicked = clicked[:, -field.light.ndim :]
        clicked = clicked - field.in_image(np.zeros((1, field.light.ndim)))[:, -clicked.shape[1] :]
    extent = data.shape[-field.light.ndim :]
    sample = partial(Sample.of, field, extent, clicked, saturation, wanted, widest=widest)
    core_first = widest is not None and len(extent) == 3
    stars = yield from sample(haze=not core_first)
    fit, psf = yield from stars.best_fit()
    if core_first and not doubt_about(psf, fit, stars.rejected).reason:
        stars = yield from sample(haze=True)
        fit, psf = yield from stars.best_fit()
    used, vary = fit.positions, vary and fit.variation > least_variation
    # The centre of a doubled star lies between its images, where an aperture would find it.
    centre = np.average(pixel_offsets(psf.shape), 1, (psf * (psf > 0.1 * psf.max())).ravel())
    if np.hypot(*centre[-2:]) > 1:
        psf, used, vary = shifted(psf[None], -centre[None])[0].clip(0), used + centre, False
    doubt = doubt_about(psf, fit, stars.rejected)

    box = wanted or _useful_shape(psf, widths(psf)[1])
    measured: Psf = fit.across_field(box[-psf.ndim :]) if vary else psf
    if bead_diameter is not None:
        diameter = _checked_diameter(bead_diameter, data.ndim, widths(psf)[1])
        measured = each_kernel(measured, lambda each: without_bead(each, diameter))
    fwhm, fwhm_axes = widths(typical(measured)[None] if lone_plane else typical(measured))
    measured = each_kernel(measured, lambda each: normalised(centred_box(each, box[-psf.ndim :])))

    lead = [(0, 0), (int(lone_plane), 0)]
    result = MeasuredPsf(
        as_stack(measured) if lone_plane else measured,
        np.pad(used, lead),
        fwhm,
        fwhm_axes,
        {why: np.pad(field.in_image(places), lead) for why, places in stars.rejected.items()},
        fitted=len(used) < FEWEST_TO_STACK,
        doubt=doubt.reason,
        _error=doubt.error,
    )
    _warn_of_doubts(result, math.hypot(*stars.spots.snr))
    if stars.stack.hazy:
        warn(
            "The beads' out-of-focus light overlaps, so the PSF is uncertain far from focus. "
            "For fluxes, measure it from a sparser slide."
        )
    return result


def _checked_diameter(given: ArrayLike, ndim: int, seen: tuple[float, ...]) -> np.ndarray:
    diameter = np.ravel(given).astype(float)
    if len(diameter) not in (1, ndim) or not np.all((diameter >= 0) & np.isfinite(diameter)):
        raise ValueError(
            f"bead_diameter must be a size in pixels, or one for each axis; found {given!r}."
        )
    diameter = np.broadcast_to(diameter, ndim)[-len(seen) :]
    if np.any(diameter > 1.2 * np.array(seen)):
        raise ValueError(
            f"Beads {diameter[-1]:.1f} pixels across leave no PSF to measure in images "
            f"{seen[-1]:.1f} pixels wide. Check the diameter's unit, or use smaller beads."
        )
    return diameter


def _checked_points(points: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    places = np.atleast_2d(np.asarray(points, dtype=float))
    if places.ndim != 2 or not places.size or places.shape[1] not in (2, len(shape)):
        raise ValueError(
            f"points must have a row of {len(shape)} coordinates for each source; "
            f"found shape {np.shape(points)}."
        )
    inside = ((places >= -0.5) & (places <= np.array(shape[-places.shape[1] :]) - 0.5)).all(axis=1)
    if not inside.all():
        raise ValueError(
            f"points has {places[~inside][0].round(1).tolist()}, which is outside the image of "
            f"shape {tuple(shape)}. Coordinates are in pixels, with y before x."
        )
    return places


def _useful_shape(psf: np.ndarray, fwhm: tuple[float, ...]) -> tuple[int, ...]:
    """Drop the margins that hold hardly any light."""
    sides = zip(radii_holding(psf, 1 - 5e-4), fwhm, psf.shape, strict=True)
    halves = [min(max(needed, math.ceil(3 * width), 7), n // 2) for needed, width, n in sides]
    halves[-2:] = [max(halves[-2:])] * 2
    return tuple(2 * half + 1 for half in halves)


def _warn_of_doubts(result: MeasuredPsf, snr: float) -> None:
    if result.fitted:
        count = len(result.sources)
        warn(
            f"Only {count} usable source{'s' * (count > 1)} for the PSF, so a model was fitted. "
            f"Check that {'they are points' if count > 1 else 'it is a point'} of light: an "
            "extended object or a clump gives a PSF that is too wide."
        )
    elif result.doubt:
        warn(
            f"The PSF's sources may not be points of light: {result.doubt}. Extended objects "
            "and clumps give a PSF that is too wide, and hits one that is too narrow."
        )
    if snr < 100:
        warn(
            f"The PSF's sources are faint (signal-to-noise {snr:.0f} in all). Its wings, and so "
            "the fluxes measured after deconvolving, are uncertain."
        )
