"""Which of an image's spots are lone, unsaturated points of light."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np
from scipy.spatial import KDTree

from ..backend._filters import extreme
from ..data._warnings import warn
from ..optics._grid import pixel_offsets
from ..sources._spots import Spots, fit_spots
from ..sources._stamps import cut
from ._field import Field
from ._shape_fit import position_terms, term_count
from ._stack import FEWEST_TO_STACK

SATURATED = "saturated"
HIT = "hit"
BLENDED = "blended or extended"
CUT = "cut off or masked"
FAINT = "too faint"
_SECOND = "second image"

#: The positions of the spots that were left out, by reason.
Rejected = dict[str, np.ndarray]

_LEAST_SNR, _RINGS = 10.0, 0.1
#: More sources would be fainter, and add little.
_ENOUGH = 48
#: Detectors bend before they clip, and flat-fielding moves the level.
_NEAR_SATURATION = 0.9
#: In pixels: spots narrower than the first may be hits even if alike; below the second they are.
HIT_WIDTH, _NO_OPTICS = 1.8, 0.6
#: In pixels: no wider spot is a point, unless it was clicked.
_WIDEST = 30
_MOST_MISFIT, _LEAST_SEEN = 0.25, 0.8
#: Two points differ in shape by at most this many times their tolerance.
_ALIKE = 1.3


def select_sources(
    field: Field, clicks: np.ndarray | None, saturation: float | None
) -> Generator[None, None, tuple[Spots | None, Rejected]]:
    """The spots to measure from, best first, and the others."""
    spots = yield from _find_spots(field, clicks)
    if spots is None:
        return None, {}
    slack = 1 if clicks is None else 2
    (minor, major), reason = spots.ellipse, np.full(len(spots), "", object)
    poor = (major > 4 * minor) | (spots.misfit > slack * _MOST_MISFIT)
    reason[spots.seen < _LEAST_SEEN] = CUT
    reason[poor | (major > slack * min(*field.light.shape[-2:], 4 * _WIDEST) / 4)] = BLENDED
    reason[(minor < _NO_OPTICS) | (poor & (minor < HIT_WIDTH)) | _has_cliffs(field, spots)] = HIT
    top = field.despeckled[tuple(field.pixels_at(spots.position).T)]
    reason[(spots.snr < _LEAST_SNR) | (poor & (top < _LEAST_SNR / 2))] = FAINT
    reason[_saturated(field, spots, reason == "", saturation)] = SATURATED
    if len(usable := np.flatnonzero(reason == "")):
        reason[usable], usable = _SECOND, usable[_one_of_each_double(spots[usable])]
        clutter = _clutter(field, spots[usable])
        alike, fwhm = _point_like(spots[usable], clutter, slack)
        among_hits = fwhm < HIT_WIDTH and np.sum(reason == HIT) > 3 * alike.sum()
        if clicks is None and alike.sum() < 3:
            alike &= (clutter + 1 / spots.height[usable] < 0.1) & (not among_hits)
        narrow = spots.fwhm[usable] < (HIT_WIDTH if among_hits else 0.7 * fwhm)
        reason[usable] = np.where(alike, "", np.where(narrow, HIT, BLENDED))
    untold = {"", _SECOND, FAINT} if clicks is None else {"", _SECOND}
    rejected = {why: spots.position[reason == why] for why in sorted(set(reason) - untold)}
    chosen = spots[reason == ""][:_ENOUGH]
    return (chosen if len(chosen) else None), rejected


def _find_spots(field: Field, clicks: np.ndarray | None) -> Generator[None, None, Spots | None]:
    """Each once, the strongest first."""
    parts, variance = [], field.variance(field.despeckled) * field.known
    for peaks, widths in field.peaks():
        if clicks is None:
            peaks = peaks[: 2 * _ENOUGH]
            nearby = cut(field.despeckled, peaks, np.ceil(widths).astype(int))
            own, floor = nearby[:, nearby.shape[1] // 2], nearby.min(axis=1)
            peaks = peaks[nearby.max(axis=1) - floor < 3 * (own - floor)]  # no diffraction rings
        else:
            axes = clicks.shape[1]
            gaps = np.linalg.norm((peaks[:, None, -axes:] - clicks) / (widths + 4)[-axes:], axis=2)
            peaks = peaks[np.unique((gaps < 1).argmax(axis=0)[gaps.min(axis=0) < 1])]
        if len(peaks):
            parts.append(fit_spots(field.light, variance, peaks, widths))
        yield
    if not parts:
        return None
    spots = Spots.joined(parts)
    pairs = KDTree(spots.position).query_pairs(spots.widths.max() + 1, output_type="ndarray")
    widths = np.where(np.isfinite(spots.misfit)[:, None], spots.widths, 2 * spots.widths.max())
    reach = (
        np.minimum(*widths[pairs.T]) * (0.5 + 0.5 * np.isinf(spots.misfit[pairs].sum(1)))[:, None]
        + 1
    )
    reach[np.isinf(spots.misfit[pairs]).all(axis=1)] = 2
    pairs = pairs[np.all(np.abs(np.subtract(*spots.position[pairs.T])) < reach, axis=1)]
    worse = np.take_along_axis(pairs, spots.misfit[pairs].argsort(kind="stable")[:, 1:], 1)
    spots = spots[np.setdiff1d(np.arange(len(spots)), worse)]
    return spots[np.argsort(-spots.snr)]


def _saturated(field: Field, spots: Spots, usable: np.ndarray, given: float | None) -> np.ndarray:
    level = np.inf if given is None else given
    if given != np.inf:
        widths = np.percentile(spots[usable].widths if usable.any() else spots.widths, 20, axis=0)
        level = min(level, field.clipping_level(spots.position, widths))
    peaks, core = field.pixels_at(spots.position), np.ones(field.light.ndim, int)
    high = cut(field.values, peaks, core) - field.background
    high = high >= _NEAR_SATURATION * (level - field.background)
    # A hit may reach the level too, but then the pixels round it are far below.
    return np.asarray(np.any(high & (1.5 * spots.height > cut(field.light, peaks, core).T).T, 1))


def _has_cliffs(field: Field, spots: Spots) -> np.ndarray:
    """Whether a patch of bright pixels borders on bare sky, which no optics can produce."""
    reach = np.array([0, 4, 4])[-field.light.ndim :]
    light = cut(field.despeckled, field.pixels_at(spots.position), reach).reshape(-1, 9, 9)
    light -= np.median(light, axis=(1, 2), keepdims=True)
    height = light[:, 4:5, 4:5]
    bright = light > height / 2
    border = extreme(bright, np.maximum, 1, 2) & ~bright
    bare = np.sum(border & (light < 0.02 * height), axis=(1, 2)) > 0.8 * border.sum(axis=(1, 2))
    return np.asarray(bare & (bright.sum(axis=(1, 2)) > 5) & (height[:, 0, 0] > _LEAST_SNR))


def _clutter(field: Field, spots: Spots) -> np.ndarray:
    """The range of the light round each spot, beyond the noise, as a share of its height."""
    ring = pixel_offsets((9, 9)).T
    ring = ring[np.abs(np.linalg.norm(ring, axis=1) - 3) < 1]
    steps = np.pad(ring, [(0, 0), (field.light.ndim - 2, 0)]) * spots.widths[:, None]
    light = field.despeckled[tuple(field.pixels_at(spots.position[:, None] + steps).T)]
    return np.asarray(
        (np.ptp(np.percentile(light, [10, 90], axis=0), 0) - 3).clip(0) / spots.height
    )


def _one_of_each_double(spots: Spots) -> np.ndarray:
    """Which to keep. A jump of the mount doubles every star: the second is then part of the PSF."""
    everyone = np.arange(len(spots))
    if len(spots) < 2 * FEWEST_TO_STACK:
        return everyone
    gaps, nearest = (a[:, 1] for a in KDTree(spots.position).query(spots.position, 2))
    steps = spots.position[nearest] - spots.position
    paired = (gaps < 4 * spots.fwhm) & (nearest[nearest] == everyone)
    votes = (np.linalg.norm(steps[:, None] - steps, axis=2) < 1) & paired
    first = votes[np.argmax(votes @ spots.height)]
    if 4 * first.sum() <= len(spots) or first.sum() < FEWEST_TO_STACK:
        return everyone
    warn(
        f"Each star is doubled, {np.median(gaps[first]):.1f} pixels apart, as after a jump in the "
        "guiding. The PSF holds both images."
    )
    return np.flatnonzero(first)


def _point_like(spots: Spots, clutter: np.ndarray, slack: float) -> tuple[np.ndarray, float]:
    """Points of light all have one shape, and nothing real is narrower: find that group."""
    shapes, snr, fwhm, misfit = spots.log_shape, spots.snr, spots.fwhm, spots.misfit
    ndim = shapes.shape[-1]
    tolerance = np.hypot(slack * (0.07 if ndim == 2 else 0.15), 4 / snr)
    tolerance = np.hypot(tolerance, 0.3 / fwhm**2)
    # In a stack, the rings of a bright bead break up into faint spots.
    faint = max(2 * _LEAST_SNR, _RINGS * snr.max() * (ndim == 3))
    votes = 1 / (1 + (faint / snr) ** 2) / (1 + (misfit / 0.15) ** 2)
    # The knots of a nebula hardly rise above their surroundings, however far above the noise.
    votes /= 1 + (clutter / 0.4) ** 4

    def distance(shape: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(np.linalg.eigvalsh(shapes - shape)).max(axis=-1) / tolerance)

    support = (distance(shapes[:, None]) < 1) @ votes
    # A bright, well-fitted source speaks for itself; faint ones could be narrow by chance.
    credible = (support >= min(0.25 * support.max(), 3)) & (votes >= min(0.5, votes.max() / 2))
    # A short track looks like a long, narrow star; only company makes such a shape believable.
    minor, major = spots.ellipse
    believable = credible & ((major < 1.5 * minor) | (support > 0.6 * max(support.max(), 3)))
    credible = believable if believable.any() else credible
    wide = credible & (minor >= HIT_WIDTH)
    if wide.any() and 1.5 * support[wide].max() >= support.max():
        credible = wide
    elif not credible.any():
        credible = support == support.max()
    else:
        credible &= support >= 0.5 * support[credible].max()
    centre = shapes[np.flatnonzero(credible)[fwhm[credible].argmin()]]
    for _ in range(10):
        centre = np.average(shapes, axis=0, weights=votes * np.exp(-(distance(centre) ** 2)))
    found = distance(centre)
    alike = found <= max(_ALIKE, found.min())

    # Where the PSF changes across the field, follow it outwards from that group: slowly, and at a
    # leap. A leap could take in stray sources, so it must gain more.
    positions, group = spots.position, alike
    extent, best = positions.max(axis=0) + 1, votes[alike].sum()
    for leap in (1, 5):
        local = centre
        for allowed in np.maximum(np.geomspace(leap, leap**-0.5, 15), 1):
            weights = votes / (1 + (distance(local) / allowed) ** 2) ** 2
            terms = position_terms(positions, extent, term_count(int(weights.sum() * 1.5), ndim, 2))
            normal = (terms.T * weights) @ terms + 0.02 * np.eye(terms.shape[1])
            pull = (terms.T * weights) @ (shapes - centre).reshape(len(shapes), -1)
            local = centre + (terms @ np.linalg.solve(normal, pull)).reshape(shapes.shape)
        followed = distance(local) <= _ALIKE
        score = votes[followed].sum() - (1 if leap == 1 else terms.shape[1] / 2)
        if score > best and followed[group].mean() > 0.8:
            alike, best = followed, score
    alike = alike & ((ndim == 2) | (snr > _RINGS / 3 * snr[alike].max()))
    return alike, float(np.exp(np.diag(centre)[-2:].mean()))
