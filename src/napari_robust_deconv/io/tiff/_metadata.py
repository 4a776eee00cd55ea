"""Voxel sizes, channels and optics from the metadata of OME, ImageJ, LSM and plain TIFF."""

from __future__ import annotations

import math
import re
from typing import Any
from xml.etree import ElementTree

import tifffile

from .._image_file import ImageFile
from .._microscope import (
    MODE_NAMES,
    Channel,
    colour_of,
    index_of,
    modality_in,
    set_channels,
    set_steps,
)
from .._units import Step, in_our_units

#: A plain resolution tag that gives larger pixels (µm) is a printer's dots per inch.
_LARGEST_PLAIN_PIXEL = 20

Steps = dict[str, Step | None]


def ome_root(tiff: tifffile.TiffFile) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(tiff.ome_metadata) if tiff.ome_metadata else None
    except ElementTree.ParseError:
        return None


def read_metadata(image: ImageFile, tiff: tifffile.TiffFile, index: int) -> None:
    """Fill in voxel sizes, channel names and optics."""
    root = ome_root(tiff)
    described = root.findall("{*}Image") if root is not None else []
    if root is not None and described:
        element = described[min(index, len(described) - 1)]
        set_steps(image, _ome_steps(element), "OME-XML")
        set_channels(image, _ome_channels(root, element))
    elif tiff.lsm_metadata:
        set_steps(image, _lsm_steps(tiff.lsm_metadata), "LSM metadata")
        set_channels(image, _lsm_channels(tiff.lsm_metadata))
    elif tiff.imagej_metadata:
        set_steps(image, _imagej_steps(tiff), "ImageJ metadata")
        count = 0 if image.rgb else image.channel_count
        set_channels(image, [_imagej_channel(tiff.imagej_metadata, n, count) for n in range(count)])
    else:
        set_steps(image, _plain_steps(tiff.series[index].keyframe), "resolution tags")


def _ome_steps(element: ElementTree.Element) -> Steps:
    pixels = element.find("{*}Pixels")
    facts = pixels.attrib if pixels is not None else {}
    steps = {
        axis: in_our_units(
            facts.get(f"PhysicalSize{axis}"), facts.get(f"PhysicalSize{axis}Unit", "um")
        )
        for axis in "ZYX"
    }
    return {
        **steps,
        "T": in_our_units(facts.get("TimeIncrement"), facts.get("TimeIncrementUnit", "s")),
    }


def _ome_channels(root: ElementTree.Element, element: ElementTree.Element) -> list[Channel]:
    in_use = element.find("{*}ObjectiveSettings")
    facts = in_use.attrib if in_use is not None else {}
    objectives = root.findall("{*}Instrument/{*}Objective")
    if len(objectives) > 1:
        objectives = [lens for lens in objectives if lens.get("ID") == facts.get("ID")]
    lens = objectives[0].attrib if objectives else {}

    def nanometres(channel: dict[str, str], name: str) -> float | None:
        step = in_our_units(channel.get(name), channel.get(f"{name}Unit", "nm"))
        return step and step[0] * 1000

    def colour(rgba: str) -> str | None:
        return f"#{int(rgba) % 2**32 >> 8:06x}" if re.fullmatch(r"-?\d+", rgba) else None

    return [
        Channel(
            name=channel.get("Name"),
            colour=colour(channel.get("Color", "")),
            modality=modality_in([channel.get(name) for name in MODE_NAMES]),
            wavelength=nanometres(channel, "EmissionWavelength"),
            excitation=nanometres(channel, "ExcitationWavelength"),
            na=lens.get("LensNA"),
            immersion_index=facts.get("RefractiveIndex") or index_of(lens.get("Immersion")),
        )
        for channel in [c.attrib for c in element.findall("{*}Pixels/{*}Channel")] or [{}]
    ]


