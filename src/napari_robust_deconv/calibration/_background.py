"""A slowly varying background level, held as a coarse mesh."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class BackgroundMesh:
    """Levels at the points of a grid; `centres` holds their pixel positions on each axis."""

    levels: np.ndarray
    centres: tuple[np.ndarray, ...]

    @classmethod
    def flat(cls, level: float, ndim: int) -> BackgroundMesh:
        return cls(np.full((1,) * ndim, float(level)), (np.zeros(1),) * ndim)

    def moved(self, shift: Iterable[float]) -> BackgroundMesh:
        return BackgroundMesh(self.levels, tuple(map(np.add, self.centres, shift)))

    def render(self, shape: Sequence[int]) -> np.ndarray:
        return self.at([np.arange(length) for length in shape])

    def at(self, places: Sequence[np.ndarray]) -> np.ndarray:
        """The level on a grid, linear between and beyond the mesh; broadcasts to that grid."""
        levels = self.levels
        for axis, (centres, wanted) in enumerate(zip(self.centres, places, strict=True)):
            if len(centres) > 1:
                left = np.clip(np.searchsorted(centres, wanted) - 1, 0, len(centres) - 2)
                share = (wanted - centres[left]) / (centres[left + 1] - centres[left])
                share = share.reshape([-1 if a == axis else 1 for a in range(levels.ndim)])
                levels = levels.take(left, axis) * (1 - share) + levels.take(left + 1, axis) * share
        return levels

    def __add__(self, other: BackgroundMesh) -> BackgroundMesh:
        """Exact, for the sum has the knots of both."""
        pairs = zip(self.centres, other.centres, strict=True)
        knots = tuple(np.unique(np.append(*pair).round(3)) for pair in pairs)
        return BackgroundMesh(
            np.zeros(list(map(len, knots))) + self.at(knots) + other.at(knots), knots
        )
