"""When an image was exposed."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta

from astropy.io.fits import Header

from ._keywords import number

_MJD_ZERO, _JD_OF_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC), 2_400_000.5
_DAY = timedelta(days=1)


def mid_exposure(header: Header, exposure: float | None) -> float | None:
    """As a modified Julian date, in the header's own time scale."""
    if (
        middle := number(header, "MJD-AVG")
        or number(header, "MJD-MID")
        or _date(header, "DATE-AVG")
    ):
        return middle
    # Dates come first, because programs round MJD-OBS.
    start = _date(header, "DATE-BEG") or _date(header, "DATE-OBS")
    start = (
        start or number(header, "MJD-OBS") or number(header, "EXPSTART") or number(header, "MJD")
    )
    if not start and (day := number(header, "JD")):
        start = day - _JD_OF_MJD_ZERO
    return start + timedelta(seconds=exposure or 0) / 2 / _DAY if start else None


def _date(header: Header, keyword: str) -> float | None:
    text = str(header.get(keyword)).strip()
    if ":" not in text:
        clocks = (
            str(header.get(name)).strip() for name in ("TIME-OBS", "UT", "UTC-OBS", "UTSTART")
        )
        text += "T" + next((c for c in clocks if re.fullmatch(r"\d\d:\d\d[\d:.]*", c)), "")
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO) / _DAY
