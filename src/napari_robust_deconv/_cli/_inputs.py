"""From the names on the command line to a request."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..data._axes import checked_axes
from ..data._settings import Settings
from ..io._image_file import FileError, ImageFile
from ..io._positions_file import read_positions
from ..io._read import read_image
from ..io._units import in_our_units
from ..pipeline._advice import MOST_IGNORED
from ..pipeline._catalogue import in_pixels
from ..pipeline._headers import stored_shape
from ..pipeline._masters import KINDS
from ..pipeline._open import open_image
from ..pipeline._optics import GivenOptics
from ..pipeline._psf_tools import SPEC_HELP, is_spec
from ..pipeline._psfs import PsfPixels
from ..pipeline._request import Request
from ._options import Options


def read_request(
    names: list[str], settings: Settings, options: Options, lazy: bool | None
) -> Request:
    frames = read_frames(names, settings, options, lazy)
    size = options.psf_pixel_size
    pixels: PsfPixels = "same" if size.lower() == "same" else "given" if size else "stated"
    psfs = [
        text if text in ("auto", "none") or is_spec(text) else _read_psf(text)
        for text in options.psf
    ]
    for psf in psfs:
        if pixels == "given" and isinstance(psf, ImageFile):
            units = dict(zip(frames[0].axes, frames[0].units, strict=True))
            set_pixel_size(psf, size, "--psf-pixel-size", units.get("X") or "um")
    protect = [a != 0 for a in _extra_images("protect", options.protect, len(frames), lazy)]
    background = _extra_images("background", options.background, len(frames), lazy)
    given = {"protect": protect, "background": background}
    planes: dict[str, Any] = {k: a if len(a) > 1 else a[0] for k, a in given.items() if a}
    for labels in _extra_images("labels", options.labels, 1, lazy):
        planes["labels"] = _spread(frames[0], labels, "labels")
    if options.sources:
        planes["positions"] = in_pixels(read_positions(Path(options.sources[0])), frames[0])
    _set_variance(frames, options, lazy)
    files = {kind: getattr(options, kind) for kind in KINDS}
    planes["masters"] = {kind: list(map(read_image, own)) for kind, own in files.items() if own}
    return Request(
        frames,
        psfs,
        settings,
        psf_pixels=pixels,
        optics=GivenOptics.of_options(vars(options)),
        **planes,
    )


def _set_variance(frames: list[ImageFile], options: Options, lazy: bool | None) -> None:
    """--variance and --weight take the place of the frames' own error planes."""
    option, names = ("weight", options.weight) if options.weight else ("variance", options.variance)
    if names == ["none"]:
        for frame in frames:
            frame.variance = None
        return
    maps = _extra_files(option, names, len(frames), lazy)
    for frame, plane in zip(frames, maps, strict=False):
        name = plane.path.name if plane.path else f"--{option}"
        frame.set_variance(_spread(frame, plane.data, option), _power(plane, option), name)


def _power(plane: ImageFile, option: str) -> int:
    """The power of the plane that is the variance. An extension named ERR is squared."""
    usual = -1 if option == "weight" else 1
    if plane.header is None:
        return usual
    from ..io.fits._variance import stated_power

    power = stated_power(plane.header, str(plane.header.get("EXTNAME")).strip().upper()) or usual
    if power * usual < 0:
        holds, other = ("weights", "weight") if power < 0 else ("errors", "variance")
        raise FileError(plane.path, f"its header says that it holds {holds}; use --{other}")
    return power


def _read_psf(name: str) -> ImageFile:
    try:
        psf = read_image(name, bare=True)
    except FileError as error:
        if ":" in name[2:] and error.args[1] == "no such file":
            raise FileError(name, f"neither a file nor a PSF model. Use {SPEC_HELP}") from error
        raise
    psf.name = name
    return psf


def read_frames(
    names: list[str], settings: Settings, options: Options, lazy: bool | None
) -> list[ImageFile]:
    """Read the inputs and apply --axes, --pixel-size and --mask."""
    frames = [open_image(name, lazy=lazy) for name in names]
    masks = _extra_images("mask", [m for m in options.mask if m != "none"], len(frames), lazy)
    for name, frame, mask in zip(names, frames, masks or [None] * len(frames), strict=True):
        if len(shape := frame.data.shape) != frames[0].data.ndim:
            first = f"{names[0]}, {frames[0].data.shape}"
            raise FileError(name, f"its shape {shape} has other axes than that of {first}")
        if settings.axes is not None:
            _rename_axes(frame, settings.axes, listed=len(frames) > 1)
        if options.pixel_size:
            set_pixel_size(frame, options.pixel_size, "--pixel-size")
        if "none" in options.mask:
            frame.mask = None
            frame.notes = [note for note in frame.notes if "left out of the fit" not in note]
        if mask is not None:
            _refuse_weights(mask)
            frame.add_mask(_spread(frame, mask != 0, "mask"))
    return frames


