"""Statistics that outliers do not move."""

from __future__ import annotations

from typing import Any

import numpy as np

#: Of normal noise: its standard deviation over its median absolute deviation.
SD_PER_MAD = 1.4826


def quantile(values: np.ndarray, share: float = 0.5, axis: int | None = None) -> Any:
    """As `np.quantile` of numbers that are not NaN, in a fraction of its time."""
    ordered = np.rollaxis(np.sort(values, axis), axis or 0)
    below, part = divmod(share * (len(ordered) - 1), 1)
    low = ordered[int(below)]
    return low + part * (ordered[int(below) + 1] - low) if part else low


def robust_sd(values: np.ndarray) -> Any:
    """Along the last axis."""
    return SD_PER_MAD * quantile(np.abs(values - quantile(values, axis=-1)[..., None]), axis=-1)


def quantile_of(
    values: np.ndarray, known: np.ndarray, share: np.ndarray | float = 0.5, axis: int = -1
) -> np.ndarray:
    """Of the `known` values along `axis`, which is kept; 0 for none. NumPy's skips NaN slowly."""
    ordered, count = np.sort(np.where(known, values, np.inf), axis), known.sum(axis, keepdims=True)
    place = share * np.maximum(count - 1, 0)
    ends = [np.take_along_axis(ordered, f(place).astype(int), axis) for f in (np.floor, np.ceil)]
    return np.where(count > 0, np.add(*ends) / 2, 0)
