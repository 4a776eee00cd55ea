"""Having a run's tasks done, in this thread, in several or on a cluster, and joining the tiles."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..data._dataset import DataSet, Scene
from ..data._observation import Region
from ..data._result import Progress, Result, Steps, mapped
from ..methods._tuning import Tuning
from ..tiling._canvas import Canvas
from ..tiling._cluster import run_on_cluster
from ..tiling._grid import fitted_region, halo_for
from ..tiling._joins import Feather, neighbours
from ..tiling._plan import Plan
from ..tiling._task import Task, TileResult
from ..tiling._threads import LocalRunner
from ._estimates import Estimates
from ._evidence import weigh

if TYPE_CHECKING:
    from ..tiling._store import Store


class Restoring:
    """Finished tiles go to the `canvas`. `so_far` makes the picture of a run under way."""

    def __init__(
        self,
        dataset: DataSet,
        tasks: list[Task],
        canvas: Canvas | Store,
        so_far: Callable[[], Result],
    ) -> None:
        self.dataset, self.tasks, self.canvas, self._so_far = dataset, tasks, canvas, so_far
        #: Warnings from other threads, for the caller's to give.
        self.messages: deque[str] = deque()
        self._runner: LocalRunner | None = None
        self._draft: tuple[Task, Progress] | None = None

    def steps(self, workers: int, frugal: bool, client: Any = None) -> Steps[None]:
        if len(self.tasks) == 1 and client is None and not self.canvas.finished:
            return self._alone(self.tasks[0])
        return self._together(workers, frugal, client)

    def drafts(self) -> list[tuple[Task, Result]]:
        """The tiles under way."""
        if self._runner is not None and isinstance(self.canvas, Canvas):
            return list(self._runner.unfinished())
        if self._draft is not None and self._draft[1].snapshot is not None:
            return [(self._draft[0], self._draft[1].snapshot())]
        return []

    def blend(self, plan: Plan) -> Steps[None]:
        counts = [math.ceil(n / size) for n, size in zip(plan.space, plan.core, strict=True)]
        for task in self.tasks:
            near = (self.tasks[number] for number in neighbours(task.number, counts))
            rims = ((other.feather, self.canvas.rim(other)) for other in near)
            self.canvas.replace_band(task, task.feather.blend(rims))
            yield Progress("Joining the tiles", task.number / len(self.tasks), None, self._so_far)

    def _alone(self, task: Task) -> Steps[None]:
        """In the caller's thread, which then sees every step of the fit."""

        def noted(step: Progress) -> Progress:
            self._draft = (task, step)
            return replace(step, snapshot=self._so_far if step.snapshot else None)

        result = yield from mapped(task.steps(self._pixels(task)), noted)
        self._draft = None
        self._keep(task, result, [])

    def _together(self, workers: int, frugal: bool, client: Any) -> Steps[None]:
        tasks, finished = self.tasks, self.canvas.finished
        todo = [task for task in tasks if task.number not in finished]
        earlier = f" ({len(finished)} from an earlier run)" if finished else ""
        beats: Any
        if client is None:
            self._runner = LocalRunner(self._pixels, self._keep, workers, frugal)
            beats = self._runner.run(todo)
        else:
            beats = run_on_cluster(client, todo, self._pixels, self._keep)
        curve = tasks[0].tuning.gcv if tasks[0].tuning else None
        noun = "tiles" if len(tasks) > len(self.dataset.scenes) else "images"
        fraction = len(finished) / len(tasks)

        def progress(waiting: bool = False) -> Progress:
            stage = f"Restoring: {len(finished)} of {len(tasks)} {noun} done{earlier}"
            stage = "Waiting for the cluster's workers" if waiting else stage
            # A cutout has nothing to show while a part of it is still the raw data.
            drafted = len(finished) + (self._runner.drafting if self._runner else 0)
            raw = tasks[0].on_core and drafted < len(tasks)
            return Progress(stage, fraction, curve, None if raw else self._so_far)

        yield progress()
        with closing(beats):
            for beat in beats:
                done = len(finished) + (beat if client is None else 0)
                fraction = min(max(fraction, done / len(tasks)), 1)
                yield progress(waiting=client is not None and beat == 0)

    def _pixels(self, task: Task) -> dict[str, Any]:
        return self.dataset.observation(task.scene).crop(*task.windows).planes

    def _keep(self, task: Task, result: TileResult, messages: list[str]) -> None:
        self.canvas.keep(task, result)
        self.messages.extend(messages)


def make_tasks(
    dataset: DataSet,
    tiles: Sequence[tuple[Scene, Region]],
    estimates: Estimates,
    tunings: Mapping[int, Tuning],
) -> Steps[list[Task]]:
    """One for each of the `tiles`, whose scenes are calibrated on the way."""
    tasks: list[Task] = []
    for scene, own in itertools.groupby(tiles, key=lambda tile: tile[0]):
        settings = dataset.settings_for(scene.channel)
        calibration = yield from estimates.calibration(dataset, scene)
        halo, tuning = halo_for(calibration.scene_psfs), tunings.get(scene.channel)
        if tuning and scene != estimates.typical(dataset, scene.channel):
            tuning = replace(tuning, result=None)
        sources, idle = dataset.positions_in(scene), scene.channel in dataset.idle
        for _, core in own:
            region = fitted_region(core, halo, dataset.space, settings.boundary)
            feather = Feather(core, tuple(reach // 2 for reach in halo), dataset.space)
            region, *others = calibration.windows(region, dataset.frame_space)
            task = Task(len(tasks), scene, core, region, feather, settings, calibration, tuning)
            tasks.append(
                replace(
                    task,
                    weigh=None if idle else weigh,
                    idle=idle,
                    others=tuple(others),
                    sources=sources,
                    variance_from_weights=dataset.variance_from_weights,
                )
            )
    return tasks
