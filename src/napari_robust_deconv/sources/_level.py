"""The smooth level that sources stand on."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..backend._arrays import empty, zeros
from ..backend._compiled import as_volume, bare_kernel, kernel, plain
from ..backend._filters import blurred, extreme
from ..backend._parallel import in_pieces, in_ranges
from ..objective._counts import Counts

#: The side of the boxes whose means make the local level, in FWHM.
_LEVEL_BOX = 3.5
#: A background is uneven where it rises by so many times a pixel's noise, within so many FWHM.
_UNEVEN, _UNEVEN_WITHIN = 0.4, 4


@bare_kernel
def _bin_rows(
    frame: np.ndarray, weight: np.ndarray, z: int, y: int, sums: np.ndarray, first: int, stop: int
) -> None:
    """Add up z planes and y rows: of weighted values, and of weights."""
    for n in range(first, stop):
        a, b = divmod(n, sums.shape[2])
        values, weights = sums[0, a, b], sums[1, a, b]
        for k in range(a * z, min(a * z + z, frame.shape[0])):
            for j in range(b * y, min(b * y + y, frame.shape[1])):
                v, w = frame[k, j], weight[k, j]
                for i in range(len(v)):
                    values[i] += v[i] * w[i]
                    weights[i] += w[i]


@bare_kernel
def _stretch_rows(
    coarse: np.ndarray, z: int, y: int, out: np.ndarray, first: int, stop: int
) -> None:
    """Interpolate between the bins of z planes and y rows."""
    nz, ny, _ = coarse.shape
    for n in range(first, stop):
        k, j = divmod(n, out.shape[1])
        s, t = min(max((k + 0.5) / z - 0.5, 0), nz - 1), min(max((j + 0.5) / y - 0.5, 0), ny - 1)
        k0, j0, k1, j1 = int(s), int(t), min(int(s) + 1, nz - 1), min(int(t) + 1, ny - 1)
        a, b, c, d, row = coarse[k0, j0], coarse[k0, j1], coarse[k1, j0], coarse[k1, j1], out[k, j]
        deep, down = np.float32(s - k0), np.float32(t - j0)
        for i in range(len(row)):
            front = a[i] + down * (b[i] - a[i])
            row[i] = front + deep * (c[i] + down * (d[i] - c[i]) - front)


def local_level(frames: np.ndarray, weight: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """A weighted mean over some FWHM, made on a coarse grid."""
    bins = np.maximum(np.rint(_LEVEL_BOX * fwhm / 3), 1).astype(int)
    (z, y, x), out = (1, 1, *bins.tolist())[-3:], empty(frames.shape)
    for frame, w, level in zip(*(map(as_volume, a) for a in (frames, weight, out)), strict=True):
        nz, ny, nx = frame.shape
        sums = zeros((2, -(-nz // z), -(-ny // y), -(-nx // x) * x))
        in_ranges(partial(_bin_rows, frame, w, z, y, sums), sums[0, ..., 0].size, frame.size)
        sums = sum((sums[..., i::x] for i in range(1, x)), sums[..., ::x])
        widths = np.append([0, 0, 0], 0.45 * _LEVEL_BOX * fwhm / bins)[-4:]
        sums = blurred(sums, widths)
        coarse = sums[0] / (sums[1] + np.float32(1e-30))
        place = np.clip((np.arange(nx) + 0.5) / x - 0.5, 0, coarse.shape[2] - 1)
        low, share = place.astype(int), (place % 1).astype(np.float32)
        high = coarse.take(low + 1, 2, mode="clip")
        coarse = coarse.take(low, 2) * (1 - share) + high * share
        in_ranges(partial(_stretch_rows, coarse, z, y, level), nz * ny, frame.size)
    return out


@kernel
def _beside_sources(
    data: np.ndarray,
    base: np.ndarray,
    light: np.ndarray,
    w: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
) -> None:
    for i in range(data.size):
        residual[i] = data[i] - base[i] - light[i]
        # A bright source's wings are too little known to show the level under them.
        weight[i] = w[i] / (base[i] + light[i] * light[i])


@kernel
def _above_level(
    level: np.ndarray,
    base: np.ndarray,
    light: np.ndarray,
    residual: np.ndarray,
    variance: np.ndarray,
) -> None:
    for i in range(level.size):
        residual[i] -= level[i]
        variance[i] = base[i] + max(level[i], np.float32(0)) + max(light[i], np.float32(0))


def above_level(
    counts: Counts, light: np.ndarray, w: np.ndarray, fwhm: np.ndarray, level: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The data less the sources' `light` and the level, their variance, and frame 0's level.

    Without a `level`, it is the local one under the pixels' weights w.
    """
    residual, variance = empty(light.shape), empty(light.shape)
    in_pieces(_beside_sources, counts.data, counts.base, light, plain(w), residual, variance)
    level = local_level(residual, variance, fwhm) if level is None else level
    in_pieces(_above_level, level, counts.base, light, residual, variance)
    return residual, variance, level[0]


def unevenness(level: np.ndarray, base: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """Where one frame's `level` has structure. `base` is the variance of its empty pixels."""
    # Its lowest values are the smoothest, so a sparse sample finds them.
    steps = np.maximum(fwhm.astype(int), 1)
    lowest = level[tuple(slice(None, None, step) for step in steps)]
    lowest = extreme(lowest, np.minimum, np.rint(_UNEVEN_WITHIN * fwhm / steps), level.ndim)
    z, y, x = (1, 1, *steps.tolist())[-3:]
    lowest, uneven = as_volume(lowest).repeat(x, axis=2), np.empty(level.shape, bool)
    work = partial(_rises, as_volume(level), as_volume(base), as_volume(uneven), lowest, z, y)
    in_ranges(work, level.size // level.shape[-1], level.size)
    return uneven


@bare_kernel
def _rises(
    level: np.ndarray,
    base: np.ndarray,
    out: np.ndarray,
    lowest: np.ndarray,
    z: int,
    y: int,
    first: int,
    stop: int,
) -> None:
    for n in range(first, stop):
        k, j = divmod(n, level.shape[1])
        own, noise, floor, row = level[k, j], base[k, j], lowest[k // z, j // y], out[k, j]
        for i in range(len(row)):
            rise = max(own[i] - floor[i], np.float32(0))
            row[i] = rise * rise > np.float32(_UNEVEN**2) * (noise[i] + max(own[i], np.float32(0)))
