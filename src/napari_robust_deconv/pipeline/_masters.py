"""Correcting a request's raw frames by its bias, dark and flat, and the noise that then holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..calibration._camera import NAMES, Camera, settle_camera
from ..calibration._masters import combined, dead_pixels, hot_pixels, local_level, normalised, sites
from ..calibration._noise import measure_noise
from ..data._arrays import load
from ..data._regions import spread
from ..data._settings import Settings
from ..data._warnings import note, warn
from ..io._image_file import ImageFile
from ..optics._models import gaussian
from ._bayer import is_raw
from ._headers import with_header_values

KINDS = ("bias", "dark", "flat")
#: For each of the `KINDS` that is given: a master, or the frames to combine.
Masters = Mapping[str, Sequence[ImageFile]]

_NOISE_PIXELS = 400_000


@dataclass(frozen=True)
class _Set:
    """Frames of one kind, shaped to broadcast against the image."""

    planes: list[np.ndarray]
    exposure: float | None
    #: Not yet combined or processed, and so with the bias in them.
    raw: bool


def correct(frames: list[ImageFile], masters: Masters, settings: Settings) -> None:
    """Give each frame its corrected pixels, their variance, and a mask of the bad ones."""
    mosaic, settings = is_raw(settings), with_header_values(settings, frames)
    for frame in frames[1:]:
        for kind, files in masters.items():
            _read_set(kind, files[:1], frame)
    sets = {kind: _read_set(kind, files, frames[0]) for kind, files in masters.items()}
    bias, dark = (combined(sets[k].planes) if k in sets else None for k in ("bias", "dark"))
    if bias is not None and dark is not None and np.nanmedian(dark) < np.nanmedian(bias) / 2:
        dark = dark + bias  # Its maker took the bias out.
    if bias is None and dark is None:
        if settings.offset is None:
            warn("A flat needs the level at zero light, which is taken as 0. Give a bias or dark.")
        bias = np.full_like(sets["flat"].planes[0], np.mean(settings.offset or 0), np.float32)
    zero: Any = dark if bias is None else bias
    flat = _flat(sets["flat"], zero, mosaic) if "flat" in sets else np.ones_like(zero)
    response = local_level(flat)
    dead = dead_pixels(flat, response)
    flat, response = np.where(dead, 1, flat), np.where(dead, 1, response)
    for f, frame in enumerate(frames):
        own = zero if dark is None else _scaled(dark, bias, sets["dark"].exposure, frame.exposure)
        level = local_level(own)
        bad = dead | hot_pixels(own, level)
        raw, own = frame.data, np.where(bad, level, own)
        frame.data = (raw.astype(np.float32) - own) / flat
        frame.add_mask(bad)
        if frame.variance is None:
            # The counts that the camera would have given without its fixed patterns.
            counts = frame.data * response + level
            frame.variance = _variance(frame, counts, settings, f, len(frames))
            frame.read_from = frame.read_from | {"variance": "the camera and the flat"}
        frame.variance = frame.variance / np.square(response)
        # One level must serve all pixels, so it is the lowest that any of them clips at.
        clips_at = np.min(settings.saturation or _clipped_at(raw, frame.mask))
        frame.calibration = {k: v for k, v in frame.calibration.items() if k == "gain"}
        if np.isfinite(clips_at):
            frame.calibration["saturation"] = float(np.min((clips_at - own) / flat))
    counts_of = ", ".join(f"{len(each.planes)} {kind}" for kind, each in sets.items())
    note(f"Corrected by {counts_of} frame(s). {bad.sum():,} hot or dead pixels are left out.")


def _read_set(kind: str, files: Sequence[ImageFile], image: ImageFile) -> _Set:
    planes, shape = [], image.data.shape
    options = [[a for a, letter in enumerate(image.axes) if letter in own] for own in ("CYX", "YX")]
    for file in files:
        name = f"The {kind} {file.path.name if file.path else file.name}".strip()
        for what, read in ("binning", _binning), ("Bayer pattern", lambda each: each.bayer):
            if read(file) and read(image) and read(file) != read(image):
                raise ValueError(
                    f"{name} has {what} {read(file)}, but the image has {read(image)}."
                )
        data = np.ma.filled(load(file.data).astype(np.float32), np.nan)
        for axes in options:
            sides = tuple(shape[axis] for axis in axes)
            if sides in (data.shape, data.shape[1:]):
                index = tuple(slice(None) if a in axes else None for a in range(len(shape)))
                planes += [plane[index] for plane in data.reshape(-1, *sides)]
                break
        else:
            raise ValueError(f"{name} has shape {data.shape}, but the image has shape {shape}.")
    if not image.axes.endswith("YX"):
        raise ValueError(f"A {kind} corrects a camera's own frames, not an image in colour.")
    times = {file.exposure for file in files if file.exposure}
    if kind == "dark" and times and max(times) > 1.02 * min(times):
        raise ValueError(
            f"The darks were exposed for {min(times):g} to {max(times):g} s; give one set."
        )
    header = files[0].header or {}
    made = "NCOMBINE" in header or "master" in str(header.get("IMAGETYP")).lower()
    raw = not made and (len(planes) > 1 or files[0].data.dtype.kind in "iu")
    return _Set(planes, min(times, default=None), raw)


def _binning(image: ImageFile) -> str:
    header = image.header or {}
    return str(header.get("XBINNING") or header.get("CCDXBIN") or "").removesuffix(".0")


def _flat(flats: _Set, zero: np.ndarray, mosaic: bool) -> np.ndarray:
    lit = flats.raw and np.nanmedian(flats.planes[0]) > np.nanmedian(zero)
    if not lit and flats.raw and np.nanmedian(flats.planes[0]) > 2:
        raise ValueError("The flat is no brighter than the bias or dark. Check which is which.")
    return combined([normalised(plane - zero * lit, mosaic) for plane in flats.planes])


def _scaled(
    dark: np.ndarray, bias: np.ndarray | None, own: float | None, wanted: float | None
) -> np.ndarray:
    """The dark for an exposure of `wanted` seconds."""
    if own and wanted and bias is not None:
        return np.asarray(bias + (dark - bias) * np.float32(wanted / own))
    if own and wanted and abs(wanted / own - 1) > 0.1:
        warn(
            f"The dark was exposed for {own:g} s and the image for {wanted:g} s. Give a bias too, "
            "so that the dark can be scaled."
        )
    return dark


def _variance(frame: ImageFile, counts: Any, settings: Settings, f: int, frames: int) -> Any:
    """Of `counts`, by each channel's camera model."""
    lengths = [n if a == "C" else 1 for a, n in zip(frame.axes, counts.shape, strict=True)]
    cameras = np.empty((len(NAMES), *lengths), np.float32)
    for channel, index in enumerate(np.ndindex(*lengths)):
        own = settings.for_channel(channel, frame.channel_count, frames).for_part(f, frames)
        stated = {name: value for name in NAMES if (value := getattr(own, name)) is not None}
        patches = []
        for region in spread(counts.shape[-2:], _NOISE_PIXELS):
            values, bad = (load(a[*index[:-2], *region]) for a in (counts, frame.mask))
            valid = ~bad & np.isfinite(np.ma.filled(values, np.nan))
            values = np.where(valid, values, 0)
            patches += [(values[site].copy(), valid[site].copy()) for site in sites(is_raw(own))]
        keywords = {name: word for name, word in own.read_from.items() if name in stated}
        curve = measure_noise(patches, gaussian(2.5))
        cameras[:, *index] = settle_camera(curve, stated, keywords)[0]
    return Camera(*cameras).variance(counts)


def _clipped_at(raw: Any, bad: Any) -> float:
    """The highest value, if several good pixels share it."""
    top = load(np.max(np.where(bad, raw.min(), raw)))
    return float(top) if load(np.sum((raw == top) & ~bad)) > 2 else np.inf
