"""Float32 FFTs of eight or sixteen lines at once, for lengths with no prime factor above 5.

The libraries' portable builds use narrow vectors, and a filter takes them several trips through
memory. Here each line has a lane of its own, and Stockham's algorithm needs two or three passes.
No transform is normalised. Arrays are contiguous, and have three axes.
"""

from __future__ import annotations

import threading
from functools import cache
from typing import cast

import numpy as np

from .._compiled import bare_kernel, inlined
from ._lanes import LANES, Index, Lanes, Memory, copy_vector, transposed, vector_code

#: Real lines go in pairs, as the two parts of a complex one. No side may be shorter than this.
ROWS = 2 * LANES
#: The jobs of `run`: along the last two axes, and along the middle one.
TRANSFORM_PLANES, RESTORE_PLANES = range(2)
FORWARD, INVERSE, FILTER, CONJUGATE_FILTER, REAL_FILTER = range(2, 7)

_RADICES = (2, 3, 4, 5, 6, 8, 9, 10, 12)
_LINES = 4
#: Columns are fetched so far ahead of their use.
_AHEAD = 2 * LANES

# Numba would compile `_transform` once more for each plain constant that it is given.
_NEXT = cast(int, np.intp(LANES))
_THERE, _BACK = (cast(bool, np.bool_(inverse)) for inverse in (False, True))

#: The radix of each pass, and the floats of exp(−2πik / n) above those of their conjugates.
Tables = tuple[np.ndarray, np.ndarray]

_local = threading.local()


