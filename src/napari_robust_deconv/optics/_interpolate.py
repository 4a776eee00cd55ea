"""A varying PSF from samples of it at known positions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..backend._interpolation import interpolated
from ..data._varying_psf import VaryingPsf, node_count, stacked
from ..data._warnings import collected, warn
from ._check import prepare_psf
from ._grid import monomials, pixel_offsets

_MOST_NODES = 33
#: Positions fix a quadratic if the condition number of its terms there is below this.
_WELL_PLACED = 30
_LEAST_SIGMA = 0.5  # px, of the Gaussian that stands for a core


def grid(psfs: ArrayLike | Sequence[ArrayLike], positions: ArrayLike) -> VaryingPsf:
    """A PSF that varies, from samples at pixel positions. It is accepted wherever a PSF is.

    Between the samples it changes smoothly; in 2-D, a core grows from one width to the next rather
    than fading into it. The trend goes on for half a step beyond the outermost samples.

    Parameters
    ----------
    psfs
        A list or stack of 2-D or 3-D PSFs at the image's pixel size, each centred on index
        ``n // 2``. They may differ in shape, and each is normalised to sum 1.
    positions
        For each, where in the image it holds: ``(y, x)`` or ``(z, y, x)``, in pixels from 0.
        They need not lie on a grid. The PSF is the same along an axis on which they do not differ.
    """
    samples, places = _checked(psfs, positions)
    shares = _spline_weights(places)
    nodes = _lattice(places, samples[0].size)
    trend = _stretching(samples) if samples.ndim == 3 else None
    if trend is not None:
        samples = samples - np.array([trend(unit) for unit in np.eye(len(samples))], np.float32)

    def kernel_at(position: np.ndarray) -> np.ndarray:
        weights = shares(position)
        kernel = np.tensordot(weights.astype(np.float32), samples, 1)
        kernel = np.maximum(kernel if trend is None else kernel + trend(weights), 0)
        return np.asarray(kernel / kernel.sum())

    return VaryingPsf.on_lattice(kernel_at, nodes)


def _checked(psfs: Any, at: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    try:
        places = np.asarray(at, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("positions must be rows of numbers, all of one length.") from None
    if places.ndim < 2 or places.shape[-1] not in (2, 3) or not places.size:
        raise ValueError(
            f"positions has shape {places.shape}; give a row (y, x) or (z, y, x) for each PSF."
        )
    if not np.isfinite(places).all():
        raise ValueError("positions has NaN or infinite values.")
    if not isinstance(psfs, Sequence) and not np.ndim(psfs):
        raise ValueError(f"psfs must be a list or a stack of PSFs; found {psfs!r}.")
    listed = list(psfs)
    for _ in range(places.ndim - 2):  # both are laid out as the grid is
        listed = [item for row in listed for item in row]
    kernels, places = [np.asanyarray(item) for item in listed], places.reshape(-1, places.shape[-1])
    if len(kernels) != len(places):
        raise ValueError(f"There are {len(kernels)} PSFs for {len(places)} positions.")
    ndim = kernels[0].ndim
    if {kernel.ndim for kernel in kernels} != {ndim} or not places.shape[1] <= ndim <= 3:
        shapes = ", ".join(dict.fromkeys(str(kernel.shape) for kernel in kernels))
        raise ValueError(
            f"The PSFs have shapes {shapes}, and each position has {places.shape[1]} numbers. "
            "Give 2-D PSFs at (y, x), or 3-D PSFs at (z, y, x)."
        )
    places = np.pad(places, [(0, 0), (ndim - places.shape[1], 0)])
    unique, counts = np.unique(places.round(3), axis=0, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"positions has {unique[counts.argmax()].tolist()} more than once.")
    return stacked(_mended(kernels)), places


def _mended(kernels: list[np.ndarray]) -> list[np.ndarray]:
    """Each as a fixed PSF is checked, with one warning of each kind."""
    mended = []
    said: dict[str, str] = {}
    for number, kernel in enumerate(kernels):
        with collected() as messages:
            try:
                mended.append(prepare_psf(kernel, kernel.shape))
            except ValueError as error:
                cause = str(error).partition(") ")[2]
                raise ValueError(f"PSF {number} (shape {kernel.shape}) {cause}") from None
        for message in messages:
            said.setdefault(message[:20], f"Sample {number}: {message}")
    for message in said.values():
        warn(message)
    return mended


def _spline_weights(places: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Each sample's share at a position: a thin-plate spline, exact for a quadratic trend."""
    from scipy.interpolate import RBFInterpolator

    centre, extent = places.mean(axis=0), np.ptp(places, axis=0)
    extent[extent == 0] = np.inf
    _, spreads, directions = np.linalg.svd((places - centre) / extent, full_matrices=False)
    # Samples along one line say nothing of the direction across it.
    directions = directions[spreads > 0.03 * spreads[0]]
    if not len(directions):
        return lambda position: np.ones(1)

    def scaled(positions: np.ndarray) -> np.ndarray:
        return np.asarray(2 * (positions - centre) / extent @ directions.T)

    terms = monomials(scaled(places).T, 2)
    quadratic = len(terms) <= len(places) and np.linalg.cond(terms) < _WELL_PLACED
    units = np.eye(len(places))
    # The trace of smoothing lets two samples fall on one place of that line.
    spline = RBFInterpolator(scaled(places), units, smoothing=1e-6, degree=1 + int(quadratic))
    return lambda position: np.asarray(spline(scaled(position[None]))[0])


