"""What is settled once for all of a scene."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from ..data._layout import Layout
from ..data._observation import Observation, Region
from ..data._regions import all_of, inside
from ..data._result import Noise
from ..data._varying_psf import Psf, VaryingPsf
from ..operators._resample import on_scene_grid
from ._background import BackgroundMesh
from ._camera import NAMES, Camera
from ._defects import Defects
from ._variance_map import VarianceMap, read_map

_OF_EACH_FRAME = (
    *("noise", "background", "psfs", "saturation"),
    *("defects", "maps", "varying", "widest", "narrowings", "sharpest"),
)


class Pixels(NamedTuple):
    """Frames as a fit should see them. All but `filled` have shape (frames, *space)."""

    #: In image units, unclipped, without stripes, and no higher than the saturation level.
    values: np.ndarray
    #: False for what is masked, not finite, fill, on a bad line, or without a variance.
    valid: np.ndarray
    saturated: np.ndarray
    bad_lines: np.ndarray
    #: Where the first frame holds fill and no frame has data. A result keeps these values.
    filled: np.ndarray


@dataclass(frozen=True, eq=False)
class Calibration:
    """What is known of each frame before the fit. It is small, whatever the image's size.

    `psfs` are checked, trimmed and of odd size; each carries its frame's shift, and sums to its
    frame's throughput. `saturation` is inf for a frame that has none. `busiest` holds the
    positions, best first, round which the scene has most structure. `unseen_noise` is the share of
    the modelled variance that resampling or clipping has taken out of single pixels. `defects`,
    `maps` and `varying` have an entry for each frame, or none at all. Where a frame's PSF varies,
    `psfs` holds the one in its middle.
    """

    noise: tuple[Noise, ...]
    background: tuple[BackgroundMesh, ...]
    psfs: tuple[np.ndarray, ...]
    saturation: tuple[float, ...]
    busiest: tuple[tuple[int, ...], ...] = ()
    unseen_noise: float = 0.0
    defects: tuple[Defects, ...] = ()
    maps: tuple[VarianceMap, ...] = ()
    #: Where the frames lie, if they are on grids of their own. The PSFs then carry no shift.
    layout: Layout | None = None
    varying: tuple[VaryingPsf | None, ...] = ()
    #: Each frame's `NoiseCurve.psf_width`.
    widest: tuple[float, ...] = ()
    #: The PSFs' relative error, and the matrix by which each was narrowed in its planes.
    psf_error: float = 0.0
    narrowings: tuple[np.ndarray, ...] = ()
    #: As shares of the PSF's width: the first frame's bright peaks before that, and the sharpest
    #: real light in each frame after it.
    peak_width: float = 1.0
    sharpest: tuple[float, ...] = ()
    #: How far below the background the scene may go, in the first frame's electrons.
    depth: float = 0.0
    #: The first frame's `NoiseCurve.processing`.
    processing: str = ""
    #: The frames that show nothing of the scene, and are ignored.
    blank: tuple[int, ...] = ()

    @classmethod
    def idle(cls, frames: int, ndim: int) -> Calibration:
        """For a channel that is not restored."""
        noise = Noise(0.0, 1.0, 0.0, 0.0, dict.fromkeys((*NAMES, "background"), "not needed"))
        parts: Any = noise, BackgroundMesh.flat(0, ndim), np.ones((1,) * ndim, np.float32), np.inf
        noises, skies, psfs, levels = ((part,) * frames for part in parts)
        return cls(noises, skies, psfs, levels, ((0,) * ndim,), defects=(Defects(),) * frames)

    @classmethod
    def joined(cls, frames: Sequence[Calibration]) -> Calibration:
        """That of several frames, from that of each. The rest is the first one's."""
        each: Any = {name: sum((getattr(f, name) for f in frames), ()) for name in _OF_EACH_FRAME}
        return replace(frames[0], **each)

    @property
    def field_psfs(self) -> tuple[Psf, ...]:
        """Each frame's PSF all over the field, summing to its throughput."""
        pairs = zip_longest(self.psfs, self.varying)
        return tuple(psf if field is None else field * psf.sum() for psf, field in pairs)

    @property
    def scene_psfs(self) -> tuple[np.ndarray, ...]:
        """The PSFs as the scene's pixels would sample them."""
        if self.layout is None:
            return self.psfs
        pairs = zip(self.psfs, self.layout.warps, strict=True)
        return tuple(on_scene_grid(psf, warp.matrix) for psf, warp in pairs)

    def read(self, observation: Observation) -> Pixels:
        values, valid = observation.read()
        whole = all_of(observation.space)
        if self.layout is not None:
            valid &= self.within(None, whole)
        valid[list(self.blank)] = False
        saturated, lines, fill = (np.zeros(valid.shape, bool) for _ in range(3))
        for f, defects in enumerate(self.defects):
            fill[f] = defects.filled(values[f], valid[f])
            lines[f] = defects.on_lines(observation.space)
        for f, known in enumerate(self.maps):
            valid[f] &= known.usable(read_map(observation.frame(f))[0], values[f])
        lines &= valid & ~fill
        if observation.protect is not None:
            lines &= ~np.asarray(observation.protect, dtype=bool)
        valid &= ~fill & ~lines
        for f, level in enumerate(self.saturation):
            saturated[f] = valid[f] & (values[f] >= level)
            values[f][saturated[f]] = level
        for f, defects in enumerate(self.defects):
            defects.unclip(values[f], valid[f])
            if defects.stripes:
                values[f] -= defects.offsets(observation.space) * valid[f]
        seen = valid if self.layout is None else self.layout.to_scene(valid, whole)
        return Pixels(values, valid, saturated, lines, fill[0] & ~seen.any(axis=0))

    def variance(
        self, observation: Observation, model: np.ndarray, pixels: Pixels | None = None
    ) -> np.ndarray:
        """Each pixel's variance in image units squared, if the frames' means are `model`."""
        if not self.maps:
            cameras = map(Camera.of, self.noise)
            return np.array([c.variance(m) for c, m in zip(cameras, model, strict=True)])
        pixels = pixels or self.read(observation)
        planes = (read_map(observation), pixels.values, pixels.valid, self.backgrounds(observation))
        return np.array(list(map(VarianceMap.at, self.maps, model, *planes)))

    def backgrounds(self, observation: Observation) -> np.ndarray:
        """Each frame's background at each pixel."""
        if observation.background is not None:
            return np.asarray(observation.background, dtype=float)
        space = observation.space
        return np.array([np.broadcast_to(mesh.render(space), space) for mesh in self.background])

    def within(self, region: Region | None, part: Region) -> np.ndarray:
        """Which pixels of the `part` of each frame fall in `region` of the scene, or in any."""
        count = len(self.psfs)
        if self.layout is not None:
            return self.layout.within(region, [part] * count)
        marks = np.zeros((count, *(side.stop - side.start for side in part)), bool)
        marks[:, *inside(region or part, part)] = True
        return marks

    def windows(self, region: Region, space: tuple[int, ...]) -> tuple[Region, ...]:
        """What to crop frames of shape `space` to, in order to fit `region` of the scene."""
        return (region,) if self.layout is None else self.layout.windows(region, space)

    def crop(self, region: Region, *others: Region) -> Calibration:
        """The calibration that goes with the same call of `Observation.crop`."""
        windows = (region, *others) if others else (region,) * len(self.psfs)
        shifts = [[-(part.start or 0) for part in window] for window in windows]
        return replace(
            self,
            background=tuple(map(BackgroundMesh.moved, self.background, shifts)),
            busiest=tuple(tuple(np.add(place, shifts[0]).tolist()) for place in self.busiest),
            defects=tuple(map(Defects.moved, self.defects, shifts)),
            varying=tuple(p and p.moved(by) for p, by in zip(self.varying, shifts, strict=False)),
            layout=self.layout and self.layout.crop(windows),
        )

    def frame(self, index: int) -> Calibration:
        """The calibration that goes with `Observation.frame(index)`."""
        own = {name: getattr(self, name)[index : index + 1] for name in _OF_EACH_FRAME}
        return replace(self, layout=None, blank=(0,) * (index in self.blank), **own)
