"""Which sources are points.

A point has the shape that the well-measured sources round it share, which is none if the PSF is
right. Shapes are defined in `_stars.py`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..operators._compiled import kernel
from ._stamps import FWHM_PER_SD
from ._stars import Stars

#: A point may be this much broader than its peers on an axis: an eighth in width.
_TOLERANCE = 0.27
#: Nothing narrower than this passed through the optics.
_NARROWEST = -0.8
#: What its peers share may be this broad, plus so many square pixels that no image could show.
_BROADEST, _UNSEEN_SIZE = 0.5, 0.6
#: The peers of a source are its nearest whose shape is known to this error.
_PEERS, _WELL_MEASURED = 9, 0.25
#: They are no cores of something larger.
_PEDESTAL = 0.15
#: A source that is less long than this is not tried as a pair.
_LEAST_PAIR = 0.12
#: Standard deviations by which a shape must fail. Among structure, a knot is the likelier thing.
_EVIDENCE, _EVIDENCE_IF_UNEVEN = 2.5, 0.7


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("...ii->...i", matrices))


@kernel
def _median(values: np.ndarray) -> np.ndarray:
    """Along the second of four axes, which is short."""
    n, count, rows, columns = values.shape
    out, ordered = np.empty((n, rows, columns)), np.empty(count)
    for star, row, column in np.ndindex(out.shape):
        for i in range(count):
            ordered[i] = values[star, i, row, column]
            for j in range(i, 0, -1):
                a, b = ordered[j - 1], ordered[j]
                ordered[j - 1], ordered[j] = min(a, b), max(a, b)
        out[star, row, column] = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    return out


class Shapes:
    """The shapes of `stars` against those of their peers, under a PSF of `fwhm`.

    `usual` is each one's shape unless it shows another: its peers' where they agree, else zero.
    If `strict`, a spike in the scene counts for nothing: crossings of filaments make spikes too.
    """

    def __init__(self, stars: Stars, fwhm: np.ndarray, strict: bool = False) -> None:
        self.stars, shapes = stars, stars.own_shape
        broadest = np.diag(_BROADEST + _UNSEEN_SIZE / np.square(fwhm / FWHM_PER_SD))
        #: Small, well measured, and no core of something larger.
        self.compact = np.linalg.eigvalsh(shapes - broadest)[:, -1] < 0
        self.compact &= _diagonal(stars.shape_err).max(axis=1) < _WELL_MEASURED
        self.compact &= (np.abs(stars.pedestal) < _PEDESTAL) & (stars.misfit < _PEDESTAL)
        plain = (stars.zoom == 1) & (_diagonal(shapes).min(axis=1) > _NARROWEST)
        peers = stars[self.compact & plain & ~(stars.spike & strict)]
        self._doubtful = stars.uneven & (strict | ~stars.spike)
        self.usual = self._typical = np.zeros_like(shapes)
        if len(peers) < 3:
            return
        tree = KDTree(peers.position / fwhm)
        near = tree.query(stars.position / fwhm, min(_PEERS, len(peers)))[1]
        typical = _median(peers.own_shape[near])
        apart = np.abs(peers.own_shape[near] - typical[:, None])
        # A few may agree by chance, so among few every one must.
        spread = 1.48 * _median(apart) if len(peers) > 6 else apart.max(axis=1)
        variances = np.square(peers.shape_err[near]) + np.square(spread.clip(0.02)[:, None])
        z, widths = typical * np.sqrt(np.sum(1 / variances, axis=1)), np.eye(len(fwhm), dtype=bool)
        sure = np.square(_diagonal(z)).sum(axis=1) > 8 + len(fwhm)
        self.usual = typical * np.where(widths, sure[:, None, None], np.abs(z) > 3)
        if len(peers) > 6:
            self._typical = np.where(widths, typical.clip(0), self.usual)
        else:
            self._typical = self.usual

    @cached_property
    def _long_axis(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each shape beyond its peers': the eigenvalues, the last one's direction and error."""
        values, vectors = np.linalg.eigh(self.stars.own_shape - self._typical)
        direction = vectors[..., -1]
        outer = direction[:, :, None] * direction[:, None]
        return values, direction, np.linalg.norm(outer * self.stars.shape_err, axis=(1, 2)) + 1e-9

    @property
    def too_broad(self) -> np.ndarray:
        values, _, error = self._long_axis
        doubtful = self._doubtful
        # On plain sky, a source that is long but thin is a pair too close to split.
        longest = np.where(doubtful, 1, 2) * _TOLERANCE
        # The largest of several noisy widths is raised by about one error.
        along = (values[:, -1] - longest) / error - 0.8
        total = np.linalg.norm(_diagonal(self.stars.shape_err), axis=1) + 1e-9
        overall = (values.sum(axis=1) - _TOLERANCE * values.shape[1]) / total
        evidence = np.where(doubtful, _EVIDENCE_IF_UNEVEN, _EVIDENCE)
        return np.asarray(np.maximum(along, overall) > evidence)

    @property
    def too_narrow(self) -> np.ndarray:
        highest = _diagonal(self.stars.own_shape + _EVIDENCE * self.stars.shape_err)
        return np.asarray(highest.min(axis=1) < _NARROWEST)

    def like_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Which are surely long but thin; and for each, half the gap of an equal pair like it."""
        values, direction, error = self._long_axis
        length = values[:, -1]
        thin = values[:, :-1].sum(axis=1) < 0.35 * length
        long = thin & (length > 3.5 * error) & (length > _LEAST_PAIR)
        return long, direction * np.sqrt(length.clip(0.5, 2))[:, None]
