"""An elliptical Moffat or Airy spot, at any offset from its centre.

A spot's `form` holds the logarithm of a FWHM for each axis, and then the shears between axes.
"""

from __future__ import annotations

import itertools
import math
from functools import cache

import numpy as np
from scipy import special

from ._models import AIRY_FWHM


@cache
def pixel_samples(count: int) -> tuple[np.ndarray, np.ndarray]:
    """count² Gauss-Legendre nodes over a pixel, as (y, x), and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.array(list(itertools.product(nodes / 2, repeat=2))), np.outer(weights, weights) / 4


def stretch(form: np.ndarray, ndim: int) -> np.ndarray:
    """For each form, the matrix that takes the half-maximum contour to the unit sphere."""
    matrix = np.zeros((*form.shape[:-1], 1, 1)) + np.eye(ndim)
    for k, (i, j) in enumerate(itertools.combinations(range(ndim), 2)):
        matrix[..., i, j] = form[..., ndim + k]
    return np.asarray(matrix * (2 * np.exp(-form[..., :ndim, None])))


def axis_widths(form: np.ndarray, ndim: int) -> np.ndarray:
    """The FWHM along each array axis."""
    return np.asarray(2 / np.linalg.norm(stretch(form, ndim), axis=-2))


def spot(offsets: np.ndarray, form: np.ndarray, wings: float | None, nodes: int) -> np.ndarray:
    """A spot of height 1, averaged over the pixels at `offsets` (one row an axis).

    `wings` is 1 / beta, so that it goes smoothly to a Gaussian at 0. None is Airy's pattern.
    """
    matrix = stretch(form, len(offsets))
    samples, weights = pixel_samples(nodes)
    scaled, moves = np.einsum("ij,jk->ik", matrix, offsets), matrix[:, -2:] @ samples.T
    radius2 = sum(np.square(row + move[:, None]) for row, move in zip(scaled, moves, strict=True))
    if wings is None:
        light = _airy(np.sqrt(radius2))
    else:
        wings = max(wings, 1e-6)
        light = np.exp(np.log1p(math.expm1(wings * math.log(2)) * radius2) / -wings)
    return np.asarray(np.einsum("j,jk->k", weights.ravel(), light))


def _airy(radius: np.ndarray) -> np.ndarray:
    """Airy's pattern, with the far rings fading to their mean as they do in any real band."""
    v = np.maximum(AIRY_FWHM / 2 * radius, 1e-9)
    sharp = np.clip(2 - v / 9, 0, 1)
    return np.asarray(sharp * (2 * special.j1(v) / v) ** 2 + (1 - sharp) * 4 / (np.pi * v**3))
