"""The raw data of one scene, and what is settled once for all of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._result import GcvCurve, Noise
from ..model._sky import SkyMesh
from ..model._texture import Texture

Region = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Observation:
    """One scene as recorded, in image units.

    Every array has shape (frames, *space), with one to three axes of space. It may be lazy (a
    Dask array, say): it is only sliced, and then turned into a NumPy array a piece at a time.
    `psfs` are as the user gave them, one for each frame. `mask` marks pixels to ignore, `protect`
    pixels never to reject, and `background` is a sky that the user gave as an array.
    """

    frames: Any
    psfs: tuple[np.ndarray, ...]
    mask: Any = None
    protect: Any = None
    background: Any = None

    @property
    def space(self) -> tuple[int, ...]:
        return tuple(self.frames.shape[1:])

    def crop(self, region: Region) -> Observation:
        """The part inside `region`, which has one slice for each axis of space."""
        return self._sliced((slice(None), *region))

    def frame(self, index: int) -> Observation:
        """One frame alone."""
        return replace(self._sliced((slice(index, index + 1),)), psfs=(self.psfs[index],))

    def _sliced(self, index: Region) -> Observation:
        arrays = {name: getattr(self, name) for name in ("frames", "mask", "protect", "background")}
        return replace(self, **{name: a[index] for name, a in arrays.items() if a is not None})

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixels as floats, zero where they are to be ignored, and where they are valid."""
        raw = self.frames.compute() if hasattr(self.frames, "compute") else self.frames
        values = np.asarray(np.ma.getdata(raw))
        values = values.astype(np.result_type(values.dtype, np.float32), order="C")
        valid = np.isfinite(values) & ~np.ma.getmask(raw)
        if self.mask is not None:
            valid &= ~np.asarray(self.mask, dtype=bool)
        values[~valid] = 0
        return values, valid


@dataclass(frozen=True, eq=False)
class Calibration:
    """What is known of each frame before the fit. It is small, whatever the image's size.

    `psfs` are checked, trimmed and of odd size; each carries its frame's shift, and sums to its
    frame's throughput. `saturation` is inf for a frame that has none. `busiest` holds the
    positions, best first, round which the scene has most structure. `unseen_noise` is the share of
    the modelled variance that resampling has taken out of single pixels. `blank` maps a frame's
    index to the value that stands for no data in it.
    """

    noise: tuple[Noise, ...]
    sky: tuple[SkyMesh, ...]
    psfs: tuple[np.ndarray, ...]
    saturation: tuple[float, ...]
    busiest: tuple[tuple[int, ...], ...] = ()
    ffts: int = 0
    unseen_noise: float = 0.0
    blank: Mapping[int, float] = field(default_factory=dict)

    def is_blank(self, values: np.ndarray, frame: int) -> np.ndarray:
        return values == self.blank.get(frame, np.nan)

    def read(self, observation: Observation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pixels, those that hold data, and where a result keeps the first frame's filling."""
        values, valid = observation.read()
        blank = valid & np.stack([self.is_blank(frame, f) for f, frame in enumerate(values)])
        valid &= ~blank
        return values, valid, blank[0] & ~valid.any(axis=0)

    def crop(self, region: Region) -> Calibration:
        """The calibration that goes with `Observation.crop(region)`."""
        busiest = tuple(
            tuple(p - (part.start or 0) for p, part in zip(place, region, strict=True))
            for place in self.busiest
        )
        return replace(self, sky=tuple(sky.crop(region) for sky in self.sky), busiest=busiest)


@dataclass(frozen=True)
class Tuning:
    """Lambda and the choice of prior, which must be alike in every part of a scene."""

    lam: float
    gcv: GcvCurve | None = None
    texture: Texture | None = None
    ffts: int = 0
