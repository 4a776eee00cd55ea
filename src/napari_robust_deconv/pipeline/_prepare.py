"""From a request to inputs: corrects the frames, merges the headers and matches the PSFs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ..data._arrays import as_array, is_list_of_arrays
from ..data._axes import SPACE, count_of, guessed_axes, of_channel
from ..data._dataset import DataSet
from ..data._observation import Region
from ..data._result import each
from ..data._settings import NO_POINTS, Settings
from ..data._warp import Warp
from ..io._image_file import ImageFile
from ._auto_psf import NOT_MEASURED
from ._bayer import as_colours, for_each_colour, in_green, is_raw, with_pattern
from ._following import Reference
from ._headers import stored_shape, with_header_values
from ._masters import correct
from ._psfs import NO_UNIT, MatchedPsf, match_psfs
from ._request import Request
from ._wcs import celestial_wcs, checked_wcs, warps_from

_MOST_RECORDED = 16


@dataclass(frozen=True, eq=False)
class Inputs:
    """A request with its headers merged into `settings`, its PSFs matched and its axes decided."""

    request: Request
    frames: list[ImageFile]
    psfs: list[MatchedPsf]
    settings: Settings
    #: The part of every frame that is restored; empty for all of it.
    cut: Region = ()

    @property
    def axes(self) -> str:
        return self.frames[0].axes

    @property
    def notes(self) -> list[str]:
        """What the readers decided."""
        return list(dict.fromkeys(note for frame in self.frames for note in frame.notes))

    def dataset(self) -> DataSet:
        request = self.request

        def listed(arrays: list[Any]) -> Any:
            return arrays if request.listed or len(arrays) > 1 else arrays[0]

        def cut(array: Any) -> Any:
            if is_list_of_arrays(array):
                return [cut(each) for each in array]
            return array[self.cut] if self.cut and array is not None else array

        mask = cut(request.mask)
        own = [cut(frame.mask) for frame in self.frames]
        alike = mask is None or len({frame.data.shape for frame in self.frames}) == 1
        if alike and any(flags is not None for flags in own):
            mask = listed([mask if m is None else m if mask is None else m | mask for m in own])
        return DataSet(
            listed([cut(frame.data) for frame in self.frames]),
            [psf.values() for psf in self.psfs],
            replace(_for_the_fit(self.settings, request, self.frames), axes=self.axes),
            mask=mask,
            protect=cut(request.protect),
            background=cut(request.background),
            variance=cut(request.variance),
            variance_from_weights=request.variance_from_weights,
            positions=request.positions,
            labels=cut(request.labels),
            colour_axis=-request.colours_last if is_raw(self.settings) else None,
            names=[frame.path.name if frame.path else frame.name for frame in self.frames],
            warps=self._warps,
            idle=[psf.idle for psf in self.psfs],
        )

    @property
    def used(self) -> dict[str, Any]:
        """For the result's record."""
        files = {
            p.name: p.path.name for p in self.request.psfs if not isinstance(p, str) and p.path
        }
        lines = (replace(p, name=files.get(p.name, p.name)).description for p in self.psfs)
        psfs = list(dict.fromkeys(lines))[:_MOST_RECORDED]
        return {"psf_description": psfs, "optics": self.frames[0].optics}

    def _given_wcs(self) -> list[Any]:
        count = len(self.frames) * count_of("F", self.axes, self.frames[0].data.shape)
        return [] if self.request.wcs is None else checked_wcs(self.request.wcs, count)

    @cached_property
    def _warps(self) -> list[Warp | None]:
        systems = self._given_wcs()
        if not systems and len(self.frames) > 1:
            systems = [celestial_wcs(frame) for frame in self.frames]
        if len(systems) < 2 or not {"Y", "X"} <= set(self.axes):
            return []
        shapes = [[frame.data.shape[self.axes.index(a)] for a in "YX"] for frame in self.frames]
        return warps_from(systems, shapes * (len(systems) // len(shapes)))

    def restored(self, data: Any) -> ImageFile:
        """The description of the restored image: the first frame's, without any frame axis."""
        like = self.frames[0]
        steps = zip(like.axes, like.scale, like.units, strict=True)
        axes, scale, units = zip(*(step for step in steps if step[0] != "F"), strict=True)
        units = tuple(None if unit == NO_UNIT else unit for unit in units)
        facts: dict[str, Any] = {"axes": "".join(axes), "scale": scale, "units": units}
        if times := [frame.mjd for frame in self.frames if len(frame.mjd) == len(like.mjd)]:
            facts["mjd"] = tuple(sum(each) / len(each) for each in zip(*times, strict=True))
        facts["wcs"] = next(iter(self._given_wcs()), None)
        return replace(like, data=data, mask=None, variance=None, **facts)

    def with_settings(self, settings: Settings) -> Inputs:
        """The same pixels and PSFs, which are not measured again, under other settings."""
        settings = with_pattern(settings, list(self.request.frames))
        settings = with_header_values(settings, self.frames)
        return replace(self, settings=_suited(settings, self.psfs))

    @property
    def _joined(self) -> bool:
        return self.frames[0].rgb or self.request.channels_last

    def separate_axes(self) -> list[int]:
        """The axes along which planes are restored one by one. Colours stay together."""
        flat = self.psfs[0].ndim == 2 and set(SPACE) <= set(self.axes)
        axes = self.axes[: len(self.axes) - self._joined]
        return [a for a, letter in enumerate(axes) if letter in ("TCZ" if flat else "TC")]

    def at(self, position: Sequence[int]) -> Inputs:
        """Only the time point, channel or plane that holds the pixel `position`.

        The request's masks must have the frames' shape.
        """
        image, separate = self.frames[0], self.separate_axes()
        if not separate:
            return self
        cut = tuple(
            slice(p, p + 1) if a in separate else slice(None) for a, p in enumerate(position)
        )
        if self._joined:
            return replace(self, cut=cut)
        shape, channel = image.data.shape, 0
        for axis in (a for a in separate if self.axes[a] == "C"):
            channel = channel * shape[axis] + position[axis]
        counts = image.channel_count, len(self.frames) * count_of("F", self.axes, shape)
        return replace(
            self,
            cut=cut,
            psfs=list(of_channel("psf", self.psfs, channel, *counts)),
            settings=self.settings.for_channel(channel, *counts),
        )


def reference(request: Callable[[], Request], prepared: Inputs | None = None) -> Reference:
    """The first of several images, for the requests that follow its positions."""

    def read() -> tuple[DataSet, Any]:
        inputs = prepared or prepare(request())
        return inputs.dataset(), celestial_wcs(inputs.frames[0])

    return Reference(read)


def prepare(request: Request) -> Inputs:
    """No pixel of the image is read, unless a PSF is to be measured in it."""
    frames = [replace(frame, notes=list(frame.notes)) for frame in request.frames]
    for frame in frames:
        request.optics.apply(frame)
    settings = with_pattern(request.settings, frames)
    if request.masters:
        request = _corrected(request, frames, settings)
    request, psfs = _with_own_variance(request, frames), []
    for frame in frames if "auto" in request.psfs else ():
        # What the user has masked is no source to measure a PSF on.
        if getattr(request.mask, "shape", None) == frame.data.shape:
            frame.add_mask(request.mask != 0)
    if is_raw(settings):
        if list(request.psfs) == ["auto"]:
            psfs = _measured_in_green(
                frames, _for_the_fit(settings, request, frames), request.colours_last
            )
        request, frames = _in_colour(request, frames, settings)
    settings = with_header_values(settings, frames)
    psfs = psfs or match_psfs(
        request.psfs,
        frames,
        _for_the_fit(settings, request, frames),
        request.psf_pixels,
        request.guess_kind,
    )
    for frame in frames:
        _decide_axes(frame, psfs, settings)
    wavelengths = [w for w in each(frames[0].optics.get("wavelength")) if w]
    if len(psfs) == 1 and wavelengths and max(wavelengths) > 1.05 * min(wavelengths):
        frames[0].notes.append(
            f"One PSF serves all channels, though they emit from {1000 * min(wavelengths):.0f} to "
            f"{1000 * max(wavelengths):.0f} nm. Give each its own, or use the automatic PSF."
        )
    return Inputs(request, frames, psfs, _suited(settings, psfs))


def _corrected(request: Request, frames: list[ImageFile], settings: Settings) -> Request:
    """Corrects the `frames`, which take over any variance that the request gives for them."""
    if (given := request.variance) is not None:
        maps = given if is_list_of_arrays(given) else [given] * len(frames)
        for frame, plane in zip(frames, maps, strict=True):
            frame.set_variance(as_array("variance", plane), 1, "the variance map")
    correct(frames, request.masters, settings)
    return replace(request, variance=None)


def _for_the_fit(settings: Settings, request: Request, frames: list[ImageFile]) -> Settings:
    """A saturation level that was given for raw pixels gives way to that of the corrected ones."""
    if not request.masters:
        return settings
    read_from = {name: how for name, how in settings.read_from.items() if name != "saturation"}
    return with_header_values(replace(settings, saturation=None, read_from=read_from), frames)


def _suited(settings: Settings, psfs: list[MatchedPsf]) -> Settings:
    """The settings, with what these PSFs call for."""
    if settings.psf_error is None and (error := max(psf.error for psf in psfs)):
        read_from = {**settings.read_from, "psf_error": "the stars"}
        settings = replace(settings, psf_error=error, read_from=read_from)
    if not any(psf.calculated for psf in psfs):
        return settings
    searched = not settings.refine_psf and all(NOT_MEASURED in p.name or p.idle for p in psfs)
    read_from = {**settings.read_from, **dict.fromkeys(["refine_psf"] * searched, NO_POINTS)}
    return replace(settings, refine_psf=True, read_from=read_from)


def _with_own_variance(request: Request, frames: list[ImageFile]) -> Request:
    maps = [frame.variance for frame in frames if frame.variance is not None]
    if request.variance is not None or not maps:
        return request
    if len(maps) < len(frames):
        frames[0].notes.append("Only some frames have an error plane, so none is used.")
        return request
    if names := [frame.read_from["variance"] for frame in frames if "variance" in frame.read_from]:
        frames[0].notes.append(f"The noise comes from {', '.join(dict.fromkeys(names))}.")
    weights = any(frame.variance_from_weights for frame in frames)
    variance = maps if len(maps) > 1 else maps[0]
    return replace(request, variance=variance, variance_from_weights=weights)


def _measured_in_green(frames: list[ImageFile], settings: Settings, last: bool) -> list[MatchedPsf]:
    """Red and blue have too few pixels to show a PSF's core, so green's serves for all three."""
    greens = [in_green(frame, settings) for frame in frames]
    psfs = match_psfs(["auto"], greens, with_header_values(settings, frames), "same")
    step = len(psfs) // greens[0].channel_count if last else len(psfs)
    return [psf for start in range(0, len(psfs), step) for psf in psfs[start : start + step] * 3]


def _in_colour(
    request: Request, frames: list[ImageFile], settings: Settings
) -> tuple[Request, list[ImageFile]]:
    shape, last = frames[0].data.shape, request.colours_last
    names = ("mask", "protect", "background", "variance", "labels")
    planes = {name: for_each_colour(getattr(request, name), shape, last) for name in names}
    frames = [as_colours(frame, last) for frame in frames]
    if "bayer" in settings.read_from:
        frames[0].notes.append(
            f"A raw Bayer frame ({settings.bayer}): red, green and blue are each restored from "
            "their own pixels. Set bayer to none if it is grey."
        )
    return replace(request, **planes), frames


def _decide_axes(frame: ImageFile, psfs: list[MatchedPsf], settings: Settings) -> None:
    """Where the file leaves the axes open, the PSFs and the settings show what they are."""
    ndim = psfs[0].ndim
    may_be_deep = len(stored_shape(frame)) > 2 and len(settings.axes or SPACE) > 2
    if ndim == 3 and frame.axes == "YX" and may_be_deep:  # a FITS stack of one plane
        frame.data, frame.axes = frame.data[None], "ZYX"
        frame.mask = None if frame.mask is None else frame.mask[None]
        frame.scale, frame.units = (None, *frame.scale), (None, *frame.units)
    if not frame.axes_guessed:
        return
    shape = frame.data.shape
    counts = set(map(len, settings.lists().values()))
    per_channel = math.prod(shape[:-ndim]) in {len(psfs), *counts} - {1}
    if per_channel or (ndim == 2 and shape[-1] in (3, 4)):
        frame.axes = guessed_axes(shape, [psfs[0].values()])
        frame.rgb = frame.axes.endswith("YXC")
