"""Running tiles on Dask's local threads while the caller goes on getting steps."""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ..backend._parallel import share_cores
from ..data._result import Progress, Result
from ..data._warnings import collected
from ._allocator import release_freed_memory
from ._task import Task, TileResult

#: The longest wait, in seconds, before the caller may cancel.
HEARTBEAT = 0.1

Pixels = Callable[[Task], dict[str, Any]]
Keep = Callable[[Task, TileResult, list[str]], None]


@dataclass(eq=False)
class _Running:
    step: Progress = field(default_factory=lambda: Progress("", 0))
    #: Held while the fit moves, for a snapshot is only valid between steps.
    busy: threading.Lock = field(default_factory=threading.Lock)


class LocalRunner:
    """`pixels` gives a task's arrays; `keep` takes its result and warnings, in its own thread.

    If `frugal`, freed memory goes back to the system before each tile, which must then ask for it.
    """

    def __init__(self, pixels: Pixels, keep: Keep, workers: int, frugal: bool) -> None:
        self._pixels, self._keep, self._workers, self._frugal = pixels, keep, workers, frugal
        self._running: dict[Task, _Running] = {}
        self._left: set[Task] = set()
        self._stop = threading.Event()
        # Tiles pass this before each step, so that whoever holds it brings them all to rest.
        self._gate = threading.Lock()

    def run(self, tasks: Sequence[Task]) -> Generator[float, None, None]:
        """Yields the summed progress of the tiles under way. Closing it stops them."""
        from dask.threaded import get

        self._left = set(tasks)
        graph = {("tile", task.number): (partial(self._work, task),) for task in tasks}
        with ThreadPoolExecutor(self._workers) as pool, ThreadPoolExecutor(1) as background:
            try:
                whole = background.submit(get, graph, list(graph), pool=pool)
                while not wait([whole], HEARTBEAT).done:
                    yield sum(tile.step.fraction for tile in self._running.copy().values())
                whole.result()
            finally:
                self._stop.set()

    @property
    def drafting(self) -> int:
        """The number of tiles under way that have a result so far."""
        return sum(tile.step.snapshot is not None for tile in self._running.copy().values())

    def unfinished(self) -> Iterator[tuple[Task, Result]]:
        """The result so far of each tile under way."""
        with self._gate:
            for task, tile in self._running.copy().items():
                with tile.busy:
                    result = tile.step.snapshot() if tile.step.snapshot else None
                if result is not None:
                    yield task, result

    def _work(self, task: Task) -> None:
        if self._stop.is_set():
            raise InterruptedError  # makes Dask drop the tiles not yet begun
        if self._frugal:
            release_freed_memory()
        share_cores(lambda: min(self._workers, len(self._left)))
        tile = self._running[task] = _Running()
        with collected() as messages:
            steps = task.steps(self._pixels(task))
            while True:
                with self._gate:
                    if self._stop.is_set():
                        return
                with tile.busy:
                    try:
                        tile.step = next(steps)
                    except StopIteration as end:
                        result = end.value
                        del self._running[task]
                        tile.step = Progress("", 1)
                        break
        self._keep(task, result, messages)
        self._left.remove(task)
