"""Where a point source may be: the peaks of a matched filter that stand alone."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..backend._compiled import as_volume, bare_kernel
from ..backend._filters import blurred, despeckled, extreme, places_of, smoothed
from ..data._robust import robust_sd
from ..data._warnings import warn
from ..operators._base import Operator
from ..optics._grid import pixel_offsets
from ._stars import Stars

#: A peak stands alone if no path above `_RIDGE` of its height leads `_ALONE` FWHM away from it.
_RIDGE, _ALONE = 0.5, 2.5
#: A spike falls to `_SPIKE_FOOT` of its height within `_SPIKE_REACH` FWHM, and holds so many times
#: the noise that no filament would break into it.
_SPIKE_FOOT, _SPIKE_REACH, _SURE_SPIKE = 0.25, 0.8, 10.0
#: It is this many times as high as any ridge under it, which a crossing of two is not.
_NO_CROSSING = 3.0
_WIDE_TOP = 25
#: The noise of the matched filter's finer scales, as a share of its whole noise.
_FINE_NOISE = 0.5


@bare_kernel
def _flood(
    height: np.ndarray,
    peaks: np.ndarray,
    levels: np.ndarray,
    inside: np.ndarray,
    seen: np.ndarray,
    stack: np.ndarray,
    alone: np.ndarray,
) -> None:
    """Flood what lies above each peak's level round it, and see whether that stays `inside`."""
    (nz, ny, nx), (hz, hy, hx) = height.shape, seen.shape
    for n in range(len(peaks)):
        z, y, x = peaks[n, 0] - hz // 2, peaks[n, 1] - hy // 2, peaks[n, 2] - hx // 2
        a, b, c, count = hz // 2, hy // 2, hx // 2, 0
        while count >= 0 and alone[n]:
            for k in range(max(a - 1, -z), min(a + 2, nz - z)):
                for j in range(max(b - 1, -y), min(b + 2, ny - y)):
                    for i in range(max(c - 1, -x), min(c + 2, nx - x)):
                        if seen[k, j, i] <= n and height[z + k, y + j, x + i] > levels[n]:
                            seen[k, j, i], alone[n] = n + 1, alone[n] & inside[k, j, i]
                            stack[count, 0], stack[count, 1], stack[count, 2] = k, j, i
                            count += 1
            count -= 1
            a, b, c = stack[count, 0], stack[count, 1], stack[count, 2]


