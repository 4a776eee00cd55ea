"""Smooth surfaces fitted to a grid of values: tensor products of B-splines."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded


def _basis(count: int, places: int) -> np.ndarray:
    """`count` functions at evenly spread `places`: a constant, two lines, or quadratic splines."""
    degree = min(count - 1, 2)
    knots = np.arange(-degree, count + 1, dtype=float)
    return np.asarray(BSpline(knots, np.eye(count), degree)(np.linspace(0, count - degree, places)))


def _apply(matrices: Sequence[sparse.csr_array], array: np.ndarray) -> np.ndarray:
    """One matrix for each axis. Not by BLAS, whose threads can stall for seconds."""
    for matrix in matrices:
        product = matrix @ array.reshape(len(array), -1)
        array = product.T.reshape(*array.shape[1:], -1)
    return array


class Surface:
    """Splines with so many `counts` of coefficients on each axis, over a grid of `shape`."""

    def __init__(self, counts: Sequence[int], shape: Sequence[int]) -> None:
        self._counts, bases = tuple(counts), list(map(_basis, counts, shape))
        self._bases = [sparse.csr_array(b) for b in bases]
        self._adjoints = [sparse.csr_array(b.T) for b in bases]
        # Each function overlaps only two on either side, so the normal matrix is a narrow band.
        pairs = [np.nonzero(abs(np.subtract.outer(range(k), range(k))) <= 2) for k in counts]
        overlaps = ((b[:, i] * b[:, j]).T for b, (i, j) in zip(bases, pairs, strict=True))
        self._overlaps = list(map(sparse.csr_array, overlaps))
        index = np.arange(np.prod(counts)).reshape(counts)
        rows, columns = (index[np.ix_(*side)].ravel() for side in zip(*pairs, strict=True))
        self._lower = rows >= columns
        self._places = (rows - columns)[self._lower], columns[self._lower]
        stiffness = sparse.coo_array(sparse.tril(_stiffness(self._counts)))
        below = stiffness.row - stiffness.col
        self._stiffness = np.zeros((np.r_[below, self._places[0]].max() + 1, index.size))
        self._stiffness[below, stiffness.col] = stiffness.data

    def fit(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Coefficients by weighted least squares; those with no data follow their neighbours."""
        band, weight = self._stiffness.copy(), weight / weight.max()
        band[self._places] += _apply(self._overlaps, weight).ravel()[self._lower]
        right = _apply(self._adjoints, weight * values).ravel()
        return np.reshape(solveh_banded(band, right, lower=True), self._counts)

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        return _apply(self._bases, coefficients)


#: Making one takes longer than most fits, and all frames of a camera need the same few.
surface = functools.lru_cache(maxsize=4)(Surface)


def _stiffness(counts: tuple[int, ...]) -> sparse.csc_array:
    """Slight penalties on the coefficients' slope and bend, and a larger one on its change."""
    total = sparse.csc_array((1, 1))
    for k in counts:
        differences = [np.diff(np.eye(k), order, axis=0) for order in (1, 2, 3)]
        terms = (w * d.T @ d for w, d in zip((1e-4, 3e-3, 0.1), differences, strict=True))
        before = sparse.eye_array(total.shape[0])
        along = sparse.csc_array(sum(terms))
        total = sparse.kron(total, sparse.eye_array(k)) + sparse.kron(before, along)
    return sparse.csc_array(total)
