"""A first fit of each colour on its own, of which only the sources are kept."""

from __future__ import annotations

from dataclasses import replace

from ..data._dataset import DataSet, Scene
from ..data._observation import Region
from ..data._points import Points
from ..data._result import Progress, Steps, mapped
from ..optics._profile import half_maximum_widths
from ..tiling._sources import merged
from ..tiling._task import Task
from ._colour import Shared, fellows, shared


def share_sources(dataset: DataSet, tasks: list[Task]) -> Steps[dict[Scene, Shared]]:
    """Has every colour of the `dataset` measure the points that any of them shows."""
    tiles: dict[Scene, list[tuple[Region, Points]]] = {}
    for task in tasks:
        look = replace(task, settings=replace(task.settings, lam=1), tuning=None, weigh=None)
        step = Progress("Finding the sources of each colour", task.number / len(tasks))
        planes = dataset.observation(task.scene).crop(*task.windows).planes
        result = yield from mapped(look.steps(planes), lambda _, step=step: step)  # type: ignore[misc]
        assert result._points is not None
        tiles.setdefault(task.scene, []).append((task.core, result._points))
    common: dict[Scene, Shared] = {}
    fwhm = max(half_maximum_widths(tasks[0].calibration.psfs[0])[-2:])
    for scene in tiles:
        if scene not in common:
            colours = fellows(dataset, scene)
            found = [merged(tiles[colour], dataset.space, None) for colour in colours]
            common |= zip(colours, shared(found, fwhm), strict=True)
    dataset.placed |= {scene: own.position + own.shift for scene, own in common.items()}
    return common
