"""How much a file may claim to hold. Every check comes before the allocation it guards."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import psutil

#: The most that one image may hold.
MAX_IMAGE_BYTES = 2**40
#: The most that is ever unpacked in one go: a gzipped file, or a compressed strip or tile.
MAX_PIECE_BYTES = 4 * 2**30
#: From this size on, an image is better read a piece at a time.
LAZY_FROM_BYTES = 128 * 2**20


def in_words(count: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024 or unit == "TiB":
            break
        count /= 1024
    return f"{count:,.0f} {unit}" if count >= 100 else f"{count:.3g} {unit}"


def check_claim(shape: tuple[int, ...], itemsize: int, *, piece: bool = False) -> None:
    """Refuse an image, or one compressed piece of it, that is larger than the stated limit."""
    claimed = math.prod(shape) * itemsize
    limit = MAX_PIECE_BYTES if piece else MAX_IMAGE_BYTES
    if claimed > limit:
        raise ValueError(
            f"the header claims {' x '.join(map(str, shape))} pixels ({in_words(claimed)}), "
            f"above the size limit of {in_words(limit)} for "
            f"{'data compressed in one piece' if piece else 'an image'}"
        )


def check_fits_in_memory(array: Any) -> None:
    free = psutil.virtual_memory().available
    if array.nbytes > free / 2:
        raise ValueError(
            f"the image takes {in_words(array.nbytes)}, too much to read whole with "
            f"{in_words(free)} of memory free"
        )


def central_sample(array: Any, y_axis: int, side: int = 512) -> np.ndarray:
    """The middle of the first plane: enough to judge a header's claims by."""
    index: list[int | slice] = [0] * array.ndim
    for axis in (y_axis, y_axis + 1):
        start = max(0, (array.shape[axis] - side) // 2)
        index[axis] = slice(start, start + side)
    return np.asarray(array[tuple(index)])
