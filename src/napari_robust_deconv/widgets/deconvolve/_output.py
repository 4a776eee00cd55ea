"""Results and previews as layers."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product, takewhile
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.utils.colormaps import CyclicLabelColormap

from ...data._result import each
from ...data._settings import DEFAULTS
from ...io._record import outcome_of
from ...io._settings_file import plain, settings_to_dict
from .._channels import CHANNEL_KEY, plane_of, split
from .._inputs import FILE_KEY, RESIDUAL_LOOK, RESULT_KEY, as_shown, file_facts, pixels
from .._placement import Placement, geometry
from .._sources import TABLE_KEY, coordinates, covered_share, points_look, remaining
from .._view import camera, move_to, position_in
from ._preview_work import Picture
from ._work import Finished, Levels, levels_in

_MASK_COLOURS = ("#ff7f0e", "#00e5ff", "#ffffff", "#ff00ff")
_MAPS = ("residuals", "outliers")
#: Hidden at first. Like the restored image, each has a layer for every source.
_EXTRAS = ("cleaned", "err", "photometric")

#: Result layer -> its source, its role and the name that we gave it.
_made: WeakKeyDictionary[Any, tuple[Any, str, str]] = WeakKeyDictionary()
#: Restored layer -> the contrast limits that we gave it.
_limits: WeakKeyDictionary[Any, list[float]] = WeakKeyDictionary()


def show_result(viewer: Any, sources: list[Any], finished: Finished, keep: bool) -> Iterator[None]:
    """Add or update a run's layers, pausing after each so that the window can draw."""
    placement, maps = finished.job.placement, finished.maps
    wanted = [(role, sources[0], maps[role], finished.levels[0]) for role in _MAPS]
    for role in (*_EXTRAS, "image"):
        if role in maps:
            parts = zip(sources, placement.parts(maps[role]), finished.levels, strict=True)
            wanted += [(role, *part) for part in parts]
    if finished.complete and len(finished.result.sources):
        wanted.insert(0, ("sources", sources[0], finished.result.sources, finished.levels[0]))
    shown = []
    for role, source, data, levels in wanted:
        earlier = None if keep else _earlier(viewer, source, role)
        name = _common_name(sources) if role in (*_MAPS, "sources") else source.name
        name += f" {_suffix(role)}" + _settings_in_words(finished) * (keep and role == "image")
        name += " (unfinished)" * (not finished.complete)
        metadata = _metadata(source, finished, role)
        if role == "sources":
            axes, shape = finished.job.inputs.axes[: source.ndim], pixels(source).shape
            places = coordinates(data, axes, shape)[:, placement.frame_axis == 0 :]
            layer = _put_points(viewer, earlier, data, places, placement, metadata)
        else:
            layer = _put(viewer, earlier, source, role, data, placement, levels)
            layer.metadata = metadata
            if role == "image" and finished.stretch and layer is not earlier:
                _stretch(layer, source, finished.stretch)
        if layer.name != name:
            layer.name = name
        _made[layer] = (source.unique_id, role, layer.name)
        shown.append(layer)
        if role == "image":
            layer.visible = True
        yield
    # What this result lacks must not be left over from the last one.
    for source, role in () if keep else product(sources, (*_EXTRAS, "sources")):
        if (stale := _earlier(viewer, source, role)) is not None and stale not in shown:
            viewer.layers.remove(stale)
    order = ("image", *_EXTRAS, *_MAPS, "sources")
    raise_layers(viewer, sorted(shown, key=lambda layer: order.index(_made[layer][1])))
    viewer.layers.selection.active = shown[-1]
    for source in sources:
        if source.blending == "additive" or len(sources) > 1:
            source.visible = False  # or its light would be added to the result's


