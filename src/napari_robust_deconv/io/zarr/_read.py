"""Zarr arrays and OME-Zarr images, always read lazily."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from .._image_file import ImageFile
from .._microscope import Channel, set_channels
from .._opening import is_store, reading
from .._units import in_our_units
from ._ome import KEY, UNFINISHED_SUFFIX, VERSION, group_names

_UNFINISHED = "this result is unfinished; run the same command again to complete it"
_PARTS = ("outliers", "residuals", "photometric", "err", "cleaned", "psf")


@dataclass(eq=False, kw_only=True)
class Pyramid(ImageFile):
    """One image of a store. `data` is the first and finest of its `levels`."""

    role: str
    levels: list[Any]
    #: The settings of the run, which are None unless the store is a result, and its outcome.
    run: dict[str, Any]


def read_zarr(path: str | os.PathLike[str]) -> ImageFile:
    """The store's image at full resolution."""
    return read_zarr_pyramids(path)[0]


def read_zarr_pyramids(path: str | os.PathLike[str]) -> list[Pyramid]:
    """The store's image and then, for a result, its other parts."""
    folder = Path(path).absolute()
    name = folder.name.removesuffix(".zarr").removesuffix(".ome")
    with reading(Path(path)):
        node = _open(folder)
        ours = node.attrs.get(KEY, {})
        if ours and ours["version"] != VERSION:
            raise ValueError("a later release of napari-robust-deconv wrote it; upgrade to read it")
        found = [_pyramid(_image_node(node), "image", name, ours)]
        for role in _PARTS if ours else ():
            for part in dict.fromkeys(group_names(role, 1) + group_names(role, ours["frames"])):
                if part in node:
                    title = f"{name} {Path(part).name.replace('_', ' ')}"
                    layout = {
                        key: value
                        for key, value in node[part].attrs.get(KEY, {}).items()
                        if key != "settings"
                    }
                    found.append(_pyramid(node[part], role, title, ours | layout))
        if ours and "alpha" in node:
            found[0].alpha = da.from_zarr(node["alpha"])
    for pyramid in found:
        pyramid.path = folder.resolve()
    return found


def _open(folder: Path) -> Any:
    if not folder.exists():
        begun = folder.with_name(folder.name + UNFINISHED_SUFFIX).exists()
        raise ValueError(_UNFINISHED if begun else "no such file")
    if not is_store(folder):
        raise ValueError("not a Zarr store: it has no zarr.json, .zgroup or .zarray")
    # An array inside an unfinished result is unfinished too.
    for outer in (folder, *folder.parents[:3]):
        if (outer / "zarr.json").is_file():
            ours: Any = zarr.open(outer, mode="r").attrs.get(KEY, {})
            if not ours.get("finished", True):
                raise ValueError(_UNFINISHED)
    return zarr.open(folder, mode="r")


def _ome(node: Any) -> Mapping[str, Any]:
    return dict(node.attrs.get("ome", node.attrs))  # under "ome" from version 0.5 on


def _image_node(node: Any) -> Any:
    """The array or multiscale group that a store stands for."""
    if hasattr(node, "shape") or "multiscales" in _ome(node):
        return node
    members = sorted((key, member) for key, member in node.members() if key != "OME")
    if len(members) == 1:
        return _image_node(members[0][1])
    if not members:
        raise ValueError("this Zarr group holds no image")
    names = ", ".join(key for key, _ in members[:8])
    raise ValueError(f"this Zarr group holds several things ({names}); give the path of one")


