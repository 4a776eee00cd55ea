"""Whether and how to cut scenes into tiles."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..data._arrays import chunk_bytes
from ..data._dataset import DataSet
from ..data._observation import Region
from ..data._regions import blocks
from ..data._warp import Warp
from ..operators._convolution import core_radius, padded_shape
from ..operators._haze import compact_borders, compact_shape
from ..operators._varying import extra_copies
from ._grid import halo_for
from ._memory import (
    COMPILER_BYTES,
    PROCESS_BYTES,
    TILE_RECORD_BYTES,
    BudgetTooSmall,
    ResultTooLarge,
    calibration_bytes,
    default_budget,
    fit_bytes,
    format_size,
    result_bytes,
)

#: Up to this many padded pixels a fit runs from the cache; 16 times as many run at half speed.
CACHED_PIXELS = 800**2
#: Smaller scenes are cut only for want of memory; by number of axes.
WHOLE_PIXELS = {1: math.inf, 2: 800**2, 3: 2**24}
#: Plans are compared as if for this many cores, so that the answer is the same on every machine.
NOMINAL_CORES = 2
#: What starting a tile costs, in pixels fitted.
TILE_OVERHEAD = 100**2
#: Tiles are used by choice only if they take at most this share of the time, and of the work.
WORTHWHILE, AFFORDABLE = 0.7, 1.4


@dataclass(frozen=True)
class Limits:
    """What a run may use."""

    max_memory: int | None = None
    #: The result goes to a store and is never all in memory.
    streamed: bool = False
    #: `max_memory` covers the interpreter too, as for the command.
    own_process: bool = False
    #: What one tile may use, if tiles run on a cluster whose workers have a limit.
    worker_memory: int | None = None


@dataclass(frozen=True)
class Plan:
    """Every scene is cut into tiles of shape `core`, each fitted with a halo round it."""

    space: tuple[int, ...]
    core: tuple[int, ...]
    #: Over all scenes, as is `padded_pixels`, the measure of the work.
    tile_count: int
    padded_pixels: int
    workers: int
    peak_bytes: int

    @property
    def tiled(self) -> bool:
        return self.core != self.space

    def cores(self) -> list[Region]:
        return list(blocks(self.space, self.core))

    def at_once(self) -> int:
        """How many such runs the cores and the free memory have room for, each in a process."""
        affordable = default_budget() // (PROCESS_BYTES + self.peak_bytes)
        return max(min(_cores() // self.workers, affordable), 1)


def make_plan(
    dataset: DataSet,
    psfs: Sequence[np.ndarray],
    limits: Limits,
    core: tuple[int, ...] | None = None,
    warps: Sequence[Warp] = (),
) -> Plan:
    """The fastest plan that fits in memory, for checked `psfs`; or the one with tiles of `core`.

    `warps` are those of frames that lie on grids of their own.
    """
    space, frames, settings = dataset.space, dataset.frame_count, dataset.settings
    halo = halo_for(psfs)
    psf_shape = tuple(np.max([psf.shape for psf in psfs], axis=0).tolist())
    varying = max(sum(extra_copies(psf, space) for psf in row) for row in dataset.psfs)
    plain = varying or warps or settings.method != "auto" or settings.boundary != "open"
    borders = None if plain else compact_borders(psfs)
    radius = np.max([core_radius(psf) for psf in psfs], axis=0).tolist()

    def padded(tile: tuple[int, ...]) -> Sequence[int]:
        full = padded_shape(tile, psf_shape, settings.boundary, radius)
        return full if borders is None else compact_shape(tile, borders, full)

    if core is not None:
        sizes = [[size] for size in core]
    elif settings.boundary == "periodic":
        sizes = [[length] for length in space]  # opposite edges are one, so no cut is free
    else:
        sizes = [_core_sizes(length, reach) for length, reach in zip(space, halo, strict=True)]

    # Every combination of sizes at once; the first on each axis is the whole scene.
    per_axis = [
        np.array([_cut(space, padded, a, size, halo[a]) for size in sizes[a]])
        for a in range(len(space))
    ]
    counts, largest, total, covered, unshared = (
        functools.reduce(np.multiply.outer, [table[:, k] for table in per_axis]).ravel()
        for k in range(5)
    )
    if warps:
        widened = _widened(
            [table[:, 1] for table in per_axis], warps, dataset.frame_space, psf_shape
        )
        largest, total = widened, total * widened / largest
    # A chunk is held once packed and once unpacked while it is read.
    needs = fit_bytes(largest, frames) + 2 * max(chunk_bytes(a) for a in dataset.planes.values())
    needs += 4 * largest * varying
    held = 0 if limits.streamed else result_bytes(math.prod(dataset.frame_shape), frames)
    held += 4 * math.prod(dataset.shape) * bool(held and dataset.resolution)
    reserve = PROCESS_BYTES if limits.own_process and limits.max_memory is not None else 0
    budget = limits.max_memory or default_budget()
    room = budget - reserve - held
    tile_room = room if limits.max_memory else limits.worker_memory or room
    # Held besides the fits: tiles' rims, which wait with the result, and the command's own needs.
    besides = 4 * (covered - unshared) * len(dataset.scenes) * (not limits.streamed)
    if reserve:
        besides += COMPILER_BYTES + TILE_RECORD_BYTES * counts * len(dataset.scenes)
    fits = (needs + besides <= tile_room) & (room >= besides)
    calibrating = calibration_bytes(math.prod(space), frames) if reserve else 0
    if not fits.any() or calibrating > max(room, 0):
        least = reserve + max((needs + besides if limits.streamed else needs).min(), calibrating)
        held += 0 if limits.streamed else int((needs + besides).min() - needs.min())
        raise _refusal(dataset, limits, budget, least, held, core is not None)

    slowdown = 1 + np.log2(np.clip(largest / CACHED_PIXELS, 1, 16)) / 4
    rounds = np.ceil(counts * len(dataset.scenes) / NOMINAL_CORES)
    side_by_side = np.where(
        NOMINAL_CORES * needs + besides <= tile_room, rounds, rounds * NOMINAL_CORES
    )
    times = side_by_side * (total / counts * slowdown + TILE_OVERHEAD)
    if len(dataset.scenes) == 1:
        times[0] = total[0] * slowdown[0]
    if fits[0]:
        fits &= total <= AFFORDABLE * total[0]
    best = int(np.argmin(np.where(fits, times, np.inf)))
    exact = settings.method == "talwar" or math.prod(space) <= WHOLE_PIXELS[len(space)]
    if fits[0] and (exact or times[best] > WORTHWHILE * times[0]):
        best = 0

    choice = np.unravel_index(best, [len(options) for options in sizes])
    tile_count = int(counts[best]) * len(dataset.scenes)
    affordable = int((room - besides[best]) // needs[best])
    workers = 1 if tile_count == 1 else max(min(_cores(), tile_count, affordable), 1)
    return Plan(
        space=space,
        core=tuple(options[i] for options, i in zip(sizes, choice, strict=True)),
        tile_count=tile_count,
        padded_pixels=int(total[best]) * len(dataset.scenes) * frames,
        workers=workers,
        peak_bytes=int(reserve + held + max(workers * needs[best] + besides[best], calibrating)),
    )


def _widened(
    lengths: list[np.ndarray], warps: Sequence[Warp], most: Sequence[int], border: Sequence[int]
) -> np.ndarray:
    """The pixels of a box that holds every frame's view of a tile, for each pair of `lengths`."""
    tiles = np.stack(np.meshgrid(*lengths, indexing="ij"), -1).reshape(-1, 2)
    views = np.max([tiles @ abs(warp.matrix).T for warp in warps], axis=0)
    return np.asarray(
        np.prod(np.minimum(views + np.divide(border, 2), np.add(most, border) + 8), 1)
    )


