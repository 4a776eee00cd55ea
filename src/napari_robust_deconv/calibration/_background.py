"""A slowly varying background level, held as a coarse mesh."""

from __future__ import annotations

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

    def crop(self, region: tuple[slice, ...]) -> BackgroundMesh:
        moved = (c - (part.start or 0) for c, part in zip(self.centres, region, strict=True))
        return BackgroundMesh(self.levels, tuple(moved))

    def render(self, shape: tuple[int, ...]) -> np.ndarray:
        """The level at each pixel, linear between and beyond the mesh; broadcasts to `shape`."""
        background = self.levels
        for axis, (centres, length) in enumerate(zip(self.centres, shape, strict=True)):
            if len(centres) == 1:
                continue
            pixels = np.arange(length)
            left = np.clip(np.searchsorted(centres, pixels) - 1, 0, len(centres) - 2)
            share = (pixels - centres[left]) / (centres[left + 1] - centres[left])
            share = share.reshape([-1 if a == axis else 1 for a in range(len(shape))])
            background = (
                background.take(left, axis) * (1 - share) + background.take(left + 1, axis) * share
            )
        return background