def _lsm_steps(facts: dict[str, Any]) -> Steps:
    steps = {axis: in_our_units(facts.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"}
    return steps | {"T": in_our_units(facts.get("TimeIntervall"), "s")}


def _lsm_channels(facts: dict[str, Any]) -> list[Channel]:
    """The NA and the medium are only in the objective's name, such as "63x/1.4 Oil"."""
    objective = str(facts.get("ScanInformation", {}).get("Objective", ""))
    lens = re.search(r"x\s*/\s*(\d[.,]\d+)\s*(\w*)", objective)
    medium = lens and ("water" if lens[2] == "W" else lens[2])
    count, look = int(facts.get("DimensionChannels", 1)), facts.get("ChannelColors") or {}

    def each(values: Any) -> list[Any]:
        return list(values) if values is not None and len(values) == count else [None] * count

    columns = (look.get("ColorNames"), look.get("Colors"), facts.get("ChannelWavelength"))
    return [
        Channel(
            name=name,
            colour=colour and colour_of(*colour[:3]),
            modality="confocal",
            wavelength=sum(band) / 2 * 1e9 if band is not None and min(band) > 0 else None,
            na=lens and lens[1].replace(",", "."),
            immersion_index=index_of(medium),
        )
        for name, colour, band in zip(*map(each, columns), strict=True)
    ]


def _pixel_sizes(page: Any) -> dict[str, float | None]:
    sizes = {}
    for axis in "YX":
        ratio = page.tags.valueof(f"{axis}Resolution")
        sizes[axis] = ratio[1] / ratio[0] if isinstance(ratio, tuple) and ratio[0] else None
    return sizes


def _imagej_steps(tiff: tifffile.TiffFile) -> Steps:
    facts = tiff.imagej_metadata or {}
    # ImageJ leaves out a spacing of 1.
    sizes = {**_pixel_sizes(tiff.pages.first), "Z": facts.get("spacing", 1)}
    steps = {
        axis: in_our_units(size, facts.get(f"{axis.lower()}unit", facts.get("unit")))
        for axis, size in sizes.items()
    }
    return {**steps, "T": in_our_units(facts.get("finterval"), facts.get("tunit", "s"))}


def _imagej_channel(facts: dict[str, Any], n: int, count: int) -> Channel:
    """Fiji keeps a Zeiss file's metadata in the image's Info, as lines of "key #n = value"."""
    lines = re.findall(r"^Information\|(.+?)(?: #\d+)? = (.*?)\r?$", str(facts.get("Info")), re.M)

    modes = [value for name, value in lines if name == "Image|Channel|AcquisitionMode"]
    scanned = ["LaserScanning" in mode for mode in modes]

    def stated(key: str, shared: bool = False) -> str | None:
        values = [value for name, value in lines if name == key]
        wanted, place = (1, 0) if shared else (count, n)
        if not shared and len(modes) == count and len(values) == sum(scanned) != count:
            # Only a scanned channel has a detection range, and so a wavelength.
            return values[sum(scanned[:n])] if scanned[n] else None
        # With another count, channels were removed or some have no value: whose is whose?
        return values[place] if len(values) == wanted else None

    tables = facts.get("LUTs", ())
    tables = tables if isinstance(tables, list | tuple) else [tables]
    return Channel(
        name=stated("Image|Channel|Name"),
        colour=colour_of(*tables[n][:, -1]) if len(tables) == count else None,
        modality=modality_in(stated("Image|Channel|AcquisitionMode")),
        wavelength=stated("Image|Channel|EmissionWavelength"),
        excitation=stated("Image|Channel|ExcitationWavelength"),
        na=stated("Instrument|Objective|LensNA", shared=True),
        immersion_index=stated("Image|RefractiveIndex", shared=True),
        pinhole=stated("Image|Channel|PinholeSizeAiry"),
    )


def _plain_steps(page: Any) -> Steps:
    microns = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}.get(int(page.resolutionunit), math.inf)
    return {
        axis: (size * microns, "um")
        for axis, size in _pixel_sizes(page).items()
        if size and size * microns < _LARGEST_PLAIN_PIXEL
    }
