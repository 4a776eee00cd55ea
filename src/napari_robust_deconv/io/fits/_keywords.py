"""What a FITS header says of the axes, the pixel size and the colour filters."""

from __future__ import annotations

import math
import re
import warnings

from astropy.io.fits import Header

from ...data._bayer import COLOURS
from .._image_file import ImageFile
from .._units import in_our_units

WCS_KEYWORDS = re.compile(
    r"(WCSAXES|WCSNAME|(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV|PS)\d_\d+|RADESYS|EQUINOX"
    r"|L(ON|AT)POLE|SPECSYS|RESTFRQ|RESTWAV)[A-Z]?|RADECSYS|EPOCH|RESTFREQ|(MJD|DATE)-OBS"
    r"|[AB]P?_(ORDER|\d+_\d+)|PC\d{6}|LTV\d|LTM\d_\d|WAT\d_\d+"
)
_COLOUR_PROGRAMS = r"pixinsight|siril|maxim|astro ?pixel|deepskystacker|sharpcap|astap|seestar"
_ARCSEC_A_PIXEL = (
    r"PIXSCALE|PIXELSCL|PIXSCAL|PIXSCL|PIXSCAL[12]|SECPIX[12]?|CCDSCALE|PIXELSCALE|PIX_SCAL",
)


def number(header: Header, keyword: str) -> float | None:
    """A card's value if it is a finite number, even one written as text."""
    value = header.get(keyword)
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        result = float(value)
    except ValueError:
        return None
    return result if math.isfinite(result) else None


def first_positive(
    header: Header, patterns: tuple[str, ...], notes: list[str], spread: float = 1.1
) -> tuple[str, float] | None:
    """The first keyword with a positive value; pipelines write 0 or -1 for unknown."""
    for pattern in patterns:
        values = {k: number(header, k) for k in header if re.fullmatch(pattern, k, re.IGNORECASE)}
        found = [(keyword, value) for keyword, value in values.items() if value and value > 0]
        if not found:
            continue
        if max(v for _, v in found) > spread * min(v for _, v in found):
            listed = ", ".join(f"{keyword} = {value:g}" for keyword, value in found[:4])
            notes.append(f"These keywords disagree, so none is used: {listed}.")
            return None
        return found[0]
    return None


def leading_axes(header: Header, numbers: list[int]) -> tuple[str, bool]:
    """Letters for the FITS axes with these numbers, and whether any is a guess."""
    named: list[str | None] = []
    for n in numbers:
        kind = str(header.get(f"CTYPE{n}") or "").strip().upper()
        letter = None
        if re.match(r"FREQ|ENER|WAV|AWAV|VRAD|VOPT|ZOPT|VELO|FELO|LAMBDA|STOKES|CHANNEL|RGB", kind):
            letter = "C"
        elif re.match(r"TIME|UTC|TAI|TT|TDB|MJD|JD", kind):
            letter = "T"
        elif kind == "Z":
            letter = "Z"
        named.append(None if letter in named else letter)
    spare = [letter for letter in "ZTC" if letter not in named]
    letters = [letter or spare.pop(0) for letter in reversed(named)]
    return "".join(reversed(letters)), None in named


def read_colours(image: ImageFile) -> None:
    """Three planes are red, green and blue if the header or the program that wrote it says so."""
    header = image.header
    stated = " ".join(str(header.get(k)) for k in ("CTYPE3", "COLORSPC", "CSPACE", "RDCCOLOR"))
    makers = ("PROGRAM", "SWCREATE", "SWMODIFY", "CREATOR", "SOFTWARE", "COMMENT", "HISTORY")
    maker = " ".join(str(header.get(keyword)) for keyword in makers)
    amateur = "BAYERPAT" in header or re.search(_COLOUR_PROGRAMS, maker, re.IGNORECASE)
    if image.data.shape[:-2] == (3,) and (
        "RGB" in stated.upper() or (amateur and image.axes_guessed)
    ):
        image.axes, image.axes_guessed, image.channel_names = "CYX", False, COLOURS


def read_scale(image: ImageFile, numbers: list[int]) -> None:
    """Fill in the pixel size on the FITS axes with these numbers."""
    steps = [_linear_step(image.header, n) for n in numbers]
    if steps[-1][0] and steps[-2][0]:
        image.read_from["scale"] = "CDELT"
    elif sky := _sky_scale(image.header):
        steps[-2:] = [(size, "arcsec") for size in sky[1]]
        image.read_from["scale"] = sky[0]
    else:
        steps[-2:] = [(None, None)] * 2
    image.scale, image.units = (tuple(column) for column in zip(*steps, strict=True))


