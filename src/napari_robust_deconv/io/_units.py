"""Pixel sizes in the three units that the package works in: um, arcsec and s."""

from __future__ import annotations

import math
import re
from typing import Any

from ._image_file import ImageFile

Step = tuple[float, str]

_FACTORS = {
    "um": {"pm": 1e-6, "å": 1e-4, "angstrom": 1e-4, "nm": 1e-3, "um": 1.0, "micron": 1.0}
    | {"microns": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6},
    "s": {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "msec": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0}
    | {"minute": 60.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0},
    "arcsec": {"mas": 1e-3, "marcs": 1e-3, "arcs": 1.0, "arcsec": 1.0, "arcmin": 60.0}
    | {"arcminute": 60.0, "deg": 3600.0, "degree": 3600.0},
}
# ImageJ writes the micro sign as the six characters \u00B5.
_SHORT_FORMS = {
    r"µ|μ|\\u00b5|\\u03bc|micro(?!n)": "u",
    "nano": "n",
    "milli": "m",
    "centi": "c",
    "met(er|re)s?": "m",
    "seconds?": "s",
    "(?<=minute)s|(?<=hour)s|(?<=day)s": "",
}


def positive(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def in_our_units(size: Any, unit: Any) -> Step | None:
    """None unless `size` is a positive number of a known length, angle or time."""
    name = str(unit).strip().lower()
    for long, short in _SHORT_FORMS.items():
        name = re.sub(long, short, name)
    number = positive(size)
    for ours, factors in _FACTORS.items():
        if number and name in factors:
            return number * factors[name], ours
    return None


def janskys_per_unit(image: ImageFile) -> float | None:
    """The flux of a pixel of value 1, where a FITS header's units tell it."""
    header = image.header or {}
    text = re.sub(r"\s*/\s*pix(el)?$", "", str(header.get("BUNIT") or "").strip(), flags=re.I)
    if re.fullmatch(r"(counts?|dn|electrons?)\s*/\s*s(ec)?", text, re.I):
        # Hubble's cards are for the image's own unit.
        density, pivot = (positive(header.get(card)) for card in ("PHOTFLAM", "PHOTPLAM"))
        return (
            density * pivot**2 * 33356.4 if density and pivot else positive(header.get("PHOTFNU"))
        )
    if re.fullmatch(r"n(ano)?m(a?gg?)(y|ies)", text, re.I):
        return 3.631e-6
    if not (unit := re.fullmatch(r"([Mmun]?)(?:Jy|JY)\s*(?:/\s*(sr|SR|arcsec\W*2))?", text)):
        return None
    janskys = {"M": 1e6, "": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9}[unit[1]]
    if not unit[2]:
        return janskys
    sides = [s for s, u in zip(image.scale[-2:], image.units[-2:], strict=True) if u == "arcsec"]
    area = positive(header.get("PIXAR_A2")) or (
        sides[0] and sides[1] and sides[0] * sides[1] if len(sides) == 2 else None
    )
    return area and janskys * area * (math.radians(1 / 3600) ** 2 if unit[2].lower() == "sr" else 1)
