"""Many small least-squares problems, one for each source."""

from __future__ import annotations

import numpy as np

from ..backend._compiled import bare_kernel, kernel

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
) -> None:
    root, last, other = J[-1], gram.shape[1] - 1, 0
    for n in range(len(gram)):
        for i in range(len(used)):
            root[i] = np.sqrt(weight[n, used[i]])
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


@bare_kernel
def _invert_root(N: np.ndarray, order: np.ndarray, L: np.ndarray, inverse: np.ndarray) -> None:
    """Fill the lower triangle of `inverse`, whose square is that of N's rows in this `order`."""
    for i in range(len(order)):
        scale = 1 / np.sqrt(N[order[i], order[i]] + 1e-30)
        for j in range(i + 1):
            rest = N[order[i], order[j]] * scale / np.sqrt(N[order[j], order[j]] + 1e-30)
            for k in range(j):
                rest -= L[i, k] * L[j, k]
            L[i, j] = rest / L[j, j] if j < i else np.sqrt(max(rest, 0) + _RIDGE)
        for j in range(i + 1):
            rest = scale if j == i else 0.0
            for k in range(j, i):
                rest -= L[i, k] * inverse[k, j]
            inverse[i, j] = rest / L[i, i]


@kernel
def _solve(
    gram: np.ndarray, unknowns: np.ndarray, order: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """For the `free` unknowns: p, its variance, and what each takes from χ² in this `order`."""
    size = gram.shape[1] - 1
    out, workspace = np.zeros((3, len(gram), size)), np.empty((2, size, size))
    inverse, picked = workspace[1], np.empty(size, np.int64)
    for n in range(len(gram)):
        count = 0
        for k in order:
            if k < unknowns[n] and free[n, k]:
                picked[count] = k
                count += 1
        _invert_root(gram[n], picked[:count], workspace[0], inverse)
        for i in range(count):
            part = 0.0
            for j in range(i + 1):
                part += inverse[i, j] * gram[n, size, picked[j]]
            for j in range(i + 1):
                out[0, n, picked[j]] += inverse[i, j] * part
                out[1, n, picked[j]] += inverse[i, j] ** 2
            out[2, n, picked[i]] = part * part
    return out


class Equations:
    """Normal equations N p = b for so many `unknowns` each, with χ² at p = 0 over so many pixels.

    The arrays have workspace for the most unknowns, and are zero beyond a problem's own.
    """

    def __init__(self, unknowns: np.ndarray) -> None:
        self.unknowns, size = unknowns, unknowns.max() + 1
        self._gram = gram = np.zeros((len(unknowns), size, size))
        self.N, self.b, self.chi2 = gram[:, :-1, :-1], gram[:, :-1, -1], gram[:, -1, -1]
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
        _add_gram(own, shared, others, data, weight, used, self.unknowns, J, self._gram)
        self.pixels += np.count_nonzero(weight[:, used], axis=1)

    def solve(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """p and its variance, with only the `free` unknowns, of the shape of b."""
        out = _solve(self._gram, self.unknowns, np.arange(free.shape[1]), free)
        return out[0], out[1]

    def gains(self, order: np.ndarray) -> np.ndarray:
        """The fall in χ² as each unknown in turn is freed, summed."""
        out = _solve(self._gram, self.unknowns, order, np.ones(self.b.shape, bool))
        return np.asarray(np.cumsum(out[2][:, order], axis=1))
