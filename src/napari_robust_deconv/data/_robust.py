"""Statistics that outliers do not move."""

from __future__ import annotations

from typing import Any

import numpy as np

#: Of normal noise: its standard deviation over its median absolute deviation.
SD_PER_MAD = 1.4826


def robust_sd(values: np.ndarray, axis: int | None = None) -> Any:
    return SD_PER_MAD * np.median(np.abs(values - np.median(values, axis, keepdims=True)), axis)
