"""The points of light in an image, and the PSF that they give together."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..sources._spots import Spots
from ._field import Field
from ._reshape import Family
from ._select import SATURATED, Rejected, select_sources
from ._shape_fit import Cutouts, ShapeFit, chi_squares, fit_shape, term_count
from ._stack import Stack, stack_sources
from ._wings import Smooth

_CROWDED = 2  # neighbours within three FWHM
_CLUTTERED = 0.005  # the background's unevenness, as a share of a source's height
#: The most sources to stack, and the least signal-to-noise ratio of one, as a share of the best.
_MOST_SOURCES, _FAINTEST = 20, 0.03
_MOST_STAMP_PIXELS = 2**22
#: So many sources show how the PSF changes over a small field. A larger one gets more.
_FEWEST_TO_VARY, _PIXELS_A_SOURCE = 30, 5000
_ALTERNATIVES = (
    "Mark sources yourself (points), measure from another image taken with the same optics, "
    "load a PSF file, or use a model such as gaussian:FWHM, moffat:FWHM or widefield."
)


class NoUsableSource(ValueError):
    """`finding` says why in a few words, with no advice."""

    def __init__(self, message: str, finding: str = "") -> None:
        super().__init__(message)
        self.finding = finding


def check_image(data: Any) -> None:
    if np.dtype(data.dtype).kind not in "uif":
        raise ValueError(f"image must hold real numbers; found {data.dtype}.")
    if data.ndim not in (2, 3) or min(data.shape[-2:]) < 9 or not data.shape[0]:
        raise NoUsableSource(
            "image must be one plane (Y X) or one stack (Z Y X), at least 9 pixels across; found "
            f"shape {tuple(data.shape)}. Measure each channel or time point on its own.",
            "it is no plane or stack of at least 9 pixels across",
        )
    if data.ndim == 3 and 1 < data.shape[0] < 5:
        raise NoUsableSource(
            f"image has shape {tuple(data.shape)}, and a 3-D PSF needs at least 5 planes. "
            "Measure from one plane or channel.",
            "it has fewer than 5 planes",
        )


@dataclass(frozen=True, eq=False)
class Sample:
    """The points of light in an image of shape `extent`, their stack, and their pixels."""

    spots: Spots
    rejected: Rejected
    stack: Stack
    cutouts: Cutouts
    extent: tuple[int, ...]

    @classmethod
    def of(
        cls,
        field: Field,
        extent: tuple[int, ...],
        clicked: np.ndarray | None,
        saturation: float | None,
        wanted: tuple[int, ...] | None = None,
        haze: bool = False,
        widest: float | None = None,
    ) -> Generator[None, None, "Sample"]:
        spots, rejected = yield from select_sources(field, clicked, saturation)
        if spots is None:
            raise _nothing_usable(rejected, clicked is not None, len(extent))
        if len(extent) == 3 and widest and (fwhm := _typical_widths(spots)[1:].mean()) > widest:
            finding = (
                f"its compact objects are {fwhm:.1f} pixels wide, too wide for points of light"
            )
            raise NoUsableSource(finding, finding)
        half = _stamp_half(field, spots, wanted, haze)
        most = max(_MOST_STAMP_PIXELS // math.prod(2 * h + 1 for h in half), 6)
        stacked = spots[spots.snr > _FAINTEST * spots.snr[0]][: min(most, _MOST_SOURCES)]
        stack = yield from stack_sources(field, stacked, half)
        spots = spots[: min(2 * most, max(_FEWEST_TO_VARY, field.light.size // _PIXELS_A_SOURCE))]
        return cls(spots, rejected, stack, Cutouts(field, spots, _typical_widths(spots)), extent)

    def best_fit(self) -> Generator[None, None, tuple[ShapeFit, np.ndarray]]:
        """How the stacked PSF fits the sources, and that PSF; or a model, where one fits better.

        Stacking takes an uneven background into the wings.
        """
        cutouts, stack, extent = self.cutouts, self.stack, self.extent
        ndim, form = len(extent), np.median(self.spots.form[:15], axis=0)
        sizes, terms = _typical_widths(self.spots), term_count(len(self.spots), ndim)
        fits = [(yield from fit_shape(cutouts, Family(stack.profile, sizes), extent, terms))]
        # A crowd is not smooth, and stacking leaves neighbours out better than the fit does.
        cluttered = fits[0].clutter > _CLUTTERED and cutouts.neighbours() < _CROWDED
        if ndim == 3 or not cluttered:
            return fits[0], stack.psf
        moffat, airy = (Family(Smooth(1.0, form, wings), sizes) for wings in (1 / 3, None))
        fits.append((yield from fit_shape(cutouts, moffat, extent, terms)))
        fits.append((yield from fit_shape(cutouts, airy, extent, terms, modes=False)))
        costs = np.log(chi_squares(cutouts, fits) + 1).mean(axis=1)
        # The stack has been shaped by this very background, and so fits a little too well.
        costs[0] += 0.5 / len(self.spots)
        best = fits[int(costs.argmin())]
        if best is fits[0]:
            return best, stack.psf
        return best, best.family.render(best.at(cutouts.positions).mean(axis=0), stack.psf.shape)


def _typical_widths(spots: Spots) -> np.ndarray:
    return np.asarray(np.median(spots.widths[:15], axis=0))


def _stamp_half(
    field: Field, spots: Spots, wanted: tuple[int, ...] | None, haze: bool
) -> list[int]:
    """How far from each source to look: past the wings, since the sky is taken from there."""
    size = _typical_widths(spots)
    fwhm = float(size[-2:].max())
    lateral, axial = np.clip(10 * fwhm, 16, max(64, 4 * fwhm)), []
    if field.light.ndim == 3 and not haze:
        lateral = 2 * fwhm + 6
        axial = [min(round(1.5 * size[0] + 1), max(len(field.light) // 2, 2))]
    elif field.light.ndim == 3:
        z = spots.position[:6, 0]
        both_ways = min(z.max(), len(field.light) - 1 - z.min())
        planes = max(min(both_ways, 12 * size[0], 40), 1.5 * size[0], 2)
        axial = [round(planes)]
        # Out of focus, light spreads by up to five lateral FWHM for each axial one.
        lateral = np.clip((4 + 5 * planes / size[0]) * fwhm, 16, max(56, 4 * fwhm))
    half = [*axial, *[math.ceil(min(lateral, 0.6 * max(field.light.shape[-2:])))] * 2]
    if wanted is not None:
        limits = zip(half, wanted[-len(half) :], field.light.shape, strict=True)
        half = [max(h, min(n // 2, extent)) for h, n, extent in limits]
    return [*half[:-2], *[max(half[-2:])] * 2]


def _nothing_usable(rejected: Rejected, clicked: bool, ndim: int) -> NoUsableSource:
    found = ", ".join(f"{len(places)} {why}" for why, places in rejected.items())
    where = "at the points" if clicked else "in the image"
    text = f"No usable stars or beads to measure a PSF from {where}"
    text += f" (found {found})." if found else " (no source stands out from the noise)."
    if SATURATED in rejected:
        text += " A shorter exposure would avoid saturation."
    if ndim == 3 and found:
        text += " If the first axis is time or channels and not z, pass one plane."
    finding = "it has no usable star or bead" + f" ({found})" * bool(found)
    return NoUsableSource(f"{text} {_ALTERNATIVES}", finding)
