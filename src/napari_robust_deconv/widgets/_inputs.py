"""What a layer knows of itself: its pixels, file, axes and pixel size."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..io._image_file import ImageFile
from ..io._units import in_our_units
from ._facts import describe_file

FILE_KEY, RESULT_KEY = "robust_deconv_file", "robust_deconv"
#: Where a PSF's layer, which shows the one in the middle, holds those that vary.
VARIATION_KEY = "robust_deconv_variation"
#: The residual map's colours run out at five standard deviations.
RESIDUAL_LOOK = {"rgb": False, "visible": False, "colormap": "coolwarm", "contrast_limits": [-5, 5]}

#: What a layer has in its own right; all else that an `ImageFile` knows comes from the file.
_OWN = ("data", "axes", "axes_guessed", "stored_axes", "scale", "units", "name", "rgb")
_PLANES = ("mask", "variance")
_LETTERS = {
    **{letter.lower(): letter for letter in "FTCZYX"},
    **{"frame": "F", "frames": "F", "time": "T", "channel": "C", "channels": "C"},
}
_NOT_AN_IMAGE = re.compile(
    r"(?<![a-z])(mask|quality|dq|weights?|wht|i?var|variance|err|outliers|residuals"
    r"|(master_?)?(bias|darks?|flats?))(?![a-z])"
)


def pixels(layer: Any) -> Any:
    """The layer's data at full resolution; nothing lazy is read."""
    return layer.data[0] if layer.multiscale else layer.data


def as_shown(role: str, array: Any, rgb: bool) -> Any:
    """The outliers as labels. Of a colour image's outliers and residuals, the worst colour's."""
    if role == "outliers":
        return (array.any(axis=-1) if rgb else array).astype(np.uint8)
    if rgb and role == "residuals":
        high, low = array.max(axis=-1), array.min(axis=-1)
        return np.where(high >= -low, high, low)
    return array


def file_facts(layer: Any) -> dict[str, Any]:
    """What the layer's file says of these pixels; empty if there is no such file."""
    facts = layer.metadata.get(FILE_KEY)
    if facts is None and layer.source.path:
        facts = _described(str(layer.source.path), tuple(pixels(layer).shape))
    return facts if facts and len(facts["axes"]) == pixels(layer).ndim else {}


@lru_cache(maxsize=8)
def _described(path: str, shape: tuple[int, ...]) -> dict[str, Any] | None:
    return describe_file(path, shape)


def named_axes(layer: Any) -> str | None:
    """The axes as the layer or its file names them, if they do."""
    facts = file_facts(layer)
    labels = [_LETTERS.get(label.lower(), "?") for label in layer.axis_labels]
    letters: str = "".join(labels) + "C" * layer.rgb
    # A reader labels the layer even when it has had to guess.
    if "?" not in letters and letters != facts.get("axes"):
        return letters
    return facts["axes"] if facts and not facts["axes_guessed"] else None


def likely_axes(layer: Any, psf: Any) -> str:
    """Where nothing names them, the PSF covers the last axes and the others are independent."""
    if psf is None:
        return as_image(layer).axes
    shape = np.shape(pixels(psf))
    blurred = min(max(sum(n > 1 for n in shape), 2), 3, layer.ndim)
    if blurred == 3 and (named := named_axes(psf)) and "Z" not in named:
        return named_axes(layer) or named.rjust(layer.ndim, "T")
    guess = "C" * (layer.ndim - blurred) + "ZYX"[-blurred:] + "C" * layer.rgb
    return named_axes(layer) or file_facts(layer).get("axes") or guess


def as_image(layer: Any, axes: str | None = None) -> ImageFile:
    """The layer in the form that a file is read into. Without `axes`, they are its own."""
    facts, data = file_facts(layer), pixels(layer)
    named = axes or named_axes(layer)
    # The scale and units are the layer's, since the user may have set them.
    steps: list[tuple[float | None, str | None]] = [
        in_our_units(size, unit) or (size, str(unit))
        for size, unit in zip(np.abs(layer.scale).tolist(), layer.units, strict=True)
    ]
    if any(unit != "pixel" for _, unit in steps):
        steps = [(None, None) if step[1] == "pixel" else step for step in steps]
    elif all(size == 1 for size, _ in steps):
        # napari's own TIFF reader leaves the voxel size out of the layer.
        steps = list(zip(facts.get("scale", ()), facts.get("units", ()), strict=True))
    scale, units = zip(*(steps + [(None, None)] * data.ndim)[: data.ndim], strict=True)
    known = {key: fact for key, fact in facts.items() if key not in _OWN and fact is not None}
    known["variation"] = layer.metadata.get(VARIATION_KEY) or facts.get("variation") or ()
    known |= {key: None for key in _PLANES if getattr(known.get(key), "shape", ()) != data.shape}
    return ImageFile(
        data,
        named or facts.get("axes") or "ZYX"[-layer.ndim :].rjust(layer.ndim, "T") + "C" * layer.rgb,
        scale,
        units,
        name=layer.name,
        rgb=bool(layer.rgb),
        axes_guessed=named is None,
        **known,
    )


def likely_image(layers: Sequence[Any], active: Any = None) -> Any:
    """The selected layer, or else the topmost, that is not a PSF, a mask or one of our results."""
    inputs = [layer for layer in layers if RESULT_KEY not in layer.metadata]
    plain = [layer for layer in inputs if not _named_psf(layer)]
    if not plain and len(inputs) > 1:
        return max(inputs, key=_size)
    plain = [layer for layer in plain if is_picture(layer)] or plain
    if len(inputs) == len(plain) == 2 and _much_smaller(*sorted(plain, key=_size)):
        return max(plain, key=_size)
    return active if active in plain else plain[-1] if plain else None


def likely_psf(layers: Sequence[Any], image: Any) -> Any:
    """The layer with "psf" in its name that best suits `image`, or the only, much smaller, one."""
    others = [layer for layer in layers if layer is not image and RESULT_KEY not in layer.metadata]
    named = [layer for layer in others if _named_psf(layer)]
    if image is None:
        return named[-1] if named else None
    if not named:
        return (
            others[0]
            if len(others) == 1 and is_picture(others[0]) and _much_smaller(others[0], image)
            else None
        )

    def suitability(psf: Any) -> tuple[bool, bool]:
        # "cells PSF" belongs to "cells", however new it is.
        owners = [o for o in others if o is not psf and psf.name.startswith(f"{o.name} ")]
        return psf.ndim <= image.ndim, psf.name.startswith(f"{image.name} ") or not owners

    return max(reversed(named), key=suitability)


def is_picture(layer: Any) -> bool:
    """Not a result, and not named as a PSF or a mask is."""
    named = _named_psf(layer) or _NOT_AN_IMAGE.search(layer.name.lower())
    return not named and RESULT_KEY not in layer.metadata


def _named_psf(layer: Any) -> bool:
    return "psf" in layer.name.lower()


def _size(layer: Any) -> int:
    return int(np.prod(pixels(layer).shape))


def _much_smaller(small: Any, large: Any) -> bool:
    return 4 * _size(small) <= _size(large) and max(pixels(small).shape) <= 129