def _settings_in_words(finished: Finished) -> str:
    """What tells kept results apart."""
    settings, lam = finished.job.inputs.settings, each(finished.result.lam)
    values = {
        name: getattr(settings, name) for name in ("sigma", "beta", "psf_error", "resolution")
    }
    own = [f"{k} {v:.3g}" for k, v in values.items() if isinstance(v, float) and v != DEFAULTS[k]]
    words = [f"lambda {max(lam):.2g}", *own, *["talwar"] * (settings.method != "auto")]
    return f" ({', '.join(words)})"


def _stretch(layer: Any, source: Any, stretch: tuple[float, float, float]) -> None:
    """An input whose gamma the user has set keeps its look, and the result shares that."""
    if source.gamma == 1:
        for each_layer in (source, layer):
            each_layer.contrast_limits, each_layer.gamma = stretch[:2], stretch[2]
        _limits.pop(layer, None)


def _mask_colour(source: Any, viewer: Any) -> str:
    """The one that is least like any channel's."""
    shown = [
        x.colormap.colors[-1][:3] for x in viewer.layers if x is source or CHANNEL_KEY in x.metadata
    ]
    gaps = {
        c: np.linalg.norm(np.array(list(bytes.fromhex(c[1:]))) / 255 - shown, axis=1).min()
        for c in _MASK_COLOURS
    }
    return next(
        (colour for colour, gap in gaps.items() if gap > 0.6), max(gaps, key=gaps.__getitem__)
    )


def is_comparable(layer: Any) -> bool:
    return layer.metadata.get(RESULT_KEY, {}).get("role") in (
        None,
        "image",
        "photometric",
        "cleaned",
    )


def split_with_results(viewer: Any, source: Any, axes: str) -> list[Any]:
    """Put a layer for each channel in the place of `source`, and of each result made from it."""
    axis, results = axes.index("C"), [x for x in layers_from(viewer, [source]) if x in _made]
    lists = [x for x in results if TABLE_KEY in x.metadata and x.ndim == source.ndim]
    results = [x for x in results if TABLE_KEY not in x.metadata]
    results = [x for x in results if pixels(x).shape == pixels(source).shape]
    position = np.delete(position_in(viewer, source), axis)
    points = 0.0
    for x in lists:
        resolution = x.metadata[RESULT_KEY].get("resolution")
        points = covered_share(x.metadata[TABLE_KEY], pixels(source).size, resolution)
    view = camera(viewer).center, camera(viewer).zoom
    # These go first: napari complains of layers whose axes have unlike units.
    for layer in (*lists, *results, source):
        viewer.layers.remove(layer)
    channels = [viewer.add_image(data, **keywords) for data, keywords in split(source, axes)]
    for result in results:
        role = _made[result][1]
        parts = [plane_of(result, axis, channel) for channel in range(len(channels))]
        if role in _MAPS:
            parts = [as_shown(role, np.moveaxis(pixels(result), axis, -1), rgb=True)]
        for channel, data in zip(channels, parts, strict=False):
            levels = levels_in(data[0] if isinstance(data, list) else data, points=points)
            layer = _put(viewer, None, channel, role, data, Placement.of(channel, "", 1), levels)
            name = source.name if role in _MAPS else channel.name
            layer.metadata = _with_facts(channel, result.metadata[RESULT_KEY])
            layer.name = f"{name} {_suffix(role)}"
            _made[layer] = (channel.unique_id, role, layer.name)
            channel.visible = False
    for old in lists:
        table = remaining(old.metadata[TABLE_KEY], old.features)
        places, placement = (
            coordinates(table, axes, pixels(source).shape),
            Placement.of(channels[0], "", 1),
        )
        layer = _put_points(
            viewer, None, table, np.delete(places, axis, 1), placement, old.metadata
        )
        layer.name, layer.visible = old.name, old.visible
        _made[layer] = (channels[0].unique_id, "sources", layer.name)
    camera(viewer).center, camera(viewer).zoom = view
    # The sliders before the channels' would take over the place of their neighbours.
    move_to(viewer, channels[0], position)
    images = (x for x in reversed(layers_from(viewer, channels)) if _made[x][1] == "image")
    viewer.layers.selection.active = next(images, channels[-1])
    return channels


