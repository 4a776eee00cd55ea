"""Pixels that a FITS file says to leave out: flagged ones, and the overscan."""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np
from astropy.io.fits import Header
from scipy import ndimage

from .._image_file import Box, ImageFile
from .._limits import central_sample

FLAG_NAMES = ("DQ", "DQMASK", "MASK", "MSK", "BPM", "BADPIX", "QUAL", "QUALITY", "FLAG", "FLAGS")
WEIGHT_NAMES = ("WHT", "WGT", "WEIGHT", "WEIGHTS", "IVAR", "INVVAR")

#: Mask planes of the Rubin and Subaru pipelines that mark faults; the others mark sources.
_FAULT_PLANES = ("BAD", "SAT", "SATURATED", "CR", "COSMIC_RAY", "NO_DATA", "UNMASKEDNAN")
_KNOWN_PLANES = (
    r"DETECT.*|INTRP|INTERPOLATED|.*EDGE|SUSPECT|NOT_DEBLENDED|CROSSTALK|BRIGHT_OBJECT|CLIPPED"
    r"|REJECTED|INEXACT_PSF"
)
#: By instrument and detector, the bits that leave a pixel usable.
_HARMLESS_BITS = {
    # A source; signal in the zeroth read.
    ("NICMOS", ""): 1024 | 2048,
    # Signal in the zeroth read; a hit that the fit of the ramp has already left out.
    ("WFC3", "IR"): 2048 | 8192,
    # A warm pixel, whose dark current has been subtracted.
    ("WFC3", "UVIS"): 64,
    ("ACS", ""): 64,
    ("WFPC2", ""): 1024,
}
#: In the Dark Energy Survey's MSK: near a star, suspect, corrected, near an edge, a tape bump.
_HARMLESS_DES_BITS = 32 | 2048 | 4096 | 8192 | 16384
#: Pipelines leave the section keywords in place after trimming, and add one of these.
_TRIMMED = ("TRIM", "TRIMIM", "TRIM_IMAGE", "TRIMMED")
_AMPLIFIER = r"([A-H]|\d\d?)?"


def mask_flagged(image: ImageFile, name: str, flags: Any, header: Header, weights: bool) -> None:
    """Mask what a data-quality or weight extension marks as bad."""
    if weights:
        bad = ~(flags > 0)
    elif flags.dtype.kind in "iu":
        planes = _planes(header)
        bits = _fault_bits(planes, image.header) & ~_harmless_bits(name, image.header)
        if unknown := [
            p for p in planes if p not in _FAULT_PLANES and not re.fullmatch(_KNOWN_PLANES, p)
        ]:
            image.notes.append(
                f"Extension {name} has planes of unknown meaning, which are not used: "
                f"{', '.join(unknown)}. If they mark bad pixels, give those as a mask."
            )
        if bits == -1 and (sources := _bits_on_sources(image.data, flags)):
            image.notes.append(
                f"In extension {name}, the value {sources} marks the sources, so it is not used."
            )
            bits = ~sources
        bad = (flags & np.array(bits).astype(flags.dtype)) != 0
    else:
        bad = flags != 0
    if not weights and central_sample(bad, bad.ndim - 2, 2048).mean() > 0.75:
        image.notes.append(
            f"Extension {name} flags most pixels, so it may mark the good ones; it is not used."
        )
    elif hasattr(bad, "dask") or bad.any():
        image.add_mask(bad)
        image.read_from["mask"] = name
        image.notes.append(f"Pixels that extension {name} marks as bad are left out of the fit.")


def _planes(header: Header) -> dict[str, int]:
    """Each named plane's value, from MP_name cards with its bit, or pairs of MSKN and MSKM."""
    planes = {}
    for key, value in header.items():
        if key.startswith("MP_") and isinstance(value, int) and 0 <= value < 63:
            planes[key[3:]] = 1 << value
        elif key.startswith("MSKN") and isinstance(mask := header.get(f"MSKM{key[4:]}"), int):
            planes[str(value).strip().upper()] = mask % 2**63
    return planes


