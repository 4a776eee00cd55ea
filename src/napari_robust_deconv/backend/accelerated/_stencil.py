"""Vector code for a penalty that is a sum over pixels, each term reading a few neighbours."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._compiled import as_volume, inlined
from .._parallel import in_slabs
from ._lanes import FLOATS, Index, Lanes, Memory

#: A neighbour: the name of its row, and its offset along that row.
Tap = tuple[str, int]
Reader = Callable[[str, int], Lanes]
#: From the neighbours' values and the column: the term, and its derivative by each neighbour.
Term = Callable[[Reader, Index], tuple[Lanes, Mapping[Tap, Lanes]]]

#: A row holds one vector between its first and last pixel, which have no term.
_LEAST_WIDTH = FLOATS + 2
_MOST_TAPS = 10


def summed(
    penalty: Callable[..., float], u: np.ndarray, out: np.ndarray, weights: np.ndarray, *more: Any
) -> float:
    """The sum of `penalty(u, out, weights, *more, workspace, first, stop)` over slabs of u.

    Rows that are too narrow are padded, with `weights` of zero.
    """
    width = u.shape[-1]
    if width < _LEAST_WIDTH:
        u, wide, weights = map(_padded, (u, out, weights[..., :-1]))
        total = summed(penalty, u, wide, weights, *more)
        out[...] = wide[..., :width]
        return total
    assert out.flags.c_contiguous
    u, out = as_volume(np.ascontiguousarray(u, np.float32)), as_volume(out)

    def work(first: int, stop: int) -> float:
        workspace = np.zeros(FLOATS + _MOST_TAPS * (width + 2), np.float32)
        return penalty(u, out, weights, *more, workspace, first, stop)

    return in_slabs(work, u.shape[len(u) == 1], u.size)


def _padded(array: np.ndarray) -> np.ndarray:
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, _LEAST_WIDTH - array.shape[-1])])


def reader(u: Memory, rows: Mapping[str, Index], column: Index) -> Reader:
    return lambda row, offset: u[rows[row] + column + offset]


def add_row(
    term: Term,
    u: Memory,
    gradient: Memory,
    rows: Mapping[str, Index],
    width: Index,
    workspace: Memory,
) -> None:
    """Record the terms of one row, and their share of `gradient`.

    `rows` says where each starts. The `workspace` holds a vector of sums, and a line for each tap.
    """
    zero, taps = width * 0, list[Tap]()
    for start, fresh in (width - 2).blocks():
        i = start + 1
        value, forces = term(reader(u, rows, i), i)
        workspace[zero] += value * fresh
        # Forces wait in lines of their own, since vectors that overlap are slow to add to.
        taps = list(forces)
        for n, force in enumerate(forces.values()):
            workspace[(width + 2) * n + FLOATS + i + 1] = force
    for i, fresh in width.blocks():
        for name, row in rows.items():
            first, *more = (
                workspace[(width + 2) * n + FLOATS + i + 1 - offset]
                for n, (own, offset) in enumerate(taps)
                if own == name
            )
            gradient[row + i] += sum(more, first) * fresh


@inlined
def take_sum(workspace: np.ndarray) -> float:
    """The sum of the terms since the last call."""
    total = np.float32(0)
    for i in range(FLOATS):
        total += workspace[i]
        workspace[i] = 0
    return float(total)
