"""PSF models named in text, such as "gaussian:3" on the command line."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..data._varying_psf import Psf
from ._depth import through_stack
from ._grid import finite
from ._lens import guess_immersion
from ._models import airy, gaussian, moffat, tilted_gaussian
from ._optics import confocal, hazy_shape, light_sheet, spinning_disk, two_photon, widefield

_LENS = ("na", "wavelength", "voxel")
_MEDIA = ("immersion_index", "sample_index", "depth", "polarisation", "shape")
# For each model: its function, the names it accepts in order, and how many of them it needs.
_MODELS: dict[str, tuple[Any, tuple[str, ...], int]] = {
    "gaussian": (gaussian, ("fwhm", "angle", "shape"), 1),
    "tilted": (tilted_gaussian, ("gamma1", "gamma2", "tau", "shape"), 3),
    "moffat": (moffat, ("fwhm", "beta", "angle", "shape"), 1),
    "airy": (airy, ("fwhm", "na", "wavelength", "pixel", "obscuration", "shape"), 0),
    "widefield": (widefield, (*_LENS, *_MEDIA), 3),
    "confocal": (confocal, (*_LENS, *_MEDIA, "excitation", "pinhole"), 3),
    "spinning_disk": (spinning_disk, (*_LENS, *_MEDIA, "excitation", "pinhole", "spacing"), 3),
    "light_sheet": (light_sheet, (*_LENS, "thickness", *_MEDIA), 4),
    "two_photon": (two_photon, ("na", "excitation", "voxel", *_MEDIA), 3),
}
#: The models whose haze crosses a whole stack.
_HAZY = ("widefield", "spinning_disk")
_LENS_EXAMPLE = "na=1.4,wavelength=0.52,immersion_index=1.515,voxel=0.3x0.1x0.1 (µm)"
_EXAMPLES = {
    "gaussian": "gaussian:3, or gaussian:6x3x3 for z, y, x (pixels)",
    "tilted": "tilted:4,2,2",
    "moffat": "moffat:3, or moffat:3,beta=2.5",
    "widefield": f"widefield:{_LENS_EXAMPLE}",
    "confocal": f"confocal:{_LENS_EXAMPLE}",
    "spinning_disk": f"spinning_disk:{_LENS_EXAMPLE}",
    "light_sheet": f"light_sheet:thickness=2,{_LENS_EXAMPLE}",
    "two_photon": "two_photon:na=1,excitation=0.92,immersion_index=1.333,voxel=1x0.2x0.2 (µm)",
}

SPEC_HELP = (
    "gaussian:FWHM (pixels; 6x3x3 for z, y, x), moffat:FWHM[,beta=3], airy:FWHM, "
    "tilted:GAMMA1,GAMMA2,TAU, widefield:na=1.4,wavelength=0.52,immersion_index=1.515,"
    "voxel=0.3x0.1x0.1 (µm; what the file records can be left out), and likewise confocal: and "
    "spinning_disk: with pinhole=1, light_sheet: with thickness=2, and two_photon: with "
    "excitation=0.92 for the wavelength"
)


def is_spec(text: str) -> bool:
    """Whether `text` names a model rather than a file."""
    return _name(text) in _MODELS


def is_microscope(text: str) -> bool:
    return "voxel" in needed_by(_name(text))


def needed_by(model: str) -> tuple[str, ...]:
    """The arguments that `model` cannot do without."""
    _, accepted, needed = _MODELS[model]
    return accepted[:needed]


def _name(text: str) -> str:
    return text.partition(":")[0].strip().lower().replace("-", "_")


def psf_from_spec(
    text: str,
    *,
    voxel: Sequence[float | None] | None = None,
    optics: Mapping[str, Any] | None = None,
    image_shape: Sequence[int] | None = None,
) -> Psf:
    """Build the model that `text` names.

    `voxel` (µm, for the image's Y X or Z Y X axes) and `optics` fill in what the text leaves out.
    `image_shape`, for the same axes, sizes a widefield PSF to the stack, and lets a
    microscope's vary with depth.
    """
    name, rest = _name(text), text.partition(":")[2]
    if name not in _MODELS:
        raise ValueError(f"{text!r} is not a PSF model. Use {SPEC_HELP}.")
    try:
        return build_model(name, _arguments(name, rest), voxel, optics, image_shape)
    except ValueError as error:
        raise ValueError(f"PSF {text!r}: {error}") from None


def build_model(
    name: str,
    given: Mapping[str, Any],
    voxel: Sequence[float | None] | None = None,
    optics: Mapping[str, Any] | None = None,
    image_shape: Sequence[int] | None = None,
) -> Psf:
    function, accepted, _ = _MODELS[name]
    known = {key: value for key, value in (optics or {}).items() if value is not None}
    for key, sizes in (("pixel", (voxel or ())[-2:]), ("voxel", voxel or ())):
        if len(sizes) >= 2 and None not in sizes:
            known[key] = tuple(sizes)
    arguments = dict(given)
    if "fwhm" not in given:
        arguments = {key: known[key] for key in accepted if key in known} | arguments
    if missing := [key for key in needed_by(name) if key not in arguments]:
        raise ValueError(f"no value for {' or '.join(missing)}. Write it as {_EXAMPLES[name]}.")
    if "voxel" in arguments and image_shape is not None:
        arguments = _for_image(name, arguments, image_shape)
        if "sample_index" in arguments and len(image_shape) == np.size(arguments["voxel"]) == 3:
            return through_stack(function, arguments, image_shape[0], "towards_coverslip" in known)
    return np.asarray(function(**arguments))


def _for_image(name: str, given: Mapping[str, Any], shape: Sequence[int]) -> dict[str, Any]:
    """A microscope's arguments, cut to one plane for a plane, and sized to the haze of a stack."""
    arguments, axes = dict(given), np.size(given["voxel"])
    if len(shape) == 2 and axes == 3 and np.size(given.get("shape", 0)) < 3:
        arguments["voxel"] = given["voxel"][1:]
    if "immersion_index" not in given:
        arguments["immersion_index"] = guess_immersion(finite("na", given["na"]))
    if name in _HAZY and "shape" not in given and len(shape) == axes == 3:
        lens = (arguments[key] for key in (*_LENS, "immersion_index"))
        arguments["shape"] = hazy_shape(shape, *lens)
    return arguments


def _arguments(name: str, text: str) -> dict[str, Any]:
    _, accepted, needed = _MODELS[name]
    arguments: dict[str, Any] = {}
    for place, item in enumerate(text.split(",") if text.strip() else []):
        key, named, value = (part.strip().lower() for part in item.rpartition("="))
        if not named:
            # "gaussian:3,5" could be two widths, a decimal comma or an angle: don't guess.
            if place >= max(needed, 1):
                raise ValueError(
                    f"{value!r} needs a name, one of {', '.join(accepted[1:])}. "
                    "Join the sizes for several axes with x, as in 6x3x3."
                )
            key = accepted[place]
        if key not in accepted:
            raise ValueError(f"{name} has no {key!r}; it takes {', '.join(accepted)}.")
        if key in arguments:
            raise ValueError(f"{key} is given twice.")
        numbers = tuple(finite(key, part) for part in value.replace("×", "x").split("x"))
        arguments[key] = numbers if len(numbers) > 1 else numbers[0]
    return arguments
