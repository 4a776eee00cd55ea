"""FITS output, under the header of the input."""

from __future__ import annotations

import io
import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from ...data._varying_psf import if_varying
from .._image_file import ImageFile
from .._lazy import in_memory
from .._record import record_text
from . import _psf_grid
from ._keywords import WCS_KEYWORDS
from ._pixels import BLOCK, STORED_TYPES, open_fits
from ._table import table_bytes

#: Cards on how the input's pixels were stored, or on an earlier run.
_STALE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|NEXTEND|GROUPS|[PG]COUNT|INHERIT|EXT(NAME|VER|LEVEL)"
    r"|BSCALE|BZERO|Z?BLANK|CHECKSUM|DATASUM|CHECKVER|Z(HECKSUM|DATASUM)|DATAM(IN|AX)|LONGSTRN"
    r"|FZ(ALGOR|TILE|QVALUE|QMETHD|DTHRSD)|RDC(VERS|METH|BOUND|BETA|LAM|SIGMA|GAIN|OFFS|SKY|CONV|RUN)"
    r"|RDCAXES|RDCCOLOR"
)
#: Cards on the input's sharpness, noise, saturation and colour filters, which a result has not.
_OF_THE_INPUT = re.compile(
    r".*(FWHM|SEEING|ELLIP|ECCENTR).*|HF[RD]|PSF_?(SIG|WID).*|SKY_?(SIG|RMS|NOIS|VAR).*|NOISE\d*"
    r"|SATURAT.*|SAT_?LEV.*|SATUR|MAXLIN|MAXADU|BAYERPAT|[XY]BAYROFF|BAYOFF[XY]|COLORTYP"
)
#: What the extensions of a result take from the input's header, besides the WCS.
_SHARED = {
    "OUTLIERS": "",
    "RESIDUALS": "",
    "ALPHA": "",
    "ERR": "BUNIT",
}
_AXIS_TYPES = {"T": "TIME", "C": "CHANNEL", "F": "FRAME", "Z": "Z", "Y": "Y", "X": "X"}
_SLAB_PIXELS = 2**22


