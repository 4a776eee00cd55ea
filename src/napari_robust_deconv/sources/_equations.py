"""Many small least-squares problems, one for each source."""

from __future__ import annotations

import numpy as np

from ..backend._compiled import bare_kernel, inlined

#: Added to the diagonal of equations that are scaled to have ones there.
_RIDGE = 1e-5


@bare_kernel
def _add_gram(
    own: np.ndarray,
    shared: np.ndarray,
    others: np.ndarray,
    data: np.ndarray,
    weight: np.ndarray,
    used: np.ndarray,
    unknowns: np.ndarray,
    J: np.ndarray,
    gram: np.ndarray,
    pixels: np.ndarray,
) -> None:
    root, last, other = J[-1], gram.shape[1] - 1, 0
    for n in range(len(gram)):
        for i in range(len(used)):
            root[i] = np.sqrt(weight[n, used[i]])
            pixels[n] += root[i] > 0
        for a in range(unknowns[n] + 1):
            if a == unknowns[n]:
                column = data[n]
            elif a < len(own):
                column = own[a, n]
            elif a < len(own) + len(shared):
                column = shared[a - len(own)]
            else:
                column = others[other % len(others), other // len(others)]
                other += 1
            row, place = J[a], a if a < unknowns[n] else last
            for i in range(len(used)):
                row[i] = column[np.uint64(used[i])] * root[i]
            for b in range(a + 1):
                total, earlier, across = 0.0, J[b], b if b < a else place
                for i in range(len(used)):
                    total += row[i] * earlier[i]
                gram[n, place, across] = gram[n, across, place] = gram[n, place, across] + total


@inlined
def _free_next(N: np.ndarray, picked: np.ndarray, i: int, work: np.ndarray) -> float:
    """Add the unknown `picked[i]` to the solution for those before it; returns the fall in χ².

    Cholesky's factor L, whose diagonal is kept as its reciprocal, and its inverse gain a row.
    """
    L, inverse, scale, p, variance = work[0], work[1], work[2, 0], work[2, 1], work[2, 2]
    k, part = picked[i], 0.0
    scale[i], p[i], variance[i] = 1 / np.sqrt(N[k, k] + 1e-30), 0.0, 0.0
    for j in range(i + 1):
        rest = N[k, picked[j]] * scale[i] * scale[j]
        for m in range(j):
            rest -= L[i, m] * L[j, m]
        L[i, j] = rest * L[j, j] if j < i else 1 / np.sqrt(max(rest, 0) + _RIDGE)
    for j in range(i + 1):
        rest = scale[i] if j == i else 0.0
        for m in range(j, i):
            rest -= L[i, m] * inverse[m, j]
        inverse[i, j] = rest * L[i, i]
        part += inverse[i, j] * N[-1, picked[j]]
    for j in range(i + 1):
        p[j] += inverse[i, j] * part
        variance[j] += inverse[i, j] ** 2
    return part * part


@bare_kernel
def _solve(
    gram: np.ndarray,
    unknowns: np.ndarray,
    orders: np.ndarray,
    ends: np.ndarray,
    free: np.ndarray,
    picked: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    own, p, variance = free.shape[1], work[2, 1], work[2, 2]
    for n in range(len(gram)):
        others = unknowns[n] - own
        for series in range(len(orders)):
            count, model, gain = 0, 0, 0.0
            for turn in range(-others, ends[series, -1]):
                picked[count] = k = orders[series, turn] if turn >= 0 else unknowns[n] + turn
                if k >= own or free[n, k]:
                    gain += _free_next(gram[n], picked, count, work)
                    count += 1
                if turn + 1 == ends[series, model]:
                    found, model = out[series, model, n], model + 1
                    found[0, own] = gain
                    for j in range(others, count):
                        found[0, picked[j]], found[1, picked[j]] = p[j], variance[j]


class Equations:
    """Normal equations N p = b for so many `unknowns` each, with χ² at p = 0 over so many pixels.

    The arrays have workspace for the most unknowns, and are zero beyond a problem's own.
    """

    def __init__(self, unknowns: np.ndarray) -> None:
        self.unknowns, size = unknowns, unknowns.max() + 1
        self._gram = gram = np.zeros((len(unknowns), size, size))
        self.N, self.chi2 = gram[:, :-1, :-1], gram[:, -1, -1]
        self.pixels = np.zeros(len(unknowns), int)

    def add(
        self,
        own: np.ndarray,
        shared: np.ndarray,
        others: np.ndarray,
        data: np.ndarray,
        weight: np.ndarray,
        used: np.ndarray,
    ) -> None:
        """Add the `used` pixels of `data`, which like `weight` has shape (n, pixels).

        A problem's columns are its `own` (columns, n, pixels), the `shared` (columns, pixels), and
        as many of the next groups of `others` (columns, groups, pixels) as it has unknowns for.
        """
        J = np.empty((self._gram.shape[1] + 1, len(used)))
        _add_gram(
            own, shared, others, data, weight, used, self.unknowns, J, self._gram, self.pixels
        )

    def solve(
        self, orders: np.ndarray, ends: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The problems' own p, its variance, and the fall in χ², for several series of models.

        A series frees the own unknowns in its row of `orders`, and has a model at each of its
        `ends`. Those that are not `free` (n, own) stay zero; all further ones are fitted.
        The results begin with the axes of `ends`.
        """
        (n, own), size = free.shape, self._gram.shape[1]
        out, work = np.zeros((*ends.shape, n, 2, own + 1)), np.empty((3, size, size))
        _solve(self._gram, self.unknowns, orders, ends, free, np.empty(size, int), work, out)
        return out[..., 0, :-1], out[..., 1, :-1], out[..., 0, -1]
