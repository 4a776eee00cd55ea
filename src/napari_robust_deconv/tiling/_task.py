"""One tile's work, in a form that can be sent to another thread or machine."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..backend._parallel import share_cores
from ..calibration._calibration import Calibration
from ..data._arrays import load
from ..data._dataset import Scene
from ..data._observation import Observation, Region
from ..data._regions import inside
from ..data._result import GcvCurve, Progress, Result, Steps, finish, mapped
from ..data._settings import Settings
from ..data._warnings import collected
from ..methods._scene import restore
from ..methods._tuning import Tuning
from ._allocator import reusing_freed_memory
from ._joins import Feather
from ._sources import depth_in, share_of

#: Each has shape (frames, *image); "image" has one frame.
ROLES = {"image": np.float32, "outliers": bool, "residuals": np.float32, "model": np.float32}


@dataclass(frozen=True, eq=False)
class TileResult(Result):
    """A result cropped to a tile's core, and the `Feather.rim` of its image.

    Its points are its `share_of` the scene's, at their positions in the scene.
    """

    rim: np.ndarray = field(kw_only=True)
    evidence: dict[str, Any] = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class Task:
    """`core` is the part of the scene to keep; `region`, which adds the halo, is fitted."""

    number: int
    scene: Scene
    core: Region
    region: Region
    feather: Feather
    settings: Settings
    calibration: Calibration
    #: None if this tile is all of its channel, and so chooses lambda itself.
    tuning: Tuning | None
    #: Sums up a finished fit while its pixels are at hand; the last argument is the core in them.
    weigh: Callable[[Observation, Calibration, Result, Region], dict[str, Any]] | None = None
    #: What an earlier fit of this region has left for `restore` to start from.
    memo: dict[str, object] | None = None
    #: As in the whole scene's `Observation`.
    sources: np.ndarray | None = None
    variance_from_weights: bool = False
    #: Where frames lie on grids of their own: the region of each frame after the first.
    others: tuple[Region, ...] = ()
    #: Bring those frames' maps onto the core, for viewing, instead of leaving them whole.
    on_core: bool = False
    #: Pass the pixels through as they are.
    idle: bool = False

    @property
    def windows(self) -> tuple[Region, ...]:
        return (self.region, *self.others)

    def steps(self, planes: dict[str, Any]) -> Steps[TileResult]:
        """Restore `Observation.planes`, which are cropped to `windows`; the result is to `core`."""
        calibration = self.calibration.crop(*self.windows)
        given, corner = self.sources, np.array([part.start for part in self.region])
        if given is not None:
            given = given[depth_in(self.region, self.feather.space, given) >= 0]
        observation = Observation(
            psfs=calibration.psfs,
            variance_from_weights=self.variance_from_weights,
            sources=None if given is None else given - corner,
            **{name: load(array) for name, array in planes.items()},
        )
        if self.idle:
            data = np.asarray(observation.frames, np.float32)
            none = np.zeros_like(data)
            result = Result(data[0], none > 0, none, data, 0.0, calibration.noise, True, 0)
        elif calibration.read(observation).valid.any():
            fit = restore(observation, self.settings, calibration, self.tuning, self.memo)
            result = yield from mapped(fit, self._with_cropped_snapshot)
            # The last snapshot held on to the whole fit.
            yield Progress(
                "Restoring",
                1,
                result.gcv if isinstance(result.gcv, GcvCurve) else None,
                partial(self._cropped, result),
            )
        else:
            result = self._background_alone(observation, calibration)
        core = inside(self.core, self.region)
        evidence = self.weigh(observation, calibration, result, core) if self.weigh else {}
        rim = self.feather.rim(result.image, self.region)
        found = None if result._points is None else result._points.shifted(corner)
        points = share_of(self.core, self.feather.space, found, given)
        result = replace(self._cropped(result), _points=points)
        return TileResult(**vars(result), rim=rim, evidence=evidence)

    def run(self, planes: dict[str, Any]) -> tuple[TileResult, list[str]]:
        """The result and its warnings, for a worker that cannot report as it goes."""
        share_cores(lambda: os.cpu_count() or 1)  # the cluster keeps them busy
        with collected() as messages, reusing_freed_memory():
            return finish(self.steps(planes)), messages

    def _background_alone(self, observation: Observation, calibration: Calibration) -> Result:
        """All that can be said of a tile with no valid pixel, such as a gap in a mosaic."""
        model = calibration.backgrounds(observation).astype(np.float32)
        lam = math.nan if self.tuning is None else self.tuning.lam
        nothing = np.zeros_like(model)
        pixels = calibration.read(observation)
        image = np.where(pixels.filled, pixels.values[0], model[0]).astype(np.float32)
        return Result(image, nothing > 0, nothing, model, lam, calibration.noise, True, 0)

    def _with_cropped_snapshot(self, step: Progress) -> Progress:
        build = step.snapshot
        return step if build is None else replace(step, snapshot=lambda: self._cropped(build()))

    def _cropped(self, result: Result) -> Result:
        inner = inside(self.core, self.region)
        maps = {role: getattr(result, role)[..., *inner] for role in ROLES}
        if layout := self.calibration.layout:
            for role in maps.keys() - {"image"}:
                maps[role] = getattr(result, role)
                if self.on_core:
                    maps[role] = layout.crop(self.windows).to_scene(maps[role], inner)
        return replace(result, **maps, _points=None)
