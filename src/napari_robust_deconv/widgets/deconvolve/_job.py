"""From layers to a request, in the window's thread so that workers never touch a layer."""

from __future__ import annotations

import re
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...data._arrays import as_array
from ...data._axes import SPACE, checked_axes
from ...data._dataset import DataSet, Scene
from ...data._settings import Settings
from ...data._warnings import collected, warn
from ...io._image_file import ImageFile
from ...pipeline._prepare import Inputs, prepare
from ...pipeline._request import Request
from .._channels import CHANNEL_KEY, joined
from .._inputs import FILE_KEY, as_image, pixels
from .._placement import Placement

#: What a map of the noise may hold -> the power of it that is the variance.
POWERS = {"variance": 1, "weight": -1, "s.d.": 2}


@dataclass(frozen=True)
class Origin:
    """A layer's name, the Python for its pixels in napari's console, and the file that has them."""

    name: str
    code: str
    path: str | None
    #: If the layer is one channel of that file: which, and of how many.
    channel: tuple[int, int] | None

    @classmethod
    def of(cls, layer: Any) -> Origin:
        code = f"viewer.layers[{layer.name!r}].data" + "[0]" * getattr(layer, "multiscale", 0)
        path = layer.metadata.get(FILE_KEY, {}).get("path") or layer.source.path
        # Our reader names each image of a file that has several as "file[2]".
        if path and (part := re.search(r"\S(\[\d+\])", layer.name)):
            path = f"{path}{part[1]}"
        return cls(layer.name, code, str(path) if path else None, layer.metadata.get(CHANNEL_KEY))


class Measured:
    """The inputs last prepared from the same pixels, so that a PSF is measured only once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._known: tuple[Any, Inputs, list[str]] | None = None

    def prepare(self, request: Request) -> Inputs:
        given = request.settings
        counts = set(map(len, given.lists().values()))
        camera = (given.sigma, given.gain, given.offset) if request.masters else ()
        key = (given.axes, given.bayer, given.saturation, dict(given.read_from), counts, camera)
        with self._lock:
            if self._known is None or self._known[0] != key:
                with collected() as messages:
                    self._known = key, prepare(request), messages
            _, inputs, messages = self._known
        for message in messages:
            warn(message)
        return inputs.with_settings(given)


@dataclass(eq=False)
class Job:
    """A request, the layers that it is made of, and where its result lies in the viewer.

    `inputs`, and all that needs it, may measure a PSF, so it is for a worker to ask first.
    """

    request: Request
    whole: Placement
    #: By the name of each frame's and each PSF's layer.
    origins: dict[str, Origin]
    #: The Labels layers, under "mask" and "protect".
    painted: dict[str, Origin]
    #: The layers that are joined as channels, if any are.
    channels: list[Origin]
    #: For each of those, or for the image: the value that is shown as white.
    whites: list[float]
    measured: Measured | None = None
    #: The layers of the bias, the dark and the flat.
    masters: dict[str, Origin] = field(default_factory=dict)
    #: Only the time point, channel or plane that holds this pixel is restored.
    position: Sequence[int] | None = None
    #: The layer that maps the noise and its power, or "none" if the file's own map is set aside.
    variance: tuple[Origin, int] | str | None = None
    #: The Points layer at which to measure.
    points: Origin | None = None

    def set_variance(self, layer: Any, power: int, use_file: bool) -> None:
        frames = [replace(frame) for frame in self.request.frames]
        if layer is not None:
            if layer.name in self.origins:
                raise ValueError(
                    f"The layer {layer.name!r} is the image or a PSF, and so no noise map."
                )
            values = _fitted(layer, frames[0], len(self.whole.origin), "")
            for frame in frames:
                frame.set_variance(values, power, f"the layer {layer.name!r}")
            self.variance = Origin.of(layer), power
        elif not use_file:
            frames, self.variance = [replace(frame, variance=None) for frame in frames], "none"
        self.request = replace(self.request, frames=frames)

    def set_positions(self, layer: Any, places: np.ndarray) -> None:
        """`places` are on the image's last axes."""
        if not len(places):
            raise ValueError(f"The layer {layer.name!r} has no points to measure at.")
        axes = self.request.frames[0].axes[: len(self.whole.origin)][-places.shape[1] :]
        columns = {a.lower(): c for a, c in zip(axes, places.T, strict=True) if a in SPACE}
        self.request, self.points = replace(self.request, positions=columns), Origin.of(layer)

    @cached_property
    def inputs(self) -> Inputs:
        inputs = self.measured.prepare(self.request) if self.measured else prepare(self.request)
        return inputs if self.position is None else inputs.at(self.position)

    @property
    def holds_psfs(self) -> bool:
        """Whether the PSFs are more than the pixels of some layers."""
        return any(isinstance(p, str) or p.variation for p in self.request.psfs)

    @cached_property
    def placement(self) -> Placement:
        offset = [part.start or 0 for part in self.inputs.cut] or [0] * len(self.whole.origin)
        return replace(self.whole, rgb=self.inputs.frames[0].rgb).moved(offset)

    @property
    def settings(self) -> Settings:
        """With the axes as they were decided, but for a Bayer frame's colours."""
        axes = self.inputs.axes[: self.request.frames[0].data.ndim]
        return replace(self.inputs.settings, axes=axes)

    @property
    def notes(self) -> list[str]:
        psfs = (psf for psf in self.inputs.psfs if psf.remark or psf.name not in self.origins)
        lines = [f"PSF: {psf.description.removesuffix('.')}." for psf in psfs]
        return list(dict.fromkeys(self.inputs.notes + lines))

    def scenes_at(self, dataset: DataSet, position: Sequence[int]) -> list[Scene]:
        """The scene at `position` in the layer, or one for each colour or joined layer."""
        index = self.without_frame_axis(np.subtract(position, self.placement.origin).tolist())
        colours = 3 if self.placement.rgb else self.placement.channels
        places = [[*index, colour] for colour in range(colours)] or [index]
        return [dataset.scene_at([p[axis] for axis in dataset.independent_axes]) for p in places]

    def without_frame_axis(self, values: Sequence[Any]) -> list[Any]:
        return [value for axis, value in enumerate(values) if axis != self.whole.frame_axis]


