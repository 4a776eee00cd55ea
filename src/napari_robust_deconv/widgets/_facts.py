"""What a layer keeps of its file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ..data._warnings import collected
from ..io._image_file import FileError, ImageFile
from ..io._read import format_of, is_image_name
from ..pipeline._open import open_image

_FACTS = (
    "variation",
    *("axes", "axes_guessed", "stored_axes", "scale", "units", "channel_names", "mask"),
    *("calibration", "read_from", "optics", "header", "notes", "path", "channel_colours"),
    *("variance", "variance_from_weights", "bayer", "alpha", "origin", "custom_axes"),
    *("exposure", "mjd"),
)


def facts_of(image: ImageFile) -> dict[str, Any]:
    return {name: getattr(image, name) for name in _FACTS}


def describe_file(
    path: str | os.PathLike[str] | None, shape: tuple[int, ...]
) -> dict[str, Any] | None:
    """What our reader would say of a layer that another reader made from `path`."""
    # napari's own FITS reader changes the pixels, so the header would not describe them.
    if path is None or not is_image_name(Path(path)) or format_of(Path(path)) == "fits":
        return None
    try:
        with collected() as doubts:
            image = open_image(path, lazy=None).with_alpha()
    except FileError:
        return None
    image.notes += doubts
    return facts_of(image) if image.data.shape == tuple(shape) else None