def layers_from(viewer: Any, sources: list[Any]) -> list[Any]:
    """The results made from these layers, and any preview."""
    owners = {source.unique_id for source in sources}
    return [x for x in viewer.layers if is_preview(x) or _made.get(x, (None,))[0] in owners]


def _suffix(role: str) -> str:
    return "restored" if role == "image" else role


def _common_name(layers: list[Any]) -> str:
    """The words that begin all their names."""
    columns = zip(*(layer.name.split(" ") for layer in layers), strict=False)
    name = " ".join(words[0] for words in takewhile(lambda words: len(set(words)) == 1, columns))
    return str(name.removesuffix(" channel") if len(layers) > 1 and name else layers[0].name)


class PreviewLayers:
    """A preview layer for each source, and their mask, updated in place."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._sources: list[Any] = []
        self.layers: dict[tuple[str, int], Any] = {}

    def show(self, sources: list[Any], picture: Picture) -> None:
        viewer, placement = self._viewer, picture.placement
        if sources != self._sources:
            self.remove()
        self._sources = sources
        selected = list(viewer.layers.selection)
        wanted = [("image", *part) for part in enumerate(placement.parts(picture.maps["image"]))]
        for role, place, data in (*wanted, ("outliers", 0, picture.maps["outliers"])):
            earlier, source = self.layers.pop((role, place), None), sources[place]
            layer = _put(viewer, earlier, source, role, data, placement, picture.levels[place])
            self.layers[role, place] = layer
            record = {"role": "preview", "settings": settings_to_dict(picture.settings)}
            layer.metadata = {RESULT_KEY: record | {"final": picture.final}}
            if layer is not earlier:
                layer.name = f"{source.name} preview" + " outliers" * (role == "outliers")
                layer.blending = "additive" if place else "translucent"
        layers = list(viewer.layers)
        above = layers[layers.index(self.layers["image", 0]) + 1 :]
        if any(layer in sources or layer in _made for layer in above):
            raise_layers(viewer, list(self.layers.values()))
        # The user may be painting a mask or drawing a rectangle.
        if set(selected) != set(viewer.layers.selection):
            viewer.layers.selection = {layer for layer in selected if layer in viewer.layers}

    def remove(self) -> None:
        layers, self.layers, self._sources = self.layers, {}, []
        for layer in layers.values():
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)


def one_colour(colour: str) -> Any:
    """For a Labels layer. napari would freeze for seconds to compile a direct colour map."""
    return CyclicLabelColormap(colors=["transparent", colour])


def is_ours(layer: Any) -> bool:
    return RESULT_KEY in layer.metadata


def is_preview(layer: Any) -> bool:
    return bool(layer.metadata.get(RESULT_KEY, {}).get("role") == "preview")


def raise_layers(viewer: Any, layers: list[Any]) -> None:
    """Put `layers` on top, the last one highest."""
    for depth, layer in enumerate(reversed(layers)):
        place, wanted = viewer.layers.index(layer), len(viewer.layers) - 1 - depth
        if place != wanted:
            viewer.layers.move(place, wanted + 1)


def _earlier(viewer: Any, source: Any, role: str) -> Any:
    """The last run's layer, unless the user has renamed it and so made it their own."""
    own = (x for x in reversed(viewer.layers) if _made.get(x) == (source.unique_id, role, x.name))
    return next(own, None)


def show_catalogue(viewer: Any, table: Any, image: Any, name: str) -> None:
    """That of a series of files. Each source is shown where the first has it."""
    first = table[np.unique(table["id"], return_index=True)[1]][table["id"]]
    marks = {RESULT_KEY: {"role": "sources"}, TABLE_KEY: table}
    place = {k: geometry(image)[k][-2:] for k in ("scale", "units", "translate", "axis_labels")}
    places = np.transpose([first["y"], first["x"]])
    viewer.add_points(places, name=name, metadata=marks, **points_look(table), **place)


