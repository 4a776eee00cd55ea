"""Which sources are points.

A point has the shape that the well-measured sources round it share, which is none if the PSF is
right. Shapes are defined in `_stars.py`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..data._parameters import METHOD
from ..data._robust import SD_PER_MAD, quantile
from ..optics._models import FWHM_PER_SIGMA
from ._stamps import difference_steps
from ._stars import Stars

#: Nothing narrower than this passed through the optics.
NARROWEST = -0.8
#: What its peers share may be this broad, plus so many square pixels that no image could show.
_BROADEST, _UNSEEN_SIZE = 0.35, 0.4
#: The peers of a source are its nearest whose shape is known to this error.
_PEERS, WELL_MEASURED = 9, 0.25


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(0, -2, -1)


def across(shapes: np.ndarray) -> np.ndarray:
    """The mean of each shape over y and x."""
    return np.asarray(_diagonal(shapes)[:, -2:].mean(axis=1))


def _consensus(shapes: np.ndarray, errors: np.ndarray, few: bool) -> tuple[np.ndarray, np.ndarray]:
    """The median of the shapes along the first axis, and that over its error."""
    typical = quantile(shapes, axis=0)
    gaps = np.abs(shapes - typical)
    # A few may agree by chance, so among few every one must.
    spread = gaps.max(axis=0) if few else SD_PER_MAD * quantile(gaps, axis=0)
    information = np.sum(1 / (errors**2 + np.maximum(spread, 0.02) ** 2), axis=0)
    return typical, typical * np.sqrt(information)


def own_sizes(shapes: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The variance to draw each source with on each axis, in square pixels. `sd` is the PSF's."""
    s = _diagonal(shapes).clip(METHOD.least_size)
    s *= 1 - (METHOD.least_size / s) ** 4
    if len(sd) == 3:
        # Differences over a step h are flatter than a Gaussian by 3s − h²/σ², and so look wider.
        s *= 1 + (3 * s - np.square(difference_steps(sd) / sd)) / 6
    return np.asarray(s.clip(0) * np.square(sd))


def too_narrow(stars: Stars) -> np.ndarray:
    highest = _diagonal(stars.own_shape + METHOD.shape_evidence * stars.shape_err)
    return np.asarray(highest.min(axis=1) < NARROWEST)


class Peers:
    """The `stars` that are small, well measured, and no core of something larger."""

    def __init__(self, stars: Stars, fwhm: np.ndarray) -> None:
        clear = (_diagonal(stars.shape_err).max(axis=1) < WELL_MEASURED) & (stars.zoom == 1)
        clear &= (np.abs(stars.pedestal) < METHOD.pedestal) & (stars.misfit < METHOD.pedestal)
        peers = stars[clear & (_diagonal(stars.own_shape).min(axis=1) > NARROWEST)]
        broadest = np.diag(_BROADEST + _UNSEEN_SIZE / np.square(fwhm / FWHM_PER_SIGMA))
        peers = peers[np.linalg.eigvalsh(peers.own_shape - broadest)[:, -1] < 0]
        self._fwhm, self._tree = fwhm, KDTree(peers.position / fwhm, balanced_tree=False)
        self._shapes = np.zeros((2, len(peers) + 1, len(fwhm), len(fwhm)))
        if len(peers) < 3:
            return
        near, few = self._tree.query(self._tree.data, min(_PEERS, len(peers)))[1].T, len(peers) < 7
        typical, z = _consensus(peers.own_shape[near], peers.shape_err[near], few)
        sure = np.square(_diagonal(z)).sum(axis=1) > 8 + len(fwhm)
        widths = np.eye(len(fwhm), dtype=bool)
        usual = typical * np.where(widths, sure[:, None, None], np.abs(z) > 3)
        self._shapes[:, :-1] = usual, usual if few else np.where(widths, typical.clip(0), usual)

    def shapes_at(self, position: np.ndarray) -> np.ndarray:
        """A star's usual shape there, zero unless peers agree; and one that a point may have."""
        return np.asarray(self._shapes[:, self._tree.query(position / self._fwhm)[1]])


class Shapes:
    """The shapes of `stars` against those of their `peers`."""

    def __init__(self, stars: Stars, peers: Peers) -> None:
        self.stars, self._peers = stars, peers

    @cached_property
    def _long_axis(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each shape beyond its peers': the eigenvalues, the last one's direction and error.

        They are zero for a source that has been judged.
        """
        stars, fresh = self.stars, ~self.stars.judged
        values, direction = np.zeros((2, *stars.position.shape))
        typical = self._peers.shapes_at(stars.position[fresh])[1]
        values[fresh], vectors = np.linalg.eigh(stars.own_shape[fresh] - typical)
        direction[fresh] = vectors[..., -1]
        outer = direction[:, :, None] * direction[:, None]
        return values, direction, np.linalg.norm(outer * self.stars.shape_err, axis=(1, 2)) + 1e-9

    @property
    def too_broad(self) -> np.ndarray:
        values, _, error = self._long_axis
        doubtful = self.stars.uneven & ~self.stars.spike
        # On plain sky, a source that is long but thin is a pair too close to split.
        longest = np.where(doubtful, 1, 2) * METHOD.broader_than_peers
        # The largest of several noisy widths is raised by about one error.
        along = (values[:, -1] - longest) / error - 0.8
        total = np.linalg.norm(_diagonal(self.stars.shape_err), axis=1) + 1e-9
        overall = (values.sum(axis=1) - METHOD.broader_than_peers * values.shape[1]) / total
        evidence = np.where(doubtful, METHOD.shape_evidence_if_uneven, METHOD.shape_evidence)
        return np.asarray(np.maximum(along, overall) > evidence)

    def like_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Which are surely long but thin; and for each, half the gap of an equal pair like it."""
        values, direction, error = self._long_axis
        length = values[:, -1]
        thin = values[:, :-1].sum(axis=1) < 0.35 * length
        long = thin & (length > 3.5 * error) & (length > METHOD.least_pair)
        return long, direction * np.sqrt(length.clip(0.5, 2))[:, None]
