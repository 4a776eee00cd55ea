"""Files as napari layers and back. Layers are plain tuples here, so napari is not imported."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data._warnings import warn
from ...io._atomic import check_destination
from ...io._image_file import FileError, ImageFile
from ...io._limits import LAZY_FROM_BYTES, central_sample
from ...io._opening import is_store, reading
from ...io._read import Container, format_of, is_image_name, open_container, read_part
from ...io._record import make_record, parse_record
from ...io._units import in_our_units
from ...io._write import CLEANED, ERR, OUTLIERS, PHOTOMETRIC, PSF, RESIDUALS, psf_part, write_images
from ...pipeline._open import mask_unexposed, open_image
from .._facts import facts_of
from .._inputs import FILE_KEY, RESIDUAL_LOOK, RESULT_KEY, VARIATION_KEY, as_shown
from .._sources import TABLE_KEY, coordinates, points_look, remaining

Layer = tuple[Any, dict[str, Any], str]

#: The parts of a result that lie on its grid: a layer's role -> the name in a file.
_ROLES = {name.lower(): name for name in (OUTLIERS, RESIDUALS, PHOTOMETRIC, ERR, CLEANED)}


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[Layer]] | None:
    """napari's reader hook: `read_layers` for files of our formats."""
    paths = [Path(p) for p in (path if isinstance(path, list) else [path])]
    return read_layers if all(map(_is_ours, paths)) else None


def _is_ours(path: Path) -> bool:
    if path.is_dir():
        return is_store(path) or format_of(path) == "zarr"
    return is_image_name(path) and path.suffix.lower() not in (".png", ".jpg", ".jpeg")


def read_layers(path: str | list[str]) -> list[Layer]:
    """A layer for each image of a file. A list of files, opened as a stack, gives one layer."""
    if isinstance(path, list) and len(path) > 1:
        return [_layer(_stacked([open_image(p, lazy=None) for p in path]))]
    file = Path(path[0] if isinstance(path, list) else path)
    with reading(file):
        if file.is_dir():
            return _store_layers(file)
        container = open_container(file)
        if (record := parse_record(container.record())) is None:
            return _image_layers(container, file)
        run = {"settings": record["settings"], **record["outcome"]}
        image, parts = read_part(container, file, 0, None), []
        if (index := container.find("ALPHA")) is not None:
            image.alpha = read_part(container, file, index, None).data
        if (index := container.find(PSF)) is not None:
            psf = read_part(container, file, index, False)
            run["psf"], run["psf_variation"] = psf.data, psf.variation
        for role, name in _ROLES.items():
            if (index := container.find(name)) is not None:
                part = replace(read_part(container, file, index, None), name=f"{image.name} {role}")
                parts.append(_layer(_on_grid_of(part, image), {**run, "role": role}))
        table = container.sources() if hasattr(container, "sources") else None
        main = _layer(image, {**run, "role": "image"})
        return [main, *parts, *_source_layers(table, image, main)]


def _source_layers(table: Any, image: ImageFile, restored: Layer) -> list[Layer]:
    if table is None or not len(table):
        return []
    look = restored[1]
    place = {
        key: look[key] for key in ("scale", "units", "axis_labels", "translate") if key in look
    }
    metadata = {RESULT_KEY: look["metadata"][RESULT_KEY] | {"role": "sources"}, TABLE_KEY: table}
    places = coordinates(table, image.axes, image.data.shape)[:, : len(look["scale"])]
    facts = {"name": f"{image.name} sources", "metadata": metadata}
    return [(places, place | points_look(table) | facts, "points")]


def _image_layers(container: Container, file: Path) -> list[Layer]:
    """A series that cannot be read, such as a line scan, does not keep the others from opening."""
    lazy = sum(map(container.size, container.images)) >= LAZY_FROM_BYTES
    layers, faults = [], []
    for index in container.images:
        try:
            layers.append(_layer(mask_unexposed(read_part(container, file, index, lazy))))
        except ValueError as error:
            faults.append((index, error))
    if not layers:
        raise faults[0][1]
    for index, fault in faults:
        warn(f"{file.name}[{index}] is left out: {fault}.")
    return layers


