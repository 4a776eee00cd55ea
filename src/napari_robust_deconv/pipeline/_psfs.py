"""Matching PSFs to an image: split by channel or frame and resampled, modelled, or measured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from ..data._axes import SPACE, count_of
from ..data._settings import Settings
from ..data._varying_psf import Psf, VaryingPsf, fingerprint
from ..io._image_file import ImageFile
from ..io._units import positive
from ..optics._profile import variation
from ..optics._resample import resample
from ..optics._spec import is_microscope, psf_from_spec
from ._auto_psf import LEFT_ALONE, NOT_MEASURED, automatic_psfs
from ._headers import optics_of, voxel_in_microns
from ._optics import NONE, why_left_alone

#: A PSF's pixel size is as its file or layer states, as the user has given it, or the image's.
PsfPixels = Literal["stated", "given", "same"]
#: Marks a pixel size that has no unit. It is taken to be in the other image's.
NO_UNIT = "pixel"

#: Pixel sizes that agree to this share count as the same.
_SAME_SIZE = 0.01
#: Outside these ratios of PSF pixel to image pixel, a stated size is taken to be wrong.
_CREDIBLE_RATIOS = (1 / 20, 4.5)


@dataclass(frozen=True, eq=False)
class MatchedPsf:
    """The part `index` of `data`; `pixel` is its pixel size in image pixels, if that is not 1."""

    data: Any
    name: str
    index: tuple[int | slice, ...] = ()
    pixel: tuple[float, ...] | None = None
    #: What was done or assumed in matching it.
    remark: str = ""
    #: It comes from stated optics or seeing, which the data may well improve on.
    calculated: bool = False
    #: Its relative error, where that is more than usual.
    error: float = 0.0
    #: Its channel is left as it is.
    idle: bool = False

    @property
    def ndim(self) -> int:
        return len(self.data.shape) - sum(isinstance(part, int) for part in self.index)

    @property
    def description(self) -> str:
        return f"{self.name}, {self.remark}" if self.remark else self.name

    def values(self) -> Psf:
        if isinstance(self.data, VaryingPsf):
            return self.data
        values = np.asarray(self.data[self.index])
        return values if self.pixel is None else resample(values, self.pixel, 1.0)


def match_psfs(
    psfs: Sequence[ImageFile | str],
    frames: list[ImageFile],
    settings: Settings,
    pixels: PsfPixels,
    guess_kind: bool = True,
) -> list[MatchedPsf]:
    """One PSF for all, or one for each channel, each frame, or each frame of each channel."""

    def automatic(only: int | None) -> list[MatchedPsf]:
        found = automatic_psfs(frames, settings, guess_kind, only)
        return [
            MatchedPsf(p, line, calculated=NOT_MEASURED in line, error=e) for line, p, e in found
        ]

    image, matched = frames[0], []
    if list(psfs) == ["auto"]:
        return _with_idle_psfs(automatic(None))
    if not {"auto", NONE} & set(psfs):
        return _with_idle_psfs(_given(psfs, frames, pixels))
    if len(psfs) != image.channel_count:
        raise ValueError(
            f"The PSF 'auto' is given once, alone; or, like 'none', for one channel, in a list of "
            f"one for each. There are {len(psfs)} for {image.channel_count} channel(s)."
        )
    for channel, psf in enumerate(psfs):
        if psf == "auto":
            matched += automatic(channel)
            continue
        own = [MatchedPsf(None, f"channel {channel}: {LEFT_ALONE}, as you asked for that")]
        if psf != NONE:
            own = (
                _models(psf, frames, channel, len(psfs))
                if isinstance(psf, str)
                else _given([psf], frames, pixels)
            )
        matched += own * (len(frames) * count_of("F", image.axes, image.data.shape) // len(own))
    return _with_idle_psfs(matched)


def _with_idle_psfs(psfs: list[MatchedPsf]) -> list[MatchedPsf]:
    """A channel without a PSF gets one that does nothing."""
    if not (real := [psf for psf in psfs if psf.data is not None]):
        cause = psfs[0].name.rpartition(", as ")[2]
        raise ValueError(
            f"No channel is left to restore, as {cause}. To restore it all the same, give a PSF."
        )
    idle = np.ones((1,) * real[0].ndim, np.float32)
    return [replace(psf, data=idle, idle=True) if psf.data is None else psf for psf in psfs]


def _given(
    psfs: Sequence[ImageFile | str], frames: list[ImageFile], pixels: PsfPixels
) -> list[MatchedPsf]:
    matched = []
    for place, psf in enumerate(psfs):
        own = frames if len(psfs) == 1 else [frames[place % len(frames)]]
        if isinstance(psf, str):
            matched += _models(psf, frames, place, len(psfs))
        elif psf.variation:
            matched += _varying(psf, own, pixels)
        else:
            matched += _images(psf, frames if len(psfs) % len(frames) else own, pixels)
    return matched


def _models(text: str, frames: list[ImageFile], place: int, count: int) -> list[MatchedPsf]:
    """One model, or one for each channel if the file gives each its own optics."""
    image, channels = frames[0], range(frames[0].channel_count)
    space = [image.axes.index(letter) for letter in SPACE if letter in image.axes]
    space = [axis for axis in space if image.axes[axis] != "Z" or image.data.shape[axis] > 1]
    voxel, shape = voxel_in_microns(image)[-len(space) :], [image.data.shape[a] for a in space]
    optics = [optics_of(image, channel) for channel in channels]
    if count > 1 or all(each == optics[0] for each in optics):
        optics = [optics[place * len(optics) // count]]
    build = partial(psf_from_spec, text, voxel=voxel, image_shape=shape)
    model = partial(MatchedPsf, name=text, calculated=is_microscope(text) and len(space) == 3)
    alone = [why_left_alone(image, channel) for channel in channels]
    if count == 1 and is_microscope(text) and any(alone) and len(optics) > 1:
        return [
            MatchedPsf(None, f"channel {c}: {LEFT_ALONE}, as {alone[c]}")
            if alone[c]
            else model(build(optics=optics[c]))
            for c in channels
            for _ in frames
        ]
    psfs = [build(optics=each) for each in optics]
    if len({fingerprint(psf) for psf in psfs}) == 1:
        return [model(psfs[0], remark=_variation(psfs[0]))]
    remark = ", ".join(filter(None, ["at each channel's wavelength", _variation(psfs[0])]))
    return [model(psf, remark=remark) for psf in psfs for _ in frames]


def _varying(psf: ImageFile, frames: list[ImageFile], pixels: PsfPixels) -> list[MatchedPsf]:
    if any(part.pixel for part in _images(psf, frames, pixels)):
        raise ValueError(
            f"The PSF {psf.name} varies over an image with another pixel size, so it does not "
            "hold for this one. Measure it in this image, or use a PSF that does not vary."
        )
    fields = list(psf.variation)
    if not isinstance(fields[0], np.ndarray | VaryingPsf):
        from ._psfex import on_frame

        fields = [on_frame(fields[0], psf.name, frame) for frame in frames]
    return [MatchedPsf(field, psf.name, remark=_variation(field)) for field in fields]


def _variation(psf: Psf) -> str:
    return variation(psf) if isinstance(psf, VaryingPsf) else ""


def _images(psf: ImageFile, frames: list[ImageFile], pixels: PsfPixels) -> list[MatchedPsf]:
    split, kept = _split(psf, frames)
    resamplings: list[tuple[tuple[float, ...] | None, str]] = [(None, "")]
    if psf.axes and pixels != "same":
        resamplings = [_resampling(psf, frame, kept, pixels) for frame in frames]
    if len({remark for _, remark in resamplings}) == 1:
        del resamplings[1:]
    by_frame = split is not None and psf.data.shape[split] != frames[0].channel_count
    matched = []
    for part in range(1 if split is None else psf.data.shape[split]):
        axes = range(psf.data.ndim)
        index = tuple(slice(None) if a in kept else part * (a == split) for a in axes)
        own = [resamplings[part % len(resamplings)]] if by_frame else resamplings
        matched += [MatchedPsf(psf.data, psf.name, index, *resampling) for resampling in own]
    return matched


def _split(psf: ImageFile, frames: list[ImageFile]) -> tuple[int | None, list[int]]:
    """The axis along which `psf` has one for each channel or frame, and the axes of each one."""
    image, shape = frames[0], psf.data.shape
    idle = [a for a, letter in enumerate(psf.axes) if shape[a] == 1 and letter not in "YX"]
    kept = [a for a in range(len(shape)) if a not in idle]
    named = [a for a in kept if psf.axes[a : a + 1] == "C" and shape[a] == image.channel_count]
    split = named[0] if named else None
    deep = "Z" in psf.axes and not psf.axes_guessed and len(kept) - bool(named) > 2
    if deep and "Z" not in image.axes:
        raise ValueError(
            f"The PSF {psf.name} has axes {psf.axes} and shape {shape}, but the image has axes "
            f"{image.axes} and shape {image.data.shape}; give a 2-D PSF, or correct the axes."
        )
    # Else it may have the image's one channel or frame axis, in the same place.
    lengths = zip("F" + image.axes, (len(frames), *image.data.shape), strict=True)
    varying = [(letter, n) for letter, n in lengths if letter in SPACE or (letter != "T" and n > 1)]
    parts = [(k, n) for k, (letter, n) in enumerate(varying) if letter not in SPACE]
    if split is None and len(parts) == 1 and len(kept) == len(varying):
        place, count = parts[0]
        split = kept[place] if shape[kept[place]] == count else None
    return split, [a for a in kept if a != split]


def _resampling(
    psf: ImageFile, image: ImageFile, kept: list[int], pixels: PsfPixels
) -> tuple[tuple[float, ...] | None, str]:
    ratios = pixel_ratios(psf, image, kept)
    if not any(ratios):
        if pixels == "given":
            raise ValueError("The PSF's pixel size needs the image's too, in a like unit.")
        has_size = any(psf.units[axis] for axis in kept)
        return None, "taken to have the image's pixel size" * has_size
    pixel = tuple(1.0 if r is None or abs(r - 1) <= _SAME_SIZE else r for r in ratios)
    if set(pixel) == {1}:
        return None, ""
    times = " x ".join(f"{ratio:.3g}" for ratio in pixel)
    low, high = _CREDIBLE_RATIOS
    if pixels == "stated" and not all(low <= ratio <= high for ratio in pixel):
        raise ValueError(
            f"The pixels of the PSF {psf.name} are {times} times the image's, which is hard to "
            "believe. Correct a pixel size (a layer's scale, --pixel-size or --psf-pixel-size), or "
            "take both as equal (untick Match the PSF's pixel size, or --psf-pixel-size same)."
        )
    return pixel, f"resampled with its sum kept: its pixels were {times} times the image's"


def pixel_ratios(psf: ImageFile, image: ImageFile, axes: Sequence[int]) -> list[float | None]:
    """The PSF's pixel size over the image's on these axes of the PSF; None where unknown."""
    steps = dict(zip(image.axes, zip(image.scale, image.units, strict=True), strict=True))
    header = psf.header or {}
    finer = positive(header.get("OVERSAMP"))
    stated = 1 / finer if finer else positive(header.get("PSF_SAMP"))
    letters = [letter for letter in image.axes if letter in SPACE]
    if not psf.axes_guessed or len(letters) != len(axes):
        letters = [psf.axes[axis] for axis in axes]
    ratios: list[float | None] = []
    for axis, letter in zip(axes, letters, strict=True):
        own, (size, unit) = psf.scale[axis], steps.get(letter, (None, None))
        units = {unit, psf.units[axis]}
        if letter in SPACE and own and size and None not in units and len(units - {NO_UNIT}) < 2:
            ratios.append(own / size)
        else:
            ratios.append(stated if letter in "YX" else None)
    return ratios