def _cores() -> int:
    import dask
    from dask.system import cpu_count

    return int(dask.config.get("num_workers", None) or cpu_count())


def _core_sizes(length: int, halo: int) -> list[int]:
    """The whole length, then ever smaller sizes that cut it evenly; none is less than the halo."""
    sizes = [length]
    count = 2
    while (size := math.ceil(length / count)) >= max(halo, 16):
        # Round numbers can be halved into chunks of a store.
        step = 2 ** max(size.bit_length() - 6, 2)
        size = step * math.ceil(size / step)
        if size < sizes[-1] and size + halo < length:
            sizes.append(size)
        count = max(count + 1, int(count * 1.1))
    return sizes


def _cut(
    space: tuple[int, ...],
    padded: Callable[[tuple[int, ...]], Sequence[int]],
    axis: int,
    size: int,
    halo: int,
) -> tuple[float, ...]:
    """Along one axis: the number of tiles, their largest padded length, the sum of those, and
    the summed lengths of their cores with and without the bands that they share.
    """
    length = space[axis]
    starts = np.arange(0, length, size)
    spans = np.minimum(starts + size + halo, length) - np.maximum(starts - halo, 0)
    spans, repeats = np.unique(spans, return_counts=True)
    lengths = [padded((*space[:axis], int(span), *space[axis + 1 :]))[axis] for span in spans]
    bands = (len(starts) - 1) * halo
    padding = (len(starts), max(lengths), np.dot(lengths, repeats))
    return tuple(map(float, (*padding, length + bands, max(length - bands, 0))))


def _refusal(
    dataset: DataSet, limits: Limits, budget: int, least: float, held: int, resumed: bool
) -> BudgetTooSmall:
    if limits.max_memory:
        have = f"max_memory is {format_size(budget)}"
    elif limits.worker_memory and held <= budget:
        have = f"a thread of the cluster has {format_size(limits.worker_memory)} to spare"
    else:
        have = f"only {format_size(budget)} can safely be used (max_memory overrides this)"
    need = f"This run needs at least {format_size(least + held)} of memory, but {have}."
    if held and least <= budget:
        return ResultTooLarge(
            f"{need} The result takes {format_size(held)} of that: "
            "write it to a .zarr output, which is streamed, or allow more memory."
        )
    if resumed:
        advice = "Allow that much to go on with the tiles already begun."
    elif dataset.settings.boundary == "periodic":
        advice = "Allow more, or use boundary 'open': a periodic image cannot be cut into tiles."
    else:
        advice = "That is for one tile; allow more, or crop the PSF."
    return BudgetTooSmall(f"{need} {advice}")