def write_fits(
    file: BinaryIO, images: list[ImageFile], record: Mapping[str, Any] | None, sources: Any = None
) -> None:
    for place, image in enumerate(map(_colour_first, images)):
        bitpix = _bitpix(image.data.dtype)
        header = _structure(_stored_shape(image), bitpix, is_primary=place == 0)
        if place > 0:
            header["EXTNAME"] = image.name.encode("unicode_escape").decode()[:60].replace("'", "_")
        shared = _SHARED.get(image.name) if place > 0 else None
        is_restored = record is not None and (place == 0 or image.name == "PHOTOMETRIC")
        for card in _description(image).cards:
            if is_restored and _OF_THE_INPUT.fullmatch(card.keyword):
                header.add_history(f"The input had {card.keyword} = {card.value}")
            elif shared in (None, card.keyword or None) or WCS_KEYWORDS.fullmatch(card.keyword):
                header.append(card, end=True)
        if place == 0 and record is not None:
            if image.data.ndim > 2 and not image.axes_guessed:
                # Not as CTYPE: a third axis in the WCS would break SIP distortions.
                header.append(("RDCAXES", image.axes, "axes, from the last to NAXIS1"), end=True)
            if image.in_colour:
                header.append(("RDCCOLOR", "RGB", "the channels are colours"), end=True)
            _add_record(header, record)
        if any(len(card.image) > 80 for card in header.cards):
            header.append(("LONGSTRN", "OGIP 1.0", "long text goes on in CONTINUE cards"), end=True)
        file.write(header.tostring().encode("ascii"))
        for slab in _slabs(image.data):
            file.write(np.ascontiguousarray(slab, STORED_TYPES[bitpix]).data)
        file.write(bytes(-(image.data.size * abs(bitpix) // 8) % BLOCK))
    if psfs := next(filter(None, (if_varying(image.variation) for image in images)), ()):
        file.write(table_bytes(_psf_grid.as_table(psfs), _psf_grid.NAME))
    if sources is not None:
        file.write(table_bytes(sources, "SOURCES"))
    file.write(_distortion_tables(images[0]))


def _colour_first(image: ImageFile) -> ImageFile:
    """FITS viewers take the last two axes for the picture."""
    if not image.axes.endswith("YXC"):
        return image
    n = image.data.ndim
    order = (*range(n - 3), n - 1, n - 3, n - 2)
    return replace(
        image,
        data=image.data.transpose(order),
        axes="".join(image.axes[axis] for axis in order),
        scale=tuple(image.scale[axis] for axis in order),
        units=tuple(image.units[axis] for axis in order),
    )


def _bitpix(dtype: np.dtype) -> int:
    """The smallest FITS type that holds every value, so that no scaling cards are needed."""
    safe = (bitpix for bitpix, stored in STORED_TYPES.items() if np.can_cast(dtype, stored))
    return -32 if dtype.kind == "f" and dtype.itemsize <= 4 else next(safe, -64)


def _header_shape(header: fits.Header) -> tuple[int, ...]:
    return tuple(header[f"NAXIS{n}"] for n in range(header.get("NAXIS", 0), 0, -1))


def _stored_shape(image: ImageFile) -> tuple[int, ...]:
    """With the axes of length 1 that the input had, which its WCS counts on."""
    shape = tuple(image.data.shape)
    before = _header_shape(image.header) if image.header is not None else ()
    kept = (*(n for n in before[:-2] if n > 1), *before[-2:])
    if not kept or shape[-len(kept) :] != kept:
        return shape
    frames = [n for n in shape[: -len(kept)] if n > 1]
    return (*frames, *before)


def _structure(shape: tuple[int, ...], bitpix: int, is_primary: bool) -> fits.Header:
    first = ("SIMPLE", True) if is_primary else ("XTENSION", "IMAGE")
    lengths = [(f"NAXIS{n}", int(length)) for n, length in enumerate(reversed(shape), 1)]
    last = [("EXTEND", True)] if is_primary else [("PCOUNT", 0), ("GCOUNT", 1)]
    return fits.Header([first, ("BITPIX", bitpix), ("NAXIS", len(shape)), *lengths, *last])


def _description(image: ImageFile) -> fits.Header:
    """The input's header without what no longer holds, or else the axes and pixel sizes."""
    header = fits.Header()
    if image.header is not None:
        same_grid = _header_shape(image.header)[-2:] == image.data.shape[-2:]
        for card in image.header.copy().cards:
            if not _STALE.fullmatch(card.keyword) and (
                same_grid or not WCS_KEYWORDS.fullmatch(card.keyword)
            ):
                header.append(card, end=True)
        return header
    if image.data.ndim == 2 and not any(image.scale):
        return header
    axes = reversed(list(zip(image.axes, image.scale, image.units, strict=True)))
    for n, (letter, size, unit) in enumerate(axes, 1):
        header[f"CTYPE{n}"] = "" if image.axes_guessed and n > 2 else _AXIS_TYPES[letter]
        header[f"CRPIX{n}"], header[f"CRVAL{n}"] = 1.0, float(image.origin.get(letter, 0))
        header[f"CDELT{n}"] = float(size) if size and unit else 1.0
        if size and unit:
            header[f"CUNIT{n}"] = unit
    return header


def _add_record(header: fits.Header, record: Mapping[str, Any]) -> None:
    settings, outcome = record["settings"], record["outcome"]
    cards = [
        ("RDCVERS", outcome["release"], "restored by napari-robust-deconv"),
        ("RDCMETH", settings.get("method"), "method"),
        ("RDCBOUND", settings.get("boundary"), "boundary"),
        ("RDCBETA", settings.get("beta"), "outlier threshold, in standard deviations"),
        ("RDCLAM", outcome.get("lam"), "regularisation weight, lambda"),
        ("RDCCONV", outcome.get("converged"), "the fit converged"),
    ]
    if len(models := outcome.get("noise", ())) == 1:
        cards += [
            ("RDCSIGMA", models[0].get("sigma"), "[electron] read noise used"),
            ("RDCGAIN", models[0].get("gain"), "electrons per image unit used"),
            ("RDCOFFS", models[0].get("offset"), "image value at zero light"),
            ("RDCSKY", models[0].get("background"), "median sky level"),
        ]
    for card in cards:
        if isinstance(card[1], str | int | float):
            header.append(card, end=True)
    header.append(("RDCRUN", record_text(record)), end=True)
    header.append(("HISTORY", "Deconvolved by napari-robust-deconv; see the RDC cards."), end=True)
    for advice in outcome.get("advice", ()):
        for line in textwrap.wrap(f"Advice: {_in_ascii(advice)}", 72):
            header.append(("HISTORY", line), end=True)


def _in_ascii(text: str) -> str:
    for sign, spelt in {"σ": " sigma", "λ": "lambda", "µ": "u", "×": "x", "−": "-"}.items():
        text = text.replace(sign, spelt)
    return " ".join(text.encode("ascii", "backslashreplace").decode().split())


def _slabs(data: Any) -> Iterator[np.ndarray]:
    rows = max(1, _SLAB_PIXELS // data.shape[-1])
    for index in np.ndindex(*data.shape[:-2]):
        for start in range(0, data.shape[-2], rows):
            yield in_memory(data[(*index, slice(start, start + rows))])


def _distortion_tables(image: ImageFile) -> bytes:
    """The extensions that the WCS refers to; without them it cannot be opened."""
    header = image.header if image.header is not None else {}
    names = {str(header[key]).upper() for key in header if re.fullmatch(r"PS\d_0[A-Z]?", key)}
    if any(key.startswith(("CPDIS", "D2IM")) for key in header):
        names |= {"WCSDVARR", "D2IMARR"}
    if not names or image.path is None or not image.path.is_file():
        return b""
    buffer = io.BytesIO()
    with open_fits(image.path) as hdus:
        tables = [hdu for hdu in hdus if hdu.name in names]
        fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(buffer, output_verify="ignore")
    return buffer.getvalue()[BLOCK:]
