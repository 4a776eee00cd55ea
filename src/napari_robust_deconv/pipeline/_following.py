"""Carrying given positions from the first image to later ones, which may have drifted or turned."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..calibration._calibration import Calibration
from ..data._arrays import padded, stack
from ..data._dataset import DataSet, Scene
from ..data._layout import FrameGrid
from ..data._observation import Observation
from ..data._result import Result, Steps
from ..data._settings import FIRST_IMAGE, Settings
from ..data._warnings import collected, warn
from ..registration._register import Placing, landmarks, locate
from ..sources._stars import Stars
from ._estimates import Estimates
from ._wcs import warps_from


@dataclass(frozen=True)
class Series:
    """An image with its time points, and its WCS if it has one."""

    dataset: DataSet
    estimates: Estimates
    wcs: Any
    #: Those of the scenes that others are matched to.
    landmarks: dict[Scene, Stars] = field(default_factory=dict)


class Reference:
    """The first image of several, which is read when it is first needed."""

    def __init__(self, read: Callable[[], tuple[DataSet, Any]]) -> None:
        self._read = read

    @cached_property
    def series(self) -> Series:
        try:
            with collected():
                dataset, wcs = self._read()
        except ValueError as error:
            raise ValueError(f"The positions are those of the first image: {error}") from error
        return Series(dataset, Estimates(), wcs)


def carried(settings: Settings, first: Result) -> Settings:
    """For the later images of a series: with the gain and lambda that the `first` gave."""
    values: dict[str, Any] = {}
    if not isinstance(first.noise, tuple) and first.noise.source["gain"] == "estimated":
        values["gain"] = first.noise.gain
    if settings.lam == "gcv" and settings.method == "auto" and not isinstance(first.lam, tuple):
        values["lam"] = first.lam
    read_from = {**settings.read_from, **dict.fromkeys(values, FIRST_IMAGE)}
    return replace(settings, **values, read_from=read_from)


def follow(own: Series, first: Series | None) -> Steps[None]:
    """Fill in where each scene has the positions of `first`, or else of its first time point."""
    dataset, first = own.dataset, first or own
    assert dataset.positions is not None
    letters = np.array([dataset.axes[axis] for axis in dataset.independent_axes])
    moments: dict[tuple[int, ...], list[Scene]] = {}
    for scene in dataset.scenes:
        moments.setdefault(tuple(np.where(letters == "C", 0, scene.index)), []).append(scene)
    positions, lost = dataset.positions, 0
    for scenes in moments.values():
        # All channels drift alike, so the first that shows it serves.
        for scene in scenes:
            start = dataset.scene_at(np.where(letters == "T", 0, scene.index).tolist())
            if start == scene and first is own:
                positions = dataset.positions
                break
            if placing := (yield from _placing(first, start, own, scene)):
                positions = placing(dataset.positions)
                break
        else:
            lost += 1
        dataset.placed |= dict.fromkeys(scenes, positions)
    if lost:
        what = f"{lost} time point(s)" if len(moments) > 1 else "The image"
        warn(
            f"{what} could not be matched to the first, so the positions did not follow any drift."
        )


def _placing(first: Series, start: Scene, own: Series, scene: Scene) -> Steps[Placing | None]:
    if start not in first.dataset.scenes or len(first.dataset.space) != len(own.dataset.space):
        return None
    frames, known = list[Observation](), list[Calibration]()
    for series, each in (first, start), (own, scene):
        frames.append(series.dataset.observation(each).frame(0))
        known.append((yield from series.estimates.calibration(series.dataset, each)).frame(0))
    if start not in first.landmarks:
        first.landmarks[start] = yield from landmarks(frames[0], known[0], 0)
    stars = first.landmarks[start], (yield from landmarks(frames[1], known[1], 0))
    shapes = [frame.space for frame in frames]
    space = np.max(shapes, axis=0).tolist()
    pixels = [
        f.frames[0] if f.mask is None else np.where(f.mask[0], np.float32(np.nan), f.frames[0])
        for f in frames
    ]
    warp = warps_from([first.wcs, own.wcs], shapes)[1] if len(space) == 2 else None
    grids = FrameGrid("", shapes[0]), FrameGrid("", shapes[1], warp)
    psfs = known[0].psfs + known[1].psfs
    both = Observation(stack([padded(each, space, True) for each in pixels]), psfs, grids=grids)
    with suppress(ValueError):  # a stack that has turned
        return locate(both, replace(Calibration.joined(known), maps=(), varying=()), *stars) or warp
    return None
