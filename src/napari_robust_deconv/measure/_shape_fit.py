"""Bending a PSF to fit the sources, each on its own uneven ground, and across the field.

Under each source lies a background of cosines, whose amplitude is estimated as the fit goes. So a
source on a nebula or in a crowd counts for as much as its surroundings allow. The coefficients
are polynomials in position, of which only the terms that the sources clearly show are kept.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

from ..backend._filters import despeckled
from ..data._robust import SD_PER_MAD, quantile_of
from ..data._varying_psf import VaryingPsf
from ..optics._grid import monomials, pixel_offsets
from ..sources._spots import Spots
from ..sources._stamps import cut
from ._field import Field
from ._reshape import Family

#: The share by which the model may be wrong, in each round.
_MODEL_ERRORS = np.geomspace(0.3, 0.02, 4)
#: How far true points differ from each other, and the PSF from the profile, in each coefficient.
_OWN_SCATTER, _STRETCH_PRIOR, _MODE_PRIOR = 0.007, 0.3, 0.03
_SIGNIFICANT = 3.5  # standard errors
_SOURCES_A_TERM = 3
#: How far a coefficient may go beyond its range at the sources, as a share of that range.
_BEYOND = 0.5


@dataclass(frozen=True, eq=False)
class ShapeFit:
    family: Family
    #: The coefficients: a row for each term of `position_terms`, over a field of `extent`.
    table: np.ndarray
    extent: np.ndarray
    #: Where the sources are, by the PSF's centre: for a lopsided PSF that is not their peak.
    positions: np.ndarray
    #: Each source's largest own difference in log width from the fit, and its standard error.
    departures: np.ndarray
    errors: np.ndarray
    #: The pixels less the sources, their weights, and the inverse variances of the cosines.
    left: np.ndarray
    weights: np.ndarray
    precision: np.ndarray
    #: The background's unevenness under the best sources, as a share of their height.
    clutter: float

    @property
    def variation(self) -> float:
        """About the relative RMS by which the PSF differs from source to source."""
        return float(np.linalg.norm(self.at(self.positions).std(axis=0)))

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The coefficients at each row of `positions`."""
        return np.asarray(position_terms(positions, self.extent, len(self.table)) @ self.table)

    def across_field(self, shape: tuple[int, ...]) -> VaryingPsf:
        """Away from the sources the polynomials are followed only a little further."""
        seen = self.at(self.positions)
        slack = _BEYOND * np.ptp(seen, axis=0)
        low, high = seen.min(axis=0) - slack, seen.max(axis=0) + slack
        margin = np.ptp(self.positions, axis=0) / 4
        first, last = self.positions.min(axis=0) - margin, self.positions.max(axis=0) + margin

        def kernel_at(position: np.ndarray) -> np.ndarray:
            coefficients = self.at(np.clip(position, first, last)[None])[0]
            return self.family.render(np.clip(coefficients, low, high), shape)

        # An axis whose coordinate is in no term needs a single node.
        doubled = monomials(1 + np.eye(len(self.extent)), 4)[: len(self.table)]
        changes = (doubled[self.table.any(axis=1)] > 1).any(axis=0)
        return VaryingPsf.sampled(kernel_at, np.where(changes, self.extent, 1).tolist())


def position_terms(positions: np.ndarray, extent: np.ndarray, count: int) -> np.ndarray:
    """The first `count` products of coordinates that run from −1 to 1, by rising order."""
    return monomials((2 * (positions + 0.5) / extent - 1).T, 4)[:count].T


def term_count(sources: int, ndim: int, highest: int = 3) -> int:
    """The terms of the highest order in position that this many sources can fix."""
    counts = [math.comb(order + ndim, ndim) for order in range(highest + 1)]
    return max(n for n in counts if n == 1 or _SOURCES_A_TERM * n <= sources)


