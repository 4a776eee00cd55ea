"""Differential light curves from a catalogue of given positions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data._points import Flag


def is_series(table: Any) -> bool:
    """Whether it has the same sources in several images."""
    timed = bool({"time", "input"} & set(table.colnames))
    return timed and len(np.unique(table["id"])) < len(table)


def light_curve(table: Any, row: int, comparison: Sequence[int]) -> tuple[np.ndarray, ...]:
    """The time, flux and error of the source in `row`; NaN where it or a comparison was absent.

    With the ids of `comparison` stars, the flux is over their sum, and scaled to a median of 1.
    """
    if "channel" in table.colnames:
        source, table = table["id"][row], table[table["channel"] == table["channel"][row]]
    else:
        source = table["id"][row]
    present = np.where(table["flags"] & Flag.ABSENT, np.nan, table["flux"])
    rows = np.array([np.flatnonzero(table["id"] == each) for each in (source, *comparison)])
    (flux, *others), (error, *errors) = present[rows], np.asarray(table["flux_err"])[rows]
    time = np.asarray(table["mjd"])[rows[0]] if "mjd" in table.colnames else np.arange(len(flux))
    if not others:
        return time, flux, error
    total, ratio = np.sum(others, axis=0), flux / np.sum(others, axis=0)
    error = np.sqrt(error**2 + ratio**2 * np.square(errors).sum(axis=0)) / total
    usual = np.median(ratio[np.isfinite(ratio)]) if np.isfinite(ratio).any() else 1
    return time, ratio / usual, error / usual
