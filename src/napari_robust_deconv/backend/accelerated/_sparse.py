"""The twin of the haze's sparse products, in `operators/_haze.py`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._compiled import bare_kernel, plain
from ._lanes import FLOATS, Index, Memory, vector_code


@vector_code
def _add_rows(array: Memory, out: Memory, target: Index, width: Index, *entries: Any) -> None:
    """Add rows to that at `target`; each of the `entries` is a row's start, and then its weight."""
    for i, fresh in width.blocks():
        first, *more = (
            array[at + i] * w for at, w in zip(entries[::2], entries[1::2], strict=True)
        )
        out[target + i] += sum(more, first) * fresh


@bare_kernel
def _mix(
    starts: np.ndarray, sources: np.ndarray, weights: np.ndarray, array: np.ndarray, out: np.ndarray
) -> None:
    """Add a sparse matrix times `array` to `out`, along their middle axes."""
    _, height, width = array.shape
    for n in range(len(out) * out.shape[1]):
        k, j = divmod(n, out.shape[1])
        entry, end = starts[j], starts[j + 1]
        while entry < end:
            a, v = (k * height + sources[entry]) * width, weights[entry]
            if width < FLOATS:
                for i in range(width):
                    out[k, j, i] += v * array[k, sources[entry], i]
                entry += 1
            elif entry + 4 > end:
                _add_rows(array, out, n * width, width, a, v)
                entry += 1
            else:
                b, w = (k * height + sources[entry + 1]) * width, weights[entry + 1]
                c, x = (k * height + sources[entry + 2]) * width, weights[entry + 2]
                d, y = (k * height + sources[entry + 3]) * width, weights[entry + 3]
                _add_rows(array, out, n * width, width, a, v, b, w, c, x, d, y)
                entry += 4


def add_product(matrix: sparse.csr_array, array: np.ndarray, out: np.ndarray) -> np.ndarray:
    _mix(matrix.indptr, matrix.indices, matrix.data, plain(array), out)
    return out
