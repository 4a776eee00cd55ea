"""A run's point sources as one table."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data._arrays import is_lazy
from ..data._axes import count_of
from ..data._dataset import DataSet, Scene
from ..data._points import Flag, Points, on_image
from ..io._image_file import ImageFile
from ..io._units import janskys_per_unit
from ._wcs import celestial_wcs

#: In janskys: the flux of AB magnitude 0.
_AB_ZERO = 3630.78
_FAR_OFF = -1e6
_PLACES = {"z": "plane", "y": "row", "x": "column"}


def catalogue(dataset: DataSet, points: Mapping[Scene, Points], image: ImageFile) -> Any:
    """`image` describes the restored image, for its channels' names and its WCS."""
    from astropy.table import Column, Table

    found = Points.joined([Points.none(len(dataset.space)), *points.values()])
    counts = [len(each) for each in points.values()]
    table = Table()

    def add(name: str, values: Any, description: str, unit: str | None = None) -> None:
        table.add_column(Column(values, name, unit=unit, description=description))

    if dataset.positions is None and not dataset.placed:
        add("id", np.arange(len(found)), "a running number")
    else:
        rows = np.concatenate([np.arange(count) for count in (0, *counts)])
        add("id", rows, "from 0; the same source has the same in every channel")
    for letter, name in (("T", "time"), ("C", "channel"), ("Z", "z")):
        axes = [a for a in dataset.independent_axes if dataset.axes[a] == letter]
        lengths = [dataset.shape[axis] for axis in axes]
        if math.prod(lengths) > 1 or (axes and letter == "Z"):
            places = [dict(zip(dataset.independent_axes, s.index, strict=True)) for s in points]
            flat = [np.ravel_multi_index([place[a] for a in axes], lengths) for place in places]
            add(name, np.repeat(np.array(flat, int), counts), "an index from 0")
    if "channel" in table.colnames and len(image.channel_names) == dataset.channel_count:
        add("channel_name", np.array(image.channel_names, str)[table["channel"]], "in the file")
    times = count_of("T", dataset.axes, dataset.shape)
    if len(image.mjd) == times:
        at = table["time"] if times > 1 else np.zeros(len(found), int)
        add("mjd", np.array(image.mjd)[at], "mid-exposure, as a modified Julian date", "d")
    letters = [dataset.axes[axis].lower() for axis in dataset.space_axes]
    for letter, values in zip(letters, found.position.T, strict=True):
        add(letter, values, f"{_PLACES[letter]}; the first pixel's centre is 0", "pix")
    add("flux", found.flux, "in image units, summed over pixels, above the background")
    for letter, values in zip(letters, found.position_err.T, strict=True):
        add(f"{letter}_err", values, "standard error", "pix")
    add("flux_err", found.flux_err, "standard error")
    meanings = ", ".join(f"{flag.value} {str(flag.name).lower()}" for flag in Flag)
    add("flags", found.flags.astype(np.int16), f"a sum of {meanings}")
    add("size", found.size, "its own FWHM; 0 for a point", "pix")
    add("aperture_flux", found.aperture, "the whole flux, from an aperture on the data")
    add("aperture_flux_err", found.aperture_err, "standard error")
    if dataset.labels is not None:
        labels = [_labels_at(dataset.part(dataset.labels, s)[0], p) for s, p in points.items()]
        add("label", np.concatenate([np.zeros(0, int), *labels]), "the region that it lies in")
    if janskys := janskys_per_unit(image):
        flux = np.where(found.flux > 0, found.flux * janskys, np.nan)
        add("mag_ab", -2.5 * np.log10(flux / _AB_ZERO), "AB magnitude", "mag")
    if {"y", "x"} <= set(letters) and (wcs := celestial_wcs(image)) is not None:
        sky = wcs.pixel_to_world(np.asarray(table["x"]), np.asarray(table["y"])).icrs
        add("ra", sky.ra.deg, "right ascension, ICRS", "deg")
        add("dec", sky.dec.deg, "declination, ICRS", "deg")
    return table


def _labels_at(labels: Any, points: Points) -> np.ndarray:
    seen = on_image(points.position, labels.shape)
    index, found = tuple(np.rint(points.position[seen]).astype(int).T), np.zeros(len(points), int)
    if seen.any():
        found[seen] = labels.vindex[index] if is_lazy(labels) else labels[index]
    return found


def in_pixels(columns: dict[str, np.ndarray], image: ImageFile) -> dict[str, np.ndarray]:
    """With y and x from ra and dec, where those are given and the image has a WCS."""
    wcs = celestial_wcs(image) if {"ra", "dec"} <= set(columns) else None
    if wcs is None:
        if not {"y", "x"} <= set(columns):
            raise ValueError("The positions are ra and dec, but the image has no WCS of the sky.")
        return columns
    from astropy.coordinates import SkyCoord

    sky = SkyCoord(columns["ra"], columns["dec"], unit="deg")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        x, y = wcs.world_to_pixel(sky)
        # Far from its frame a distortion has no inverse, and may give a place inside the image.
        back, beside = wcs.pixel_to_world(x, y), wcs.pixel_to_world(x + 1, y)
    far = ~(back.separation(sky) < back.separation(beside)) & np.isfinite(sky.ra + sky.dec)
    x, y = (np.where(far, _FAR_OFF - np.arange(len(far)), each) for each in (x, y))
    if {"y", "x"} <= set(columns) and (np.hypot(y - columns["y"], x - columns["x"]) > 0.1).any():
        image.notes.append("The positions' y and x are not this image's: ra and dec are used.")
    return columns | {"y": y, "x": x}