def _put_points(
    viewer: Any,
    earlier: Any,
    table: Any,
    places: np.ndarray,
    placement: Placement,
    metadata: dict[str, Any],
) -> Any:
    if earlier is not None and earlier.metadata[TABLE_KEY] is table:
        return earlier
    look = points_look(table) | {"metadata": {RESULT_KEY: metadata[RESULT_KEY], TABLE_KEY: table}}
    if earlier is not None:
        look["visible"] = earlier.visible
        viewer.layers.remove(earlier)
    return viewer.add_points(places, **placement.keywords("sources"), **look)


def _put(
    viewer: Any,
    layer: Any,
    source: Any,
    role: str,
    data: Any,
    placement: Placement,
    levels: Levels,
) -> Any:
    place, multiscale = placement.keywords(role), isinstance(data, list)
    if layer is not None and (
        layer.ndim != len(place["scale"])
        or multiscale
        or layer.multiscale
        or layer.data.ndim != data.ndim
    ):
        viewer.layers.remove(layer)
        layer = None
    fresh = layer is None
    if fresh:
        # Marked before it is added, so that no dock takes it for an input.
        options = place | {
            "multiscale": multiscale,
            "metadata": {RESULT_KEY: {"role": "preview"}},
        }
        if role == "outliers":
            return viewer.add_labels(
                data, colormap=one_colour(_mask_colour(source, viewer)), opacity=0.6, **options
            )
        rgb = data.ndim > len(place["scale"]) if not multiscale else placement.rgb
        layer = viewer.add_image(data, **options, **_look(source, role, levels, rgb))
    else:
        if not (is_preview(layer) and np.array_equal(layer.data, data)):
            layer.data = data
        for name, value in place.items():
            now = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
            if not np.array_equal(now, value):
                setattr(layer, name, value)
    # A sharper result would burn out under the last one's limits; the user's own are kept.
    ours = layer in _limits and _limits[layer] == list(layer.contrast_limits)
    if role == "image" and (fresh or (ours and not is_preview(layer))):
        layer.contrast_limits = low, high = _contrast(source, levels)
        # Not all the way to the brightest star, or the slider would be too coarse to use.
        wanted = [min(low, levels[0]), max(high, min(levels[2], low + 10 * (high - low)))]
        if wanted[0] < layer.contrast_limits_range[0] or wanted[1] > layer.contrast_limits_range[1]:
            layer.contrast_limits_range = wanted
        _limits[layer] = list(layer.contrast_limits)
    return layer


def _contrast(source: Any, levels: Levels) -> tuple[float, float]:
    """The input's limits make for a fair comparison, unless they would burn out the result."""
    low, high = source.contrast_limits
    return low, high if source.rgb else max(high, levels[1])


def _look(source: Any, role: str, levels: Levels, rgb: bool) -> dict[str, Any]:
    if role == "residuals":
        return RESIDUAL_LOOK
    if role == "err":
        return {"rgb": rgb, "visible": False}
    look = {"rgb": rgb, "visible": role == "image", "contrast_limits": _contrast(source, levels)}
    shared = ("colormap", "gamma", "blending", "interpolation2d", "rendering")
    return look | {name: getattr(source, name) for name in shared}


def _metadata(source: Any, finished: Finished, role: str) -> dict[str, Any]:
    job, result = finished.job, finished.result
    record = {
        "role": role,
        "source": source.name,
        "settings": settings_to_dict(job.settings) | {"read_from": dict(job.settings.read_from)},
        **plain(outcome_of(result)),
    }
    return _with_facts(source, record)


def _with_facts(source: Any, record: dict[str, Any]) -> dict[str, Any]:
    facts = file_facts(source)
    if not facts:
        return {RESULT_KEY: record}
    # The header, for saving, but not what described the raw pixels alone.
    raw: dict[str, Any] = dict.fromkeys(("mask", "variance", "bayer")) | {
        "calibration": {},
        "read_from": {},
    }
    return {RESULT_KEY: record, FILE_KEY: facts | raw | {"notes": []}}
