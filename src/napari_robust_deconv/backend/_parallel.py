"""How the work of one fit is shared among threads."""

from __future__ import annotations

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from ..data._result import S, T, U
from ..data._warnings import collected

#: Threads slow the work on fewer elements down.
_SHARED_FROM, _PAIRED_FROM = 1 << 19, 1 << 15
#: Element-wise passes take this many elements at a time, so that they stay in cache.
_PIECE = 3 << 17
_GROUP = 3 << 17
_MOST_THREADS, _NAME = 8, "robust-deconv-fit"

_local = threading.local()


def share_cores(fits: Callable[[], int]) -> None:
    """Tell the calling thread how to learn the number of fits that run at once, its own too."""
    _local.fits = fits


@cache
def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _threads(elements: int) -> int:
    if elements < _SHARED_FROM or getattr(_local, "busy", False):
        return 1
    fits: int = _local.fits() if hasattr(_local, "fits") else 1
    return min(max(_cores() // fits, 1), _MOST_THREADS)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked `process` has none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS, _NAME)


def ready_to_fork() -> bool:
    """End our idle threads, unless the process has others: a fork would lack those, and hang."""
    others = [thread for thread in threading.enumerate() if not thread.name.startswith(_NAME)]
    if alone := sys.platform == "linux" and others == [threading.current_thread()]:
        _pool(os.getpid()).shutdown()
        _pool.cache_clear()
    return alone


def each(work: Callable[[Any], T], parts: Sequence[Any], elements: int) -> list[T]:
    """`work` on each part, in threads if there are enough `elements` in all."""
    count = min(_threads(elements), len(parts))
    if count < 2:
        return list(map(work, parts))
    results: list[Any] = [None] * len(parts)
    waiting = deque((index, work, part) for index, part in enumerate(parts))

    # A helper that never started stays in the pool's queue, where it must hold on to no arrays.
    def take() -> tuple[int, Callable[[Any], T], Any] | None:
        with suppress(IndexError):
            return waiting.popleft()
        return None

    def serve() -> None:
        _local.busy = True  # The cores are all in use, so the work starts no threads of its own.
        try:
            for index, task, part in iter(take, None):
                results[index] = task(part)
        finally:
            _local.busy = False

    helpers = [_pool(os.getpid()).submit(serve) for _ in range(count - 1)]
    try:
        serve()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results


def side_by_side(
    tasks: Sequence[Generator[None, None, T]], elements: int
) -> Generator[None, None, list[T]]:
    """Step independent `tasks` together. Those on many `elements` use every core by themselves."""
    shared, results = _SHARED_FROM * (_PAIRED_FROM <= elements < 4 * _SHARED_FROM), dict[int, T]()

    def step(number: int) -> None:
        try:
            next(tasks[number])
        except StopIteration as end:
            results[number] = end.value

    while running := [number for number in range(len(tasks)) if number not in results]:
        each(step, running, shared)
        yield
    return [results[number] for number in range(len(tasks))]


def alongside(
    steps: Generator[S, None, T], lesser: Generator[S, None, U]
) -> Generator[S, None, tuple[T, U]]:
    """Do `steps`, and then the `lesser` work. A spare core starts on that meanwhile, in silence."""
    stop, ended = threading.Event(), list[U]()

    def serve() -> None:
        _local.busy = True
        try:
            with collected():
                while not stop.is_set():
                    next(lesser)
        except StopIteration as end:
            ended.append(end.value)
        finally:
            _local.busy = False

    helpers = [_pool(os.getpid()).submit(serve) for _ in range(_threads(_SHARED_FROM) > 1)]
    try:
        result = yield from steps
    finally:
        stop.set()
        for helper in helpers:
            helper.result()
    return result, ended[0] if ended else (yield from lesser)


def _pieces(work: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
    size = arguments[0].size
    if size <= _PIECE:
        return [work(*(a.reshape(-1) if isinstance(a, np.ndarray) else a for a in arguments))]
    step = -(-size // (2 * -(-size // (2 * _PIECE))))
    starts = range(0, size, step)

    def cut(argument: Any) -> list[Any]:
        if not isinstance(argument, np.ndarray):
            return [argument] * len(starts)
        flat = argument.reshape(-1)
        return [flat[start : start + step] for start in starts]

    # All is cut beforehand, for each piece of work pushes the interpreter out of the cache.
    return each(lambda piece: work(*piece), list(zip(*map(cut, arguments), strict=True)), size)


def in_pieces(work: Callable[..., Any], *arguments: Any) -> float:
    """An element-wise pass on contiguous arrays of one size, and the sum of what it returns.

    The pieces are the same for any number of threads, and so is the sum.
    """
    return sum(float(part or 0) for part in _pieces(work, arguments))


def sums_in_pieces(work: Callable[..., Sequence[float]], *arguments: Any) -> list[float]:
    """`in_pieces` for `work` that returns several sums."""
    return list(map(sum, zip(*_pieces(work, arguments), strict=True)))


def in_slabs(work: Callable[[int, int], float | None], rows: int, elements: int) -> float:
    """The sum of `work(first, stop)` over `rows`. It may write one row to each side."""
    count = 4 * min(elements // _SHARED_FROM, 4)
    step = max(-(-rows // count), 2) if count else rows
    # Slabs that touch never run together.
    turns = (range(first, rows, 2 * step) for first in (0, step))
    return sum(sum(each(lambda i: work(i, min(i + step, rows)) or 0, t, elements)) for t in turns)


def _edges(length: int, count: int, least: int) -> list[int]:
    """Of up to `count` even parts of `length`, which start at multiples of `least`."""
    units = length // least
    count = max(min(count, units), 1)
    return [*(i * units // count * least for i in range(count)), length]


def in_parts(work: Callable[[slice], None], length: int, elements: int, least: int = 1) -> None:
    """`work` on slices that cover `length`, each of `least` rows or more, that stay in cache."""
    edges = _edges(length, 2 * (elements // (2 * _PIECE)), least)
    each(work, list(map(slice, edges, edges[1:])), elements)


def in_ranges(work: Callable[[int, int], None], length: int, elements: int, least: int = 1) -> None:
    """`work(first, stop)` over `length`, once for each thread, on `least` rows or more."""
    if (count := _threads(elements)) == 1:
        work(0, length)
    else:
        each(lambda ends: work(*ends), list(pairwise(_edges(length, count, least))), elements)


def groups_of_planes(space: Sequence[int]) -> list[slice]:
    """Parts of a stack, each large enough for statistics of its own. An image is one part."""
    count = min(max(prod(space) // _GROUP, 1), space[0]) if len(space) == 3 else 1
    return [slice(i * space[0] // count, (i + 1) * space[0] // count) for i in range(count)]