def write_layer(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """napari's hook for saving one Image or Labels layer."""
    return write_layers(path, [(data, attributes, "image")])


def write_layers(path: str, layers: list[Layer]) -> list[str]:
    """napari's hook for saving layers to one file: a result first, then its mask and residuals."""
    lists = [attributes for _, attributes, kind in layers if kind == "points"]
    layers, sources = [layer for layer in layers if layer[2] != "points"], None
    for points in lists:
        if TABLE_KEY not in points["metadata"] or format_of(Path(path)) != "fits":
            raise FileError(path, "of Points layers, only a run's sources are saved, and as FITS")
        sources = remaining(points["metadata"][TABLE_KEY], points["features"])
    runs = [layer[1].get("metadata", {}).get(RESULT_KEY) or {} for layer in layers]
    images = [_image(data, attributes) for data, attributes, _ in layers]
    roles = [str(run.get("role")) for run in runs]
    order, record = list(range(len(layers))), None
    if roles.count("image") == 1:
        main = roles.index("image")
        record = make_record(runs[main].get("settings", {}), runs[main])
        companions = [roles.index(role) for role in _ROLES if roles.count(role) == 1]
        for index in companions:
            images[index] = _as_companion(images[index], roles[index], images[main])
        order = list(dict.fromkeys([main, *companions, *order]))
        if (psf := runs[main].get("psf")) is not None:
            order.append(len(images))
            images.append(psf_part(images[main], psf, None, runs[main].get("psf_variation", ())))
    # napari's dialog has asked about replacing a file, but a layer's own source must stay.
    check_destination(Path(path), [image.path for image in images if image.path], overwrite=True)
    images = [images[index] for index in order]
    write_images(Path(path), images, record, overwrite=True, sources=sources)
    return [path]


def _layer(image: ImageFile, run: dict[str, Any] | None = None, levels: Any = None) -> Layer:
    role = run and run["role"]
    if image.alpha is not None and image.rgb:
        image, levels = image.with_alpha(), None
    levels = list(levels or [image.data])
    shown = len(image.axes) - image.rgb
    attributes: dict[str, Any] = {
        "name": image.name,
        "scale": [size or 1.0 for size in image.scale[:shown]],
        "units": [unit or "pixel" for unit in image.units[:shown]],
        "axis_labels": list(image.axes[:shown].lower()),
        "multiscale": len(levels) > 1,
        "metadata": {FILE_KEY: facts_of(image), **({RESULT_KEY: run} if run else {})},
    }
    if image.origin:
        attributes["translate"] = [image.origin.get(letter, 0.0) for letter in image.axes[:shown]]
    if role == "outliers":
        levels = [as_shown(role, a, image.rgb) for a in levels]
        attributes |= {"colormap": {None: "transparent", 1: "#ff7f0e"}, "opacity": 0.5}
    elif role == "residuals":
        levels = [as_shown(role, a, image.rgb) for a in levels]
        attributes |= RESIDUAL_LOOK
    else:
        attributes |= {"rgb": image.rgb, "visible": role in (None, "image")}
        if limits := _contrast_limits(image, levels[-1]):
            attributes["contrast_limits"] = limits
    data = levels if len(levels) > 1 else levels[0]
    return data, attributes, "labels" if role == "outliers" else "image"


def _contrast_limits(image: ImageFile, data: Any) -> list[float] | None:
    """Between its extremes a sky frame looks black, and colour in floats is taken for 0 to 1."""
    if image.header is None and not (image.rgb and data.dtype.kind == "f"):
        return None
    if image.rgb:
        sample = np.asarray(data[(0,) * (data.ndim - 3)][:2048, :2048])
        return [0.0, float(np.max(sample, where=np.isfinite(sample), initial=1e-30))]
    sample = central_sample(data, data.ndim - 2, 1024)
    sample = sample[np.isfinite(sample)].astype(float)
    if sample.size < 128**2:
        return None
    low, high = (float(value) for value in np.percentile(sample, (0.5, 99)))
    return [low, high] if high > low else None


def _on_grid_of(part: ImageFile, image: ImageFile) -> ImageFile:
    """A mask or residual map with the axes of its image, after any frame axis."""
    extra = part.data.ndim - image.data.ndim
    if extra < 0:
        return part
    unknown = (None,) * extra
    scale, units = unknown + image.scale, unknown + image.units
    return replace(part, axes="F" * extra + image.axes, scale=scale, units=units)


def _stacked(images: list[ImageFile]) -> ImageFile:
    first = images[0]
    for image in images:
        if image.data.shape != first.data.shape:
            raise FileError(
                image.path,
                f"its shape {image.data.shape} differs from the first file's {first.data.shape}, "
                "so they cannot be stacked",
            )
    variances, alphas = ([getattr(i, name) for i in images] for name in ("variance", "alpha"))
    masks = [np.zeros(first.data.shape, bool) if i.mask is None else i.mask for i in images]
    alike = {
        k: v for k, v in first.calibration.items() if all(i.calibration.get(k) == v for i in images)
    }
    return first.with_leading_axis(
        "T" if "Z" in first.axes or first.header is not None else "Z",
        data=np.stack([image.data for image in images]),
        mask=np.stack(masks) if any(image.mask is not None for image in images) else None,
        variance=None if any(v is None for v in variances) else np.stack(variances),
        alpha=None if any(a is None for a in alphas) else np.stack(alphas),
        axes_guessed=True,
        stored_axes=None,
        calibration=alike,
        mjd=tuple(time for image in images for time in image.mjd),
        read_from={
            k: v for k, v in first.read_from.items() if k in alike or k not in first.calibration
        },
    )


def _store_layers(folder: Path) -> list[Layer]:
    from ...io.zarr._extras import read_sources
    from ...io.zarr._read import read_zarr_pyramids

    pyramids = read_zarr_pyramids(folder)
    psfs = [np.asarray(pyramid.data) for pyramid in pyramids if pyramid.role == "psf"]
    layers = []
    for pyramid in (pyramid for pyramid in pyramids if pyramid.role != "psf"):
        settings = pyramid.run["settings"]
        run = pyramid.run | {"role": pyramid.role, "settings": settings or {}}
        if psfs:
            run["psf"] = psfs[0] if len(psfs) == 1 else np.stack(psfs)
        is_result = settings is not None or pyramid.role != "image"
        layers.append(_layer(pyramid, run if is_result else None, pyramid.levels))
    if RESULT_KEY in layers[0][1]["metadata"]:
        layers += _source_layers(read_sources(folder), pyramids[0], layers[0])
    return layers


def _image(data: Any, attributes: dict[str, Any]) -> ImageFile:
    """A layer as an image to save. The layer's scale counts, since the user may have set it."""
    data = data[0] if attributes.get("multiscale") else data
    if not isinstance(data, np.ndarray) and not hasattr(data, "dask"):
        import dask.array as da

        data = da.from_array(data)
    metadata = attributes.get("metadata", {})
    facts, run = metadata.get(FILE_KEY) or {}, metadata.get(RESULT_KEY) or {}
    rgb = bool(attributes.get("rgb"))
    shown = data.ndim - rgb
    labels = "".join(str(label) for label in attributes.get("axis_labels") or ()).upper()
    asked = str(run.get("settings", {}).get("axes") or "").upper()
    known = [asked, asked.replace("F", ""), facts.get("axes") or "", labels + "C" * rgb]
    axes = next((a for a in known if len(a) == data.ndim and set(a) <= set("TCZYXF")), None)
    guess = ("T" * shown + "ZYX")[-shown:] + "C" * rgb

    sizes, units = attributes.get("scale", [1] * shown), attributes.get("units") or ()
    steps: list[tuple[float | None, str | None]]
    steps = [in_our_units(*pair) or (None, None) for pair in zip(sizes, units, strict=False)]
    if len(steps) != shown or not any(size for size, _ in steps):
        steps = [(None, None)] * shown
        # napari's own TIFF reader leaves a layer without the voxel size that its file has.
        if len(facts.get("scale") or ()) == data.ndim and np.all(np.equal(sizes, 1)):
            steps = list(zip(facts["scale"], facts["units"], strict=True))[:shown]
    scale, unit_names = zip(*steps, *[(None, None)] * rgb, strict=True)
    return ImageFile(
        data,
        axes or guess,
        scale,
        unit_names,
        header=facts.get("header"),
        name=str(attributes.get("name") or ""),
        rgb=rgb,
        axes_guessed=axes is None,
        stored_axes=facts.get("stored_axes") if axes == facts.get("axes") else None,
        channel_names=tuple(facts.get("channel_names") or ()),
        channel_colours=tuple(facts.get("channel_colours") or ()),
        origin=dict(facts.get("origin") or {}),
        variation=metadata.get(VARIATION_KEY) or facts.get("variation") or (),
        path=Path(facts["path"]) if facts.get("path") else None,
    ).without_alpha()


def _as_companion(part: ImageFile, role: str, image: ImageFile) -> ImageFile:
    data = part.data != 0 if role == "outliers" else part.data
    part = replace(part, data=data, name=_ROLES[role], header=image.header)
    return part if image.rgb else _on_grid_of(part, image)
