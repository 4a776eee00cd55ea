"""What a caller asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ..data._arrays import as_array, as_frames, is_list_of_arrays
from ..data._axes import checked_axes, guessed_axes, read_psfs
from ..data._settings import Settings
from ..data._varying_psf import if_varying, typical
from ..io._image_file import ImageFile
from ._following import Reference
from ._masters import KINDS, Masters
from ._optics import NONE, GivenOptics
from ._psfs import PsfPixels


@dataclass(frozen=True, eq=False)
class Request:
    """A file, a layer and a bare array all come as an `ImageFile`: pixels, and what is known."""

    #: Exposures of one scene, with the same axes. Each may have a header and a mask.
    frames: Sequence[ImageFile]
    #: For all, or for each channel or frame: an image, a model such as "gaussian:3", or "auto".
    psfs: Sequence[ImageFile | str]
    #: As the user gave them. Headers fill in the rest.
    settings: Settings
    #: Each is an array for all frames, or a list with one for each. `mask` adds to the frames' own.
    mask: Any = None
    protect: Any = None
    background: Any = None
    #: In place of the frames' own.
    variance: Any = None
    variance_from_weights: bool = False
    #: Where to measure point sources: an array or a table, as `checked_positions` takes.
    positions: Any = None
    #: An integer image of regions, for the catalogue.
    labels: Any = None
    #: The image whose pixels the positions are in, where that is another.
    first: Reference | None = None
    optics: GivenOptics = field(default_factory=GivenOptics)
    #: A microscope of unknown kind is taken for a widefield, and else asked about.
    guess_kind: bool = True
    masters: Masters = field(default_factory=dict)
    #: An astropy WCS for each frame, in place of the headers'.
    wcs: Any = None
    psf_pixels: PsfPixels = "stated"
    #: The result has a frame axis even for a single frame.
    listed: bool = False
    #: A Bayer frame's colours go on the last axis, as a viewer wants them, and not the first.
    colours_last: bool = False
    #: The last axis joins layers that are each one channel.
    channels_last: bool = False

    @classmethod
    def of_arrays(cls, image: Any, psf: Any, settings: Settings, **planes: Any) -> Request:
        items = psf if isinstance(psf, list | tuple) else []
        idle = [n for n, item in enumerate(items) if isinstance(item, str) and item == NONE]
        psf = [item for n, item in enumerate(items) if n not in idle] if idle else psf
        frames, listed, psfs = as_frames(image), is_list_of_arrays(image), read_psfs(psf)
        if settings.axes is None:
            axes = guessed_axes(frames[0].shape, psfs)
        else:
            axes = checked_axes(settings.axes, frames[0].shape, listed)[listed:]
        rgb = axes.endswith("YXC") and frames[0].shape[-1] == 3 and settings.axes is None
        images = [ImageFile(frame, axes, rgb=rgb) for frame in frames]
        given: list[ImageFile | str]
        given = [ImageFile(typical(p), "", variation=if_varying([p])) for p in psfs]
        for place in idle:
            given.insert(place, NONE)
        masters = {
            kind: [ImageFile(as_array(kind, a), "") for a in (v if is_list_of_arrays(v) else [v])]
            for kind in KINDS
            if (v := planes.pop(kind, None)) is not None
        }
        return cls(images, given, settings, listed=listed, masters=masters, **planes)
