"""The positions at which the user wants point sources measured."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ._axes import SPACE
from ._points import on_image


def checked_positions(given: Any, axes: str, lengths: Mapping[str, int]) -> np.ndarray:
    """An (n, ndim) array with a column for each blurred axis, in the order of `lengths`.

    `given` is a table with the columns y and x (and z), or an array whose columns follow `axes`.
    """
    named = _columns(given) or _by_letter(given, axes, "".join(lengths))
    if missing := [letter.lower() for letter in lengths if letter not in named]:
        raise ValueError(
            f"sources needs a column named {' and '.join(missing)}, with pixel indices from 0."
        )
    positions = np.stack([_numbers(named[letter]) for letter in lengths], axis=-1)
    if positions.ndim != 2:
        raise ValueError("sources must have one number for each source in each of its columns.")
    letters = ", ".join(lengths).lower()
    outside = ~on_image(positions, list(lengths.values()))
    if "RA" in named and not outside.all():  # A list of the sky may well reach past the frame.
        outside = ~np.isfinite(positions).all(axis=1)
    for row in np.flatnonzero(outside)[:1]:
        place = ", ".join(f"{value:g}" for value in positions[row])
        fault = f"lies outside the image of shape {tuple(lengths.values())}"
        fault = fault if np.isfinite(positions[row]).all() else "is not a position"
        raise ValueError(
            f"sources: number {row} (from 0), at {letters} = {place}, {fault}. "
            f"Give pixel indices from 0, in the order {letters}."
        )
    _, first, same = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    for row in np.flatnonzero(first[same.ravel()] != np.arange(len(positions)))[:1]:
        raise ValueError(
            f"sources: numbers {first[same.ravel()[row]]} and {row} (from 0) have the same "
            "position. List each once; it is measured in every channel and time point."
        )
    return positions


def _columns(given: Any) -> dict[str, Any]:
    """Those of a dict, an astropy or pandas table, or a structured array; else none."""
    names = given.keys() if hasattr(given, "keys") else getattr(given, "dtype", None)
    names = names.names if isinstance(names, np.dtype) else names
    return {str(name).upper(): given[name] for name in (() if names is None else names)}


def _by_letter(given: Any, axes: str, blurred: str) -> dict[str, Any]:
    array = _numbers(given)
    letters = [letter for letter in axes if letter in blurred]
    if array.size == 0:
        array = array.reshape(0, len(letters))
    elif array.ndim == 1 == len(letters):
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != len(letters):
        planes = " Each plane is restored on its own." * (set(axes) & set(SPACE) > set(blurred))
        raise ValueError(
            f"sources has shape {array.shape}, but needs the shape (n, {len(letters)}): a row of "
            f"{', '.join(letters).lower()} for each source.{planes}"
        )
    return dict(zip(letters, array.T, strict=True))


def _numbers(values: Any) -> np.ndarray:
    try:
        array = np.asanyarray(values)
        if array.dtype.kind in "iuf":
            return np.asarray(np.ma.filled(array.astype(float), np.nan))
    except (TypeError, ValueError):
        pass
    raise ValueError("sources must be 'auto', 'none', or positions: rows of numbers, all as long.")