def _pyramid(node: Any, role: str, name: str, ours: Mapping[str, Any]) -> Pyramid:
    if hasattr(node, "shape"):
        arrays, sizes, start = [node], np.ones(node.ndim), np.zeros(node.ndim)
        names = getattr(node.metadata, "dimension_names", None)
        described = [{"name": n} for n in names or node.attrs.get("_ARRAY_DIMENSIONS", ())]
    else:
        multiscale = _ome(node)["multiscales"][0]
        arrays = [node[dataset["path"]] for dataset in multiscale["datasets"]]
        sizes, start = np.ones(arrays[0].ndim), np.zeros(arrays[0].ndim)
        # From version 0.6, the image's own transformations lead on to other systems.
        for owner in (
            multiscale["datasets"][0],
            *[multiscale] * ("coordinateSystems" not in multiscale),
        ):
            for move in _moves(owner.get("coordinateTransformations", ())):
                sizes = sizes * move.get("scale", 1)
                start = start * move.get("scale", 1) + move.get("translation", 0)
        listed = _axes(multiscale)
        described = [{"name": axis} if isinstance(axis, str) else axis for axis in listed]
    first = arrays[0]
    if first.dtype.kind not in "biuf":
        raise ValueError(f"it holds values of type {first.dtype}, not real numbers")
    if not 2 <= first.ndim <= 5 or 0 in first.shape:
        raise ValueError(f"its shape is {first.shape}, but an image has two to five axes of pixels")

    axes, custom = _letters(described)
    guessed = len(set(axes) - {"?"}) != first.ndim or not {"Y", "X"} <= set(axes)
    if guessed:
        axes, described, custom = "TCZYX"[-first.ndim :], [{}] * first.ndim, {}
    # Results are stored in OME's order of axes, and come back in their input's.
    order = [axes.index(letter) for letter in ours.get("axes", axes)]
    scale: list[float | None] = []
    units: list[str | None] = []
    origin = {}
    for axis, kept in zip(order, ours.get("units") or [None] * len(order), strict=True):
        stated = described[axis].get("unit") or kept
        factor, unit = in_our_units(1, stated) or (1.0, stated)
        scale.append(float(sizes[axis] * factor) if unit or sizes[axis] != 1 else None)
        units.append(unit)
        if start[axis]:
            origin[axes[axis]] = float(start[axis] * factor)
    levels = [da.from_array(a, chunks=a.chunks, name=False).transpose(order) for a in arrays]
    image = Pyramid(
        levels[0],
        "".join(axes[axis] for axis in order),
        tuple(scale),
        tuple(units),
        name=name,
        role=role,
        levels=levels,
        rgb=bool(ours.get("rgb")),
        axes_guessed=guessed and first.ndim > 2,
        origin=origin,
        custom_axes=custom,
        run={"settings": ours.get("settings"), **ours.get("outcome", {})},
    )
    if not hasattr(node, "shape"):
        set_channels(image, [_channel(c) for c in _ome(node).get("omero", {}).get("channels", ())])
    return image


def _moves(transformations: Any) -> list[Any]:
    nested = (
        _moves(m["transformations"]) if "transformations" in m else [m] for m in transformations
    )
    return [move for moves in nested for move in moves]


def _axes(multiscale: Mapping[str, Any]) -> Any:
    """Fixed before version 0.3; from 0.6, those of the system that the finest level maps to."""
    if not (systems := multiscale.get("coordinateSystems")):
        return multiscale.get("axes", "tczyx")
    moves = multiscale["datasets"][0].get("coordinateTransformations") or [{}]
    output = moves[0].get("output")
    name = output.get("name") if isinstance(output, Mapping) else output
    return next((system for system in systems if system.get("name") == name), systems[0])["axes"]


def _channel(facts: Mapping[str, Any]) -> Channel:
    colour = re.fullmatch(r"#?([0-9a-f]{6})", str(facts.get("color")).lower())
    return Channel(name=facts.get("label"), colour=f"#{colour[1]}" if colour else None)


def _letters(described: list[Any]) -> tuple[str, dict[str, str]]:
    """A letter for each axis, or "?"; and the names of the axes that only borrow their letter."""
    known = {"time": "T", "channel": "C"} | {letter.lower(): letter for letter in "TCZYX"}
    names = [str(axis["name"]) for axis in described]
    letters = [
        known.get(axis.get("type", ""), known.get(name.lower(), "?"))
        for axis, name in zip(described, names, strict=True)
    ]
    space = [n for n, axis in enumerate(described) if axis.get("type") == "space"]
    if any(letters[n] == "?" for n in space):
        for n, letter in zip(reversed(space), "XYZ", strict=False):
            letters[n] = letter
    custom = {}
    for n, name in enumerate(names):
        # Lifetimes, phases, views and the like are never blurred together.
        spare = [letter for letter in "CT" if letter not in letters]
        if letters[n] == "?" and spare and not re.fullmatch(r"None|(dim|axis)_?\d+", name):
            letters[n], custom[spare[0]] = spare[0], name
    return "".join(letters), custom
