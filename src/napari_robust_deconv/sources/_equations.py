"""Many small least-squares problems, one for each source."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..operators._compiled import bare_kernel, kernel

#: Added to the diagonal of equations that are scaled to have ones there.
_RIDGE = 1e-5


@bare_kernel
def _add_gram(
    columns: np.ndarray, weight: np.ndarray, used: np.ndarray, J: np.ndarray, gram: np.ndarray
) -> None:
    root = J[-1]
    for n in range(len(gram)):
        for i in range(len(used)):
            root[i] = np.sqrt(weight[n, used[i]])
        for a in range(len(columns)):
            column, row = columns[a, n], J[a]
            for i in range(len(used)):
                row[i] = column[np.uint64(used[i])] * root[i]
            for b in range(a + 1):
                total, other = 0.0, J[b]
                for i in range(len(used)):
                    total += row[i] * other[i]
                gram[n, a, b] = gram[n, b, a] = gram[n, a, b] + total


def add_gram(columns: np.ndarray, weight: np.ndarray, used: np.ndarray, gram: np.ndarray) -> None:
    """Add the weighted products of `columns` (unknowns, n, pixels), over the pixels `used`."""
    _add_gram(columns, weight, used, np.empty((len(columns) + 1, len(used))), gram)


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
def _solve(N: np.ndarray, b: np.ndarray, orders: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For the first unknowns of each order: p, its variance, and what each takes from χ²."""
    out, room = np.zeros((3, *b.shape)), np.empty((2, b.shape[1], b.shape[1]))
    inverse = room[1]
    for n in range(len(b)):
        _invert_root(N[n], orders[n, : counts[n]], room[0], inverse)
        for i in range(counts[n]):
            part = 0.0
            for j in range(i + 1):
                part += inverse[i, j] * b[n, orders[n, j]]
            for j in range(i + 1):
                out[0, n, orders[n, j]] += inverse[i, j] * part
                out[1, n, orders[n, j]] += inverse[i, j] ** 2
            out[2, n, i] = part * part
    return out


@dataclass
class Equations:
    """Normal equations N p = b, with χ² at p = 0 over so many pixels."""

    N: np.ndarray
    b: np.ndarray
    chi2: np.ndarray
    pixels: np.ndarray

    def solve(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """p and its variance, with only the `free` unknowns, of shape (n, unknowns)."""
        out = _solve(self.N, self.b, np.argsort(~free, axis=1, kind="stable"), free.sum(axis=1))
        return out[0], out[1]

    def gains(self, order: np.ndarray) -> np.ndarray:
        """The fall in χ² as each unknown in turn is freed, summed."""
        n = len(self.b)
        out = _solve(self.N, self.b, np.tile(order, (n, 1)), np.full(n, len(order)))
        return np.asarray(np.cumsum(out[2], axis=1))
