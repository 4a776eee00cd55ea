"""The PSF "auto": from points of light if they can be trusted, else as the file implies."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data._result import finish
from ..data._settings import FIRST_IMAGE, Settings
from ..data._varying_psf import typical
from ..data._warnings import collected, note, warn
from ..io._image_file import ImageFile
from ..measure._measure import MeasuredPsf, measure_steps
from ..measure._refine import TOO_WIDE
from ..measure._sample import NoUsableSource
from ..measure._trust import MANY
from ..objective._psf_error import USUAL_PSF_ERROR
from ..optics._profile import widths
from ._headers import voxel_in_microns
from ._optics import why_left_alone
from ._stated_psf import Lacking, StatedPsf, seeing, stated_psf

#: In the description of a PSF that the file implies.
NOT_MEASURED = "not measured"
LEFT_ALONE = "none; left unchanged"
#: The relative error of a PSF from another frame.
_BORROWED = 0.15
#: The relative RMS change of a PSF over the field, from which following it pays: that is
#: several times as slow, and the fit allows for some error anyway.
_WORTH_VARYING = 0.08
#: No objective blurs a point over this many µm and pixels at once.
_WIDEST_MICRONS, _WIDEST_PIXELS = 2.0, 3.5


class PsfNeeded(ValueError):
    """No PSF could be found. With the values in `lacking`, a model would serve."""

    def __init__(self, message: str, lacking: Lacking | None = None) -> None:
        super().__init__(message)
        self.lacking = lacking


@dataclass(frozen=True)
class _Scene:
    """One frame of one channel, at the first time point."""

    label: str
    file: ImageFile
    channel: int
    data: Any
    mask: Any
    saturation: float | None
    gain: Any

    def measure(self, **how: Any) -> MeasuredPsf:
        return finish(
            measure_steps(self.data, None, self.saturation, self.mask, gain=self.gain, **how)
        )


class AutomaticPsf(NamedTuple):
    description: str
    #: None leaves the channel as it is.
    psf: Any
    #: Its relative error, where that is more than usual.
    error: float = 0.0


def automatic_psfs(
    frames: list[ImageFile], settings: Settings, guess_kind: bool = True, only: int | None = None
) -> list[AutomaticPsf]:
    """One for each frame of each channel, or of `only` one."""
    found = []
    for channel, group in itertools.groupby(_scenes(frames, settings), lambda scene: scene.channel):
        scenes, own = list(group), list[AutomaticPsf | ValueError]()
        if only not in (None, channel):
            continue
        if why := why_left_alone(frames[0], channel):
            found += [AutomaticPsf(f"{scenes[0].label}{LEFT_ALONE}, as {why}", None)] * len(scenes)
            continue
        for scene in scenes:
            try:
                own.append(_automatic(scene, guess_kind))
            except ValueError as error:
                own.append(error)
        known = [each for each in own if isinstance(each, AutomaticPsf)]
        known.sort(key=lambda each: -typical(each.psf).max())
        for scene, each in zip(scenes, own, strict=True):
            if isinstance(each, ValueError) and not known:
                raise PsfNeeded(f"{scene.label}{each}", getattr(each, "lacking", None)) from each
            if isinstance(each, ValueError):
                text = "that of another frame, as its own stars give none"
                each = AutomaticPsf(text, typical(known[len(known) // 2].psf), _BORROWED)
            found.append(each._replace(description=scene.label + each.description))
    return found


def measure_each(
    frames: list[ImageFile], settings: Settings, vary: bool, bead: Any = None
) -> list[tuple[str, MeasuredPsf]]:
    """As `automatic_psfs`, but from whatever sources there are, with a warning if in doubt."""
    measured = []
    for scene in _scenes(frames, settings):
        try:
            found = scene.measure(vary=vary, bead_diameter=bead and bead[-scene.data.ndim :])
        except ValueError as error:
            raise ValueError(f"{scene.label}{error}") from error
        measured.append((scene.label + found.summary().removeprefix("PSF "), found))
    return measured


def _automatic(scene: _Scene, guess_kind: bool) -> AutomaticPsf:
    stated = stated_psf(scene.file, scene.channel, scene.data.shape, guess_kind)
    found, otherwise = None, "load a PSF file"
    expected = widths(typical(stated.psf))[0] if isinstance(stated, StatedPsf) else math.inf
    with collected() as said:
        try:
            found = scene.measure(
                vary=True, least_variation=_WORTH_VARYING, widest=TOO_WIDE * expected
            )
        except NoUsableSource as error:
            why = error.finding
    if found is not None:
        too_wide = _too_wide(found, expected, scene.file)
        if not (doubt := too_wide or found.doubt):
            for message in said:
                warn(message)
            return AutomaticPsf(found.summary().removeprefix("PSF "), found.psf)
        if isinstance(stated, Lacking) and math.isfinite(found._error) and not too_wide:
            return _simple_model(found)
        why = f"its sources cannot be taken for points of light: {doubt}"
        otherwise += ", or, if they are stars or beads, measure them with the psf command or dock"
    if isinstance(stated, Lacking):
        raise PsfNeeded(
            f"No PSF can be measured in the image, as {why}. {stated}, {otherwise}.", stated
        )
    for message in stated.assumed:
        warn(message)
    return AutomaticPsf(f"{stated.description}; {NOT_MEASURED}, as {why}", stated.psf)


def _simple_model(found: MeasuredPsf) -> AutomaticPsf:
    error = round(USUAL_PSF_ERROR + found._error / 2, 2)
    note(
        f"The sources give only the PSF's width, as {found.doubt}. A Moffat model was used, with "
        "a larger psf_error."
    )
    text = f"Moffat of FWHM {found.fwhm:.2f} px, from {len(found.sources)} sources; error {error:g}"
    return AutomaticPsf(text, seeing(found.fwhm_axes), error)


def _too_wide(found: MeasuredPsf, expected: float, file: ImageFile) -> str:
    is_sky = file.header is not None and not file.optics
    if math.isfinite(expected) and not (is_sky and len(found.sources) >= MANY):
        ratio = found.fwhm / expected
        return f"they are {ratio:.1f} times as wide as the file implies" * (ratio > TOO_WIDE)
    pixel = 0.0 if is_sky else voxel_in_microns(file)[-1] or 0.0
    if found.fwhm > _WIDEST_PIXELS and found.fwhm * pixel > _WIDEST_MICRONS:
        return f"they are {found.fwhm * pixel:.1f} µm wide"
    return ""


def _scenes(frames: list[ImageFile], settings: Settings) -> Iterator[_Scene]:
    """Channel by channel, and within that frame by frame."""
    for frame in frames:
        if frame.axes_guessed and frame.header is not None and "Z" in frame.axes:
            frame.axes = frame.axes.replace("Z", "C")
            frame.notes.append("Each plane of the cube has its own PSF; set axes to ZYX for 3-D.")
    axes, shape = frames[0].axes, frames[0].data.shape
    channel_axes = [axis for axis, letter in enumerate(axes) if letter == "C"]
    depth = shape[axes.index("F")] if "F" in axes else 1
    exposures = [(frame, plane) for frame in frames for plane in range(depth)]
    count, levels = frames[0].channel_count * len(exposures), settings.saturation
    if isinstance(levels, tuple) and len(levels) != count:
        raise ValueError(f"saturation has {len(levels)} values for {count} PSFs")
    gain = settings.gain if settings.read_from.get("gain") == FIRST_IMAGE else None
    remaining = iter(levels if isinstance(levels, tuple) else [levels] * count)
    for channel, position in enumerate(np.ndindex(*(shape[axis] for axis in channel_axes))):
        for number, (frame, plane) in enumerate(exposures):
            fixed = dict(zip(channel_axes, position, strict=True))
            index = tuple(
                slice(None)
                if a in "YX" or (a == "Z" and n > 1)
                else fixed.get(i, plane * (a == "F"))
                for i, (a, n) in enumerate(zip(axes, shape, strict=True))
            )
            label = f"channel {channel}: " * (frame.channel_count > 1)
            label += f"frame {number}: " * (len(exposures) > 1)
            mask = None if frame.mask is None else frame.mask[index]
            yield _Scene(label, frame, channel, frame.data[index], mask, next(remaining), gain)