@cache
def radices_of(n: int) -> tuple[int, ...] | None:
    """The fewest and most even factors; None if `n` has a prime factor above 5."""
    if n == 1:
        return ()
    rests = ((radix, radices_of(n // radix)) for radix in _RADICES if n % radix == 0)
    ways = [(radix, *rest) for radix, rest in rests if rest is not None]
    return min(ways, key=lambda way: (len(way), sum(way)), default=None)


@cache
def _tables(n: int) -> Tables:
    roots = np.exp(2j * np.pi * np.outer([-1, 1], np.arange(n)) / n).astype(np.complex64)
    return np.array(radices_of(n), np.intp), roots.view(np.float32)


def plan(row: int, column: int) -> tuple[np.ndarray, ...]:
    """What one call of `run` needs for lines of these lengths: their tables, and a workspace."""
    size = _LINES * (max(row, column) + 1) * LANES
    if len(getattr(_local, "workspace", ())) < size:
        block = np.empty(size + LANES, np.complex64)
        _local.workspace = block[-block.ctypes.data % 64 // block.itemsize :][
            :size
        ]  # on a cache line
    return *_tables(row), *_tables(column), _local.workspace[:size]


def _root(k: int, n: int) -> complex:
    return complex(np.exp(-2j * np.pi * k / n))


def _small_transform(x: list[Lanes]) -> list[Lanes]:
    n = len(x)
    if n == 2:
        return [x[0] + x[1], x[0] - x[1]]
    r = next(prime for prime in (2, 3, 5) if n % prime == 0)
    if r < n:
        parts = [_small_transform(x[j::r]) for j in range(r)]
        turned = (
            [part[k] * _root(j * k, n) for j, part in enumerate(parts)] for k in range(n // r)
        )
        return [value for row in zip(*map(_small_transform, turned), strict=True) for value in row]
    pairs = [(j, x[j] + x[-j], x[j] - x[-j]) for j in range(1, n // 2 + 1)]
    y = [sum((plus for _, plus, _ in pairs), x[0])] * n
    for k in range(1, n // 2 + 1):
        even = sum((plus * _root(j * k, n).real for j, plus, _ in pairs), x[0])
        odd, *more = (minus * (1j * _root(j * k, n).imag) for j, _, minus in pairs)
        y[k], y[-k] = even + sum(more, odd), even - sum(more, odd)
    return y


@vector_code
def _butterflies(
    source: Memory,
    i: Index,
    stride: Index,
    target: Memory,
    j: Index,
    step: Index,
    roots: Memory,
    radix: Index,
    done: Index,
    left: Index,
    inverse: Index,
    last: Index,
) -> None:
    for r in radix.cases(_RADICES):
        far = stride * done * left
        # The inverse is the same transform of the terms in reverse order.
        second, onwards = far * inverse * r, far * (inverse * -2 + 1)
        for is_last in last.cases((0, 1)):
            for p in left.count():
                at = [(inverse * left * r + p * k) * done * 2 for k in range(1, r)]
                w = [(roots.spread(k, 1), roots.spread(k + 1, 1)) for k in at]
                for q in done.count():
                    start = i + (p * done + q) * stride
                    places = [start, *(start + second + onwards * k for k in range(1, r))]
                    y = _small_transform([source[place] for place in places])
                    for k, value in enumerate(y):
                        turned = value if is_last or not k else value.times(*w[k - 1])
                        target[j + ((p * r + k) * done + q) * step] = turned


@bare_kernel
def _transform(
    source: np.ndarray,
    i: int,
    stride: int,
    target: np.ndarray,
    j: int,
    step: int,
    tables: Tables,
    workspace: np.ndarray,
    inverse: bool,
) -> None:
    """From the line at i + k `stride` to that at j + k `step`, through the workspace."""
    radices, roots = tables
    done, left, line = 1, roots.shape[1] // 2, len(workspace) // _LINES
    for count, radix in enumerate(radices):
        left //= radix
        last = left == 1
        out, at, apart = (target, j, step) if last else (workspace, count % 2 * line, LANES)
        _butterflies(source, i, stride, out, at, apart, roots, radix, done, left, inverse, last)
        source, i, stride, done = out, at, apart, done * radix


@vector_code
def _transpose(
    source: Memory, i: Index, stride: Index, target: Memory, j: Index, step: Index, scale: Lanes
) -> None:
    for n, row in enumerate(transposed([source[i + stride * n] for n in range(ROWS)])):
        target[j + step * n] = row * scale


@vector_code
def _prefetch(array: Memory, i: Index, stride: Index, count: Index) -> None:
    for k in count.count():
        array.prefetch(i + k * stride)


@vector_code
def _separate(
    workspace: Memory, i: Index, mirror: Index, to: Memory, j: Index, step: Index
) -> None:
    """Eight terms of the spectra of 16 real rows, from those of their pairs at i and `mirror`."""
    terms = [
        (workspace[i + k * LANES], workspace[mirror - k * LANES].conjugate()) for k in range(LANES)
    ]
    even, odd = [(a + b) * 0.5 for a, b in terms], [(a - b) * -0.5j for a, b in terms]
    for first, rows in enumerate((even, odd)):
        for n, row in enumerate(transposed(rows)):
            to[j + step * (2 * n + first)] = row


@vector_code
def _pair(
    source: Memory, j: Index, step: Index, workspace: Memory, i: Index, mirror: Index
) -> None:
    """The inverse of `_separate`."""
    rows = [source[j + step * n] for n in range(ROWS)]
    for k, (even, odd) in enumerate(
        zip(transposed(rows[::2]), transposed(rows[1::2]), strict=True)
    ):
        workspace[mirror - k * LANES] = (even - odd * 1j).conjugate()
        workspace[i + k * LANES] = even + odd * 1j


@vector_code
def _multiply(
    workspace: Memory, line: Index, n: Index, response: Memory, i: Index, stride: Index, job: Index
) -> None:
    for kind in job.cases((FILTER, CONJUGATE_FILTER, REAL_FILTER)):
        for k in n.count():
            floats = 1 if kind == REAL_FILTER else 2
            at = (i + k * stride) * floats
            response.prefetch(at + _AHEAD * floats)
            if kind == REAL_FILTER:
                factor = [response.spread(at, LANES)]
            else:
                factor = (response[at] if kind == FILTER else response[at].conjugate()).parts()
            workspace[line + k * LANES] = workspace[line + k * LANES].times(*factor)


@inlined
def _transform_rows(
    rows: np.ndarray, terms: np.ndarray, tables: Tables, workspace: np.ndarray
) -> None:
    """Zeros complete `rows` to the length of the `tables`."""
    (height, width), half = rows.shape, terms.shape[1]
    n, floats = tables[1].shape[1] // 2, workspace.view(np.float32)
    x, y = 2 * len(workspace) // _LINES, 3 * len(workspace) // _LINES
    workspace[x + width * LANES : x + n * LANES] = 0
    # The last group on each axis overlaps the one before.
    for group in range(0, height, ROWS):
        row = min(group, height - ROWS)
        for column in range(0, width, ROWS):
            i = min(column, width - ROWS)
            _prefetch(rows, (row + ROWS) * width + i, width, ROWS)
            _transpose(rows, row * width + i, width, floats, 2 * x + i * ROWS, ROWS, 1.0)
        _transform(workspace, x, _NEXT, workspace, y, _NEXT, tables, workspace, _THERE)
        copy_vector(workspace, y, workspace, y + n * LANES)
        for column in range(0, half, LANES):
            k = min(column, half - LANES)
            _prefetch(terms, (row + ROWS) * half + k, half, ROWS)
            _separate(workspace, y + k * LANES, y + (n - k) * LANES, terms, row * half + k, half)


@inlined
def _restore_rows(
    terms: np.ndarray, rows: np.ndarray, scale: float, tables: Tables, workspace: np.ndarray
) -> None:
    """The inverse of `_transform_rows` as far as `rows` reach, times `scale`."""
    (height, width), half = rows.shape, terms.shape[1]
    n, floats = tables[1].shape[1] // 2, workspace.view(np.float32)
    x, y = 2 * len(workspace) // _LINES, 3 * len(workspace) // _LINES
    for group in range(0, height, ROWS):
        row = min(group, height - ROWS)
        for column in range(0, half, LANES):
            k = min(column, half - LANES)
            _prefetch(terms, (row + ROWS) * half + k, half, ROWS)
            _pair(terms, row * half + k, half, workspace, x + k * LANES, x + (n - k) * LANES)
        _transform(workspace, x, _NEXT, workspace, y, _NEXT, tables, workspace, _BACK)
        for column in range(0, width, ROWS):
            i = min(column, width - ROWS)
            _prefetch(rows, (row + ROWS) * width + i, width, ROWS)
            _transpose(floats, 2 * y + i * ROWS, ROWS, rows, row * width + i, width, scale)


@inlined
def _along_columns(
    job: int,
    plane: np.ndarray,
    response: np.ndarray,
    first: int,
    stop: int,
    tables: Tables,
    workspace: np.ndarray,
) -> None:
    (n, width), values = plane.shape, plane.reshape(plane.size)
    line, kept = 2 * len(workspace) // _LINES, 3 * len(workspace) // _LINES
    # The last group overlaps the one before. So it goes first, and waits in the workspace.
    for group in range(-1, (stop - first - 1) // LANES):
        i = stop - LANES if group < 0 else first + group * LANES
        target, j, step = (workspace, kept, LANES) if group < 0 else (values, i, width)
        _prefetch(values, i + _AHEAD, width, n)
        if job < FILTER:
            _transform(values, i, width, target, j, step, tables, workspace, job == INVERSE)
        else:
            _transform(values, i, width, workspace, line, _NEXT, tables, workspace, _THERE)
            _multiply(workspace, line, n, response, i, width, job)
            _transform(workspace, line, _NEXT, target, j, step, tables, workspace, _BACK)
    for k in range(n):
        copy_vector(workspace, kept + k * LANES, values, k * width + stop - LANES)


@bare_kernel
def run(
    job: int,
    spectrum: np.ndarray,
    floats: np.ndarray,
    first: int,
    stop: int,
    scale: float,
    row_radices: np.ndarray,
    row_roots: np.ndarray,
    column_radices: np.ndarray,
    column_roots: np.ndarray,
    workspace: np.ndarray,
) -> None:
    """All jobs are one function, for each that calls `_transform` takes seconds to compile.

    The first two jobs go between the real `floats` and the `spectrum`; the way back multiplies by
    `scale`. The others work in place, on the columns from `first` to `stop`. A filter transforms,
    multiplies by the response in `floats`, and goes back.
    """
    rows, columns = (row_radices, row_roots), (column_radices, column_roots)
    along = FORWARD if job == TRANSFORM_PLANES else INVERSE if job == RESTORE_PLANES else job
    if along != job:
        first, stop = 0, spectrum.shape[2]
    for k in range(len(spectrum)):
        if job == TRANSFORM_PLANES:
            _transform_rows(floats[k], spectrum[k], rows, workspace)
            spectrum[k, floats.shape[1] :] = 0
        if len(column_radices):
            _along_columns(along, spectrum[k], floats, first, stop, columns, workspace)
        if job == RESTORE_PLANES:
            _restore_rows(spectrum[k], floats[k], scale, rows, workspace)