def _bits_on_sources(data: Any, flags: Any) -> int:
    """The bits that cover the bright patches with their faint rims, as no fault does."""
    if flags.shape != data.shape:
        return 0
    values, marks = (central_sample(a, a.ndim - 2) for a in (data, flags))
    values = ndimage.median_filter(np.nan_to_num(values).astype(np.float32), 3, axes=(-2, -1))
    height = values - np.median(values)
    noise = float(np.median(np.abs(height)))
    cores, rims = marks[height > 30 * noise], marks[(height > 8 * noise) & (height < 30 * noise)]
    if min(cores.size, rims.size) < 10:
        return 0
    bits = (1 << n for n in range(8 * flags.dtype.itemsize - 1))
    return sum(
        b
        for b in bits
        if min(np.mean(cores & b > 0), np.mean(rims & b > 0)) > 0.9 > 2 * np.mean(marks & b > 0)
    )


def _fault_bits(planes: dict[str, int], header: Header) -> int:
    """The bits that mean a bad pixel: all, unless the file says otherwise."""
    if planes:
        return sum({planes.get(plane, 0) for plane in _FAULT_PLANES})
    if str(header.get("TELESCOP")).strip() == "JWST":
        return 1
    serious = header.get("SDQFLAGS")
    return serious if isinstance(serious, int) and 0 < serious < 2**63 else -1


def _harmless_bits(name: str, header: Header) -> int:
    instrument, detector = (str(header.get(k)).strip().upper() for k in ("INSTRUME", "DETECTOR"))
    if (instrument, name) == ("DECAM", "MSK"):
        return _HARMLESS_DES_BITS
    return _HARMLESS_BITS.get((instrument, detector)) or _HARMLESS_BITS.get((instrument, ""), 0)


def read_sections(image: ImageFile) -> None:
    """Fill in the exposed areas and the overscan."""
    header, shape = image.header, image.data.shape[-2:]
    image.exposed = {}
    if any(header.get(keyword) not in (None, False, "", "F") for keyword in _TRIMMED):
        return
    overscan = _sections(header, rf"(BIASSEC|OVERSCAN|OVERSEC|OSCANSEC|OSCNSEC|BSEC){_AMPLIFIER}")
    exposed = _sections(header, rf"(DATASEC|DSEC){_AMPLIFIER}")
    if not exposed or _overlap(overscan, exposed):
        exposed = _sections(header, "TRIMSEC")
    boxes = [*overscan.values(), *exposed.values()]
    outside = any(span.stop > n for box in boxes for span, n in zip(box, shape, strict=True))
    if outside or _overlap(overscan, exposed):
        keywords = ", ".join([*overscan, *exposed])
        image.notes.append(f"The sections in {keywords} do not fit this image, and are not used.")
    else:
        image.exposed, image.overscan = exposed, overscan


def _sections(header: Header, pattern: str) -> dict[str, Box]:
    """Boxes written as [x1:x2,y1:y2], counted from 1 with both ends included."""
    boxes = {}
    for keyword in header:
        if not re.fullmatch(pattern, keyword):
            continue
        text = str(header[keyword]).replace(" ", "")
        text = text.replace("[*", f"[1:{header['NAXIS1']}").replace("*]", f"1:{header['NAXIS2']}]")
        if ends := re.fullmatch(r"\[(\d+):(\d+),(\d+):(\d+)\]", text):
            x1, x2, y1, y2 = map(int, ends.groups())
            if min(x1, x2, y1, y2) > 0:
                boxes[keyword] = (
                    slice(min(y1, y2) - 1, max(y1, y2)),
                    slice(min(x1, x2) - 1, max(x1, x2)),
                )
    return boxes


def _overlap(first: dict[str, Box], second: dict[str, Box]) -> bool:
    return any(
        all(p.start < q.stop and q.start < p.stop for p, q in zip(a, b, strict=True))
        for a, b in itertools.product(first.values(), second.values())
    )
