"""Saving the catalogue of point sources as CSV, ECSV or FITS."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..data._points import Flag
from ._atomic import replacing
from ._image_file import FileError

_FORMATS = {".csv": "csv", ".ecsv": "ecsv", ".fits": "fits", ".fit": "fits", ".fts": "fits"}
#: A spreadsheet takes text that begins so for a formula.
_FORMULA_SIGNS = ("=", "+", "-", "@")


def catalogue_format(path: Path) -> str:
    if path.suffix.lower() not in _FORMATS:
        raise FileError(path, "a catalogue's name must end in .csv, .ecsv or .fits")
    return _FORMATS[path.suffix.lower()]


def write_catalogue(path: Path, table: Any, *, overwrite: bool = False) -> None:
    """`table` is an astropy Table. CSV has no place for its units."""
    content = {"csv": _csv, "ecsv": _ecsv, "fits": _fits}[catalogue_format(path)](table)
    with replacing(path, overwrite=overwrite) as file:
        file.write(content)


def of_all(tables: Mapping[str, Any]) -> Any:
    """One table from those of several inputs, each row with its input's name."""
    from astropy.table import Column, vstack

    whole = vstack(list(tables.values()), metadata_conflicts="silent")
    # A name in another code page than the system's could not be written.
    names = [name.encode(errors="backslashreplace").decode() for name in tables]
    inputs = np.repeat(np.array(names, str), [len(table) for table in tables.values()])
    whole.add_column(Column(inputs, "input"), 0)
    return whole


def counts_by_label(table: Any, found: np.ndarray, labels: np.ndarray) -> Any:
    """For each of the `labels`, time and channel: its sources' count and flux.

    `found` is the label of each row.
    """
    from astropy.table import Table

    keys = [name for name in ("time", "channel", "channel_name") if name in table.colnames]
    seen = np.asarray(table["flags"] & Flag.ABSENT == 0) & np.isin(found, labels)
    parts = np.array(table[keys]) if keys else np.zeros(len(table))
    rows = []
    for part in np.unique(parts):
        own = seen & (parts == part)
        place = np.searchsorted(labels, found[own])
        sums = [
            np.bincount(place, w, len(labels))
            for w in (None, table["flux"][own], table["flux_err"][own] ** 2)
        ]
        rows += [
            (label, n, flux, variance**0.5, *(part if keys else ()))
            for label, n, flux, variance in zip(labels, *sums, strict=True)
        ]
    return Table(rows=rows or None, names=["label", "count", "flux", "flux_err", *keys])


def _as_text(text: str) -> str:
    """With the apostrophe that keeps a spreadsheet from running it."""
    is_formula = text.lstrip().startswith(_FORMULA_SIGNS) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text


def _guarded(table: Any) -> Any:
    table = table.copy()
    for name in table.colnames:
        column = table[name]
        if column.dtype.kind in "USO":
            table[name] = np.array([_as_text(str(text)) for text in column], str)
            table[name].description = column.description
    return table


def _csv(table: Any) -> bytes:
    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC)
    csv.writer(buffer).writerow(map(_as_text, table.colnames))
    writer.writerows(zip(*(column.tolist() for column in _guarded(table).itercols()), strict=True))
    text = buffer.getvalue()
    # Excel reads a file as UTF-8 only after a byte-order mark, which some other programs dislike.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _ecsv(table: Any) -> bytes:
    buffer = io.StringIO()
    _guarded(table).write(buffer, format="ascii.ecsv", delimiter=",")  # as a spreadsheet splits it
    return buffer.getvalue().encode()


def _fits(table: Any) -> bytes:
    from astropy.io import fits

    from .fits._table import table_bytes

    return bytes(fits.PrimaryHDU().header.tostring(), "ascii") + table_bytes(table, "SOURCES")
