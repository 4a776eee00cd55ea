"""The shift, throughput and slight turn between two frames on one grid, from all their pixels.

A frame blurred by the other's PSF has the same blur as the other blurred by its own, whatever
the two PSFs look like. Such a pair differs only by shift, throughput, noise and outliers.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from ._light import Light, Smoothed

#: Shifts are looked for up to this many pixels, and up to a third of the frame.
LARGEST_SHIFT = 100
#: In standard errors; a shift or throughput below this is left out.
_SIGNIFICANT = 3.0
#: In noise standard deviations: what counts as structure, and as a mismatch.
_STRUCTURE, _MISMATCH = 4.0, 4.0
#: The share of the light by which two frames may differ, for no PSF is exact.
_PSF_ERROR = 0.06
#: In pixels: a rotation that moves the structure by less is left out.
_LEAST_TURN = 0.08
#: Structure of this many PSF areas is more than one source, which a trail might cross.
_MANY_PATCHES = 15
_FIT_PIXELS = 30_000
#: The variance of a place that a frame does not cover.
_UNKNOWN = 1e25
#: The throughputs from which a fit may start.
_THROUGHPUTS = np.geomspace(1 / 200, 200, 55)


@dataclass
class _Match:
    shift: np.ndarray
    throughput: float
    #: Of the shift on each axis, then of the throughput.
    errors: np.ndarray
    #: The number of pixels with structure on which the frames agree.
    agreeing: float
    #: The positions at which they plainly differ.
    mismatches: np.ndarray


@dataclass(frozen=True)
class Comparison:
    """other(p) = throughput · first(p − shift). What cannot be shown is 0 and 1."""

    shift: np.ndarray
    throughput: float = 1.0
    #: The share of one frame's structure that the other shows too.
    share: float = 0.0
    #: The share of the pixels with structure, in the emptier frame; 0 if too few to tell.
    structure: float = 0.0
    #: In radians: what the other is turned by besides, about the pixel `pivot`.
    angle: float = 0.0
    pivot: np.ndarray | float = 0.0


def compare(one: Light, another: Light, near: np.ndarray | None, may_turn: bool) -> Comparison:
    """The shift is looked for `near` a known one, or else everywhere."""
    first, other = one.smoothed(another.psf), another.smoothed(one.psf)
    for frame in (first, other):
        frame.variance[~another.covered] = _UNKNOWN
    none = np.zeros(first.light.ndim)
    structure = min(int(np.sum(abs(s.strength) > _STRUCTURE)) for s in (first, other))
    if structure < 2 * max(first.patch, other.patch) ** 0.5:
        return Comparison(none)
    filled = structure / int(another.covered.sum())
    spline = ndimage.spline_filter(first.light, mode="nearest", output=np.float32)
    starts = _likely_shifts(first, other) if near is None else [np.rint(near).astype(int)]
    matches = [_refined(first, spline, other, start, 5) for start in starts]
    rough = max(matches, key=lambda match: match.agreeing)
    if rough.agreeing <= 0:
        return Comparison(none, structure=filled)
    best = _polished(first, spline, other, rough)
    shifted = (abs(best.shift) > _SIGNIFICANT * best.errors[:-1]).any()
    if rough.agreeing > _MANY_PATCHES * other.patch:
        best = _by_total_flux(first, other, best)
    scaled = abs(best.throughput - 1) > _SIGNIFICANT * best.errors[-1]
    found = Comparison(best.shift * shifted, best.throughput if scaled else 1.0)
    light = ndimage.shift(first.light, best.shift, order=1) * best.throughput
    variance = ndimage.shift(first.variance, np.rint(best.shift), order=0, cval=_UNKNOWN)
    moved = Smoothed(light, variance * best.throughput**2, 0, first.patch)
    found = replace(found, share=_share(moved, other), structure=filled)
    if may_turn:
        angle, pivot = _turn(moved, other)
        found = replace(found, angle=angle, pivot=pivot)
    return found


def _by_total_flux(first: Smoothed, other: Smoothed, sharp: _Match) -> _Match:
    """A wrong PSF biases the throughput; less so, if with more noise, after a far wider blur."""
    ndim = min(first.light.ndim, 2)
    sigma, axes = (
        2.5 * max(first.patch, other.patch) ** (1 / first.light.ndim) / 3.5,
        (-2, -1)[-ndim:],
    )
    growth = (1 + 2.5**2) ** (ndim / 2)

    def widened(frame: Smoothed) -> Smoothed:
        light, variance = (
            ndimage.gaussian_filter(a, sigma, truncate=3, axes=axes)
            for a in (frame.light, frame.variance)
        )
        return Smoothed(light, variance / growth, frame.median, frame.patch * growth)

    first, other = widened(first), widened(other)
    spline = ndimage.spline_filter(first.light, mode="nearest", output=np.float32)
    wide = _refined(first, spline, other, np.rint(sharp.shift).astype(int), 5)
    if abs(wide.throughput - sharp.throughput) < _SIGNIFICANT * wide.errors[-1]:
        return sharp
    return replace(sharp, throughput=wide.throughput)


def _share(first: Smoothed, other: Smoothed) -> float:
    """The better of the two frames' shares, since one may hold a trail."""
    noise, difference = np.sqrt(first.variance + other.variance), first.light - other.light
    known = noise < np.sqrt(_UNKNOWN) / 1e4
    difference = abs(difference - np.median(difference[known])) if known.any() else noise
    shares = []
    for light in (abs(first.light), abs(other.light)):
        telling = light > _STRUCTURE * noise
        alike = difference[telling] < 0.15 * light[telling] + 1.5 * noise[telling]
        shares.append(alike.sum() / (alike.size + 1))
    return float(max(shares))


