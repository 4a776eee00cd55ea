"""A table of the positions at which to measure point sources."""

from __future__ import annotations

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np

from ._opening import reading
from ._read import format_of

_LARGEST_TEXT = 2**28
_CELL = r'(?:^|[,;\t])[# ]*"?{} *"?(?:[,;\t]|\s*$)'
_NAMES = "|".join(
    [f"^(?=.*{_CELL.format(a)})(?=.*{_CELL.format(b)})" for a, b in ("xy", ("ra", "dec"))]
    + [r"^#\s*(?:(?:id|z|y|x|ra|dec)(?: +|\s*$)){2,}$"]
)
_NO_ROW = r'#|"?sep=.|[,;\s]*$|"?(total|sum|mean|average)\b'


def read_positions(path: Path) -> dict[str, np.ndarray]:
    """Those of the columns z, y, x, ra and dec that the table has."""
    with reading(path):
        columns = _columns(path)
        # napari numbers a Points layer's axes, and the last ones are space.
        axes = [name for name in columns if re.fullmatch(r"axis-\d", name)]
        columns |= {x: columns[name] for x, name in zip("xyz", reversed(axes), strict=False)}
        wanted = [name for name in ("z", "y", "x", "ra", "dec") if name in columns]
        if not ({"y", "x"} <= set(wanted) or {"ra", "dec"} <= set(wanted)):
            raise ValueError(
                "the table needs columns named y and x (pixel indices from 0), or ra and dec "
                f"(degrees), but it has {', '.join(list(columns)[:8]) or 'none'}"
            )
        if not columns[wanted[0]]:
            raise ValueError("the table has no rows")
        return {name: _numbers(name, columns[name]) for name in wanted}


def _columns(path: Path) -> dict[str, Any]:
    from astropy.table import Table

    if format_of(path) == "fits":
        from .fits._table import read_table

        table = read_table(path, "SOURCES", or_first=True)
    elif format_of(path) == "zarr":
        from .zarr._extras import read_sources

        table = read_sources(path)
    elif (text := _text(path)).startswith("# %ECSV"):
        table = Table.read(text.splitlines(), format="ascii.ecsv")
    else:
        return _named(_delimited(text))
    if table is None:
        raise ValueError("it holds no table")
    for column in table.itercols():
        if column.name.lower() in ("ra", "dec") and column.unit is not None:
            table[column.name] = column.quantity.to_value("deg")
    return _named([(column.name, column.tolist()) for column in table.itercols()])


def _text(path: Path) -> str:
    if path.stat().st_size > _LARGEST_TEXT or not path.is_file():
        raise ValueError("not a table of positions")
    raw = path.read_bytes()
    # Only the numbers matter, so other text may be in any code page.
    wide = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
    return raw.decode("utf-16" if wide else "utf-8-sig", "replace")


def _delimited(text: str) -> list[tuple[str, list[str]]]:
    lines = [line for line in text.splitlines(keepends=True) if line.strip()]
    # The names may stand in a comment, or under a title.
    names_at = (n for n, line in enumerate(lines) if re.search(_NAMES, line[:1000], re.I))
    if (start := next(names_at, None)) is not None:
        lines = [lines[start].lstrip("# "), *lines[start + 1 :]]
    lines = [line for line in lines if not re.match(_NO_ROW, line.lstrip(), re.I)]
    if max(map(len, lines), default=0) > csv.field_size_limit():
        raise ValueError("not a table of positions: a line is too long")
    if not lines:
        raise ValueError("the table is empty")
    sign = max("\t;,", key=lines[0].count)
    if sign in lines[0]:
        cells = list(csv.reader(lines, delimiter=sign, skipinitialspace=True))
    else:
        cells = [line.split() for line in lines]
    names, *rows = (row for row in cells if any(cell.strip() for cell in row))
    for number, row in enumerate(rows, 1):
        if any(cell.strip() for cell in row[len(names) :]):
            raise ValueError(f"row {number} has {len(row)} values for {len(names)} columns")
    # Where commas do not part the cells, they are decimal commas.
    point = "." if sign == "," and sign in lines[0] else ","
    return [
        (name, ["".join(row[n : n + 1]).replace(point, ".") for row in rows])
        for n, name in enumerate(names)
    ]


def _named(columns: list[tuple[str, Any]]) -> dict[str, Any]:
    named = {}
    for title, values in columns:
        if (name := title.strip().lower()) in named and name in ("z", "y", "x", "ra", "dec"):
            raise ValueError(f"the table has two columns named {name}")
        named[name] = values
    return named


def _numbers(name: str, cells: list[Any]) -> np.ndarray:
    numbers = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            numbers[row] = float(cell.replace("−", "-") if isinstance(cell, str) else cell)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} in row {row + 1} is {str(cell)[:40]!r}, which is no number"
            ) from None
    return numbers
