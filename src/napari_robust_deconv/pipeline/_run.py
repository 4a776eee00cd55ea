"""A run: plan the tiles, calibrate each channel, restore every tile, gather the result."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Collection, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..backend._parallel import ready_to_fork, share_cores
from ..calibration._calibration import Calibration
from ..data._dataset import Scene
from ..data._observation import Region
from ..data._points import Points
from ..data._result import Progress, Result, Steps, within
from ..data._settings import Numbers
from ..data._varying_psf import fingerprint
from ..data._warnings import collected, warn
from ..methods._tuning import Tuning
from ..optics._check import prepare_psf
from ..tiling._allocator import keep_freed_memory, release_freed_memory
from ..tiling._canvas import Canvas, Record
from ..tiling._cluster import cluster_client, thread_memory
from ..tiling._memory import ResultTooLarge, format_size, parse_size
from ..tiling._pieces import unfitted
from ..tiling._plan import Limits, Plan, make_plan
from ..tiling._sources import merged
from ..tiling._task import Task
from ._advice import on_ignored
from ._colour import Shared
from ._estimates import Estimates
from ._evidence import Evidence
from ._extras import extra_images
from ._first_look import share_sources
from ._following import Series, follow
from ._lock import claimed
from ._outcome import gather, review
from ._prepare import Inputs
from ._products import Products, Widths, checksum_of
from ._restoring import Restoring, make_tasks
from ._wcs import celestial_wcs

if TYPE_CHECKING:
    from ..io.zarr._write import ZarrOutput
    from ..tiling._store import Store

__all__ = [
    "Evidence",
    "Plan",
    "ResultTooLarge",
    "Run",
    "format_size",
    "parse_size",
    "ready_to_fork",
    "share_cores",
]

#: Where each phase ends, as a share of the run.
READ, CALIBRATED, TUNED, RESTORED = 0.01, 0.05, 0.15, 0.97

#: The most channels whose tuning keeps its result. Each takes a few MB that no plan counts.
_MOST_HELD = 4


class Run:
    """`output` is a Zarr store to stream to, and `scheduler` a Dask scheduler's address.

    With `own_process`, `max_memory` covers the interpreter as well as the run. The store gets the
    further images `extras` and the catalogue; with None it gets neither.
    """

    def __init__(
        self,
        inputs: Inputs,
        *,
        max_memory: int | str | None = None,
        output: Any = None,
        overwrite: bool = False,
        scheduler: str | None = None,
        own_process: bool = False,
        extras: Collection[str] | None = ("psf",),
    ) -> None:
        budget = None if max_memory is None else parse_size(max_memory)
        self._limits = Limits(budget, output is not None, own_process)
        self._frugal = budget is not None
        if own_process and budget is None:
            keep_freed_memory()
        self._output = None if output is None else _zarr_output(output, inputs, overwrite)
        self.inputs = inputs
        self.dataset = dataset = inputs.dataset()
        self._scheduler, self._extras = scheduler, extras
        self._checksum: int | None = None
        #: What the result is made of, before any resolution, and after.
        self.sharp: Products | None = None
        self.products: Products | None = None
        self._estimates = Estimates()
        self._work: Restoring | None = None
        self._calibrations: dict[int, Calibration] = {}
        self._tunings: dict[int, Tuning] = {}
        self._common: dict[Scene, Shared] = {}
        core = tuple(slice(0, length) for length in dataset.space)
        self._tiles = [(scene, core) for scene in dataset.scenes]
        self._result: Result | None = None
        #: Once the image has been calibrated.
        self.last_plan: Plan | None = None
        #: How well each scene was fitted, once the run has ended.
        self.evidence: dict[Scene, Evidence] = {}

    @property
    def ignored(self) -> int:
        """The number of pixels that held no data, once the run has ended."""
        scenes = len(self.evidence) // (1 if self.dataset.colour_axis is None else 3)
        return scenes * sum(math.prod(grid.shape) for grid in self.dataset.grids) - self._used

    @cached_property
    def _channels(self) -> list[int]:
        return list(dict.fromkeys(scene.channel for scene, _ in self._tiles))

    @property
    def _used(self) -> int:
        return sum(
            found.kept + found.rejected + found.on_bad_lines for found in self.evidence.values()
        )

    @property
    def has_own_grids(self) -> bool:
        """Whether the frames are resampled in the model, as far as is known yet."""
        return any(known.layout is not None for known in self._calibrations.values())

    def plan(self) -> Plan:
        """The tiles, work and memory as far as they are known before a pixel is read."""
        dataset = self.dataset
        distinct = {fingerprint(p): p for row in dataset.psfs for p in row}
        with collected():  # calibration says what was mended
            psfs = [prepare_psf(p, dataset.space) for p in distinct.values()]
        return make_plan(dataset, psfs, self._limits)

    def steps(self) -> Steps[Result]:
        """The run, a step at a time; close it to cancel. Each distinct warning comes once."""
        said: set[str] = set()
        work = self._stages()
        with claimed(self._output.path) if self._output else nullcontext(), closing(work):
            while self._result is None:
                repeating = len(self._calibrations) == len(self._channels)
                with collected() as messages:
                    try:
                        step = next(work)
                    except StopIteration as end:
                        self._result = end.value
                while self._work and self._work.messages:
                    messages.append(self._work.messages.popleft())
                for message in messages:
                    # Time points and tiles say the same thing with their own figures.
                    pattern = re.sub(r"\d[\d.,e+-]*", "#", message)
                    if (pattern if repeating else message) not in said:
                        warn(message)
                    said.update((pattern, message))
                if self._result is None:
                    yield step
        return self._result

    def so_far(self) -> Result:
        """The result, even of a run that has not ended. Call it between steps."""
        if self._result is not None:
            return self._result
        drafts = self._work.drafts() if self._work else []
        if self._work is None and self._output is not None:
            from ..tiling._store import blank_arrays

            return self._gather(self._products(blank_arrays(self.dataset), {}), {}, finished=False)
        canvas = self._work.canvas if self._work else Canvas(self.dataset)
        arrays = canvas.arrays_so_far(self._tiles, drafts)
        records = {task.number: Record.of(task, result) for task, result in drafts}
        records |= canvas.finished.copy()
        products = self._products(arrays, records)
        return self._gather(
            products if self._output or not records else self._resolved(products), records, False
        )

    def set_resolution(self, resolution: Numbers | str | None) -> Result:
        """Bring the result of a run that has ended, in memory, to another resolution."""
        assert self.sharp is not None
        assert self._result is not None
        self.dataset.resolution = self.dataset.widths(resolution)
        self.products = products = self._resolved(self.sharp)
        settings = replace(self.inputs.settings, resolution=resolution)
        self.inputs = replace(self.inputs, settings=settings)
        changes = {"image": products.arrays["image"][0], "resolution": products.resolution}
        self._result = replace(self._result, **changes, _products=products)
        return self._result

    def _stages(self) -> Steps[Result]:
        dataset = self.dataset
        with cluster_client(self._scheduler) as client:
            if client is not None:
                self._limits = replace(self._limits, worker_memory=thread_memory(client))
            self.plan()  # to refuse at once what cannot fit
            self._checksum = checksum_of(dataset)
            store = None
            if self._output is not None:
                from ..tiling._store import Store

                store = Store(self._output, dataset)
                yield from within(store.look_for_earlier_work(), 0, READ)

            yield from within(self._calibrate(), READ, CALIBRATED)
            yield from within(self._follow(), CALIBRATED, CALIBRATED)
            psfs = [psf for known in self._calibrations.values() for psf in known.scene_psfs]
            layouts = (known.layout for known in self._calibrations.values())
            warps = [warp for layout in layouts if layout for warp in layout.warps]
            plan = make_plan(dataset, psfs, self._limits, store.core if store else None, warps)
            self.last_plan = plan
            self._tiles = [(scene, core) for scene in dataset.scenes for core in plan.cores()]
            # A tile that is all of its channel chooses lambda on the way, which costs less.
            start = CALIBRATED
            yield from within(self._share_sources(), start, start)
            if len(self._tiles) > dataset.channel_count:
                finish = not plan.tiled and len(self._channels) <= _MOST_HELD
                yield from within(self._tune(finish=finish), CALIBRATED, start := TUNED)
            tasks = yield from within(self._tasks(), start, start)
            if store is not None:
                yield from within(store.open(plan, tasks), start, start)
            canvas = store or Canvas(dataset)
            self._work = work = Restoring(dataset, tasks, canvas, self.so_far)
            restored = RESTORED if store else 1
            yield from within(work.steps(plan.workers, self._frugal, client), start, restored)
        if plan.tiled:
            release_freed_memory()
            yield from within(work.blend(plan), restored, restored)
        for scene, calibration in self._scene_calibrations().items():
            canvas.put(unfitted(dataset, scene, calibration))
        records = canvas.finished
        self.evidence, advice = review(dataset, tasks, records, self._estimates)
        advice += on_ignored(self.ignored, self._used)
        products = self._products(canvas.arrays(), records)
        if store is None:
            self.sharp, products = products, self._resolved(products)
        else:
            products = replace(products, widths=self._widths(products))
            for step in within(self._finish(store, products, advice), RESTORED, 1):
                yield replace(step, snapshot=self.so_far)
            products = replace(products, arrays=store.arrays())
        self.products = products
        return replace(self._gather(products, records, finished=True), advice=advice)

    def _finish(self, store: Store, products: Products, advice: tuple[str, ...]) -> Steps[None]:
        if widths := products.widths:
            yield from within(store.replace_image(products.lazily_at_resolution(widths)), 0, 0)
            products = replace(products, arrays=store.arrays())
        result = replace(self._gather(products, store.finished, finished=True), advice=advice)
        sources = None if self._extras is None else products.sources
        yield from store.finish(result, extra_images(products, self._extras or ()), sources)

    def _box(self) -> Region:
        """The part of the image that the tiles cover."""
        first, last = (self.dataset.locate(*self._tiles[end]) for end in (0, -1))
        return tuple(slice(a.start, b.stop) for a, b in zip(first, last, strict=True))

    def _calibrate(self) -> Steps[None]:
        for done, channel in enumerate(self._channels):
            scene = self._estimates.typical(self.dataset, channel)
            steps = self._estimates.calibration(self.dataset, scene)
            self._calibrations[channel] = yield from within(steps, *self._share(done))
            yield Progress("Calibrating", self._share(done)[1])

    def _follow(self) -> Steps[None]:
        request, dataset = self.inputs.request, self.dataset
        if request.positions is not None and (request.first or "T" in dataset.axes):
            own = Series(
                dataset, self._estimates, request.first and celestial_wcs(self.inputs.frames[0])
            )
            yield from follow(own, request.first.series if request.first else None)

    def _share_sources(self) -> Steps[None]:
        dataset, in_colour = self.dataset, self.inputs.frames[0].in_colour
        finds = dataset.positions is None and dataset.settings.method == "auto"
        if in_colour and finds and dataset.channel_count == 3 and not dataset.idle:
            self._common = yield from share_sources(dataset, (yield from self._tasks()))

    def _tune(self, rough: bool = False, finish: bool = False) -> Steps[None]:
        for done, channel in enumerate(self._channels):
            steps = self._estimates.tuning(self.dataset, channel, rough, finish)
            self._tunings[channel] = yield from within(steps, *self._share(done))

    def _share(self, done: int) -> tuple[float, float]:
        return done / len(self._channels), (done + 1) / len(self._channels)

    def _tasks(self) -> Steps[list[Task]]:
        return make_tasks(self.dataset, self._tiles, self._estimates, self._tunings)

    def _scene_calibrations(self) -> dict[Scene, Calibration]:
        return {task.scene: task.calibration for task in self._work.tasks} if self._work else {}

    def _products(self, arrays: dict[str, Any], records: Mapping[int, Record]) -> Products:
        dataset = self.dataset
        shares: dict[Scene, list[tuple[Region, Points]]] = {}
        for number, (scene, core) in enumerate(self._tiles):
            found = records[number].points if number in records else None
            shares.setdefault(scene, []).extend([] if found is None else [(core, found)])
        points = {
            s: merged(tiles, dataset.space, dataset.positions_in(s)) for s, tiles in shares.items()
        }
        like, known = self.inputs.restored(None), self._scene_calibrations()
        return Products(
            dataset, arrays, points, known, like, self._checksum, self._common, self.inputs.used
        )

    def _typical_scenes(self) -> list[Scene]:
        """Those that set the resolution of their channels."""
        return [self._estimates.typical(self.dataset, c) for c in self._calibrations]

    def _widths(self, sharp: Products) -> Widths:
        tuned = {channel: tuning.widths for channel, tuning in self._tunings.items()}
        return sharp.wanted_widths(self._typical_scenes(), self._box(), tuned)

    def _resolved(self, sharp: Products) -> Products:
        return sharp.at_resolution(self._widths(sharp), self._box())

    def _shown(self, array: Any) -> Any:
        return array

    def _gather(self, products: Products, tiles: Mapping[int, Record], finished: bool) -> Result:
        arrays = {role: self._shown(array) for role, array in products.arrays.items()}
        records = [tiles[number] for number in sorted(tiles)]
        result = gather(products, arrays, records, self._tunings, self._calibrations)
        ffts = result.ffts + self._estimates.ffts
        return replace(result, converged=finished and result.converged, ffts=ffts)


def _zarr_output(path: Any, inputs: Inputs, overwrite: bool) -> ZarrOutput:
    from ..io.zarr._write import ZarrOutput

    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".zarr":
        raise ValueError(f"output must be a path that ends in .zarr, but it is {str(path)!r}.")
    like = inputs.restored(None)
    return ZarrOutput(Path(path), like.scale, like.units, like.name, like.rgb, overwrite, like=like)