def _lattice(places: np.ndarray, kernel_size: int) -> list[np.ndarray]:
    """Nodes that include the samples' own coordinates, where those form a grid."""
    lines = [np.unique(column) for column in places.T]
    axes = sum(len(line) > 1 for line in lines)
    gridded = math.prod(map(len, lines)) <= 2 * len(places)
    count, nodes = node_count(kernel_size, axes), []
    for line in lines:
        if len(line) == 1:
            nodes.append(line)
            continue
        steps = len(line) - 1 if gridded else max(len(places) ** (1 / axes) - 1, 1)
        if gridded and len(line) <= _MOST_NODES:
            parts = max((count - 1) // (len(line) - 1), 1)
            inner = np.interp(np.arange(steps * parts + 1) / parts, np.arange(len(line)), line)
        else:
            inner = np.linspace(line[0], line[-1], min(max(count, round(2 * steps)), _MOST_NODES))
        beyond = np.ptp(line) / steps / 2 * np.array([0.5, 1] if steps < 3 else [1])
        nodes.append(np.concatenate([line[0] - beyond[::-1], inner, line[-1] + beyond]))
    return nodes


def _stretching(samples: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """For weights on the samples: a typical one, stretched to their mean width and ellipticity."""
    offsets = pixel_offsets(samples.shape[1:])
    centres, shapes = map(
        np.array, zip(*(_core(sample, offsets) for sample in samples), strict=True)
    )
    typical = int(np.linalg.norm(shapes - shapes.mean(axis=0), axis=(1, 2)).argmin())
    # Padded, so that the wings fade out beyond the array.
    profile = interpolated(np.pad(samples[typical], 2))

    def stretched(weights: np.ndarray) -> np.ndarray:
        sigmas, axes = np.linalg.eigh(np.tensordot(weights, shapes, 1))
        shrink = shapes[typical] @ (axes / np.maximum(sigmas, _LEAST_SIGMA)) @ axes.T
        light = profile(
            shrink @ (offsets - (weights @ centres)[:, None]) + centres[typical, :, None]
        )
        return np.asarray(light / light.sum()).reshape(samples.shape[1:])

    return stretched


def _core(psf: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre, and the square root of the covariance, of the Gaussian that fits best."""
    light = psf.ravel()
    centre, covariance = offsets[:, light.argmax()], np.eye(2) / (2 * math.pi * light.max())
    for _ in range(20):
        values, vectors = np.linalg.eigh(covariance)
        values = np.maximum(values, _LEAST_SIGMA**2)
        along = vectors.T @ (offsets - centre[:, None])
        seen = light * np.exp(-0.5 * (1 / values) @ along**2)
        centre = offsets @ seen / seen.sum()
        covariance = 2 * np.cov(offsets, aweights=seen, bias=True)
    return centre, (vectors * np.sqrt(values)) @ vectors.T
