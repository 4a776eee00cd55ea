"""Fitted sources as the points of a result."""

from __future__ import annotations

from collections.abc import Generator, Sequence

import numpy as np
from scipy.spatial import KDTree

from ..backend._filters import smoothed
from ..data._parameters import METHOD
from ..data._points import Flag, Points, on_image
from ..optics._models import FWHM_PER_SIGMA
from ._apertures import Apertures
from ._fit import SourceFit
from ._resolved import ResolvedFit
from ._shapes import WELL_MEASURED, across, own_sizes
from ._stamps import cut
from ._stars import Stars
from ._step import GIVEN_WITHIN


def make_catalogue(
    fit: SourceFit, gain: float, whole: bool = True
) -> Generator[None, None, Points]:
    """The points of `fit`, and after them the resolved sources; in image units for this `gain`.

    Unless the `whole` is wanted, only the points, as they were fitted.
    """
    if fit.idle or not whole:
        return as_points(fit.stars, fit.stars, fit, gain)
    sized = (across(fit.stars.shape) > METHOD.sized) & (fit.stars.zoom == 1)
    sized &= fit.stars.pinned | (fit.given is None)
    resolved = ResolvedFit(fit, sized)
    yield from resolved.list_them()
    stars, others, counts = fit.stars[np.arange(len(sized))], resolved.stars, resolved.counts
    seen = smoothed(counts.filled(fit.w >= 0.5), min(len(fit.fwhm), 2))
    variance = np.maximum(counts.base + resolved.light, seen)
    apertures = Apertures(counts.data - counts.base - resolved.light, variance, fit.w)
    misfit = max(fit.usual_misfit, 0 if fit.well_sampled else METHOD.aliased_misfit)
    # Beside given sources, only the bright ones matter: they show the curve of growth.
    wanted = stars.pinned | (stars.strength > METHOD.shows_psf_error) | (fit.given is None)
    points = stars[wanted]
    points.aperture, points.aperture_err = apertures.measure(points, fit.imagers)
    flux, error = apertures.of_points(points, fit.imagers)
    _allow_for_the_psf(points, flux, error, misfit)
    stars[wanted] = points
    others.aperture, others.aperture_err = apertures.measure(others, resolved.imagers)
    _allow_for_the_psf(others, others.aperture, others.aperture_err, misfit)
    stars[np.flatnonzero(sized)], others = others[: sized.sum()], others[sized.sum() :]
    stars += others
    others.flux = 0
    return as_points(stars, fit.stars + others, fit, gain)


def _allow_for_the_psf(
    stars: Stars, aperture: np.ndarray, error: np.ndarray, misfit: float
) -> None:
    """Move each flux towards that of an aperture, as far as the PSF's error outweighs the noise."""
    noise2 = np.square(stars.flux / (np.abs(stars.strength) + 1e-30)).clip(0, stars.flux_err**2)
    psf2 = np.maximum(
        stars.flux_err**2 - noise2, np.square(METHOD.flux_per_misfit * misfit * stars.flux)
    )
    known = np.isfinite(aperture + stars.flux_err) & (stars.zoom == 1)
    extra2 = np.where(known, error**2 - noise2, 0).clip(0)
    share = known * psf2 / (psf2 + extra2 + 1e-30)
    stars.flux += np.where(known, share * (aperture - stars.flux), 0)
    # A poor fit that the PSF's usual error does not explain is a blend, or has no clear end.
    unexplained = (stars.misfit - max(misfit, METHOD.poor_fit)).clip(0, 0.5)
    own2 = np.square(METHOD.flux_per_misfit * unexplained * stars.flux)
    stars.flux_err = np.sqrt(noise2 + share**2 * extra2 + (1 - share) ** 2 * psf2 + own2)


def as_points(stars: Stars, drawn: Stars, fit: SourceFit, gain: float) -> Points:
    """The sources as measured, and as they are `drawn`; in image units for this `gain`."""
    sd = fit.fwhm / FWHM_PER_SIGMA
    blurred = (stars.blur + across(stars.shape)).clip(0) * np.mean(sd[-2:] ** 2)
    own = np.where(stars.blur > 0, blurred, own_sizes(stars.shape, sd)[:, -2:].mean(axis=1))
    # A stack's shapes are too uncertain to tell a likely size from.
    variance = own_sizes(_likely_shapes(drawn) if len(sd) < 3 else drawn.shape, sd)
    # A picture should claim no more of a faint source's place than the data tell.
    variance += np.square(np.minimum(drawn.position_err, sd))
    fluxes = np.array([stars.flux, stars.flux_err, stars.aperture, stars.aperture_err, drawn.flux])
    flux, flux_err, *more = fluxes / gain
    position, flags = (drawn.position.copy(), stars.position_err.copy()), _flags(stars, fit)
    return Points(*position, flux, flux_err, flags, variance, FWHM_PER_SIGMA * own**0.5, *more)


def _likely_shapes(stars: Stars) -> np.ndarray:
    """A source that might have some size most likely has, unless the clear ones are points."""
    error = across(stars.shape_err)
    sized = stars.blur + across(stars.own_shape) - 2 * error > METHOD.sized
    chance = (sized.sum() + 1) / (np.sum(sized | (error < WELL_MEASURED)) + 1)
    likely = stars.own_shape.clip(0, 1.5) + np.minimum(stars.shape_err, 1)
    share = np.where(stars.uneven, np.sqrt(chance), chance)[:, None, None]
    return np.asarray(stars.shape + share * (likely - stars.shape))


def _flags(stars: Stars, fit: SourceFit) -> np.ndarray:
    imager, saturated = fit.imagers[0], fit.counts.saturated[0]
    flags = np.zeros(len(stars), np.int16)
    pairs = KDTree(stars.position / fit.fwhm).query_pairs(1.5, output_type="ndarray")
    flags[pairs.ravel()] |= Flag.BLENDED
    centres = imager.centres(stars.position)
    core = np.rint(0.6 * fit.fwhm).astype(int) * imager.spread
    for flag, pixels in (Flag.SATURATED, saturated), (Flag.GAPS, (fit.w[0] < 0.5) & ~saturated):
        flags[cut(pixels, centres, core).any(axis=1)] |= flag
    inside = on_image(centres - core, saturated.shape) & on_image(centres + core, saturated.shape)
    flags[~inside] |= Flag.EDGE
    flags[stars.misfit > METHOD.poor_fit] |= Flag.POOR_FIT
    away = np.any(np.abs(stars.position - stars.given) > 0.99 * GIVEN_WITHIN, axis=1)
    flags[stars.pinned & (away | ~(stars.significance > METHOD.present))] |= Flag.ABSENT
    return flags


def at_given(points: Points, given: np.ndarray | None, space: Sequence[int]) -> Points:
    """One for each `given` position. Those inside `space` are the first `points`, in order."""
    if given is None:
        return points
    rows, seen = len(points) + np.arange(len(given)), on_image(given, space)
    rows[seen] = np.arange(np.count_nonzero(seen))
    return Points.joined([points, Points.unmeasured(given, Flag.EDGE | Flag.ABSENT)])[rows]
