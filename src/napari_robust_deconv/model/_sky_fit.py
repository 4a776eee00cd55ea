"""Estimating the sky from the mean levels of small cells.

The sky is the smooth lower envelope of the cells. It is only a floor under the scene and is added
back to the result, so one that is too low costs some sharpness, while one that is too high cuts
real light off. Where no empty sky shows, the floor is therefore put well below the darkest cell.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy import ndimage, signal, sparse
from scipy.sparse.linalg import spsolve

from ._sky import SkyMesh

#: Cells across one knot interval of the sky: it varies no faster than this.
_CELLS_PER_KNOT = 16
#: The share of cells that must agree with the envelope for it to count as empty sky.
_EMPTY_SHARE = 0.2


def cell_means(
    values: np.ndarray,
    valid: np.ndarray,
    cell: tuple[int, ...],
    variance: Callable[[np.ndarray], np.ndarray],
    electron: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean without hits, and how many pixels it rests on."""
    widths = [(0, -n % c) for n, c in zip(values.shape, cell, strict=True)]
    blocks = np.pad(np.where(valid, values, np.inf), widths, constant_values=np.inf)
    grid = [n // c for n, c in zip(blocks.shape, cell, strict=True)]
    blocks = blocks.reshape([n for pair in zip(grid, cell, strict=True) for n in pair])
    order = [*range(0, blocks.ndim, 2), *range(1, blocks.ndim, 2)]
    blocks = np.sort(blocks.transpose(order).reshape(*grid, -1), axis=-1)
    count = np.isfinite(blocks).sum(axis=-1, keepdims=True)
    median = np.where(count > 0, np.take_along_axis(blocks, count // 2 * (count > 1), -1), 0)
    lower = np.where(count > 0, np.take_along_axis(blocks, count // 6, -1), 0)
    reach = np.maximum(np.sqrt(variance(median)), median - lower) * 3.5 + 3 * electron
    kept = np.abs(blocks - median) <= reach
    count = kept.sum(axis=-1)
    return np.where(kept, blocks, 0).sum(axis=-1, dtype=np.float64) / np.maximum(count, 1), count


def fit_sky(
    means: np.ndarray,
    errors: np.ndarray,
    cell: tuple[int, ...],
    psf: np.ndarray,
    zero_light: float,
) -> SkyMesh:
    """The sky under cells with these means and standard errors (inf for an empty cell)."""
    seen = np.isfinite(errors)
    if not seen.any():
        return SkyMesh.flat(zero_light, means.ndim)
    darkest = float(np.quantile((means + np.where(seen, errors, 0))[seen], 0.005))
    cleaned = means - _wing_light(np.where(seen, means - darkest, 0), _binned(psf, cell))
    knots = [
        1 if n < 4 or (means.ndim == 3 and axis == 0) else max(round(n / _CELLS_PER_KNOT), 1) + 1
        for axis, n in enumerate(means.shape)
    ]
    best = None
    for shape in ([1] * means.ndim, [min(k, 2) for k in knots], knots):
        levels, share = _envelope(cleaned, errors, shape)
        # More knots must earn their place, or they would follow the object.
        if share >= _EMPTY_SHARE and (best is None or share > 1.1 * best[1]):
            best = levels, share
    if best is None:
        low, middle = np.quantile(cleaned[seen], [0.001, 0.5])
        low -= float(np.median(errors[seen]))
        lowest, highest = low - 2 * np.ptp(cleaned[seen]), low - 0.05 * (middle - low)
        # The wings' light is only roughly known, and is no reason to go below no light at all.
        highest = max(highest, min(zero_light, darkest - 0.05 * (middle - low)))
        return SkyMesh.flat(min(max(zero_light, lowest), highest), means.ndim)
    centres = tuple(
        (np.linspace(0, n - 1, k) + 0.5) * c - 0.5
        for n, k, c in zip(means.shape, best[0].shape, cell, strict=True)
    )
    return SkyMesh(best[0], centres)


def _binned(psf: np.ndarray, cell: tuple[int, ...]) -> np.ndarray:
    """The share of a cell's light that lands in each cell round it."""
    for axis, c in enumerate(cell):
        offsets = (np.arange(psf.shape[axis]) - psf.shape[axis] // 2) / c
        reach = int(np.ceil(offsets[-1]))
        shares = np.maximum(1 - np.abs(offsets - np.arange(-reach, reach + 1)[:, None]), 0)
        psf = np.moveaxis(np.tensordot(shares, psf, (1, axis)), 0, axis)
    return psf / psf.sum()


def _wing_light(light: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """The light that the PSF's far wings lay on each cell: it looks like sky, but is not."""
    wings = psf.copy()
    wings[tuple(slice(max(n // 2 - 1, 0), n // 2 + 2) for n in psf.shape)] = 0
    light = np.maximum(light, 0)
    if wings.sum() < 0.01 or not light.any():
        return np.zeros_like(light)
    scene, tiny = light, 1e-6 * light.max()
    mirrored = np.flip(psf)
    coverage = signal.fftconvolve(np.ones_like(light), mirrored, "same")
    for _ in range(15):  # Richardson-Lucy, to gather the light back into its sources.
        blurred = np.maximum(signal.fftconvolve(scene, psf, "same"), tiny)
        scene = scene * signal.fftconvolve(light / blurred, mirrored, "same") / coverage
    return signal.fftconvolve(scene, wings, "same")


def _envelope(means: np.ndarray, errors: np.ndarray, knots: list[int]) -> tuple[np.ndarray, float]:
    """Levels at the knots of the lower envelope, and the share of cells that agree with it."""
    seen = np.isfinite(errors)
    bases = [
        np.maximum(1 - np.abs(np.linspace(0, k - 1, n)[:, None] - np.arange(k)), 0)
        for n, k in zip(means.shape, knots, strict=True)
    ]
    weight = np.square(errors[seen].min() / errors)
    sky_like = seen
    for _ in range(30):
        levels = _spline(means, weight * sky_like, bases)
        z = (means - _apply(bases, levels)) / errors
        # Faint light shows in a neighbourhood before it shows in a cell.
        around = ndimage.uniform_filter(np.clip(z, -3, 3), 3) * 3 ** (z.ndim / 2)
        kept = seen & (z < 3) & (around < 3)
        if not kept.any() or np.count_nonzero(kept != sky_like) <= 3e-4 * kept.size:
            break
        sky_like = kept
    # Dark cells below the envelope mean that it is the level of a bright field, not a floor.
    if np.sum(z < -5) > 0.003 * seen.sum() + 1:
        return levels, 0.0
    return levels, float(np.sum(sky_like & (z > -3)) / seen.sum())


def _apply(matrices: list[np.ndarray], array: np.ndarray) -> np.ndarray:
    """One matrix for each axis. Not by BLAS, whose threads can stall for seconds."""
    for axis, matrix in enumerate(matrices):
        array = np.moveaxis(
            np.einsum("ij,j...->i...", matrix, np.moveaxis(array, axis, 0)), 0, axis
        )
    return array


def _spline(values: np.ndarray, weight: np.ndarray, bases: list[np.ndarray]) -> np.ndarray:
    """Weighted least squares for multilinear knots; those with no data follow their neighbours."""
    knots = tuple(basis.shape[1] for basis in bases)
    if max(knots) == 1:
        return np.full(knots, np.average(values, weights=weight))
    # Each knot overlaps only its neighbours, so the normal matrix is a few diagonals.
    index = np.arange(np.prod(knots)).reshape(knots)
    rows, columns, entries = [], [], []
    for steps in itertools.product(*([-1, 0, 1] if k > 1 else [0] for k in knots)):
        these = [np.arange(max(-d, 0), k - max(d, 0)) for k, d in zip(knots, steps, strict=True)]
        those = [own + d for own, d in zip(these, steps, strict=True)]
        overlaps = [(b[:, i] * b[:, j]).T for b, i, j in zip(bases, these, those, strict=True)]
        rows.append(index[np.ix_(*these)].ravel())
        columns.append(index[np.ix_(*those)].ravel())
        entries.append(_apply(overlaps, weight).ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    normal = sparse.csc_array((np.concatenate(entries), places)) + _stiffness(knots)
    right = _apply([basis.T for basis in bases], weight * values)
    return np.reshape(spsolve(normal, right.ravel()), knots)


@functools.lru_cache(maxsize=4)
def _stiffness(knots: tuple[int, ...]) -> sparse.csc_array:
    """A slight penalty on the knots' slope, and a larger one on their bend."""
    total = sparse.csc_array((1, 1))
    for k in knots:
        slope, bend = np.diff(np.eye(k), axis=0), np.diff(np.eye(k), 2, axis=0)
        along = sparse.csc_array(1e-3 * slope.T @ slope + 0.5 * bend.T @ bend)
        before = sparse.eye_array(total.shape[0])
        total = sparse.kron(total, sparse.eye_array(k)) + sparse.kron(before, along)
    return sparse.csc_array(total)
