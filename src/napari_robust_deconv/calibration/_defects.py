"""What belongs to the detector or to an earlier program: fill, clipping, lines and stripes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..backend._filters import extreme
from ..data._observation import Region
from ._fill import fill_area
from ._lattice import lattices
from ._lines import bad_columns, column_offsets, least_sharpness
from ._noise_curve import Clip

#: A box as the pixel positions on each axis. They may lie outside the part in hand.
Box = tuple[range, ...]


@dataclass(frozen=True, eq=False)
class Defects:
    """The defects of one frame.

    `fills` maps each value that stands for no data to the width of its blended rim. `stripes`
    holds boxes, each with the offsets that broadcast to it.
    """

    fills: Mapping[float, int] = field(default_factory=dict)
    clip: Clip | None = None
    lines: tuple[Box, ...] = ()
    stripes: tuple[tuple[Box, np.ndarray], ...] = ()

    def moved(self, shift: list[int]) -> Defects:
        def move(box: Box) -> Box:
            pairs = zip(box, shift, strict=True)
            return tuple(range(side.start + s, side.stop + s, side.step) for side, s in pairs)

        stripes = tuple((move(box), offsets) for box, offsets in self.stripes)
        return replace(self, lines=tuple(map(move, self.lines)), stripes=stripes)

    def filled(self, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
        filled = np.zeros_like(valid)
        for value, rim in self.fills.items():
            filled |= extreme(fill_area(values, valid, value), np.maximum, rim, min(valid.ndim, 2))
        return np.asarray(filled & valid)

    def unclip(self, values: np.ndarray, valid: np.ndarray) -> None:
        """Give the clipped pixels, in place, the value that they had on average."""
        if self.clip is not None:
            values[valid & (values == self.clip.level)] = self.clip.stand_in

    def on_lines(self, shape: tuple[int, ...]) -> np.ndarray:
        bad = np.zeros(shape, bool)
        for box in self.lines:
            bad[_within(box, shape)[0]] = True
        return bad

    def offsets(self, shape: tuple[int, ...]) -> np.ndarray:
        """What the stripes add to each pixel."""
        total = np.zeros(shape, np.float32)
        for box, offsets in self.stripes:
            in_part, in_box = _within(box, shape)
            total[in_part] += np.broadcast_to(offsets, [len(side) for side in box])[in_box]
        return total


def _within(box: Box, shape: tuple[int, ...]) -> tuple[Region, Region]:
    """What a box and an array of `shape` share, as an index into each."""
    in_part, in_box = [], []
    for side, length in zip(box, shape, strict=True):
        first, last = (
            len(range(side.start, min(end, side.stop), side.step)) for end in (0, length)
        )
        shared = side[first:last]
        in_part.append(slice(shared.start, shared.stop, shared.step) if shared else slice(0))
        in_box.append(slice(first, last))
    return tuple(in_part), tuple(in_box)


def find_lines(
    values: np.ndarray, valid: np.ndarray, spread: np.ndarray, psf: np.ndarray, reject: bool
) -> Defects:
    """The stripes of a block, plane by plane, and its bad lines if `reject`.

    `spread` is each pixel's standard deviation.
    """
    lines: list[Box] = []
    stripes: list[tuple[Box, np.ndarray]] = []
    for lattice, kernel in lattices(valid, psf) if values.ndim > 1 else ():
        sides = [range(n)[part] for n, part in zip(values.shape, lattice, strict=True)][-2:]
        sharpness = least_sharpness(kernel)
        for index in np.ndindex(values.shape[:-2]):
            depth = tuple(range(z, z + 1) for z in index)
            plane = np.where(valid[lattice][index], values[lattice][index], np.nan).astype(float)
            noise = spread[lattice][index]
            views = ((plane, noise, sharpness[0]), (plane.T, noise.T, sharpness[1]))
            for view, order in zip(views, (1, -1), strict=True):
                for part in list(bad_columns(*view)) if reject else ():
                    view[0][part] = np.nan
                    lines.append((*depth, *map(range.__getitem__, sides, part[::order])))
            for view, shape in zip(views, ((1, -1), (-1, 1)), strict=True):
                if (offsets := column_offsets(*view)) is not None:
                    stripes.append(((*depth, *sides), offsets.astype(np.float32).reshape(shape)))
    return Defects(lines=tuple(lines), stripes=tuple(stripes))
