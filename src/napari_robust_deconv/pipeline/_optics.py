"""A microscope's optics as the user gives them, beside those in the file."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..data._warnings import collected
from ..io._image_file import ImageFile
from ..io._microscope import NO_MODEL
from ..io._units import positive
from ..optics._lens import guess_immersion
from ._headers import optics_of, voxel_in_microns

MODELS = ("widefield", "confocal", "spinning_disk", "two_photon", "light_sheet")
#: Lengths are in µm, and the pinhole in Airy units.
NUMBERS = (
    *("na", "wavelength", "excitation", "pinhole", "immersion_index", "sample_index"),
    *("thickness", "pixel", "z_step"),
)
#: The kind of a channel that the user wants left as it is.
NONE = "none"
#: In `ImageFile.read_from`: the names of the values that the user gave.
TYPED = "typed optics"

Values = Mapping[str, Any]


@dataclass(frozen=True)
class GivenOptics:
    """Each is for all channels, or has an entry for each. The `assumed` only fill a file's gaps."""

    corrected: Sequence[Values] = ()
    assumed: Sequence[Values] = ()

    @classmethod
    def of_options(cls, options: Mapping[str, Any]) -> GivenOptics:
        return cls(*([_parsed(text) for text in options.get(k, ())] for k in ("optics", "assume")))

    def options(self) -> dict[str, list[str]]:
        """As the command and the settings file take them."""
        both = {"optics": self.corrected, "assume": self.assumed}
        texts = {k: list(map(_text, each)) for k, each in both.items() if any(each)}
        return {k: each[:1] if len(set(each)) == 1 else each for k, each in texts.items()}

    def over(self, stated: Values, channel: int, count: int) -> dict[str, Any]:
        """The values that hold for one of `count` channels, whose file has `stated` its own."""
        assumed, corrected = (_of(each, channel, count) for each in (self.assumed, self.corrected))
        return {name: v for name, v in assumed.items() if name not in stated} | corrected

    def apply(self, image: ImageFile) -> None:
        if not any((*self.corrected, *self.assumed)):
            return
        count, typed, merged = image.channel_count, set[str](), []
        for channel in range(count):
            known = known_optics(image, channel)
            own = self.over(known, channel, count)
            typed |= own.keys()
            merged.append(known | own)
        image.optics = {}
        for name in {name for own in merged for name in own} - {"pixel", "z_step"}:
            values = tuple(own.get(name) for own in merged)
            image.optics[name] = values if len(set(values)) > 1 else values[0]
        names = {"Z": "z_step", "Y": "pixel", "X": "pixel"}
        steps = [
            (merged[0][name], "um") if (name := names.get(letter, "")) in typed else step
            for letter, *step in zip(image.axes, image.scale, image.units, strict=True)
        ]
        image.scale, image.units = zip(*steps, strict=True)
        image.read_from = image.read_from | {TYPED: ", ".join(sorted(typed))}


def known_optics(image: ImageFile, channel: int) -> dict[str, Any]:
    z_step, _, pixel = voxel_in_microns(image)
    sizes = {"pixel": pixel, "z_step": z_step}
    return optics_of(image, channel) | {name: size for name, size in sizes.items() if size}


def why_left_alone(image: ImageFile, channel: int) -> str:
    """Empty for a channel that a model may describe."""
    kind = optics_of(image, channel).get("modality", "")
    return (
        "you asked for that"
        if kind == NONE
        else f"it is {NO_MODEL[kind]}"
        if kind in NO_MODEL
        else ""
    )


def nyquist(optics: Values) -> tuple[float, float] | None:
    """The largest pixel and z step, in µm, that record all that the optics pass."""
    kind, na, emission = optics.get("modality"), optics.get("na"), optics.get("wavelength")
    light = optics.get("excitation") or (emission and 0.93 * emission)
    # Two photons, or a closed pinhole, double the band of frequencies.
    closed = kind in ("confocal", "spinning_disk") and optics.get("pinhole", 1) < 2
    shortest = light / 2 if light and (closed or kind == "two_photon") else emission
    if not (na and shortest) or kind not in MODELS:
        return None
    with collected():  # The run says what it assumes.
        index = optics.get("immersion_index") or guess_immersion(na)
    if na >= index:
        return None
    return shortest / (4 * na), shortest / (2 * (index - math.sqrt(index**2 - na**2)))


def _of(values: Sequence[Values], channel: int, count: int) -> dict[str, Any]:
    """Of values for another number of channels, only those that all have in common hold."""
    if len(values) == count:
        return dict(values[channel])
    return {
        k: v for own in values[:1] for k, v in own.items() if all(o.get(k) == v for o in values)
    }


def _text(values: Values) -> str:
    return ",".join(f"kind={v}" if k == "modality" else f"{k}={v:.9g}" for k, v in values.items())


def _parsed(text: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for item in filter(None, text.lower().replace(" ", "").split(",")):
        name, _, value = item.replace("-", "_").partition("=")
        if name == "kind" and value in (*MODELS, *NO_MODEL, NONE):
            values["modality"] = value
        elif name in NUMBERS and (number := positive(value)):
            values[name] = number
        else:
            raise ValueError(
                f"The optics have {item[:40]!r}. Write kind={'|'.join(MODELS)}, or a positive "
                f"number for one of {', '.join(NUMBERS)}, with lengths in µm."
            )
    return values
