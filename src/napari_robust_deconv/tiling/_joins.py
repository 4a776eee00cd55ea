"""Blending the restored image across the joins of tiles.

Two fits agree on a star's flux, but not on how it is shared among its pixels, so a hard cut through
the star would gain or lose light. Each tile therefore keeps a rim: its weighted values in the band
round its joins. The band is the sum of the rims, so blending twice changes nothing.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..data._observation import Region
from ..data._regions import inside, with_halo


@dataclass(frozen=True)
class Feather:
    """A tile's weight, which falls from 1 to 0 over `reach` pixels each side of a join."""

    core: Region
    reach: tuple[int, ...]
    space: tuple[int, ...]

    @property
    def box(self) -> Region:
        return with_halo(self.core, self.reach, self.space)

    def band(self) -> np.ndarray:
        """The pixels of the core that other tiles share."""
        return (self._weights() < 1)[inside(self.core, self.box)]

    def rim(self, image: np.ndarray, region: Region) -> np.ndarray:
        """From the fit of `region`."""
        weights = self._weights()
        return np.extract(weights < 1, weights * image[inside(self.box, region)])

    def blend(self, rims: Iterable[tuple[Feather, np.ndarray]]) -> np.ndarray:
        """The core, right inside `band`, from its own rim and its neighbours'."""
        total = np.zeros([part.stop - part.start for part in self.core], np.float32)
        for other, rim in rims:
            values = other._weights()
            values[values < 1] = rim
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(self.core, other.box, strict=True)
            )
            total[inside(shared, self.core)] += values[inside(shared, other.box)]
        return total

    def _weights(self) -> np.ndarray:
        lines = []
        for part, box, reach, length in zip(
            self.core, self.box, self.reach, self.space, strict=True
        ):
            pixels = np.arange(box.start, box.stop) + 0.5
            rise, fall = (
                np.clip(0.5 + (pixels - edge) / (2 * reach), 0, 1)
                for edge in (part.start, part.stop)
            )
            line = np.where(part.start > 0, rise, 1) - np.where(part.stop < length, fall, 0)
            lines.append(line.astype(np.float32))
        return functools.reduce(np.multiply.outer, lines)


def neighbours(number: int, counts: Sequence[int]) -> list[int]:
    """The tile and those that touch it, where each scene has a grid of `counts` tiles."""
    grid = (number + 1, *counts)
    scene, *place = map(int, np.unravel_index(number, grid))
    near = (range(max(p - 1, 0), min(p + 2, n)) for p, n in zip(place, counts, strict=True))
    return [int(np.ravel_multi_index((scene, *each), grid)) for each in itertools.product(*near)]