def _extra_images(option: str, names: list[str], frames: int, lazy: bool | None) -> list[Any]:
    return [image.data for image in _extra_files(option, names, frames, lazy)]


def _extra_files(option: str, names: list[str], frames: int, lazy: bool | None) -> list[ImageFile]:
    """The images of --mask and the like, for each frame; empty if none were named."""
    if len(names) not in (0, 1, frames):
        raise ValueError(
            f"--{option} is given {len(names)} times for {frames} frame(s); "
            "give it once, or once for each frame"
        )
    images = [read_image(name, lazy=lazy, bare=True) for name in names]
    return images * frames if len(images) == 1 else images


def _refuse_weights(mask: Any) -> None:
    """A weight map is zero on the bad pixels, so as a mask it would hide all the good ones."""
    step = math.ceil((mask.size / 2**20) ** (1 / mask.ndim))
    sample = np.asarray(mask[(slice(None, None, step),) * mask.ndim], float)
    hidden, fractions = np.mean(sample != 0), np.any(sample[np.isfinite(sample)] % 1)
    if hidden > (0.5 if fractions else MOST_IGNORED):
        raise ValueError(
            f"--mask would hide {hidden:.0%} of the pixels, so it looks like a weight map, for "
            "which there is --weight. A mask is 0 on the good pixels"
        )


def _spread(frame: ImageFile, plane: Any, option: str) -> Any:
    """A plane with the image's shape, or that of its Z Y X or Y X axes, on the image's axes."""
    shape = frame.data.shape
    for letters in ("FTCZYX", "ZYX", "YX"):
        axes = [axis for axis, letter in enumerate(frame.axes) if letter in letters]
        if plane.shape == tuple(shape[axis] for axis in axes):
            return plane[tuple(slice(None) if a in axes else None for a in range(len(shape)))]
    raise ValueError(f"--{option} has shape {plane.shape}, but the image has shape {shape}")


def _rename_axes(frame: ImageFile, axes: str, listed: bool) -> None:
    before = stored_shape(frame)
    if len(axes) == len(before) > frame.data.ndim and not listed:
        # The user counts the axes of length 1 that the reader left out.
        kept = [a for a, n in zip(axes[:-2], before, strict=False) if n > 1]
        axes = "".join(kept) + axes[-2:]
    letters = checked_axes(axes, frame.data.shape, listed)[listed:]
    if letters != frame.axes:
        # A step in µm says nothing of an axis that turns out to be time.
        kinds = zip(letters, frame.axes, strict=True)
        holds = [new == old or {new, old} <= set("ZYX") for new, old in kinds]
        frame.scale = tuple(s if ok else None for s, ok in zip(frame.scale, holds, strict=True))
        frame.units = tuple(u if ok else None for u, ok in zip(frame.units, holds, strict=True))
        frame.stored_axes, frame.rgb = None, frame.rgb and letters[-1] == "C"
    frame.axes, frame.axes_guessed = letters, False


def set_pixel_size(image: ImageFile, text: str, option: str, usual_unit: str = "um") -> None:
    """Apply a size such as 0.1, 0.3x0.1x0.1 or 0.27arcsec. One number is for Y and X."""
    parts = re.fullmatch(r"(.*[\d.])\s*([^\d\s.]*)", text.strip())
    sizes = parts[1].lower().replace("×", "x").split("x") if parts else [""]
    steps = [in_our_units(size, (parts and parts[2]) or usual_unit) for size in sizes]
    steps *= 2 if len(steps) == 1 else 1
    letters = "ZYX"[-len(steps) :]
    if len(steps) > 3 or any(step is None or step[1] == "s" for step in steps):
        raise ValueError(f"{option} is {text!r}; write it as 0.1, 0.3x0.1x0.1 or 0.27arcsec")
    if not set(letters) <= set(image.axes):
        raise ValueError(f"{option} gives sizes for {letters}, but the axes are {image.axes}")
    given = dict(zip(letters, steps, strict=True))
    pairs = zip(image.axes, zip(image.scale, image.units, strict=True), strict=True)
    image.scale, image.units = zip(*[given.get(a) or old for a, old in pairs], strict=True)
    image.read_from["scale"] = option