def make_job(
    images: Sequence[Any],
    channels: Sequence[Any],
    psfs: Sequence[Any],
    settings: Settings,
    labels: dict[str, Any],
    *,
    use_file_mask: bool,
    match_pixels: bool,
) -> Job:
    """The job for these layers; a PSF may be text. A ValueError has a sentence for the user."""
    first, psf_layers = images[0], [psf for psf in psfs if not isinstance(psf, str)]
    if any(layer in psf_layers for layer in (first, *channels)):
        raise ValueError("The image and the PSF are the same layer. Choose another PSF.")
    if len({id(layer) for layer in images}) < len(images):
        raise ValueError("One layer is listed twice as a frame. Choose a different one for each.")
    axes = checked_axes(settings.axes or as_image(first).axes, pixels(first).shape, listed=False)
    if "F" in axes and len(images) > 1:
        raise ValueError("The frames are either an F axis or separate layers, but not both.")
    if first.rgb and axes[-1] != "C":
        raise ValueError(f"axes is {axes!r}, but the last axis of a colour image must be C.")
    if colour := next((psf for psf in psf_layers if psf.rgb), None):
        raise ValueError(f"The PSF {colour.name!r} is a colour picture; it must be a grey image.")

    frames = [as_frame(layer, settings.axes or "") for layer in channels or images]
    if channels:
        frames = [joined(frames)]
        settings = replace(settings, axes=frames[0].axes)
    labels = {role: layer for role, layer in labels.items() if layer is not None}
    request = Request(
        frames if use_file_mask else [replace(frame, mask=None) for frame in frames],
        [psf if isinstance(psf, str) else as_image(psf) for psf in psfs],
        settings,
        psf_pixels="stated" if match_pixels else "same",
        colours_last=True,
        channels_last=bool(channels),
        **{role: _painted(layer, frames[0], first.ndim) for role, layer in labels.items()},
    )
    return Job(
        request,
        replace(Placement.of(first, axes, len(images)), channels=len(channels)),
        {layer.name: Origin.of(layer) for layer in (*images, *channels, *psf_layers)},
        {role: Origin.of(layer) for role, layer in labels.items()},
        [Origin.of(layer) for layer in channels],
        [float(layer.contrast_limits[1]) for layer in channels or [first]],
    )


def as_frame(layer: Any, axes: str) -> ImageFile:
    """If `axes` do not fit the layer, it keeps its own: the run says what is wrong."""
    frame = as_image(layer, axes if len(axes) == pixels(layer).ndim else None)
    return frame.without_alpha()


def _painted(labels: Any, image: ImageFile, ndim: int) -> Any:
    """A copy of a Labels layer as flags, so that painting on cannot change a run."""
    flags = _fitted(labels, image, ndim, " Press New under Masks for a layer that fits.") != 0
    return np.broadcast_to(flags, image.data.shape)


def _fitted(layer: Any, image: ImageFile, ndim: int, remedy: str) -> Any:
    """A layer's pixels, to broadcast against `image`, whose layer has `ndim` axes."""
    data, shape = as_array(layer.name, pixels(layer)), image.data.shape[:ndim]
    if data.shape != shape[max(len(shape) - data.ndim, 0) :]:
        raise ValueError(
            f"The layer {layer.name!r} has shape {data.shape}, but the image has shape "
            f"{shape}.{remedy}"
        )
    return data[..., None] if image.data.ndim > ndim else data
