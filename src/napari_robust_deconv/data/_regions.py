"""Boxes within a scene, and the parts of a large one that stand in for all of it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ._observation import Region


def all_of(shape: Sequence[int]) -> Region:
    return tuple(slice(0, n) for n in shape)


def patch_shape(space: tuple[int, ...], pixels: int) -> tuple[int, ...]:
    """A box of at most about `pixels` that fits in `space`, as near a cube as it can be."""
    shape = list(space)
    for done, axis in enumerate(np.argsort(space)):
        side = max(round(pixels ** (1 / (len(space) - done))), 1)
        shape[axis] = min(space[axis], side)
        pixels //= shape[axis]
    return tuple(shape)


def blocks(space: Sequence[int], shape: Sequence[int]) -> Iterator[Region]:
    """Boxes of `shape` that cover `space`; those at the far edges are smaller."""
    axes = [
        [slice(start, min(start + side, n)) for start in range(0, n, side)]
        for n, side in zip(space, shape, strict=True)
    ]
    return itertools.product(*axes)


def around(centre: tuple[int, ...], shape: tuple[int, ...], space: tuple[int, ...]) -> Region:
    """The box of `shape` inside `space` whose middle is nearest to `centre`."""
    starts = [min(max(c - s // 2, 0), n - s) for c, s, n in zip(centre, shape, space, strict=True)]
    return tuple(slice(start, start + s) for start, s in zip(starts, shape, strict=True))


def with_halo(core: Region, halo: Sequence[int], space: Sequence[int]) -> Region:
    return tuple(
        slice(max(part.start - reach, 0), min(part.stop + reach, length))
        for part, reach, length in zip(core, halo, space, strict=True)
    )


def inside(region: Region, part: Region) -> Region:
    """Where `region` falls in an array that holds `part`."""
    sides = zip(region, part, strict=True)
    return tuple(slice(max(r.start - p.start, 0), max(r.stop - p.start, 0)) for r, p in sides)


def middle(space: tuple[int, ...], pixels: int) -> Region:
    """The whole of `space` if it has at most `pixels`; else a box in its middle that has."""
    sides = list(space)
    while math.prod(sides) > pixels:
        longest = int(np.argmax(sides))
        sides[longest] -= min(32, sides[longest] // 2)
    return tuple(slice((n - s) // 2, (n - s) // 2 + s) for n, s in zip(space, sides, strict=True))


def spread(space: tuple[int, ...], pixels: int) -> list[Region]:
    """The whole scene if it has at most `pixels`; else that many, in boxes spread over it."""
    if np.prod(space) <= pixels:
        return [all_of(space)]
    count = min(max(pixels // 70**2, 1), 9)
    shape = patch_shape(space, pixels // count)
    # Steps of irrational size scatter the boxes evenly over any number of axes.
    steps = np.array([0.618034, 0.414214, 0.732051])[: len(space)]
    centres = ((0.5 + i * steps) % 1 * space for i in range(count))
    return [around(tuple(centre.astype(int).tolist()), shape, space) for centre in centres]
