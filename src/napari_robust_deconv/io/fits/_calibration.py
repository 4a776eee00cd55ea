"""What a FITS header says of the detector: gain, read noise and saturation."""

from __future__ import annotations

import math
import re

import numpy as np
from astropy.io.fits import Header

from .._image_file import ImageFile
from .._units import in_our_units
from ._keywords import first_positive, number
from ._time import mid_exposure

# In order of trust. Cameras that write EGAIN use GAIN for an amplifier setting, and ESO's GAIN is
# the inverse of its CONAD. A pattern that matches several keywords gives one for each amplifier.
_GAIN = (
    r"EGAIN",
    r"ESO DET (CHIP\d* )?OUT\d* CONAD",
    r"CONAD",
    r"GAIN",
    r"ATODGAIN|ADCGAIN",
    r"ATODGN[A-D]",
    r"GAIN_?([A-H]|\d\d?)",
    r"CCDGAIN|DETGAIN|GAINEFF|EFFGAIN|EPADU|EPERDN|EPERADU|ELECGAIN|CCDSENS|CELL\.GAIN",
)
_READ_NOISE = (
    r"RDNOISE|READNOIS|READNOISE|RD_NOISE|READ_NOISE",
    r"RON|READNSE|RNOISE|ENOISE|CCDNOISE|CCDRON|RONOISE|READRMS|RDNOIS|CELL\.READNOISE",
    r"ESO DET (CHIP\d* )?OUT\d* RON",
    r"(RDNOISE?|READNSE|READNOI|RON)_?([A-H]|\d\d?)",
)
_SATURATION = (
    r"SATURATE|SATLEVEL|SATURATION|SATURAT|SAT_LEVEL|SATLEV|SATUR|CELL\.SATURATION",
    r"SATURAT([A-H]|\d)",
    r"MAXLIN|MAXADU",
)
_EXPOSURE = (r"EXPTIME", r"XPOSURE", r"EFFEXPTM", r"EXPOSURE", r"EXP_TIME|ITIME|TEXPTIME")
_MULTIPLICATION = (
    r"EMGAIN|EM_GAIN|EMCCDGN|EMREALGN|EMCCDGAIN|GAIN_?EM|MULTGAIN|ESO DET .*EM ?GAIN",
)
#: Written by the capture programs of amateur cameras, whose GAIN is a setting.
_CAPTURE_KEYWORDS = ("XPIXSZ", "BAYERPAT", "SWCREATE", "ROWORDER", "BLKLEVEL", "ISOSPEED")

_ELECTRONS = r"(?:e-?|el|electrons?|photo-?electrons?|photons?)"
_COUNTS = r"(?:adus?|dns?|counts?|cts?|data ?numbers?)"
_UNNAMED = r"(?:unitless|none|n/a|(?:data|pixel)[ _]?values?|)"
_PER = r"\s*(?:/|per)\s*"
_A_SECOND = rf"(?:{_PER}s(?:ec(?:ond)?)?|[ .]s\^?-1)"
_A_PIXEL = rf"(?:{_PER}pix(?:el)?)?"
#: A whole gain without a unit is taken for a camera's setting from here up.
_GAIN_SETTING_FROM = 16


def _says(header: Header, keyword: str, pattern: str) -> bool:
    return bool(re.search(rf"(?<!\w){pattern}(?!\w)", header.comments[keyword], re.IGNORECASE))


def _only_in(header: Header, keyword: str, unit: str, other: str) -> bool:
    return _says(header, keyword, unit) and not _says(header, keyword, other)


def _detector_gain(header: Header, notes: list[str]) -> tuple[str, float] | None:
    """Electrons per count."""
    for pattern in _GAIN:
        doubts: list[str] = []
        found = first_positive(header, (pattern,), doubts)
        if doubts:
            notes += doubts
            return None
        if found is None:
            continue
        keyword, value = found
        if _says(header, keyword, _ELECTRONS + _PER + _COUNTS) or "CONAD" in keyword:
            return found
        if _says(header, keyword, _COUNTS + _PER + _ELECTRONS):
            return f"1/{keyword}", 1 / value
        if not _is_setting(header, keyword, value):
            return found
        notes.append(f"{keyword} = {value:g} looks like a camera setting, so it is not used.")
    return None


def _is_setting(header: Header, keyword: str, value: float) -> bool:
    """For a gain whose comment gives no unit."""
    if keyword == "EGAIN":
        return False
    if _says(header, keyword, r"(?:settings?|db|iso|index|mode|em|sensor gain|camera gain)"):
        return True
    from_capture = keyword == "GAIN" and any(sign in header for sign in _CAPTURE_KEYWORDS)
    return value.is_integer() and (value >= _GAIN_SETTING_FROM or from_capture)