def _linear_step(header: Header, n: int) -> tuple[float | None, str | None]:
    """The length of one step along pixel axis n: a column of CD, or of PC times CDELT."""
    axes = range(1, header.get("NAXIS", 0) + 1)
    has_cd = any(f"CD{i}_{n}" in header for i in axes) and f"PC{n}_{n}" not in header
    if not has_cd and not any(key in header for i in axes for key in (f"CDELT{n}", f"PC{i}_{n}")):
        return None, None
    parts = []
    for i in axes:
        if has_cd:
            size = number(header, f"CD{i}_{n}") or 0
        else:
            share, step = number(header, f"PC{i}_{n}"), number(header, f"CDELT{i}")
            size = ((i == n) if share is None else share) * (1 if step is None else step)
        if size:
            kind = str(header.get(f"CTYPE{i}") or "").strip().upper()
            part = in_our_units(abs(size), header.get(f"CUNIT{i}"))
            if part is None or kind not in ("", "X", "Y", "Z", "LINEAR", "TIME"):
                return None, None
            parts.append(part)
    if len({unit for _, unit in parts}) != 1:
        return None, None
    return math.hypot(*(size for size, _ in parts)), parts[0][1]


def _sky_scale(header: Header) -> tuple[str, tuple[float, float]] | None:
    """The keywords that give the pixel size, and that size in arcseconds along Y and X."""
    from astropy.wcs import WCS
    from astropy.wcs.utils import proj_plane_pixel_scales

    # Distortion terms are left out: they do not change the scale, and some need other HDUs.
    linear = Header()
    for keyword in header:
        if re.fullmatch(r"(CUNIT|CDELT|CROTA)[12]|(CD|PC)[12]_[12]|PC00[12]00[12]", keyword):
            linear[keyword] = header[keyword]
        elif keyword in ("CTYPE1", "CTYPE2"):
            linear[keyword] = str(header[keyword])[:5] + "TAN"
    source = "CD matrix" if any(k.startswith(("CD1_", "CD2_")) for k in linear) else "CDELT"
    if source != "CDELT" or "CDELT1" in linear or "PC1_1" in linear:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                wcs = WCS(linear, naxis=2)
                if wcs.has_celestial:
                    x, y = (float(size) * 3600 for size in proj_plane_pixel_scales(wcs))
                    if 0 < x < 3600 and 0 < y < 3600:
                        return source, (y, x)
        except (ValueError, KeyError, MemoryError):
            pass  # A broken WCS gives no scale, but the pixels are still good.
    x_size, y_size = (number(header, f"PIXSCAL{n}") or number(header, f"SECPIX{n}") for n in "12")
    if x_size and y_size:
        return "PIXSCAL1" if "PIXSCAL1" in header else "SECPIX1", (abs(y_size), abs(x_size))
    found = first_positive(header, _ARCSEC_A_PIXEL, [])
    return found and (found[0], (found[1], found[1]))


def read_bayer(image: ImageFile) -> None:
    """Fill in the colour filters of the array's first two rows and columns."""
    header = image.header
    stated = str(header.get("BAYERPAT") or header.get("COLORTYP") or "").strip().upper()
    # A debayered image often keeps the card.
    if image.rgb or image.data.shape[:-2] == (3,) or stated in ("", "NONE", "MONO", "0"):
        return
    if stated not in ("RGGB", "BGGR", "GRBG", "GBRG"):
        if "BAYERPAT" in header:
            image.notes.append(f"The colour filter pattern {stated!r} is unknown, and is not used.")
        return
    x, y = (
        int(number(header, f"{axis}BAYROFF") or number(header, f"BAYOFF{axis}") or 0)
        for axis in "XY"
    )
    # The pattern starts at the top of the picture, which is the file's first row unless it says so.
    if str(header.get("ROWORDER")).strip().upper() == "BOTTOM-UP":
        y += image.data.shape[-2] - 1
    image.bayer = "".join(stated[(r + y) % 2 * 2 + (c + x) % 2] for r in (0, 1) for c in (0, 1))
    image.read_from["bayer"] = "BAYERPAT" if header.get("BAYERPAT") else "COLORTYP"
