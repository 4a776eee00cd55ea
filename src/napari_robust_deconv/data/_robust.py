"""Statistics that outliers do not move."""

from __future__ import annotations

from typing import Any

import numpy as np

#: Of normal noise: its standard deviation over its median absolute deviation.
SD_PER_MAD = 1.4826


def robust_sd(values: np.ndarray, axis: int | None = None) -> Any:
    return SD_PER_MAD * np.median(np.abs(values - np.median(values, axis, keepdims=True)), axis)


def quantile_of(
    values: np.ndarray, known: np.ndarray, share: np.ndarray | float = 0.5, axis: int = -1
) -> np.ndarray:
    """Of the `known` values along `axis`, which is kept; 0 for none. NumPy's skips NaN slowly."""
    ordered, count = np.sort(np.where(known, values, np.inf), axis), known.sum(axis, keepdims=True)
    place = share * np.maximum(count - 1, 0)
    ends = [np.take_along_axis(ordered, f(place).astype(int), axis) for f in (np.floor, np.ceil)]
    return np.where(count > 0, np.add(*ends) / 2, 0)