def _turn(first: Smoothed, other: Smoothed) -> tuple[float, np.ndarray]:
    """One Gauss-Newton step on the angle between two planes, for scenes without stars."""
    slopes = np.array(np.gradient((first.light + other.light) / 2))
    residual, noise = first.light - other.light, first.variance + other.variance
    steep = np.sum(slopes**2, axis=0) > noise
    telling = steep & (np.minimum(abs(first.strength), abs(other.strength)) > _STRUCTURE)
    places, (dy, dx) = np.argwhere(telling), slopes[:, telling]
    if len(places) < 10 * first.patch:
        return 0.0, np.zeros(2)
    pivot, radius = places.mean(axis=0), float(np.linalg.norm(places.std(axis=0)))
    y, x = (places - pivot).T / radius
    design = np.array([dx * y - dy * x, dy, dx, first.light[telling], np.ones(len(y))])
    residual, noise = residual[telling], noise[telling] + (_PSF_ERROR * design[3]) ** 2
    misfit = residual
    for _ in range(6):
        scatter = max(float(np.median(misfit**2 / noise)) / 0.45, 1)
        weight = 1 / (scatter * noise + misfit**2 / 5)
        inverse = np.linalg.pinv(_products(design * weight, design))
        solution = inverse @ np.sum(design * (weight * residual), axis=1)
        misfit = residual - np.einsum("i,ik->k", solution, design)
    # A wrong PSF can turn a single object a little, so it takes a scene many PSFs across.
    error = np.sqrt(inverse[0, 0] * first.patch)
    shown = abs(solution[0]) > max(4 * error, _LEAST_TURN) and radius > 3 * first.patch**0.5
    return float(solution[0] / radius * shown), pivot


