"""The work of a run, tile by tile."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..data._dataset import DataSet, Scene
from ..data._observation import Region
from ..data._result import Steps
from ..methods._tuning import Tuning
from ..tiling._grid import fitted_region, halo_for
from ..tiling._joins import Feather
from ..tiling._task import Task
from ._estimates import Estimates
from ._evidence import weigh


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
        for _, core in own:
            region = fitted_region(core, halo, dataset.space, settings.boundary)
            feather = Feather(core, tuple(reach // 2 for reach in halo), dataset.space)
            region, *others = calibration.windows(region, dataset.frame_space)
            task = Task(len(tasks), scene, core, region, feather, settings, calibration, tuning)
            sources = dataset.positions_in(scene)
            idle = scene.channel in dataset.idle
            task = replace(
                task,
                weigh=None if idle else weigh,
                idle=idle,
                others=tuple(others),
                sources=sources,
            )
            tasks.append(replace(task, variance_from_weights=dataset.variance_from_weights))
    return tasks
