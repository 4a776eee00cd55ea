"""The twin of `draw`, in `sources/_drawing.py`."""

from __future__ import annotations

import numpy as np

from .._compiled import add_line, bare_kernel
from ._lanes import FLOATS, Index, Memory, copy_vector, vector_code

#: The half-width of the Lanczos kernel.
LOBES = 5
_TAPS = 2 * LOBES
_SINES, _COSINES = (f(np.pi * np.arange(1 - LOBES, 1 + LOBES) / LOBES) for f in (np.sin, np.cos))


@bare_kernel
def _set_taps(part: float, taps: np.ndarray) -> None:
    """The weights of the samples round a place that lies `part` of a pixel past the middle one."""
    if min(part, 1 - part) < 1e-5:
        taps[:] = 0
        taps[LOBES - (part < 0.5)] = 1
        return
    total, sine, cosine = 0.0, np.sin(np.pi * part / LOBES), np.cos(np.pi * part / LOBES)
    for n in range(_TAPS):
        window = _SINES[n] * cosine - _COSINES[n] * sine
        taps[n] = (1 - 2 * (n % 2)) * window / (n + 1 - LOBES - part) ** 2
        total += taps[n]
    for n in range(_TAPS):
        taps[n] *= 1 / total


@vector_code
def _weigh(line: Memory, taps: Memory, stride: Index, count: Index) -> None:
    """line[i] = Σ taps[t] · line[i + t · stride], for `count` vectors."""
    weights = [taps.spread(count * 0 + t, 1) for t in range(_TAPS)]
    for n in count.count():
        first, *more = (line[n * FLOATS + stride * t] * w for t, w in enumerate(weights))
        line[n * FLOATS] = sum(more, first)


@bare_kernel
def _copy_row(source: np.ndarray, i: int, target: np.ndarray, j: int, count: int) -> None:
    """It may spoil up to a vector's length beyond the row, where both arrays go on that far."""
    if i + count + FLOATS <= source.size and j + count + FLOATS <= target.size:
        for n in range(0, count, FLOATS):
            copy_vector(source, i + n, target, j + n)
    else:
        for n in range(count):
            target[j + n] = source[i + n]


@bare_kernel
def _fill_box(psf: np.ndarray, z0: int, y0: int, x0: int, box: np.ndarray) -> None:
    """The `box` of `psf` that starts at a corner, with zeros outside it."""
    depth, height, width = box.shape
    source, target = psf.reshape(psf.size), box.reshape(box.size)
    first, stop = max(-x0, 0), min(width, psf.shape[2] - x0)
    for k in range(depth):
        for j in range(height):
            row = (k * height + j) * width
            inside = 0 <= z0 + k < psf.shape[0] and 0 <= y0 + j < psf.shape[1] and first < stop
            if inside:
                start = ((z0 + k) * psf.shape[1] + y0 + j) * psf.shape[2] + x0
                _copy_row(source, start + first, target, row + first, stop - first)
            for i in range(first if inside else width):
                box[k, j, i] = 0
            for i in range(stop if inside else width, width):
                box[k, j, i] = 0


@bare_kernel
def _draw(
    psfs: np.ndarray,
    origins: np.ndarray,
    squared: bool,
    moves: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    box: np.ndarray,
    workspace: np.ndarray,
    taps: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """The `box` starts the first line of `workspace`, so each pass over it is one long loop."""
    (depth, height, width), (nz, ny, nx) = box.shape, out.shape[2:]
    line, mixed, target = workspace[0], workspace[1], out.reshape(out.size)
    plane, margin = height * width, moves[0]
    planes = nz + 2 * margin[0]
    for n in range(first, stop):
        z, y, x = origins[n, 0] - margin[0], origins[n, 1] - margin[1], origins[n, 2] - margin[2]
        z0, y0, x0 = (
            int(np.floor(z if depth > planes else z + 0.5)),
            int(np.floor(y)),
            int(np.floor(x)),
        )
        reach = LOBES - 1
        _fill_box(psfs[n % len(psfs)], z0 - reach * (depth > planes), y0 - reach, x0 - reach, box)
        for axis, (part, stride) in enumerate(((z - z0, plane), (y - y0, width), (x - x0, 1))):
            if axis or depth > planes:
                _set_taps(part, taps)
                needed = planes * plane - (axis > 0) * (_TAPS - 1) * width
                _weigh(line, taps, stride, -(-needed // FLOATS))
        for i in range(planes * plane if squared else 0):
            line[i] *= line[i]
        used = mixed[: (nz - 1) * plane + (ny - 1) * width + nx]
        for recipe in range(out.shape[1]):
            used[:] = 0
            for m in range(len(moves)):
                if weights[n, recipe, m]:
                    start = moves[m, 0] * plane + moves[m, 1] * width + moves[m, 2]
                    add_line(used, weights[n, recipe, m], line[start:])
            stamp = (n * out.shape[1] + recipe) * nz * ny * nx
            own = target[stamp : stop * out.shape[1] * nz * ny * nx]
            for k in range(nz):
                for j in range(ny):
                    _copy_row(mixed, k * plane + j * width, own, (k * ny + j) * nx, nx)


def draw(
    psfs: np.ndarray,
    origins: np.ndarray,
    squared: bool,
    moves: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    first: int,
    stop: int,
) -> None:
    shape = out.shape[2:] + 2 * moves[0] + _TAPS - 1
    if out.shape[2] == psfs.shape[1] == 1:
        shape[0] = 1
    workspace = np.zeros((2, shape.prod() + _TAPS * shape[2] + 2 * FLOATS), np.float32)
    box, taps = workspace[0, : shape.prod()].reshape(shape), np.empty(_TAPS, np.float32)
    _draw(psfs, origins, squared, moves, weights, out, box, workspace, taps, first, stop)
