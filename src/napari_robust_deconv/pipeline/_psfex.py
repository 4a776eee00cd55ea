"""A PSFEx model on the pixels of a frame."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..backend._interpolation import interpolated
from ..data._varying_psf import Psf, VaryingPsf
from ..data._warnings import collected, warn
from ..io._image_file import ImageFile
from ..io.fits._keywords import number
from ..io.fits._psfex import PsfexModel
from ..optics._check import prepare_psf
from ..optics._grid import pixel_offsets

#: The stars that a model was made from span ±0.5 in its scaled coordinates.
_FARTHEST = 0.75


def on_frame(model: PsfexModel, name: str, frame: ImageFile) -> Psf:
    """The model's coordinates are the chip's: the frame's own, less any LTV offset."""
    if not {"Y", "X"} <= set(frame.axes):
        raise ValueError(f"The PSFEx model {name} needs an image with Y and X axes.")
    space = [frame.data.shape[frame.axes.index(letter)] for letter in "YX"]
    offsets = (number(frame.header, card) if frame.header else 0 for card in ("LTV2", "LTV1"))
    corner = -np.array([offset or 0 for offset in offsets])
    # A model that spans no more than the cut-out was made from it.
    spans = zip(model.axes, model.scale, strict=True)
    if any(axis is not None and abs(span) > space[axis] for axis, span in spans):
        model = replace(
            model, zero=model.zero - [0 if a is None else corner[a] for a in model.axes]
        )
    _check_match(model, name, frame, space)

    def kernel_at(position: np.ndarray) -> np.ndarray:
        with collected():  # the noise in a model's wings is no news
            return prepare_psf(_on_pixels(model.at(position), model.step), tuple(space))

    if not model.powers[:, [axis is not None for axis in model.axes]].any():
        return kernel_at(np.zeros(2))
    return VaryingPsf.sampled(kernel_at, space)


def _on_pixels(image: np.ndarray, step: float) -> np.ndarray:
    """By interpolation: the model holds the pixels' own blur already, which binning would add."""
    if step == 1:
        return image
    shape = [2 * int((n - 1) // 2 * step) + 1 for n in image.shape]
    return interpolated(image, 5)(pixel_offsets(shape) / step).reshape(shape)


def _check_match(model: PsfexModel, name: str, frame: ImageFile, space: list[int]) -> None:
    header = frame.header or {}
    for ours, card in ((model.exposure, "EXPNUM"), (model.chip, "CCDNAME")):
        if ours and card in header and str(header[card]).strip() != str(ours):
            warn(
                f"The PSFEx model {name} is for {card} {ours}, but {frame.name} has "
                f"{header[card]}. Give each frame its own model, in the frames' order."
            )
    variables = zip(model.names, model.axes, model.zero, model.scale, strict=True)
    for variable, axis, zero, scale in variables:
        if axis is None:
            warn(f"The PSFEx model {name} also depends on {variable}; its middle value is used.")
        elif max(abs(1 - zero), abs(space[axis] - zero)) > _FARTHEST * abs(scale):
            warn(
                f"The stars of the PSFEx model {name} span {variable} {zero - scale / 2:.0f} to "
                f"{zero + scale / 2:.0f}, but the image 1 to {space[axis]}. Far from them the "
                "model may be wrong; check that it was made from this image."
            )
