"""Where the parts of a tile's result go in the whole."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..calibration._calibration import Calibration
from ..data._dataset import DataSet, Scene
from ..data._observation import Region
from ..data._regions import all_of, blocks, patch_shape
from ..data._result import Result
from ._task import ROLES, Task


class Place(NamedTuple):
    """The part `region` of some `frames` of one of the result's arrays."""

    role: str
    frames: slice
    region: Region
    #: Which of its pixels are meant; None for all.
    mask: np.ndarray | None = None


Piece = tuple[Place, np.ndarray]


def places(dataset: DataSet, task: Task) -> Iterator[Place]:
    """A frame's pixel belongs to the tile in whose core it falls."""
    core, layout = dataset.locate(task.scene, task.core), task.calibration.layout
    yield Place("image", slice(0, 1), core)
    roles = [role for role in ROLES if role != "image"]
    if layout is None or task.on_core:
        yield from (Place(role, slice(None), core) for role in roles)
        return
    own = dataset.in_image_order(layout.within(task.core, task.windows))
    for f, window in enumerate(task.windows):
        region = dataset.locate(task.scene, window)
        yield from (Place(role, slice(f, f + 1), region, own[f : f + 1]) for role in roles)


def pieces(dataset: DataSet, task: Task, result: Result) -> Iterator[Piece]:
    """A tile's arrays with the axes of the whole image."""
    for place in places(dataset, task):
        array = result.image[None] if place.role == "image" else getattr(result, place.role)
        yield place, dataset.in_image_order(array[place.frames])


def unfitted(dataset: DataSet, scene: Scene, calibration: Calibration) -> Iterator[Piece]:
    """What lies off the first frame belongs to no tile. Its model is the background."""
    if calibration.layout is None and dataset.frame_space == dataset.space:
        return
    observation, count = dataset.observation(scene), dataset.frame_count
    scene_region = all_of(dataset.space)
    for block in blocks(dataset.frame_space, patch_shape(dataset.frame_space, 2**20 // count)):
        off = ~calibration.within(scene_region, block)
        if off.any():
            off = dataset.in_image_order(off)
            sky = calibration.crop(block).backgrounds(observation.crop(block))
            for role in ROLES.keys() - {"image"}:
                values = dataset.in_image_order(sky * (role == "model")).astype(ROLES[role])
                yield Place(role, slice(None), dataset.locate(scene, block), off), values
