"""Stripes and bad columns. Rows are the columns of the transposed plane.

Both belong to the detector, and show it by being sharper across than the PSF allows. A filament or
a diffraction spike that follows a column is as wide as the PSF, and is left alone.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from ..backend._interpolation import marginals
from ..data._robust import SD_PER_MAD, quantile, quantile_of

_SHORTEST, _WIDEST = 20, 4
#: A bad column runs to an edge. A shorter bright piece that does not may be real, or a track.
_SHORTEST_INSIDE = 64
#: A band is judged on this many columns to either side.
_SURROUND = 9
#: In standard errors.
_SIGNIFICANT = 5.5
_MOST_TRIES = 200


def least_sharpness(psf: np.ndarray) -> list[float]:
    """A column, and a row, that has this `_sharpness` has not passed through `psf`."""
    lines = (np.pad(line, 3) for line in marginals(psf)[:-3:-1])
    return [float(np.clip(1.2 * _sharpness(line), 2.2, 3.0)) for line in lines]


def _sharpness(profile: np.ndarray) -> np.ndarray:
    """3.3 for one column or white stripes, 2.5 for two; 2 and 1.1 for a FWHM of 2 and 3."""
    second, third = (np.square(np.diff(profile, order)).sum(axis=-1) for order in (2, 3))
    return np.asarray(third / np.maximum(second, np.finfo(float).tiny))


def bad_columns(
    plane: np.ndarray, spread: np.ndarray, sharpness: float
) -> Iterator[tuple[slice, slice]]:
    """The hot, warm and cold columns of a plane, whole or in part.

    Ignored pixels are NaN in `plane`, and `spread` is each pixel's standard deviation.
    """
    height, width = plane.shape
    if height < _SHORTEST or width < 2 * _SURROUND:
        return
    # Mirrored, the first and last columns have neighbours on both sides like any other.
    plane, spread = (np.pad(a, [(0, 0), (_SURROUND,) * 2], "reflect") for a in (plane, spread))
    real = range(_SURROUND, _SURROUND + width)
    judged = np.zeros(plane.shape, bool)
    for rows, x in [pair for pair in _suspects(plane, spread) if pair[1] in real][:_MOST_TRIES]:
        if judged[rows, x].mean() > 0.5:
            continue
        judged[rows, x - 1 : x + 2] = True
        mirrored = min(x - real.start, real.stop - 1 - x) < _WIDEST
        band = _band(plane[rows, x - _SURROUND : x + _SURROUND + 1], sharpness, mirrored) + x
        if not band.size:
            continue
        sides = [band[0] - 1, band[-1] + 1]
        excesses = plane[:, band] - plane[:, sides].mean(axis=1, keepdims=True)
        for column in filter(real.__contains__, band.tolist()):
            run = _extent(excesses[:, column - band[0]] / spread[:, sides].mean(axis=1), rows)
            inside = run.start > 0 and run.stop < height and np.nansum(excesses[run]) > 0
            if run.stop - run.start >= (_SHORTEST_INSIDE if inside else _SHORTEST):
                judged[run, column - 2 : column + 3] = True
                yield run, slice(column - _SURROUND, column - _SURROUND + 1)


def _suspects(plane: np.ndarray, spread: np.ndarray) -> list[tuple[slice, int]]:
    """(rows, column) where third differences across keep one sign; the surest first."""
    z = np.diff(plane, 3) / (np.sqrt(20) / 2 * (spread[:, 1:-2] + spread[:, 2:-1]))
    z = z.astype(np.float32)
    # A source must not count for much, but a column must be able to stand out from stripes.
    by_stripes = np.median(np.abs(np.nan_to_num(_median(z)))) - 1 / np.sqrt(len(z))
    limit = 2 + 15 * max(by_stripes, 0)
    z[np.isnan(z)] = 0
    sums = np.zeros_like(z, shape=(len(z) + 1, z.shape[1]))
    np.cumsum(z.clip(-limit, limit, out=z), axis=0, out=sums[1:])
    found, height, length = [], len(plane), _SHORTEST
    while length < 2 * height:
        length = min(length, height)
        tops = np.array([*range(0, height - length, length // 2), height - length])
        scores = np.abs(sums[tops + length] - sums[tops]) / np.sqrt(length)
        for t in np.flatnonzero(scores.max(axis=1) > _SIGNIFICANT):
            # Stripes and the scene add to the scatter from column to column.
            row = scores[t] / max(SD_PER_MAD * quantile(scores[t]), 1)
            for x in np.flatnonzero(row > _SIGNIFICANT):
                found.append((-row[x], int(tops[t]), length, int(x) + 1))
        length *= 2
    return [(slice(top, top + length), x) for _, top, length, x in sorted(found)]


def _band(part: np.ndarray, sharpness: float, mirrored: bool) -> np.ndarray:
    """The fewest adjacent columns without which the profile across `part` is smooth, if any.

    They are counted from its middle.
    """
    nothing = np.zeros(0, int)
    part = part[np.isfinite(part[:, _SURROUND])]
    seen = np.isfinite(part).sum(axis=0) > len(part) / 2
    part, columns = part[:, seen], np.flatnonzero(seen) - _SURROUND
    part = part[np.isfinite(part).all(axis=1)]
    if len(columns) <= _SURROUND + 1 or len(part) < _SHORTEST // 2:
        return nothing
    profile = np.median(part - np.median(part, axis=1, keepdims=True), axis=0)
    # The median of smooth rows has kinks where they cross, so the rows must be sharp themselves.
    in_rows = quantile(_sharpness(part[:, np.abs(columns) <= _WIDEST]))
    if min(_sharpness(profile[np.abs(columns) <= _WIDEST + 3]), in_rows) < sharpness:
        return nothing
    bend = np.diff(np.eye(len(columns)), 2, axis=0)
    target, fits = bend @ profile, [(np.inf, 1.0, 0, 0)]
    for start in range(-_WIDEST, 3):
        for stop in range(max(start + 1, 0), start + _WIDEST + 1):
            inside = (columns >= start) & (columns < stop)
            if inside.sum() == stop - start:
                design = np.column_stack([bend[:, inside], np.ones(len(bend))])
                rest = target - design @ np.linalg.lstsq(design, target)[0]
                share = rest @ rest / (target @ target)
                fits.append(((share + 1e-4) * 1.6 ** (stop - start), share, start, stop))
    _, share, start, stop = min(fits)
    if share >= 0.5:
        return nothing
    # A band can also smooth away the step between two amplifiers, or the kink of a mirrored slope.
    beside = np.interp([start - 1, stop], columns, profile)
    heights = np.abs(profile[(columns >= start) & (columns < stop)] - beside.mean())
    flanks = np.interp([start - 3, stop + 2], columns, profile) - beside
    if np.ptp(beside) >= heights.max() or (mirrored and 6 * np.abs(flanks).max() > heights.min()):
        return nothing
    return np.arange(start, stop)


def _extent(z: np.ndarray, rows: slice) -> slice:
    """The run of rows through `rows` that best shows the excess `z`, in standard deviations."""
    known = z[rows][np.isfinite(z[rows])]
    height = float(np.median(known)) if known.size else 0.0
    if abs(height) * np.sqrt(known.size) < _SIGNIFICANT:
        return slice(0, 0)
    half = min(abs(height) / 2, 2)
    # Log odds for each pixel, bounded so that no source or hit on the column ends the run.
    odds = np.nan_to_num(np.clip(half * (np.sign(height) * z - half), -2, 2))
    total = np.concatenate([[0], np.cumsum(odds)])
    total[[0, -1]] += (-3, 3)  # a column most often runs to the edge
    start = int(np.argmin(total[: rows.stop]))
    first = max(start, rows.start)
    return slice(start, first + int(np.argmax(total[first:])))


def column_offsets(plane: np.ndarray, spread: np.ndarray, sharpness: float) -> np.ndarray | None:
    """What each column adds to its pixels, if the plane is striped. Arguments as `bad_columns`."""
    height, width = plane.shape
    if min(height, width) < _SHORTEST or not np.isfinite(plane).any():
        return None
    steps = np.diff(plane)
    # Stripes are the same in each third of the rows, at the finest scale and in most columns.
    thirds = np.array([np.diff(_median(third), 2) for third in np.array_split(steps, 3)])
    thirds = thirds[np.isfinite(thirds).mean(axis=1) > 0.3]
    thirds = thirds[:, np.isfinite(thirds).all(axis=0)]
    if len(thirds) < 2 or thirds.shape[1] < _SHORTEST:
        return None
    limit = 4 * np.median(np.abs(thirds))
    products = np.cov(np.clip(thirds, -limit, limit))
    shared, power = products.min(), np.median(np.diag(products))
    if shared <= power * np.tanh(4 / np.sqrt(thirds.shape[1] / 2)):
        return None
    noise = quantile(spread[np.isfinite(plane)])
    # Each step is measured where the scene is flattest.
    middle = np.nan_to_num(_median(steps))
    seen, rest = np.isfinite(steps), np.nan_to_num(steps - middle)
    scatter = ndimage.uniform_filter(np.square(rest / noise), 7) + 2
    weight, reach = seen / scatter**2, 2 * noise * np.sqrt(scatter)
    middle += np.sum(weight * np.clip(rest, -reach, reach), 0) / (np.sum(weight, 0) + 1e-30)
    profile = np.concatenate([[0], np.cumsum(middle)])
    if _sharpness(profile) < sharpness:
        return None
    # A Wiener filter: the stripes' spectrum is flat, and the scene's falls.
    spectrum = fft.dct(profile, norm="ortho")
    power = ndimage.uniform_filter1d(np.square(spectrum), 9, mode="mirror")
    share = np.maximum.accumulate(np.minimum(power[width // 2 :].mean() / (power + 1e-300), 1))
    return np.asarray(fft.idct(spectrum * share * (np.arange(width) > 0), norm="ortho"))


def _median(array: np.ndarray) -> np.ndarray:
    """Down each column, without NaN."""
    known = np.isfinite(array)
    return np.where(known.any(axis=0), quantile_of(array, known, axis=0)[0], np.nan)
