"""FITS files as images."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from astropy.io.fits import Header

from .._image_file import ImageFile
from .._limits import central_sample, check_claim
from . import _psf_grid
from ._calibration import read_calibration
from ._keywords import leading_axes, read_bayer, read_colours, read_scale
from ._masks import FLAG_NAMES, WEIGHT_NAMES, mask_flagged, read_sections
from ._pixels import FitsPieces, Unit, list_units
from ._psfex import PsfexFile, psfex_models
from ._table import read_table
from ._variance import POWERS, read_variance

#: Extensions that describe an image, and are not one.
_COMPANIONS = (
    *FLAG_NAMES,
    *POWERS,
    *("POISSON", "RNOISE", "FLAT", "AREA", "CTX", "CON", "SAMP", "TIME", "WCSDVARR", "D2IMARR"),
    *("OUTLIERS", "RESIDUALS", "ALPHA"),
)
#: Cards of a primary header that say nothing about an extension's pixels.
_NOT_INHERITED = (
    r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|NEXTEND|GROUPS|[PG]COUNT|EXTNAME|EXTVER|BSCALE|BZERO|BLANK"
    r"|CHECKSUM|DATASUM"
)
#: Cards that only say what the file is. They hold for an extension even under INHERIT = F.
_IDENTITY = r"TELESCOP|INSTRUME|DETECTOR|ORIGIN|OBSERVER|OBJECT|TARGNAME|PROPOSID|ROOTNAME"


def open_fits_file(path: Path) -> FitsFile | PsfexFile:
    try:
        return FitsFile(path)
    except _NoImage as error:
        if models := psfex_models(path):
            return PsfexFile(models)
        raise ValueError(str(error)) from None


class _NoImage(ValueError):
    pass


class FitsFile:
    """The images of a FITS file, each known by the number of its HDU."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.shared, units = list_units(path)
        self.units = {unit.index: unit for unit in units if len(unit.shape) >= 2}
        if not self.units:
            holds = "only one-dimensional data" if units else "only tables or headers"
            raise _NoImage(f"the file has no image, {holds}")
        science = [index for index, unit in self.units.items() if _role(unit) is None]
        named = [index for index in science if self.units[index].name == "SCI"]
        self.images = [0] if self.record() else named or science or list(self.units)

    def label(self, index: int) -> str:
        unit = self.units[index]
        return f"{unit.name},{unit.version}" if "EXTVER" in unit.header else unit.name

    def find(self, choice: str) -> int | None:
        wanted = choice.upper().replace(" ", "")
        for index, unit in self.units.items():
            name = unit.name.replace(" ", "") or ("PRIMARY" if index == 0 else "")
            if wanted in (str(index), name, f"{name},{unit.version}"):
                return index
        return None

    def record(self) -> str | None:
        """The record of the run, if this file is one of our results."""
        record = self.units[0].header.get("RDCRUN") if 0 in self.units else None
        return record if isinstance(record, str) else None

    def sources(self) -> Any:
        """The catalogue of a result, or None."""
        return read_table(self.path, "SOURCES")

    def size(self, index: int) -> int:
        return FitsPieces(self.path, self.units[index]).nbytes

    def read(self, index: int, lazy: bool, bare: bool) -> ImageFile:
        unit = self.units[index]
        header = _inherited(unit.header, self.shared)
        data = self._pixels(unit, lazy)
        if data.ndim > 5:
            raise ValueError(f"the image has {data.ndim} axes; at most 5 can be used")
        leading = [len(unit.shape) - axis for axis, n in enumerate(unit.shape[:-2]) if n > 1]
        letters, guessed = leading_axes(header, leading)
        if re.fullmatch(rf"[TCZ]{{{len(leading)}}}YX", stated := str(header.get("RDCAXES"))):
            letters, guessed = stated[:-2], False
        image = ImageFile(data, letters + "YX", header=header, axes_guessed=guessed)
        read_colours(image)
        read_scale(image, [*leading, 2, 1])
        if unit.name == "PSF" or (len(self.units) == 1 and not self.record()):
            table = read_table(self.path, _psf_grid.NAME)
            image.variation = () if table is None else _psf_grid.from_table(table)
        if bare or _role(unit) is not None or self.record():
            return image

        read_calibration(image, central_sample(data, data.ndim - 2))
        read_bayer(image)
        errors = [(str(_role(other)), other) for other in self._companions(unit, tuple(POWERS))]
        read_variance(image, errors, lambda other: self._pixels(other, lazy))
        for other in self._companions(unit, (*FLAG_NAMES, *WEIGHT_NAMES)):
            flags = self._pixels(other, lazy)
            if flags.shape == data.shape[-flags.ndim :]:
                mask_flagged(image, other.name, flags, other.header, _role(other) in WEIGHT_NAMES)
            else:
                image.notes.append(f"Extension {other.name} has another shape, and is not used.")
        read_sections(image)
        return image

    def _pixels(self, unit: Unit, lazy: bool) -> Any:
        """Without the axes of length 1 that come before Y."""
        pieces = FitsPieces(self.path, unit)
        stored = unit.tile
        if unit.start is None and not stored:
            check_claim(unit.shape, pieces.stored.itemsize, piece=True)
            stored = unit.shape  # Gzip cannot be entered in the middle.
        data = pieces.as_array(lazy, len(unit.shape) - 2, stored)
        return data[tuple(0 if n == 1 else slice(None) for n in unit.shape[:-2])]

    def _companions(self, unit: Unit, roles: tuple[str, ...]) -> list[Unit]:
        """This image's extensions of these roles: matched by name, else version, else position."""
        others = [u for u in self.units.values() if _role(u) in roles]
        if len(self.images) == 1:
            return others
        if named := [u for u in others if unit.name and _stem(u.name) == _stem(unit.name) != ""]:
            return [u for u in named if u.version == unit.version]
        others = [u for u in others if not _stem(u.name)]
        if len({self.units[index].version for index in self.images}) == len(self.images):
            return [u for u in others if u.version == unit.version]
        following = min((i for i in self.images if i > unit.index), default=max(self.units) + 1)
        return [u for u in others if unit.index < u.index < following]


def _role(unit: Unit) -> str | None:
    """The kind of companion that an HDU is, from names such as DQ or CCD1.MASK."""
    words = [*re.split(r"[^A-Z]+", unit.name), str(unit.header.get("EXTTYPE")).strip().upper()]
    return next((word for word in words if word in _COMPANIONS), None) if unit.index else None


def _stem(name: str) -> str:
    """What is left of a name without its role: CCD1 of CCD1.DQ, and 1 of SCI1."""
    roles = (*_COMPANIONS, "SCI", "DATA", "IMAGE")
    return "".join(word for word in re.findall(r"[A-Z]+|\d+", name) if word not in roles)


def _inherited(own: Header, shared: Header | None) -> Header:
    """An extension's header, with what the primary header says of the whole file."""
    header = own.copy()
    for card in shared.cards if shared else ():
        if own.get("INHERIT") in (False, "F") and not re.fullmatch(_IDENTITY, card.keyword):
            continue
        is_text = card.keyword in ("COMMENT", "HISTORY", "")
        if is_text or not (card.keyword in own or re.fullmatch(_NOT_INHERITED, card.keyword)):
            header.append(card, end=True)
    return header
