"""Estimating the sky from the mean levels of small cells.

The sky is the smooth lower envelope of the cells. It is only a floor under the scene and is added
back to the result, so one that is too low costs some sharpness, while one that is too high cuts
real light off. Where no empty sky shows, the floor is therefore put well below the darkest cell.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft

from ..backend._compiled import plain
from ..backend._filters import despeckled, smoothed
from ..data._robust import quantile_of
from ._background import BackgroundMesh
from ._spline import surface

#: Cells across one knot interval of the sky: it varies no faster than this.
_CELLS_PER_KNOT = 16
#: The share of cells that must agree with the envelope for it to count as empty sky.
_EMPTY_SHARE = 0.2
#: A freer envelope must find so many times as much sky, or it would follow the object.
_BETTER = 1.1
_MESH_POINTS_PER_KNOT = 8
#: Among stars, the brightest cells lie this many times as far from the median as the darkest.
_CROWDED = 10.0
#: The room below the background: in standard deviations of its blurred noise, and in dips.
_NOISE_ROOM, _DEEPER = 2.0, 3.0


def _in_cells(array: np.ndarray, cell: tuple[int, ...]) -> np.ndarray:
    """Each cell's pixels along a last axis. Zeros fill up the cells at the far edges."""
    blocks = np.pad(array, [(0, -n % c) for n, c in zip(array.shape, cell, strict=True)])
    grid = [n // c for n, c in zip(blocks.shape, cell, strict=True)]
    blocks = blocks.reshape([n for pair in zip(grid, cell, strict=True) for n in pair])
    return blocks.transpose(*range(0, blocks.ndim, 2), *range(1, blocks.ndim, 2)).reshape(*grid, -1)


def cell_medians(values: np.ndarray, valid: np.ndarray, cell: tuple[int, ...]) -> np.ndarray:
    """Zero for an empty cell."""
    return quantile_of(_in_cells(values, cell), _in_cells(valid, cell))[..., 0]


def cell_minima(values: np.ndarray, valid: np.ndarray, cell: tuple[int, ...]) -> np.ndarray:
    """The lowest level, smoothed so that no cold pixel sets it; inf for an empty cell."""
    level = smoothed(despeckled(np.where(valid, values, values.max()), values.ndim))
    level[~valid] = np.inf
    for axis, side in enumerate(cell):
        level = np.minimum.reduceat(level, np.arange(0, level.shape[axis], side), axis)
    return level


def deepest_dip(deficits: np.ndarray, errors: np.ndarray, spots: np.ndarray) -> float:
    """How far the image surely falls below the background, in wide areas or in `spots`.

    `deficits` and `errors` are those of the cells' means. Dips that are too shallow to stand out
    still make the darker cells scatter more than their noise.
    """
    z = (deficits / errors)[deficits > 0]
    scatter = np.mean(z**2) - 1 - 2 / np.sqrt(z.size) if z.size else 0
    shallow = 3 * np.sqrt(max(scatter, 0)) * np.median(errors) if z.size else 0
    return float(max(shallow, np.max(deficits - 5 * errors, initial=0), spots.max(initial=0)))


def floor_depth(dip: float, variance: np.ndarray, light: float, psf: np.ndarray) -> float:
    """How far below the background the scene may go. All are in electrons.

    The image surely falls `dip` below it, `variance` is its noise, and
    `light` its height above no light at all. Without room for the noise's lower half, the scene
    would keep only the upper. A dark object is deeper than its blurred image.
    """

    wanted = _NOISE_ROOM * np.sqrt(variance * np.sum(psf**2)) + _DEEPER * dip
    return float(max(min(wanted, variance, light), dip))


def cell_means(
    values: np.ndarray,
    valid: np.ndarray,
    cell: tuple[int, ...],
    variance: Callable[[np.ndarray], np.ndarray],
    electron: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean without hits, and how many pixels it rests on."""
    blocks, known = _in_cells(values, cell), _in_cells(valid, cell)
    lower, median = np.split(quantile_of(blocks, known, np.array([1 / 6, 0.5])), 2, axis=-1)
    reach = np.maximum(np.sqrt(variance(median)), median - lower) * 3.5 + 3 * electron
    kept = known & (np.abs(blocks - median) <= reach)
    count = kept.sum(axis=-1)
    return np.where(kept, blocks, 0).sum(axis=-1, dtype=np.float64) / np.maximum(count, 1), count


def fit_background(
    means: np.ndarray,
    errors: np.ndarray,
    cell: tuple[int, ...],
    psf: np.ndarray,
    zero_light: float,
) -> BackgroundMesh:
    """The sky under cells with these means and standard errors (inf for an empty cell)."""
    seen = np.isfinite(errors)
    if not seen.any():
        return BackgroundMesh.flat(zero_light, means.ndim)
    darkest = float(np.quantile((means + np.where(seen, errors, 0))[seen], 0.005))
    cleaned = means - _wing_light(np.where(seen, means - darkest, 0), _binned(psf, cell))
    best = _empty_sky(cleaned, errors)
    if best is None:
        low, middle, high = np.quantile(cleaned[seen], [0.001, 0.5, 0.99])
        low -= float(np.median(errors[seen]))
        lowest, highest = low - 2 * np.ptp(cleaned[seen]), low - 0.05 * (middle - low)
        # The wings' light is only roughly known, and is no reason to go below no light at all.
        highest = max(highest, min(zero_light, darkest - 0.05 * (middle - low)))
        # In a crowded field of stars the darkest cells are nearly empty, and a lower floor rings.
        crowded = high - middle > _CROWDED * (middle - low)
        level = highest if crowded else min(max(zero_light, lowest), highest)
        if means.ndim == 3:
            level = max(level, _stray_light(cleaned[seen], zero_light))
        return BackgroundMesh.flat(level, means.ndim)
    return as_mesh(best, means.shape, cell)


def as_mesh(spline: np.ndarray, grid: tuple[int, ...], cell: tuple[int, ...]) -> BackgroundMesh:
    """The `Surface` with these coefficients over a `grid` of cells."""
    points = [k if k < 3 else _MESH_POINTS_PER_KNOT * (k - 2) + 9 for k in spline.shape]
    centres = tuple(
        (np.linspace(0, n - 1, p) + 0.5) * c - 0.5
        for n, p, c in zip(grid, points, cell, strict=True)
    )
    return BackgroundMesh(surface(spline.shape, tuple(points)).values(spline), centres)


def _stray_light(cells: np.ndarray, zero_light: float) -> float:
    """The even glow of a stack whose haze leaves no cell empty.

    Left in the scene, it is dug away beside each bright object, as a moat. A level that is much of
    the brightest is no glow, but a sample with holes in it.
    """
    dim, faint, bright = np.quantile(cells, [0.05, 0.2, 0.99]) - zero_light
    glow = dim - (faint - dim) / 2
    return float(zero_light + glow * (1 - glow / bright) ** 2) if 0 < glow < bright else -np.inf


def _empty_sky(means: np.ndarray, errors: np.ndarray) -> np.ndarray | None:
    """The spline of a flat, tilted or curved envelope, if enough cells lie on it."""
    curved = [
        1
        if n < 4 or (means.ndim == 3 and axis == 0)
        else max(round(n / _CELLS_PER_KNOT), int(n >= 10)) + 2
        for axis, n in enumerate(means.shape)
    ]
    best, best_share = None, 0.0
    for counts in ([1] * means.ndim, [min(k, 2) for k in curved], curved):
        spline, share = _envelope(means, errors, counts)
        if share >= _EMPTY_SHARE and share > _BETTER * best_share:
            best, best_share = spline, share
        if _BETTER * best_share >= 1:
            break
    return best


def _binned(psf: np.ndarray, cell: tuple[int, ...]) -> np.ndarray:
    """The share of a cell's light that lands in each cell round it."""
    for axis, c in enumerate(cell):
        offsets = (np.arange(psf.shape[axis]) - psf.shape[axis] // 2) / c
        reach = int(np.ceil(offsets[-1]))
        shares = np.maximum(1 - np.abs(offsets - np.arange(-reach, reach + 1)[:, None]), 0)
        psf = np.moveaxis(np.tensordot(shares, psf, (1, axis)), 0, axis)
    return np.asarray(psf / psf.sum())


def _wing_light(light: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """The light that the PSF's far wings lay on each cell: it looks like sky, but is not."""
    wings = psf.copy()
    wings[tuple(slice(max(n // 2 - 1, 0), n // 2 + 2) for n in psf.shape)] = 0
    light = np.maximum(light, 0)
    if wings.sum() < 0.01 or not light.any():
        return np.asarray(np.zeros_like(light))
    scene, tiny = light, 1e-6 * light.max()
    blur, gather = (_convolver(kernel, light.shape) for kernel in (psf, np.flip(psf)))
    coverage = gather(np.ones_like(light))
    for _ in range(15):  # Richardson-Lucy, to gather the light back into its sources.
        scene = scene * gather(light / np.maximum(blur(scene), tiny)) / coverage
    return _convolver(wings, light.shape)(scene)


def _convolver(psf: np.ndarray, shape: tuple[int, ...]) -> Callable[[np.ndarray], np.ndarray]:
    """In double precision, for faint wings beside bright sources. `psf` has odd sides."""
    reach = np.minimum(np.array(psf.shape) // 2, np.array(shape) - 1)
    psf = psf[
        tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(psf.shape, reach, strict=True))
    ]
    padded = [fft.next_fast_len(int(n), real=True) for n in shape + reach]
    transfer, inside = fft.rfftn(psf, padded), tuple(map(slice, reach, reach + shape))
    return lambda image: fft.irfftn(fft.rfftn(image, padded) * transfer, padded)[inside]


def _envelope(means: np.ndarray, errors: np.ndarray, counts: list[int]) -> tuple[np.ndarray, float]:
    """The lower envelope's spline, and the share of cells that agree with it."""
    seen = np.isfinite(errors)
    sky = surface(tuple(counts), means.shape)
    weight = np.square(errors[seen].min() / errors)
    sky_like = seen
    for _ in range(30):
        spline = sky.fit(means, weight * sky_like)
        z = (means - sky.values(spline)) / errors
        # Faint light shows in a neighbourhood before it shows in a cell.
        around = smoothed(plain(np.clip(z, -3, 3))) * 3 ** (z.ndim / 2)
        kept = seen & (z < 3) & (around < 3)
        if not kept.any() or np.count_nonzero(kept != sky_like) <= 2e-3 * kept.size:
            break
        sky_like = kept
    # Dark cells below the envelope mean that it is the level of a bright field, not a floor.
    if np.sum(z < -5) > 0.003 * seen.sum() + 1:
        return spline, 0.0
    return spline, float(np.sum(sky_like & (z > -3)) / seen.sum())
