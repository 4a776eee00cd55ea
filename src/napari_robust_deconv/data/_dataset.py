"""Splitting a data set into scenes: one for each channel and time point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._arrays import as_array, as_flags, as_frames, is_lazy, is_list_of_arrays, padded, stack
from ._axes import SPACE, checked_axes, count_of, of_channel, read_psfs
from ._bayer import COLOURS, other_colours
from ._layout import FrameGrid
from ._observation import Observation, Region
from ._positions import checked_positions
from ._settings import Numbers, Settings
from ._varying_psf import sharpest_plane, typical
from ._warnings import warn
from ._warp import Warp


@dataclass(frozen=True)
class Scene:
    """`index` is the position on the independent axes, in their order in the image."""

    index: tuple[int, ...]
    channel: int


class DataSet:
    """The checked inputs of a run. Nothing lazy is read.

    `axes` and `shape` describe the restored image, which has no frame axis. `space_axes` are the
    positions of its blurred axes in the order Z, Y, X, and `space` their lengths. `planes` holds
    the arrays of an `Observation` by name, each of shape (frames, *frame_shape), which is the
    largest frame's; the restored image has the first frame's. `names` say which frame is meant in a
    message, and `warps` where each lies on the first by its WCS. Along `colour_axis`
    lie three copies of a raw Bayer frame; each is masked but for its own colour's pixels.
    """

    def __init__(
        self,
        image: Any,
        psf: Any,
        settings: Settings,
        *,
        mask: Any = None,
        protect: Any = None,
        background: Any = None,
        variance: Any = None,
        variance_from_weights: bool = False,
        positions: Any = None,
        labels: Any = None,
        colour_axis: int | None = None,
        names: Sequence[str] = (),
        warps: Sequence[Warp | None] = (),
        idle: Sequence[bool] = (False,),
    ) -> None:
        frames, listed, psfs = as_frames(image), is_list_of_arrays(image), read_psfs(psf)
        largest = np.max([frame.shape for frame in frames], axis=0).tolist()
        data = stack([padded(frame, largest, True) for frame in frames]) if listed else frames[0]
        assert settings.axes is not None
        letters = checked_axes(settings.axes, frames[0].shape, listed)
        self.has_frames = "F" in letters
        self._frame_axis = letters.index("F") if self.has_frames else 0
        data = np.moveaxis(data, self._frame_axis, 0) if self.has_frames else data[None]
        self.frame_count: int = data.shape[0]
        self.frame_shape: tuple[int, ...] = tuple(data.shape[1:])
        self._shapes = [f.shape for f in frames] if listed else [self.frame_shape] * len(data)
        self.shape: tuple[int, ...] = tuple(self._shapes[0])
        self.axes = letters.replace("F", "")

        blurred = [a for a in SPACE if a in self.axes]
        if len(blurred) == 3 and psfs[0].ndim == 2:
            blurred.remove("Z")
            if self.shape[self.axes.index("Z")] > 1:
                warn("The PSF has no Z axis, so each plane of the stack is restored on its own.")
        self.space_axes = tuple(self.axes.index(a) for a in blurred)
        self.space = tuple(self.shape[a] for a in self.space_axes)
        self.independent_axes = tuple(a for a in range(len(self.shape)) if a not in self.space_axes)
        self.channel_count = count_of("C", self.axes, self.shape)

        if psfs[0].ndim != len(blurred):
            raise ValueError(
                f"psf has shape {psfs[0].shape}, but the image of shape {frames[0].shape} with "
                f"axes {letters[listed:]!r} has {len(blurred)} blurred axes. Pass a PSF with "
                f"{len(blurred)} axes, or correct axes."
            )
        channels, counts = range(self.channel_count), (self.channel_count, self.frame_count)
        order = [sorted(self.space_axes).index(a) for a in self.space_axes]
        rows = (of_channel("psf", [p.transpose(order) for p in psfs], c, *counts) for c in channels)
        self.psfs = [tuple(row) * (self.frame_count // len(row)) for row in rows]
        #: The channels that are left as they are.
        self.idle = {c for c in channels if all(of_channel("psf", idle, c, *counts))}
        if len(blurred) == 3 and self.space[0] == 1 and settings.boundary == "open":
            self._drop_depth()
        self.frame_space = tuple(self.frame_shape[a] for a in self.space_axes)
        self.grids = self._grids(names, warps)
        lengths = [self.shape[a] for a in self.independent_axes]
        self.scenes = [self.scene_at(index) for index in np.ndindex(*lengths)]

        if background is not None and self._is_level(background):
            settings, background = replace(settings, background=background), None
        self.settings = settings
        of_the_fit = replace(settings, axes=None, resolution=None)
        self._settings = [of_the_fit.for_channel(c, *counts) for c in channels]
        self.resolution = self.widths(settings.resolution)
        self.variance_from_weights = variance_from_weights
        #: Where point sources are to be measured, as in `Observation.sources`.
        self.positions = self._positions(positions)
        #: The scenes in which they lie elsewhere, or that have some of their own.
        self.placed: dict[Scene, np.ndarray] = {}
        #: Of shape (1, *shape), or None.
        self.labels = labels
        if labels is not None:
            self.labels = self._broadcast("labels", _as_labels(labels), (1, *self.shape))
        planes = {
            "frames": data,
            "mask": self._spread("mask", mask, as_flags),
            "protect": self._spread("protect", protect, as_flags),
            "background": self._spread("background", background, _as_background),
            "variance": self._spread("variance", variance, _checked_variance),
        }
        self.colour_axis = None if colour_axis is None else colour_axis % len(self.shape)
        if self.colour_axis is not None and settings.bayer:
            c, y, x = (1 + a for a in (self.colour_axis, *map(self.axes.index, "YX")))
            others = other_colours(settings.bayer, data, (c, y, x))
            if planes["mask"] is not None:
                others = others | (planes["mask"] != 0)
            planes["mask"] = np.broadcast_to(others, data.shape)
        self.planes = {name: array for name, array in planes.items() if array is not None}

    def scene_at(self, index: Sequence[int]) -> Scene:
        channel = 0
        for axis, position in zip(self.independent_axes, index, strict=True):
            if self.axes[axis] == "C":
                channel = channel * self.shape[axis] + position
        return Scene(tuple(index), channel)

    def colour_of(self, scene: Scene) -> int | None:
        """0, 1 or 2 for the red, green or blue of a Bayer frame."""
        if self.colour_axis is None:
            return None
        return scene.index[self.independent_axes.index(self.colour_axis)]

    def label(self, scene: Scene) -> str:
        """Such as "channel 1, time point 4"; empty if there is no other scene."""
        nouns = {"C": "channel", "T": "time point", "Z": "plane"}
        return ", ".join(
            COLOURS[place] if axis == self.colour_axis else f"{nouns[self.axes[axis]]} {place}"
            for axis, place in zip(self.independent_axes, scene.index, strict=True)
            if self.shape[axis] > 1
        )

    def settings_for(self, channel: int) -> Settings:
        """One channel's settings; a tuple left in them has one value for each frame."""
        return self._settings[channel]

    def part(self, array: Any, scene: Scene) -> Any:
        """Of an array of shape (frames, *shape): the scene's part, of shape (frames, *space)."""
        index: list[Any] = [slice(None)] * (1 + len(self.shape))
        for axis, position in zip(self.independent_axes, scene.index, strict=True):
            index[1 + axis] = position
        order = [0, *(1 + sorted(self.space_axes).index(a) for a in self.space_axes)]
        return array[tuple(index)].transpose(order)

    def positions_in(self, scene: Scene) -> np.ndarray | None:
        return self.placed.get(scene, self.positions)

    def observation(self, scene: Scene) -> Observation:
        return Observation(
            psfs=self.psfs[scene.channel],
            variance_from_weights=self.variance_from_weights,
            sources=self.positions_in(scene),
            grids=self.grids,
            **{name: self.part(array, scene) for name, array in self.planes.items()},
        )

    def widths(self, resolution: Numbers | str | None) -> tuple[float, ...] | str | None:
        """The FWHM on each axis of `space`, or "auto"."""
        if resolution is None or isinstance(resolution, str):
            return resolution if self.settings.method == "auto" else None
        widths = resolution if isinstance(resolution, tuple) else (resolution,)
        if len(widths) not in (1, len(self.space)):
            raise ValueError(
                f"resolution has {len(widths)} values for {len(self.space)} blurred axes; give "
                "one, or one for each."
            )
        if max(widths) > max(self.space):
            raise ValueError(f"resolution is {max(widths):g} pixels, more than the whole image.")
        return tuple(
            widths[sorted(self.space_axes).index(a) % len(widths)] for a in self.space_axes
        )

    def locate(self, scene: Scene, region: Region) -> Region:
        """Where a region of a scene lies in the restored image."""
        parts = dict(zip(self.space_axes, region, strict=True))
        for axis, position in zip(self.independent_axes, scene.index, strict=True):
            parts[axis] = slice(position, position + 1)
        return tuple(parts[axis] for axis in range(len(self.shape)))

    def in_image_order(self, piece: np.ndarray) -> np.ndarray:
        """A piece of shape (frames, *space), with its other axes as `locate` wants them."""
        piece = piece.reshape(piece.shape + (1,) * len(self.independent_axes))
        return piece.transpose(0, *(1 + np.argsort(self.space_axes + self.independent_axes)))

    def _positions(self, given: Any) -> np.ndarray | None:
        if given is None:
            return None if self.settings.sources == "auto" else np.zeros((0, len(self.space)))
        if self.settings.method != "auto":
            raise ValueError("Only the auto method measures sources at given positions.")
        lengths = {self.axes[axis]: self.shape[axis] for axis in self.space_axes}
        return checked_positions(given, self.axes, lengths)

    def _grids(self, names: Sequence[str], warps: Sequence[Warp | None]) -> tuple[FrameGrid, ...]:
        grids = []
        for f, shape in enumerate(self._shapes):
            name = names[f] if len(names) == self.frame_count and names[f] else f"frame {f}"
            if any(shape[a] != self.shape[a] for a in self.independent_axes):
                raise ValueError(
                    f"{name} has shape {shape}, but the first frame has shape {self.shape}. Frames "
                    f"may differ only along the blurred ones of the axes {self.axes}."
                )
            warp = warps[f] if warps and len(self.space) == 2 else None
            grids.append(FrameGrid(name, tuple(shape[a] for a in self.space_axes), warp))
        return tuple(grids)

    def _drop_depth(self) -> None:
        """One plane says nothing of depth: a 3-D fit could put its light at any height."""
        if not all(np.isfinite(typical(p)).all() for row in self.psfs for p in row):
            return  # left for the PSF check to refuse
        if any(p.shape[0] > 1 for row in self.psfs for p in row):
            warn("The stack has one plane, so it is restored with the PSF's sharpest plane.")
        self.psfs = [tuple(map(sharpest_plane, row)) for row in self.psfs]
        depth, self.space_axes, self.space = self.space_axes[0], self.space_axes[1:], self.space[1:]
        self.independent_axes = tuple(sorted((*self.independent_axes, depth)))

    def _is_level(self, background: Any) -> bool:
        """True for a number, or one for each frame or channel; False for an image."""
        if is_list_of_arrays(background) or is_lazy(background):
            return False
        shape = as_array("background", background).shape
        return len(shape) <= 1 and shape != self.space

    def _spread(self, name: str, value: Any, read: Callable[[str, Any], Any]) -> Any:
        """`value` laid over the data, repeated along the axes that it lacks."""
        if value is None or value is np.ma.nomask:
            return None
        if not is_list_of_arrays(value):
            array = read(name, value)
            if len(set(self._shapes)) > 1 and array.ndim:
                raise ValueError(f"The frames differ in shape, so {name} must be given for each.")
            return self._broadcast(name, array, (self.frame_count, *self.frame_shape))
        if not self.has_frames or len(value) != self.frame_count:
            raise ValueError(
                f"{name} is a list of {len(value)} for {self.frame_count} frame(s); "
                "give one array, or with several frames a list of one for each."
            )
        if read is as_flags:
            value = [False if item is None else item for item in value]
        pairs = zip(value, self._shapes, strict=True)
        arrays = (self._broadcast(name, read(name, item), (1, *own))[0] for item, own in pairs)
        return stack([padded(array, self.frame_shape, False) for array in arrays])

    def _broadcast(self, name: str, array: Any, shape: tuple[int, ...]) -> Any:
        image = list(range(1, len(shape)))
        space = [1 + a for a in sorted(self.space_axes)]
        plane = [1 + a for a in sorted(self.space_axes[-2:])]
        with_frames = [*image[: self._frame_axis], 0, *image[self._frame_axis :]]
        choices = [image, space, plane, []]
        if self.has_frames:
            choices += [with_frames, [0, *image]]
        for axes in choices:
            if len(axes) == array.ndim and all(
                n == shape[a] or (n == 1 and a not in plane)
                for a, n in zip(axes, array.shape, strict=True)
            ):
                array = array.transpose(np.argsort(axes).tolist())
                index = tuple(slice(None) if a in axes else None for a in range(len(shape)))
                return np.broadcast_to(array[index], shape)
        whole = tuple(shape[a] for a in (with_frames if self.has_frames else image))
        raise ValueError(
            f"{name} has shape {array.shape}, but the image has shape {whole}. "
            "Give it the image's shape, or that of the blurred axes alone."
        )


def _checked_variance(name: str, value: Any) -> Any:
    array = as_array(name, value)
    if is_lazy(array):
        return array
    array = np.ma.filled(array.astype(float), np.nan) if np.ma.isMaskedArray(array) else array
    if not (array > 0).any() or np.mean(array < 0) > 0.5:
        found = "mostly below" if (array > 0).any() else "nowhere above"
        raise ValueError(f"{name} is {found} 0. Give each pixel's standard deviation squared.")
    return array


def _as_labels(value: Any) -> Any:
    array = as_array("labels", value)
    if array.dtype.kind == "f" and not is_lazy(array) and np.any(np.rint(array) != array):
        raise ValueError(
            "labels must hold whole numbers: 0 for no region, and one for each region."
        )
    return array


def _as_background(name: str, value: Any) -> Any:
    array = as_array(name, value)
    if not is_lazy(array) and (np.ma.is_masked(array) or not np.isfinite(array).all()):
        raise ValueError(
            f"{name} holds NaN, inf or masked values; give a finite level for every pixel."
        )
    return array