class Cutouts:
    """The pixels round each source. Arrays have an axis for sources first, and for pixels last."""

    def __init__(self, field: Field, spots: Spots, widths: np.ndarray) -> None:
        ndim = len(widths)
        reach = np.maximum(3 * widths, 6) if ndim == 2 else np.maximum(1.5 * widths, 3)
        stride = np.maximum(widths // 3, 1).astype(int)
        half = np.ceil(reach / stride).astype(int)
        self.shape = tuple(2 * half + 1)
        self.offsets = pixel_offsets(self.shape) * stride[:, None]
        origins, self.heights = field.pixels_at(spots.position), spots.height
        self.shifts, self.positions = spots.position - origins, field.in_image(spots.position)
        used = np.all(pixel_offsets(2 * half * stride + 1).T % stride == 0, axis=1)
        values, self.known = (
            cut(image, origins, half * stride)[:, used] for image in (field.light, field.known)
        )
        level = quantile_of(values, self.known, 0.25)
        self.data = (values - level).astype(float) * self.known
        distance = np.linalg.norm(self.offsets / widths[:, None], axis=0)
        self.outskirts = distance > 1.2
        light = self.heights[:, None] * (1 + distance**2) ** -3
        self.variance = field.variance(light + level) + (_OWN_SCATTER * 2 * light) ** 2
        self.smoothing = (0, *(widths / stride / 3))
        self.cosines, self.spectrum = _cosines(self.shape, 6 if ndim == 2 else 3)

    def neighbours(self) -> float:
        """How many other peaks a typical cut-out holds, hits aside."""
        boxes = despeckled(self.data.reshape(-1, *self.shape), 2)
        boxes = ndimage.gaussian_filter(boxes, self.smoothing)
        near = (1,) + (3,) * len(self.shape)
        tops = (boxes == ndimage.maximum_filter(boxes, near)).reshape(self.data.shape)
        rise = (boxes - ndimage.uniform_filter(boxes, near)).reshape(self.data.shape)
        clear = rise > 0.4 * np.sqrt(self.variance.min(axis=1, keepdims=True))
        return float(np.median((tops & clear & self.outskirts).sum(axis=1)))

    def weights(self, residual: np.ndarray, model: np.ndarray, error: float) -> np.ndarray:
        """Inverse variances, lowered on hits and on the light of neighbours."""
        # What the cosines leave of a crowd is shared by several pixels, and so counts severalfold.
        rough = (SD_PER_MAD * quantile_of(np.abs(residual), self.known & self.outskirts)) ** 2
        variance = self.variance + 4 * np.maximum(rough - self.variance.min(axis=1)[:, None], 0)
        allowed = variance + (error * model) ** 2
        sharp = 1 / (1 + np.minimum(residual**2 / (16 * allowed), 1e4) ** 2)
        bright = np.clip(residual, -4 * np.sqrt(allowed), 4 * np.sqrt(allowed)) * self.known
        broad = ndimage.gaussian_filter(bright.reshape(-1, *self.shape), self.smoothing)
        neighbours = np.maximum(broad, 0).reshape(residual.shape) ** 2 / allowed
        return np.asarray(self.known * sharp / (1 + (neighbours / 2) ** 2) / variance)


def fit_shape(
    cutouts: Cutouts, family: Family, extent: Sequence[int], terms: int, modes: bool = True
) -> Generator[None, None, ShapeFit]:
    """Fit coefficients with up to `terms` terms in position. Without `modes`, only S is free."""
    count, ndim = cutouts.shifts.shape
    size = family.size if modes else family.stretches
    places = position_terms(cutouts.positions, np.array(extent), terms)
    table = np.zeros((terms, family.size))
    shifts, flux = cutouts.shifts.copy(), cutouts.heights / family.profile(np.zeros((ndim, 1)))
    ground = np.zeros((count, len(cutouts.cosines)))
    unevenness = np.percentile(np.abs(cutouts.data[:, cutouts.outskirts]), 60, axis=1) ** 2 + 1
    cosines = np.broadcast_to(cutouts.cosines, (count, *cutouts.cosines.shape))
    own = 1 + ndim + len(cutouts.cosines)  # the parameters that each source has for itself
    for round_, error in enumerate(_MODEL_ERRORS):
        yield
        light, moves, changes = family.linearised(
            places @ table, cutouts.offsets - shifts[:, :, None]
        )
        model = flux[:, None] * light
        residual = cutouts.data - model - ground @ cutouts.cosines
        floor = 0 if round_ else np.sqrt(unevenness)[:, None] / error
        weights = cutouts.weights(residual, np.abs(model) + floor, error)
        scale = flux[:, None, None]
        rows = model[:, None], moves * scale, cosines, changes[:, :size] * scale, residual[:, None]
        design = np.hstack(rows, dtype=np.float32)
        design *= np.sqrt(weights[:, None], dtype=np.float32)
        gram = (design @ design.swapaxes(1, 2)).astype(float)
        normal, pull = gram[:, :-1, :-1], gram[:, :-1, -1:]
        precision = 1 / (unevenness[:, None] * cutouts.spectrum)
        normal[:, range(1 + ndim), range(1 + ndim)] += 1
        normal[:, range(1 + ndim, own), range(1 + ndim, own)] += precision
        pull[:, 1 + ndim : own, 0] -= precision * ground
        covariance = np.linalg.inv(normal[:, :own, :own])
        coupling = covariance @ normal[:, :own, own:]
        information = normal[:, own:, own:] - normal[:, own:, :own] @ coupling
        gradient = pull[:, own:] - coupling.swapaxes(1, 2) @ pull[:, :own]

        before = table[:, :size].copy()
        table[:, :size], departures, errors = _across_field(
            information, gradient[..., 0], places, before, family, error
        )
        moved = places @ (table[:, :size] - before)
        step = (covariance @ pull[:, :own] - coupling @ moved[:, :, None])[..., 0]
        flux = flux * (1 + np.clip(step[:, 0], -0.5, 1))
        shifts += np.clip(step[:, 1 : 1 + ndim], -0.2 * family.widths, 0.2 * family.widths)
        ground += step[:, 1 + ndim :]
        # MacKay's update: the amplitude seen, over the number of cosines that the pixels fix.
        fixed = 1 - precision * np.einsum("sii->si", covariance)[:, 1 + ndim :]
        seen = (ground**2 / cutouts.spectrum)[:, 1:].sum(axis=1)
        unevenness = np.maximum(seen / np.maximum(fixed[:, 1:].sum(axis=1), 1e-3), 1e-3)

    uneven = (ground[:, 1:] @ cutouts.cosines[1:]).std(axis=1) / cutouts.heights
    clutter = float(np.percentile(uneven, 25))
    pixels = (cutouts.data - model, weights, precision)
    positions = cutouts.positions + shifts - cutouts.shifts
    return ShapeFit(
        family, table, np.array(extent), positions, departures, errors, *pixels, clutter
    )


def chi_squares(cutouts: Cutouts, fits: Sequence[ShapeFit]) -> np.ndarray:
    """Each fit's χ² (rows) at each source, on the pixels that all of them trust."""
    weights = np.min([fit.weights for fit in fits], axis=0)
    precision = np.min([fit.precision for fit in fits], axis=0)
    weighted = cutouts.cosines * weights[:, None]
    normal = weighted @ cutouts.cosines.T + precision[:, None] * np.eye(precision.shape[1])
    left = np.stack([fit.left for fit in fits], axis=-1)
    pull = weighted @ left
    explained = (pull * np.linalg.solve(normal, pull)).sum(axis=1)
    return np.asarray(((weights[..., None] * left**2).sum(axis=1) - explained).T)


def _across_field(
    information: np.ndarray,
    gradient: np.ndarray,
    places: np.ndarray,
    table: np.ndarray,
    family: Family,
    error: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table that suits all sources, and how far each one's width departs from it."""
    (terms, size), stretches = table.shape, family.stretches
    # No source fixes a coefficient better than true points agree, however bright it is.
    softening = np.linalg.inv(np.eye(size) + _OWN_SCATTER**2 * information)
    information = softening @ information
    target = (softening @ gradient[..., None] + information @ (places @ table)[..., None])[..., 0]
    spreads = np.where(np.arange(size) < stretches, _STRETCH_PRIOR, _MODE_PRIOR)
    covariance = np.linalg.inv(information[:, :stretches, :stretches] + np.eye(stretches))
    errors = np.sqrt(np.einsum("sii->si", covariance).max(axis=1))
    for _ in range(2):
        left = target - (information @ (places @ table)[..., None])[..., 0]
        own = (covariance @ left[:, :stretches, None])[..., 0]
        scores = np.abs(own).max(axis=1) / errors
        excess = max(float(np.median(scores)) / 1.3, 1)
        trust = 1 / (1 + (scores / (3 * excess + error / errors)) ** 4) / excess**2
        pairs = np.einsum("s,sa,sb->sab", trust, places, places).reshape(len(places), -1)
        normal = (pairs.T @ information.reshape(len(places), -1)).reshape(terms, terms, size, size)
        normal = normal.swapaxes(1, 2).reshape(table.size, -1)
        normal += np.diag(np.tile(spreads, terms) ** -2.0)
        pull = ((places.T * trust) @ target).ravel()
        solved = _significant_solution(normal, pull, size).reshape(table.shape)
        change = solved - table
        table = table + change * min(1, 0.15 / max(np.abs(places @ change).max(), 1e-9))
    table[solved == 0] = 0
    return table, np.abs(np.linalg.eigvalsh(family.stretch(own))).max(axis=1), errors


def _significant_solution(normal: np.ndarray, pull: np.ndarray, always: int) -> np.ndarray:
    """Solve, dropping the less significant unknowns but the first `always` until all are."""
    kept, solution = np.arange(len(pull)), np.zeros(len(pull))
    while True:
        covariance = np.linalg.inv(normal[np.ix_(kept, kept)])
        solved = covariance @ pull[kept]
        scores = (solved**2 / covariance.diagonal())[always:]
        if not (weak := np.count_nonzero(scores < _SIGNIFICANT**2)):
            solution[kept] = solved
            return solution
        kept = np.delete(kept, always + np.argsort(scores)[: -(-weak // 2)])


def _cosines(shape: tuple[int, ...], count: int) -> tuple[np.ndarray, np.ndarray]:
    """A basis for backgrounds, and the variance of each member: power falls as in a nebula."""
    lines = [np.cos(np.pi * np.outer(np.arange(count), (np.arange(n) + 0.5) / n)) for n in shape]
    frequency2 = np.square(np.indices((count,) * len(shape))).sum(axis=0).ravel()
    return reduce(np.kron, lines), np.where(frequency2, np.maximum(frequency2, 1) ** -1.4, 1e6)
