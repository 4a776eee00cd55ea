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

#: Lighter wings cannot be told from none, and would lose their digits.
_GAUSSIAN_WINGS = 1e-3


@cache
def _pixel_samples(count: int, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """count² Gauss-Legendre nodes over a pixel, one row an axis, and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    places = [(0,) * (ndim - 2) + pair for pair in itertools.product(nodes / 2, repeat=2)]
    return np.array(places, np.float32).T, np.outer(weights, weights).astype("f4").ravel() / 4


@cache
def _sheared(ndim: int) -> tuple[np.ndarray, ...]:
    """The two axes of each shear."""
    return np.triu_indices(ndim, 1)


def stretch(form: np.ndarray, ndim: int) -> np.ndarray:
    """For each form, the matrix that takes the half-maximum contour to the unit sphere."""
    matrix = np.zeros((*form.shape[:-1], 1, 1)) + np.eye(ndim)
    i, j = _sheared(ndim)
    matrix[..., i, j] = form[..., ndim:]
    return np.asarray(matrix * (2 * np.exp(-form[..., :ndim, None])))


def axis_widths(form: np.ndarray, ndim: int) -> np.ndarray:
    """The FWHM along each array axis."""
    return np.asarray(2 / np.linalg.norm(stretch(form, ndim), axis=-2))


def spot(
    offsets: np.ndarray, form: np.ndarray, wings: float | None, nodes: int, slopes: bool = False
) -> np.ndarray:
    """A spot of height 1, averaged over the pixels at `offsets` (..., axes, pixels), as one row.

    `wings` is 1 / beta, so that it goes smoothly to a Gaussian at 0. None is Airy's pattern.
    With `slopes`, further rows hold the derivatives by the centre, the `form` and the `wings`.
    """
    *spots, ndim, count = offsets.shape
    samples, weights = _pixel_samples(nodes, ndim)
    x = np.ascontiguousarray(offsets, np.float32)[..., None, :] + samples[..., None]
    x = x.reshape(*spots, ndim, len(weights) * count)
    matrix = stretch(form, ndim).astype(np.float32)
    scaled = matrix @ x
    radius2 = np.square(scaled).sum(axis=-2, keepdims=True)
    if wings is None:
        light = _airy(radius2)
    else:
        wings = max(float(wings), _GAUSSIAN_WINGS)
        growth = math.expm1(wings * math.log(2))
        rise = growth * radius2
        # `log1p` is several times as slow, and only light wings need its digits.
        logarithm = (np.log(1 + rise) if wings > 0.1 else np.log1p(rise)) / wings
        light = np.exp(-np.minimum(logarithm, 80))
    rows = [light]
    if slopes:
        if wings is None:
            fall, by_wings = (light - _airy(radius2 + 1e-3)) / 1e-3, 0 * light
        else:
            fall = light * (growth / wings) / (1 + rise)
            by_wings = light * logarithm / wings - fall * radius2 * (math.log(2) * (1 + 1 / growth))
        pull, (i, j) = 2 * fall * scaled, _sheared(ndim)
        shears = -pull[..., i, :] * matrix[..., i, i, None] * x[..., j, :]
        rows += [matrix.swapaxes(-1, -2) @ pull, pull * scaled, shears, by_wings]
    means = [weights @ row.reshape(*row.shape[:-1], len(weights), count) for row in rows]
    return np.concatenate(means, axis=-2, dtype=float)


def _airy(radius2: np.ndarray) -> np.ndarray:
    """Airy's pattern, with the far rings fading to their mean as they do in any real band."""
    v = np.maximum(AIRY_FWHM / 2 * np.sqrt(radius2), 1e-6)
    sharp = np.clip(2 - v / 9, 0, 1)
    return np.asarray(sharp * (2 * special.j1(v) / v) ** 2 + (1 - sharp) * 4 / (np.pi * v * v * v))