def _clutter(z: np.ndarray, peaks: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """The factor, at least 1, by which z varies round each peak more than noise would make it."""
    steps = np.indices((7,) * z.ndim).reshape(z.ndim, -1).T - 3
    steps = steps[(np.linalg.norm(steps, axis=1) > 1.5) & (np.linalg.norm(steps, axis=1) < 3.7)]
    steps = np.rint(steps * np.maximum(fwhm, 1.6)).astype(int)
    lines = (np.pad(np.arange(n), r, "reflect") for n, r in zip(z.shape, steps.max(0), strict=True))
    places = zip(lines, peaks.T, (steps + steps.max(axis=0)).T, strict=True)
    around = z[tuple(line[peak[:, None] + step] for line, peak, step in places)]
    return np.asarray(np.maximum(robust_sd(around) / 1.25, 1))


def lone_peaks(
    operator: Operator, residual: np.ndarray, weight: np.ndarray, fwhm: np.ndarray, least: float
) -> tuple[Stars, float]:
    """The peaks over `least` standard deviations that are no part of a ridge, rim or plateau.

    Also gives the matched filter's usual scatter, which is 1 where there is only noise.
    """
    crop = operator.grid.crop
    information = crop(operator.adjoint_of_squares(weight)).clip(0)
    information += np.float32(1e-4) * information.max() + np.float32(1e-30)
    flux = crop(operator.adjoint(residual * weight)) / information
    z = flux * np.sqrt(information)
    peaks = _lone(z, fwhm, least)
    # On structure the finer scales tell a point best, though they keep less of its signal.
    fine = z - blurred(z, 0.6 * fwhm)
    peaks = np.concatenate([peaks, _lone(fine / np.float32(_FINE_NOISE), fwhm, least)])
    twins = KDTree(peaks / fwhm, balanced_tree=False).query_pairs(0.7, output_type="ndarray")
    peaks = np.delete(peaks, twins[:, 1], axis=0)
    scatter = robust_sd(z.ravel()[:: 2 * (z.size // 100_000) + 1])
    return Stars.at(peaks, flux[tuple(peaks.T)].clip(0)), float(scatter)


def local_maxima(height: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The places of the `high` pixels that no neighbour exceeds."""
    return places_of(high & (height == extreme(height, np.maximum, 1, height.ndim)))


def lone_maxima(
    height: np.ndarray, high: np.ndarray, reach: np.ndarray, ridge: float
) -> np.ndarray:
    """The `high` peaks from which no path above `ridge` of their height leads as far as `reach`."""
    peaks = local_maxima(height, high)
    reach, places = np.append([1, 1], reach)[-3:], np.pad(peaks, [(0, 0), (3 - height.ndim, 0)])
    shape = 2 * np.ceil(reach).astype(int) + 1
    inside = (np.linalg.norm(pixel_offsets(shape).T / reach, axis=1) < 1).reshape(shape)
    seen, stack = np.zeros(shape, int), np.zeros((inside.size, 3), int)
    levels, alone = ridge * height[*peaks.T], np.ones(len(peaks), bool)
    _flood(as_volume(height), places, levels, inside, seen, stack, alone)
    return np.asarray(peaks[alone])


def spikes(x: np.ndarray, flux_noise: np.ndarray, fwhm: np.ndarray) -> tuple[Stars, np.ndarray]:
    """Where a fitted scene x has gathered much light well inside the PSF's width.

    Also gives each pixel's height above the best ridge that runs through it.
    """
    reach = np.maximum(np.rint(fwhm), 3).astype(int) * (np.array(x.shape) > 1)
    padded, ridge, floor = np.pad(x, [(r, r) for r in reach], "reflect"), np.zeros_like(x), x.copy()
    ways = np.array(list(np.ndindex((3,) * x.ndim)))[: 3**x.ndim // 2] - 1
    steps = np.rint(ways * reach / np.linalg.norm(ways, axis=1, keepdims=True)).astype(int)
    steps = steps[steps.any(axis=1) & (np.count_nonzero(ways, axis=1) < 3)]
    for step in steps:
        a, b = (padded[tuple(map(slice, i, i + x.shape))] for i in (reach + step, reach - step))
        np.maximum(ridge, np.minimum(a, b), out=ridge)
        np.minimum(floor, np.maximum(a, b), out=floor)
    raised = np.maximum(x - ridge, 0)
    flux = smoothed(raised) * np.float32(3**x.ndim)
    high = (flux > _SURE_SPIKE * flux_noise) & (raised > _NO_CROSSING * (ridge - floor))
    peaks = lone_maxima(raised, high, np.maximum(_SPIKE_REACH * fwhm, 2.1), _SPIKE_FOOT)
    peaks = peaks[raised[tuple(peaks.T)] > _NO_CROSSING * _arm(x, peaks, steps)]
    stars = Stars.at(peaks, flux[tuple(peaks.T)])
    stars.spike[:] = True
    return stars, raised


def _arm(x: np.ndarray, peaks: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The height of what ends at each peak: a fit overshoots at a bar's end and at a corner.

    Opposite sides are added, so a slope or a straight edge counts for nothing. An arm is two
    `steps` long, so a neighbouring spike is none.
    """
    offsets = np.array([[1, 2], [-1, -2]])[..., None, None] * steps
    places = np.clip(peaks[:, None, None, None] + offsets, 0, np.array(x.shape) - 1)
    sums = x[tuple(np.moveaxis(places, -1, 0))].min(axis=2).sum(axis=1)
    return np.asarray(np.ptp(sums, axis=1))


def _lone(z: np.ndarray, fwhm: np.ndarray, least: float) -> np.ndarray:
    peaks = lone_maxima(z, z > least, _ALONE * np.maximum(fwhm, 1.6), _RIDGE)
    return np.asarray(peaks[z[tuple(peaks.T)] > least * _clutter(z, peaks, fwhm)])


def lone_pixels(frames: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The pixels that stand far above the smooth run of their neighbours in a plane."""
    rise = frames - despeckled(frames, frames.ndim - 1)
    slope = extreme(np.abs(frames - rise), np.maximum, 1, min(frames.ndim - 1, 2))
    return np.asarray(rise > 4.5 * np.sqrt(variance) + 0.7 * slope)


def clipped_cores(saturated: np.ndarray, radius: np.ndarray) -> Stars:
    """A source in the middle of each saturated patch, with a stamp of `radius` or more round it."""
    # The thickest place is the centre, whatever bleeds from it.
    labels, count = ndimage.label(saturated)
    if (areas := np.bincount(labels[saturated])[1:]).max() > _WIDE_TOP:
        warn(
            f"A source is saturated over more than {_WIDE_TOP} pixels. Its flux rests on the "
            "PSF's wings, and is far off if they are."
        )
    position, zoom = np.empty((count, saturated.ndim)), np.empty(count, int)
    for n, box in enumerate(ndimage.find_objects(labels)):
        patch = np.pad(labels[box] == n + 1, 1)
        depth = ndimage.distance_transform_edt(patch, 1 / np.maximum(radius, 1e-3))
        middle = np.argwhere(depth > 0.8 * depth.max()).mean(axis=0)
        position[n] = middle - 1 + [side.start for side in box]
        zoom[n] = np.ceil(depth.max() + 0.55)
    stars = Stars.at(position)
    stars.zoom = zoom
    # Noise breaks the rim of a clipped object into specks, whose fluxes could not be told apart.
    pairs = KDTree(position / np.maximum(radius, 1)).query_pairs(1, output_type="ndarray")
    smaller = np.take_along_axis(pairs, areas[pairs].argsort(kind="stable")[:, :1], 1)
    return stars[np.setdiff1d(np.arange(count), smaller)]
