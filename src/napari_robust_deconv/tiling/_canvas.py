"""Where finished tiles go: arrays in memory, or (in `_store`) a Zarr store."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..data._dataset import DataSet, Scene
from ..data._observation import Region
from ..data._points import Points
from ..data._regions import inside
from ..data._result import GcvCurve, Result
from ._pieces import Piece, pieces
from ._task import ROLES, Task, TileResult


@dataclass(frozen=True)
class Record:
    """What is left of a finished tile's result once its pixels are put away."""

    channel: int
    lam: float
    converged: bool
    ffts: int
    gcv: GcvCurve | None
    history: tuple[float, ...]
    evidence: dict[str, Any] = field(default_factory=dict)
    #: None until the tile is finished.
    points: Points | None = None

    @classmethod
    def of(cls, task: Task, result: Result) -> Record:
        assert not isinstance(result.lam, tuple)
        assert not isinstance(result.gcv, tuple)
        return cls(
            task.scene.channel,
            float(result.lam),
            bool(result.converged),
            int(result.ffts),
            result.gcv,
            tuple(map(float, result.history)),
            result.evidence if isinstance(result, TileResult) else {},
            result._points,
        )


def with_band(dataset: DataSet, task: Task, piece: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A tile's piece of the image, with `values` in the band round its joins."""
    band, values = (dataset.in_image_order(a[None]) for a in (task.feather.band(), values))
    return np.where(band, values, piece)


class Canvas:
    """The result in memory, of the whole image or of its part `box`.

    `finished` holds a record for the number of each finished tile.
    """

    def __init__(self, dataset: DataSet, box: Region | None = None) -> None:
        self._box = box or tuple(slice(0, length) for length in dataset.shape)
        self._frame_shape = dataset.frame_shape if box is None else None
        self.finished: dict[int, Record] = {}
        self._dataset = dataset
        self._lock = threading.Lock()
        self._rims: dict[int, np.ndarray] = {}

    @cached_property
    def _arrays(self) -> dict[str, np.ndarray]:
        """Made on first use: a scene in one tile then never holds both its fit and its result."""
        frames, shape = self._dataset.frame_count, [part.stop - part.start for part in self._box]
        own = (frames, *(self._frame_shape or shape))
        return {
            role: np.zeros((1, *shape) if role == "image" else own, dtype)
            for role, dtype in ROLES.items()
        }

    def keep(self, task: Task, result: TileResult) -> None:
        with self._lock:
            self._paint(self._arrays, pieces(self._dataset, task, result))
            self._rims[task.number] = result.rim
            self.finished[task.number] = Record.of(task, result)

    def put(self, parts: Iterable[Piece]) -> None:
        self._paint(self._arrays, parts)

    def rim(self, task: Task) -> np.ndarray:
        return self._rims[task.number]

    def replace_band(self, task: Task, blended: np.ndarray) -> None:
        place = self._place(task.scene, task.core)
        image = self._arrays["image"]
        image[:, *place] = with_band(self._dataset, task, image[:, *place], blended)

    def arrays(self) -> dict[str, Any]:
        return self._arrays

    def arrays_so_far(
        self, tiles: Iterable[tuple[Scene, Region]], drafts: Iterable[tuple[Task, Result]]
    ) -> dict[str, Any]:
        """A copy in which tiles under way show their `drafts`, and the rest of `tiles` the data."""
        with self._lock:
            arrays = {role: array.copy() for role, array in self._arrays.items()}
            covered = set(self.finished)
        for task, result in drafts:
            if task.number not in covered:
                self._paint(arrays, pieces(self._dataset, task, result))
                covered.add(task.number)
        for number, (scene, core) in enumerate(tiles):
            if number not in covered:
                values, valid = self._dataset.observation(scene).crop(core).read()
                if not valid.all():
                    values[~valid] = np.median(values[valid]) if valid.any() else 0
                place, data = self._place(scene, core), self._dataset.in_image_order(values)
                arrays["model"][:, *place] = data
                arrays["image"][:, *place] = data[:1]
        return arrays

    def _place(self, scene: Scene, core: Region) -> Region:
        return inside(self._dataset.locate(scene, core), self._box)

    def _paint(self, arrays: dict[str, np.ndarray], parts: Iterable[Piece]) -> None:
        for place, values in parts:
            target = arrays[place.role][place.frames, *inside(place.region, self._box)]
            np.copyto(target, values, where=True if place.mask is None else place.mask)
