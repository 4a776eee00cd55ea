"""What microscope files say of axes, channels and optics, in one form for every format."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from ._image_file import ImageFile
from ._units import Step, positive

_MEDIA = {"oil": 1.515, "sil": 1.405, "glyc": 1.47, "water": 1.333, "air": 1.0, "dry": 1.0}
#: The kinds of channel that no PSF model describes, and what to call them.
NO_MODEL = {
    "transmitted": "transmitted light",
    "deconvolved": "already deconvolved",
    "sted": "STED",
    "sim": "structured illumination",
    "localisation": "single-molecule localisation",
}
_TRANSMITTED = (
    r"(?<![a-z])(dic|bf|td|t-?pmt|esid|trans(mitted|mission)?|phase|(bright|dark)[ _-]?field)"
    r"(?![a-z])"
)
#: In order, since a spinning disk is also called confocal.
_MODALITIES = {
    "transmitted": rf"{_TRANSMITTED}|(phase|di)contrast",
    "sted": r"\bsted\b",
    "sim": r"structured_?illumination|\bsim\b",
    "localisation": r"palm|storm|singlemolecule",
    "two_photon": r"(multi|two)_?photon",
    "spinning_disk": r"spinning_?dis[kc]",
    "light_sheet": r"light_?sheet|spim",
    "confocal": r"confocal",
    "widefield": r"wide_?field|tirf|totalinternal",
}
#: Where OME and Zeiss say what kind a channel is.
MODE_NAMES = ("AcquisitionMode", "ContrastMethod", "IlluminationType")
#: A pixel below this (µm) is smaller than any microscope's, so it stands for "not calibrated".
_SMALLEST_PIXEL = 1e-5


@dataclass
class Channel:
    """Numbers may be text. One that is absent, zero or unreadable counts as unknown."""

    name: str | None = None
    #: As "#rrggbb".
    colour: str | None = None
    modality: str | None = None
    #: Emission and excitation, in nm.
    wavelength: Any = None
    excitation: Any = None
    na: Any = None
    immersion_index: Any = None
    #: The diameter, in Airy units.
    pinhole: Any = None


def name_axes(stored: str) -> tuple[str, bool]:
    """Our letters for tifffile's, and whether a stack was only guessed to run along Z."""
    letters = list(stored.replace("S", "C"))
    guessed = False
    for axis in reversed(range(len(letters))):
        if letters[axis] in "TCZYX":
            continue
        # Positions, phases, lifetimes and the like are never blurred together.
        unnamed = letters[axis] in "IQ"
        spare = [letter for letter in ("ZTC" if unnamed else "TC") if letter not in letters]
        letters[axis] = "C" if letters[axis] == "E" else spare[0] if spare else "T"
        guessed |= unnamed
    return "".join(letters), guessed


def set_steps(image: ImageFile, steps: dict[str, Step | None], source: str) -> None:
    """Fill in the pixel sizes, given by the file's own axis letters."""
    found = [steps.get(letter) for letter in image.stored_axes or image.axes]
    found = [None if s and s[1] == "um" and s[0] < _SMALLEST_PIXEL else s for s in found]
    image.scale = tuple(step and step[0] for step in found)
    image.units = tuple(step and step[1] for step in found)
    if any(found):
        image.read_from["scale"] = source


def set_channels(image: ImageFile, channels: Sequence[Channel]) -> None:
    """Fill in names, colours and optics. With the wrong count, only what all share is kept."""
    for channel in channels:
        # Programs often state the fluorescence path's mode for a transmitted-light channel too.
        if re.search(_TRANSMITTED, channel.name or "", re.I) and not positive(channel.wavelength):
            channel.modality = "transmitted"
    fits = len(channels) == image.channel_count
    if fits and all(channel.name for channel in channels):
        image.channel_names = tuple(str(channel.name) for channel in channels)
    if fits and all(channel.colour for channel in channels):
        image.channel_colours = tuple(str(channel.colour) for channel in channels)
    for name in (field.name for field in fields(Channel)[2:]):
        values = tuple(_optical_value(channel, name) for channel in channels)
        if len(set(values)) == 1 and values[0] is not None:
            image.optics[name] = values[0]
        elif fits and any(values):
            image.optics[name] = values


def _optical_value(channel: Channel, name: str) -> Any:
    if name == "modality":
        return channel.modality
    if name == "pinhole" and channel.modality not in ("confocal", "spinning_disk"):
        return None
    number = positive(getattr(channel, name))
    return number / 1000 if number and name in ("wavelength", "excitation") else number


def modality_in(text: object) -> str | None:
    return next((k for k, sign in _MODALITIES.items() if re.search(sign, str(text), re.I)), None)


def index_of(medium: object) -> float | None:
    """The refractive index of an immersion medium, from its name."""
    return next((n for name, n in _MEDIA.items() if str(medium).lower().startswith(name)), None)


def colour_of(red: int, green: int, blue: int) -> str:
    return f"#{red:02x}{green:02x}{blue:02x}"
