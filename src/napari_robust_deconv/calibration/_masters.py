"""Bias, dark and flat frames: combining them, and what they say of each pixel.

    raw = flat · light + dark

`dark` includes the bias. Arrays end in the axes y and x.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from ..data._robust import robust_sd

#: A hot pixel stands so many standard deviations above its neighbours in the dark. Warm ones are
#: common and subtract well, so only this share of the pixels may be hot.
_HOT, _MOST_HOT = 6.0, 0.01
#: A dead pixel's response differs from its neighbours' by this factor, or is below `_UNLIT`.
_DEAD, _UNLIT = 1.3, 0.05


def combined(frames: Sequence[np.ndarray]) -> np.ndarray:
    """Each pixel's mean, without its highest and lowest quarter: hits and stars drop out."""
    ordered = np.sort(np.array(frames, np.float32), axis=0)
    cut = max(len(frames) // 4, 1) * (len(frames) > 2)
    return np.asarray(ordered[cut : len(frames) - cut].mean(axis=0))


def sites(mosaic: bool) -> Iterator[tuple[slice, slice]]:
    """The pixels under each of a colour mosaic's four filters, or else all."""
    step = 1 + mosaic
    return ((slice(y, None, step), slice(x, None, step)) for y, x in np.ndindex(step, step))


def normalised(flat: np.ndarray, mosaic: bool) -> np.ndarray:
    """With a median of 1 in each plane and colour, so that the lamp's colour tints nothing."""
    flat = flat.astype(np.float32)
    for site in sites(mosaic):
        level = np.nanmedian(flat[..., *site], axis=(-2, -1), keepdims=True)
        if not np.all(level > 0):
            raise ValueError("The flat shows no light. Check that it is no dark or bias frame.")
        flat[..., *site] /= level
    return flat


def local_level(master: np.ndarray) -> np.ndarray:
    """Without what belongs to single pixels."""
    level = np.nan_to_num(master, nan=float(np.nanmedian(master)))
    for axis in (-2, -1):
        level = ndimage.median_filter(level, 5, axes=axis % master.ndim, mode="mirror")
    return np.asarray(level)


def hot_pixels(dark: np.ndarray, level: np.ndarray) -> np.ndarray:
    excess = np.nan_to_num(dark - level)
    steps = np.diff(np.nan_to_num(dark)).ravel()
    limit = max(_HOT * robust_sd(steps), np.quantile(excess, 1 - _MOST_HOT))
    return np.asarray((excess > limit) | ~np.isfinite(dark))


def dead_pixels(flat: np.ndarray, level: np.ndarray) -> np.ndarray:
    return np.asarray(~((flat > np.maximum(level / _DEAD, _UNLIT)) & (flat < level * _DEAD)))
