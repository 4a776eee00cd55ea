"""What the frames' headers add to the settings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..data._axes import SPACE
from ..data._settings import Settings
from ..io._image_file import ImageFile
from ..io._settings_file import FROM_DATA


def with_header_values(settings: Settings, frames: Sequence[ImageFile]) -> Settings:
    """Fill what the user left open with what every frame's header gives."""
    values: dict[str, Any] = {}
    read_from = dict(settings.read_from)
    for name in frames[0].calibration if frames else ():
        is_open = getattr(settings, name) is None and read_from.get(name) != FROM_DATA
        if is_open and all(name in frame.calibration for frame in frames):
            each = tuple(frame.calibration[name] for frame in frames)
            values[name] = each[0] if len(set(each)) == 1 else each * frames[0].channel_count
            keywords = (frame.read_from.get(name, "file") for frame in frames)
            read_from[name] = ", ".join(dict.fromkeys(keywords))
    return replace(settings, **values, read_from=read_from)


def stored_shape(image: ImageFile) -> tuple[int, ...]:
    """A FITS image's shape with the axes of length 1 that the reader left out; else empty."""
    header = image.header or {}
    return tuple(header[f"NAXIS{n}"] for n in range(header.get("NAXIS", 0), 0, -1))


def voxel_in_microns(image: ImageFile) -> list[float | None]:
    """The z, y and x steps, where they are known as lengths."""
    axes = [image.axes.rfind(letter) for letter in SPACE]
    return [image.scale[a] if a >= 0 and image.units[a] == "um" else None for a in axes]


def in_pixels(diameter: float | None, image: ImageFile) -> list[float] | None:
    """A bead's diameter in µm, along z, y and x."""
    if diameter is None:
        return None
    step, *pixel = voxel_in_microns(image)
    if None in pixel or (step is None and "Z" in image.axes):
        raise ValueError("A bead's diameter in µm needs the image's pixel size, and any z step.")
    return [diameter / (size or 1) for size in (step, *pixel)]


def optics_of(image: ImageFile, channel: int) -> dict[str, Any]:
    """What the file says of one channel's optics."""
    count, known = image.channel_count, {}
    for name, value in image.optics.items():
        if isinstance(value, tuple | list):
            value = value[channel] if len(value) == count else None
        if value is not None:
            known[name] = value
    return known
