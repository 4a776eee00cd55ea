"""Measuring the noise of an image at each level.

Third differences on two axes pass noise and stop nearly all of a blurred scene. Over any group of
them that is chosen without regard to their noise, the mean square is the variance at the mean
level, however skewed the noise is. So they are grouped by the pixels round them, not by their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..backend._filters import despeckled, extreme, over_footprints
from ..data._robust import quantile
from ._clipping import unclipped
from ._lattice import lattices
from ._noise_curve import NoiseCurve
from ._spectrum import THIRD, Spectra, shared_along_z

#: For frames too small or too full of gaps to hold enough third differences.
_FIRST = np.array([1, -1]) / np.sqrt(2)
#: The next band down, which shares no noise with third differences. It shows sharp sources.
_ROUGH = np.array([1, -1, -1, 1]) / 2
#: Neighbouring differences share pixels: this many hold about one independent sample, per axis.
_OVERLAP = 2.3
#: A hit lies this many standard deviations above its neighbours, and this many photons more. The
#: second term keeps the long tail of few photons, and that of an EMCCD or a photomultiplier.
_HIT_SIGMAS, _HIT_PHOTONS = 4.5, 5.0
_MOST_ROUNDS = 8
#: In FWHM: a block this wide shows where the PSF's passband ends.
_WIDE_BLOCK = 14
#: A sample's rows: the level round its footprint and within it, its squared difference, its
#: roughness, the share of the lowest value in it, and its worst excess beyond the first limit.
_ROUND, _LEVEL, _SQUARE, _ROUGHNESS, _AT_LOWEST, _EXCESS = range(6)


def measure_noise(
    patches: Sequence[tuple[np.ndarray, np.ndarray]],
    psf: np.ndarray,
    relative: Sequence[np.ndarray] = (),
    judge_psf: bool = True,
) -> NoiseCurve:
    """The noise curve of (values, valid) patches of one frame, which `psf` has blurred.

    With each patch's `relative` variance, the curve is that of a pixel where this is 1.
    """
    parts = [
        (_Piece(values[at], valid[at], relative[i][at] if relative else None), kernel)
        for i, (values, valid) in enumerate(patches)
        if valid.any()
        for at, kernel in lattices(valid, psf)
    ]
    if not parts:
        return NoiseCurve(np.zeros(1), np.full(1, 1e-12), np.ones(1), 1.0, noiseless=True)
    pieces, psf = [piece for piece, _ in parts], parts[0][1]
    values = np.concatenate([piece.values[piece.valid] for piece in pieces])
    levels = np.concatenate([piece.level[piece.valid] for piece in pieces])
    span = float(np.ptp(levels)) or float(np.abs(values).max()) or 1.0
    variance = max(float(np.var(values - levels)), (1e-6 * span) ** 2)
    rounded = span > 1 and bool(np.all(values == np.rint(values)))
    curve = NoiseCurve(
        np.full(1, quantile(values)),
        np.full(1, variance),
        np.ones(1),
        span,
        lowest=float(values.min()),
        quantum=max(_quantum(values), float(rounded)),
        noiseless=variance < (1e-4 * span) ** 2,
    )
    excess = np.concatenate([piece.excess[piece.valid] for piece in pieces])
    limits = _hit_limits(levels, excess, curve.quantum)
    count = values.size
    del values, levels, excess
    samples = np.hstack([piece.samples(THIRD, limits, curve.lowest) for piece in pieces])
    if samples.shape[1] < min(400, count // 10):
        samples = np.hstack([piece.samples(_FIRST, limits, curve.lowest) for piece in pieces])
    samples = samples.take(np.argsort(samples[_ROUND]), axis=1)
    kept = samples.compress(samples[_EXCESS] == 0, axis=1)
    if kept.shape[1] < 8:
        return curve
    overlap = _OVERLAP ** min(psf.ndim, 2)
    curve = replace(curve, noiseless=_is_noiseless(kept, span, rounded))
    curve = _grouped(kept, curve, 0.0, overlap)
    spectra = Spectra(mended := [piece.without_hits() for piece in pieces], psf)
    shared = spectra.shared_noise(curve.quantum, curve.at)
    # A filter may leave the finest scale no noise at all.
    if curve.noiseless and not (shared and shared.excess[0] > (1e-3 * span) ** 2):
        return curve
    curve = replace(curve, noiseless=False)
    sigmas = _HIT_SIGMAS * np.sqrt(
        max(shared.pixel / curve.at(shared.levels)[0], 1) if shared else 1
    )
    photon, of_point = -np.inf, _roughness_of(psf)
    # What is a hit depends on the noise. The limit starts low, and rises until the two agree.
    for _ in range(_MOST_ROUNDS):
        slope, _, error = curve.fit()
        if curve.variances[0] < curve.quantum**2 and (rise := np.ptp(curve.levels)):
            # A photomultiplier's baseline is quiet but for its rare photons, which pass for hits.
            # Then only the brightest parts show how large they are.
            slope = max(slope, (curve.variances[-1] - curve.variances[0]) / rise)
        if (surely := max(slope - error, 0.0)) <= 1.15 * photon:
            break
        photon, variance_at = surely, curve.line().at(samples[_ROUND]).clip((1e-6 * span) ** 2)
        inlier = samples[_EXCESS] <= sigmas * np.sqrt(variance_at) + _HIT_PHOTONS * photon
        smooth = _is_smooth(samples[_ROUGHNESS], variance_at, photon, of_point)
        # Where only sharp sources show the gain, too low a one is safer than none.
        for usable in (inlier & smooth, inlier):
            if usable.sum() >= 8:
                curve = _grouped(samples.compress(usable, axis=1), curve, photon, overlap)
                slope, _, error = curve.fit()
                if slope > 2 * error:
                    break
    width = Spectra(mended, psf, _WIDE_BLOCK).width() if judge_psf and not shared else 1.0
    curve = replace(curve, psf_width=width, sharpened=spectra.is_sharpened())
    return curve.with_shared(shared, shared_along_z(mended))


class _Piece:
    """A patch, each pixel's local median, and its excess over it at a `relative` variance of 1."""

    def __init__(self, values: np.ndarray, valid: np.ndarray, relative: np.ndarray | None) -> None:
        self.values = values.astype(np.float64)
        if not valid.all():
            self.values[~valid] = quantile(values[valid])
        self.level = despeckled(self.values, values.ndim)
        # Round a saturated area the noise is cut off too.
        top = valid & (self.level == self.values.max()) & (self.level > quantile(self.level))
        clear = valid & ~extreme(top, np.maximum, 1, min(values.ndim, 2))
        self.valid = self.inlier = clear if clear.any() else valid
        self.relative = None if relative is None else np.where(valid, relative, 1)
        self.excess = self.values - self.level
        if self.relative is not None:
            self.excess /= np.sqrt(self.relative)

    def without_hits(self) -> tuple[np.ndarray, np.ndarray]:
        """The values and where they are known. Unlike a hit, a star's peak stands on a slope."""
        slope = self.level - extreme(self.level, np.minimum, 1, min(self.level.ndim, 2))
        lone = ~self.inlier & (np.abs(self.values - self.level) > slope)
        return np.where(lone | ~self.valid, self.level, self.values), self.valid

    def samples(
        self, taps: np.ndarray, limits: tuple[np.ndarray, np.ndarray], lowest: float
    ) -> np.ndarray:
        """A column for each footprint of valid pixels. Also sets `inlier`, by the `limits`."""
        size = len(taps)
        axes = [axis for axis, n in enumerate(self.values.shape) if n >= size][-2:]
        if not axes:
            return np.empty((6, 0))
        margins = [(int(axis in axes),) * 2 for axis in range(self.values.ndim)]

        def round_it(array: np.ndarray) -> np.ndarray:
            box = over_footprints(np.pad(array, margins, "edge"), np.ones(size + 2), axes)
            hollow = box - over_footprints(array, np.pad([1.0, 1.0], size // 2 - 1), axes)
            return np.asarray(hollow / ((size + 2) ** len(axes) - 2 ** len(axes)))

        excess, limit = self.excess, np.interp(self.level, *limits)
        self.inlier = self.valid & (np.abs(excess) <= limit)
        usable = over_footprints(~self.valid, np.ones(size), axes, np.maximum) == 0
        squares = np.square(over_footprints(self.values, taps, axes))
        rough = np.square(over_footprints(self.values, _ROUGH, axes)) if size == 4 else 0 * squares
        if self.relative is not None:
            squares /= over_footprints(self.relative, np.square(taps), axes)
            rough /= over_footprints(self.relative, np.full(size, 1 / size), axes)
        rows = (
            round_it(self.level + np.clip(excess, -limit, limit)),
            over_footprints(self.values, np.square(taps), axes),
            squares,
            ndimage.uniform_filter(rough, 3, axes=axes),
            over_footprints(self.values == lowest, np.square(taps), axes),
            over_footprints(np.abs(excess) * ~self.inlier, np.ones(size), axes, np.maximum),
        )
        return np.array([row[usable] for row in rows])


def _is_noiseless(samples: np.ndarray, span: float, rounded: bool) -> bool:
    """Whether the image is nearly all smooth, and what is not has the falling spectrum of blur."""
    squares, rough = samples[_SQUARE], samples[_ROUGHNESS]
    if quantile(squares) >= (1e-4 * span) ** 2:
        return False
    uneven = squares > (1e-6 * span) ** 2
    return bool(
        uneven.sum() < 30 or (not rounded and quantile(rough[uneven] / squares[uneven]) > 6)
    )


def _roughness_of(psf: np.ndarray) -> float:
    """A point source's roughness, over what it adds to the third differences."""
    if psf.ndim == 3:  # Far from focus it is smooth.
        psf = psf[psf.max(axis=(1, 2)) > psf.max() / 100]
    axes = range(psf.ndim)[-2:]
    passed, rough = (
        np.square(over_footprints(np.pad(psf, 3), t, axes)).sum() for t in (THIRD, _ROUGH)
    )
    return float(rough / passed)


def _is_smooth(
    roughness: np.ndarray, variance: np.ndarray, photon: float, of_point: float
) -> np.ndarray:
    """False for the footprints where a point source could add much to the noise."""
    usual = max(float(quantile(roughness / variance)), 1)
    by_noise = np.square(2 * np.sqrt(usual * variance) + 2 * photon)
    return np.asarray(roughness < np.maximum(by_noise, 0.5 * variance * of_point))


def _grouped(samples: np.ndarray, like: NoiseCurve, photon: float, overlap: float) -> NoiseCurve:
    """The curve of samples that are in order of level; `photon` is one photon's value."""
    rows = []
    for group in _groups(samples):
        levels, squares, at_lowest = (group[row] for row in (_LEVEL, _SQUARE, _AT_LOWEST))
        variance = float(quantile(squares, 0.8)) / 1.642
        for _ in range(3):
            kept = squares <= (3.7 * np.sqrt(variance) + 3 * max(photon, like.quantum)) ** 2
            variance = max(float(squares[kept].mean()), (1e-6 * like.span) ** 2)
        scatter = max(float(np.var(squares[kept] / variance)), 2)
        error = np.sqrt(scatter * overlap / len(levels))
        rows.append((levels[kept].mean(), variance, error, at_lowest.mean(), len(levels)))
    levels, variances, errors, at_lowest, sizes = np.array(rows).T
    curve = replace(like, levels=levels, variances=variances, errors=errors, unseen=0, clip=None)
    return unclipped(curve, at_lowest, sizes)


def _quantum(values: np.ndarray) -> float:
    """The step between common values. Counts of 0, 1 and 2 have no smaller noise than that."""
    distinct, counts = np.unique(values[:: max(values.size // 50_000, 1)], return_counts=True)
    common = distinct[counts >= max(0.002 * counts.sum(), 2)]
    return float(np.diff(common).min()) if common.size > 1 else 0.0


def _groups(ordered: np.ndarray) -> list[np.ndarray]:
    """Along the last axis: even groups, then ever smaller ones for the few bright pixels."""
    n = ordered.shape[-1]
    size = max(n // 12, 100)
    edges = [0]
    while n - edges[-1] >= 200:
        edges.append(edges[-1] + max(min(size, (n - edges[-1]) // 2), 100))
    return np.split(ordered, edges[1:], axis=-1)


def _hit_limits(
    levels: np.ndarray, excess: np.ndarray, quantum: float
) -> tuple[np.ndarray, np.ndarray]:
    """A first limit on how far a pixel lies from its median, by level. Hits spare the low side."""
    stride = max(levels.size // 60_000, 1)
    levels, excess = levels[::stride], excess[::stride]
    groups = _groups(np.argsort(levels))
    low, high = np.transpose([[quantile(excess[g], q) for q in (0.05, 0.97)] for g in groups])
    # Where most pixels lie at a clip, only the high side is left.
    at_clip = [levels[group].max() == levels.min() for group in groups]
    scales = np.where(at_clip, high / 1.9, -low / 1.6)
    centres = np.array([levels[group].mean() for group in groups])
    # A low median leaves little room below it, so no group may claim less than the usual one.
    scales[0] = max(scales[:2])
    return centres, _HIT_SIGMAS * np.maximum(scales, 0) + 3 * quantum
