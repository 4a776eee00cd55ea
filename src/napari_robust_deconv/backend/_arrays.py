"""Where a fit's float32 arrays are made."""

from __future__ import annotations

import threading
import weakref
from collections import defaultdict
from collections.abc import Sequence
from math import prod

import numpy as np

#: The allocator reuses arrays of fewer elements by itself.
_RECYCLED_FROM = 1 << 19

_local = threading.local()


class Recycler:
    """While it is entered, `empty` reuses large arrays; the system would clear fresh ones first.

    An array on the grid of `shape` can become a spectrum, and the other way round.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        self._sizes = {prod(shape): prod(shape[:-1]) * (shape[-1] // 2 + 1) * 2}
        self._spare: dict[int, list[np.ndarray]] = defaultdict(list)

    def __enter__(self) -> None:
        _local.recycler = self

    def __exit__(self, *_: object) -> None:
        _local.recycler = None

    def floats(self, count: int) -> np.ndarray:
        spare = self._spare[size := self._sizes.get(count, count)]
        block = spare.pop() if spare else np.empty(size, np.float32)
        # Every view of this array keeps it alive, since it has no array for a base.
        floats = np.frombuffer(block.data, np.float32, count)
        weakref.finalize(floats, _give_back, weakref.ref(self), block)
        return floats


def _give_back(owner: weakref.ref[Recycler], block: np.ndarray) -> None:
    if recycler := owner():
        recycler._spare[len(block)].append(block)


def empty(shape: Sequence[int]) -> np.ndarray:
    recycler = getattr(_local, "recycler", None)
    if recycler is None or prod(shape) < _RECYCLED_FROM:
        return np.empty(shape, np.float32)
    return np.asarray(recycler.floats(prod(shape)).reshape(shape))


def zeros(shape: Sequence[int]) -> np.ndarray:
    return np.zeros(shape, np.float32)