def _converter_step(sample: np.ndarray) -> int:
    """Cameras of 12 or 14 bits store multiples of 16 or 4, and state the gain of one such step."""
    values = np.unique(sample[np.isfinite(sample)])[:-1]  # The highest may be a clipped 65535.
    if len(values) < 4 or np.any(values % 1):
        return 1
    step = int(np.gcd.reduce(values.astype(np.int64)))
    return step if step in (2, 4, 16, 64, 256) else 1


def _exposure(header: Header, notes: list[str]) -> tuple[str, float] | None:
    """In seconds. The card's comment may name another unit, and else TIMEUNIT may."""
    found = first_positive(header, _EXPOSURE, notes)
    if found is None:
        return None
    keyword, value = found
    comment = header.comments[keyword].lower()
    words = r"\b((?:milli|micro)?seconds?|m?sec|[mu]s|min(?:ute)?s?|hours?|days?)\b"
    units = re.findall(r"[\[(]\s*(\w+)\s*[\])]", comment) + re.findall(words, comment)
    # EXPTIME is in seconds by custom, whatever unit the time coordinates have.
    units += ["s" if keyword == "EXPTIME" else header.get("TIMEUNIT"), "s"]
    steps = (in_our_units(value, unit) for unit in units)
    return keyword, next(step[0] for step in steps if step and step[1] == "s")


def read_calibration(image: ImageFile, sample: np.ndarray) -> None:
    """Fill in gain, read noise and saturation, in the image's own units."""
    header, notes = image.header, image.notes

    def take(name: str, keyword: str, value: float) -> None:
        image.calibration[name], image.read_from[name] = value, keyword

    image.exposure = found[1] if (found := _exposure(header, [])) else None
    image.mjd = (time,) if (time := mid_exposure(header, image.exposure)) else ()
    unit = str(header.get("BUNIT") or "").strip()
    known = re.fullmatch(
        rf"(?:({_ELECTRONS})|{_COUNTS}|{_UNNAMED}){_A_PIXEL}({_A_SECOND})?{_A_PIXEL}", unit, re.I
    )
    if not known:
        if first_positive(header, _GAIN, []):
            notes.append(f"The header's gain does not apply to data in {unit}, so it is not used.")
        return
    in_electrons, is_rate = bool(known[1]), bool(known[2])
    detector = _detector_gain(header, [] if in_electrons else notes)
    if detector and detector[0] == "EGAIN" and (step := _converter_step(sample)) > 1:
        detector = f"EGAIN / {step}", detector[1] / step
    gain = ("BUNIT", 1.0) if in_electrons else detector
    if gain and is_rate:
        exposure = _exposure(header, notes)
        gain = exposure and (f"{gain[0]} and {exposure[0]}", gain[1] * exposure[1])

    multiplied = first_positive(header, _MULTIPLICATION, [])
    if multiplied and multiplied[1] > 1:
        # Multiplication doubles the variance, and a header's gain may or may not include it.
        notes.append(
            f"{multiplied[0]} = {multiplied[1]:g} shows an EMCCD, so its noise is estimated."
        )
    elif max(number(header, keyword) or 1 for keyword in ("NCOMBINE", "STACKCNT")) > 1:
        # A sum and a mean of the frames have different gains, and few headers say which it is.
        notes.append("The image combines several frames, so its noise is estimated.")
    else:
        if gain:
            take("gain", *gain)
        if noise := first_positive(header, _READ_NOISE, notes, spread=1.5):
            if not _only_in(header, noise[0], _COUNTS, _ELECTRONS):
                take("sigma", *noise)
            elif detector:
                take("sigma", f"{noise[0]} and {detector[0]}", noise[1] * detector[1])

    if not is_rate and (level := first_positive(header, _SATURATION, notes)):
        keyword, value = level
        if in_electrons and _only_in(header, keyword, _COUNTS, _ELECTRONS):
            value *= detector[1] if detector else math.nan
        elif not in_electrons and _only_in(header, keyword, _ELECTRONS, _COUNTS):
            value /= detector[1] if detector else math.nan
        if np.mean(sample >= value) > 0.5:
            notes.append(f"Most pixels lie above {keyword} = {value:g}, so it is not used.")
        elif math.isfinite(value):
            take("saturation", keyword, value)