def _likely_shifts(first: Smoothed, other: Smoothed) -> list[np.ndarray]:
    """Whole-pixel shifts to start from: none, and the best peaks of three cross-correlations."""
    space = first.light.shape
    reach = [min(n // 3, LARGEST_SHIFT) for n in space]
    shape = [fft.next_fast_len(n + r, True) for n, r in zip(space, reach, strict=True)]
    near = np.ix_(*(np.arange(-r, r + 1) for r in reach))
    starts = [np.zeros(len(space), int)]
    for a, b in zip(_features(first), _features(other), strict=True):
        cross = fft.rfftn(a - a.mean(), shape).conj() * fft.rfftn(b - b.mean(), shape)
        score = fft.irfftn(cross, shape)[near]
        peaks = np.argwhere(score == ndimage.maximum_filter(score, 5))
        for peak in peaks[np.argsort(-score[tuple(peaks.T)])[:2]] - reach:
            if all(abs(peak - start).max() > 1 for start in starts):
                starts.append(peak)
    return starts


def _features(frame: Smoothed) -> Iterator[np.ndarray]:
    """Views of a frame, of which at least one is not ruled by a trail or a passing object."""
    strength = frame.strength / _STRUCTURE
    yield np.arcsinh(strength)
    yield strength / (1 + strength**4)  # faint things only
    # The weaker curvature of each peak: a ridge has none.
    plane = np.atleast_2d(strength)
    sigma = 0.1 * frame.patch ** (1 / strength.ndim) + 0.5
    yy, xx, xy = (
        ndimage.gaussian_filter(plane, sigma, order, truncate=3, axes=(-2, -1))
        for order in ((2, 0), (0, 2), (1, 1))
    )
    yield np.maximum(-(yy + xx) / 2 - np.hypot((yy - xx) / 2, xy), 0).reshape(strength.shape)


def _telling_pixels(first: Smoothed, other: Smoothed, shift: np.ndarray) -> np.ndarray:
    """Positions in `other` round the structure that both frames show under `shift`."""
    overlap = tuple(
        slice(max(s, 0), n + min(s, 0)) for s, n in zip(shift, other.light.shape, strict=True)
    )
    source = tuple(slice(o.start - s, o.stop - s) for o, s in zip(overlap, shift, strict=True))
    common = np.minimum(abs(first.strength[source]), abs(other.strength[overlap]))
    # Chosen by neighbourhood: choosing by a pixel's own value would favour its noise.
    interest = ndimage.uniform_filter(np.log1p(common), 15).ravel()
    count = min(_FIT_PIXELS, interest.size)
    chosen = np.sort(np.argpartition(-interest, count - 1)[:count])
    return np.asarray(
        np.array(np.unravel_index(chosen, common.shape)) + np.maximum(shift, 0)[:, None]
    )


def _polished(first: Smoothed, spline: np.ndarray, other: Smoothed, rough: _Match) -> _Match:
    """Fit again on more pixels, keeping clear of mismatches: their wings would pull the fit."""
    spoiled = np.zeros(other.light.shape, bool)
    spoiled[tuple(rough.mismatches)] = True
    spoiled = ndimage.maximum_filter(spoiled, 2 * round(other.patch ** (1 / spoiled.ndim) / 3) + 1)
    wary = replace(other, variance=np.where(spoiled, 1e3 * other.variance, other.variance))
    fine = _refined(first, spline, wary, np.rint(rough.shift).astype(int), 1)
    return fine if fine.errors[-1] < 3 * rough.errors[-1] else rough


def _refined(
    first: Smoothed, spline: np.ndarray, other: Smoothed, start: np.ndarray, stride: int
) -> _Match:
    """Fit other(p) = throughput · first(p − shift) + level, giving mismatches no weight."""
    points = _telling_pixels(first, other, start)
    stride = min(stride, max(int(other.patch / 6), 1))  # neighbours are alike, up to a point
    points = points[:, np.random.default_rng(0).permutation(points.shape[1])[::stride]]
    here, there = tuple(points), tuple(points - start[:, None])
    b, b_variance, a_variance = other.light[here], other.variance[here], first.variance[there]
    votes = np.clip(first.strength[there] / _STRUCTURE, -1, 1)
    votes *= np.clip(other.strength[here] / _STRUCTURE, -1, 1)
    votes *= abs(votes)  # noise that happens to line up then counts for little
    free = [axis for axis, n in enumerate(first.light.shape) if n > 3]
    failed = _Match(start * 0.0, 1.0, np.full(len(start) + 1, np.inf), 0, points[:, :0])

    def agreement(a: np.ndarray, throughput: float, level: float, slack: Any) -> np.ndarray:
        """Tukey's biweight, unsquared. The fainter frame sets the allowance: an intruder cannot."""
        allowance = _PSF_ERROR * np.minimum(abs(throughput * a), abs(b - level))
        variance = b_variance + throughput**2 * a_variance + allowance**2 + slack**2
        return np.asarray(
            np.maximum(1 - (b - throughput * a - level) ** 2 / (_MISMATCH**2 * variance), 0)
        )

    a = first.light[there]
    # The medians match or the backgrounds do: a trail moves the one, a full field hides the other.
    guesses = [(t, c) for t in _THROUGHPUTS for c in (0.0, t * first.median - other.median)]
    scores = [np.sum(agreement(a, t, c, 0) ** 2 * votes) for t, c in guesses]
    throughput, level = guesses[np.argmax(scores)]
    shift = start.astype(float)
    b_slopes = [_slope(other.light, points, axis) for axis in free]
    for step in range(20):
        if abs(shift - start).max() > 3 + other.patch**0.5:
            return failed
        moved = points - shift[:, None]
        a = ndimage.map_coordinates(spline, moved, mode="nearest", prefilter=False)
        residual = b - throughput * a - level
        noise = b_variance + throughput**2 * a_variance
        # Both frames are noisy. Their weighted mean shares no noise with their difference.
        share = throughput**2 * a_variance / noise
        scene = share * (b - level) / throughput + (1 - share) * a
        a_slopes = [throughput * _slope(first.light, np.rint(moved).astype(int), k) for k in free]
        slopes = [share * sb + (1 - share) * sa for sa, sb in zip(a_slopes, b_slopes, strict=True)]
        # Lenient at first, while the start may still be half a pixel off.
        steepness = np.minimum(np.linalg.norm(a_slopes, axis=0), np.linalg.norm(b_slopes, axis=0))
        fit = agreement(a, throughput, level, 0.5**step * steepness)
        # Photon weights make the throughput a ratio of fluxes, which a wrong PSF leaves alone.
        weight = fit**2 / noise
        ones = np.ones_like(a)
        design = np.array([*(-s for s in slopes), scene, ones])
        from_a = np.array([*(-s for s in a_slopes), a, ones])
        from_b = np.array([*(-s for s in b_slopes), (b - level) / throughput, ones])
        curvature = _products(from_a * weight, from_b)  # free of either frame's own noise
        inverse = np.linalg.pinv((curvature + curvature.T) / 2, rcond=1e-13)
        change = inverse @ np.sum(design * (weight * residual), axis=1)
        shift[free] += np.clip(change[:-2], -1, 1) * 0.9
        throughput *= 1 + np.clip(change[-2] / throughput, -0.2, 0.2)
        level += change[-1]
        if step > 4 and abs(change[:-2]).max(initial=0) < 1e-3 and abs(change[-2]) < 1e-4:
            break
    patch = max(first.patch, other.patch) / stride
    scatter = _products(design * weight**2 * np.maximum(residual**2, noise), design)
    spread = np.sqrt(abs(np.diag(inverse @ scatter @ inverse)) * patch)
    errors = failed.errors.copy()
    errors[[*free, -1]] = spread[:-1]
    return _Match(
        shift, float(throughput), errors, stride * float(np.sum(fit * votes)), points[:, fit == 0]
    )


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right.T without BLAS, whose threads would fight those of the tiles."""
    return np.asarray(np.einsum("ik,jk->ij", left, right))


def _slope(image: np.ndarray, points: np.ndarray, axis: int) -> np.ndarray:
    step = np.eye(image.ndim, dtype=int)[axis, :, None]
    after, before = (
        image.ravel()[np.ravel_multi_index(tuple(points + sign * step), image.shape, mode="clip")]
        for sign in (1, -1)
    )
    return np.asarray((after - before) / 2)
