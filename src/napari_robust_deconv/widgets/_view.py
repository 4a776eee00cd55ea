"""Which pixels of a layer are in view, or inside a drawn rectangle."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

#: Screen pixels for one of the image, when a source is looked at.
_CLOSE = 6


@dataclass(frozen=True)
class View:
    """`position` is the pixel at the sliders; `box` bounds the displayed axes, by their number."""

    position: tuple[int, ...]
    box: dict[int, tuple[int, int]]
    drawn: bool = False


def camera(viewer: Any) -> Any:
    return viewer.scene.camera if hasattr(viewer, "scene") else viewer.camera


def position_in(viewer: Any, layer: Any) -> tuple[int, ...]:
    if viewer.dims.ndim < layer.ndim:  # The layer is on its way out of the viewer.
        return (0,) * int(layer.ndim)
    point = np.rint(_to_data(viewer, layer, viewer.dims.point))
    return tuple(np.clip(point, 0, layer.level_shapes[0] - 1).astype(int).tolist())


def view_of(viewer: Any, layer: Any, shapes: Any = None) -> View:
    """What the canvas shows of `layer`, or the bounds of the last shape in a Shapes layer."""
    position = position_in(viewer, layer)
    hidden = viewer.dims.ndim - layer.ndim
    displayed = list(viewer.dims.displayed)
    axes = [axis - hidden for axis in displayed if axis >= hidden]
    drawn = shapes is not None and len(shapes.data) > 0
    if drawn:
        world = [
            np.multiply(shapes.data_to_world(v), _factors(viewer, shapes)) for v in shapes.data[-1]
        ]
        corners = [[point[axis - viewer.dims.ndim] for axis in displayed[-2:]] for point in world]
    elif viewer.dims.ndisplay == 3:
        return View(position, {axis: (0, int(layer.level_shapes[0][axis])) for axis in axes})
    elif not hasattr(viewer, "canvas"):  # before napari 0.9 only the last drawing knows
        factors = layer.downsample_factors[layer.data_level]
        low, high = layer.corner_pixels * factors
        return View(position, {a: (int(low[a]), int(high[a] + factors[a])) for a in axes})
    else:
        centre = np.array(camera(viewer).center[-2:])
        half = np.array(viewer.canvas.size) / camera(viewer).zoom / 2
        corners = [centre + half * signs for signs in itertools.product((-1, 1), repeat=2)]

    points = np.tile(np.asarray(viewer.dims.point, float), (len(corners), 1))
    points[:, displayed[-2:]] = corners
    inside = np.array([_to_data(viewer, layer, point) for point in points])
    low = np.clip(np.floor(inside.min(axis=0) + 0.5), 0, layer.level_shapes[0])
    high = np.clip(np.ceil(inside.max(axis=0) + 0.5), 0, layer.level_shapes[0])
    return View(position, {axis: (int(low[axis]), int(high[axis])) for axis in axes[-2:]}, drawn)


def shows_everything(viewer: Any) -> bool:
    """Whether a 2-D view holds all of the layers. False where that is not known."""
    if not viewer.layers or viewer.dims.ndisplay == 3 or not hasattr(viewer, "canvas"):
        return False
    extent = viewer.layers.extent.world[:, list(viewer.dims.displayed)]
    reach = np.abs(extent - camera(viewer).center[-2:]) * camera(viewer).zoom
    return bool((2 * reach <= viewer.canvas.size).all())


def move_to(viewer: Any, layer: Any, place: Any) -> np.ndarray:
    """Set the sliders to this place in `layer`, and return it in the viewer's coordinates."""
    dims, point = viewer.dims, np.array(viewer.dims.point, float)
    point[-layer.ndim :] = layer.data_to_world(place) * _factors(viewer, layer)
    for axis in dims.not_displayed:
        dims.set_current_step(
            axis, round((point[axis] - dims.range[axis][0]) / dims.range[axis][2])
        )
    return point


def go_to(viewer: Any, layer: Any, place: Any) -> None:
    """Centre the view on this place in `layer`, close enough to see single pixels."""
    point, factors = move_to(viewer, layer, place), _factors(viewer, layer)
    camera(viewer).center = tuple(point[list(viewer.dims.displayed)])
    camera(viewer).zoom = max(camera(viewer).zoom, _CLOSE / abs(layer.scale[-1] * factors[-1]))


def points_in(viewer: Any, points: Any, image: Any) -> np.ndarray:
    """A Points layer's points in the pixels of `image`, on the last axes that both have."""
    world, places = np.zeros(viewer.dims.ndim), np.zeros((len(points.data), image.ndim))
    factors, own = _factors(viewer, points), _factors(viewer, image)
    for place, point in zip(places, points.data, strict=True):
        world[-points.ndim :] = points.data_to_world(point) * factors
        place[:] = image.world_to_data(world[-image.ndim :] / own)
    return places[:, -points.ndim :]


def _to_data(viewer: Any, layer: Any, point: Any) -> np.ndarray:
    own = np.asarray(point, float)[-layer.ndim :] / _factors(viewer, layer)
    return np.asarray(layer.world_to_data(own))


def _factors(viewer: Any, layer: Any) -> np.ndarray:
    """A layer's units in the viewer's, which may differ: nanometres in micrometres, say."""
    common = getattr(viewer.layers.extent, "units", None)
    if common is None:
        return np.ones(layer.ndim)
    pairs = zip(layer.units, common[-layer.ndim :], strict=True)
    return np.array([(1 * own).to(theirs).magnitude for own, theirs in pairs])
