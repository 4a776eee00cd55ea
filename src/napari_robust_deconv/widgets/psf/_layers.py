"""What the PSF dock reads from layers, and the layers that it adds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data._varying_psf import VaryingPsf, if_varying
from ...pipeline._psf_tools import widths
from .._inputs import VARIATION_KEY, file_facts, named_axes, pixels
from .._placement import geometry
from .._view import position_in
from ._outlines import outlines
from ._work import USED, Index, Made

#: Marks the layers that this dock made, so that it replaces no others.
PSF_KEY = "robust_deconv_psf"
_USED_COLOUR, _LEFT_OUT_COLOUR = "#35d07f", "#e08a1e"
_VARIATION_COLOUR = "#4cc9f0"


@dataclass(frozen=True)
class Axes:
    """The layer's axes that a PSF covers, and the one along which it may differ."""

    blurred: tuple[int, ...]
    part: int | None
    letters: str

    @classmethod
    def of(cls, layer: Any, volume: bool) -> Axes:
        letters = _letters(layer)
        blurred = [letters.rindex(letter) for letter in "YX"]
        if volume and (z := z_axis(layer)) is not None:
            blurred.insert(0, z)
        parts = [a for a, c in enumerate(letters) if c in "CF" and pixels(layer).shape[a] > 1]
        return cls(tuple(sorted(blurred)), parts[0] if len(parts) == 1 else None, letters)

    def indices(self, layer: Any, position: tuple[int, ...]) -> dict[str, Index]:
        """Each channel's or frame's pixels, at the sliders' position on the other axes."""
        index = [slice(None) if a in self.blurred else at for a, at in enumerate(position)]
        if self.part is None:
            return {"": tuple(index)}
        word = "Channel" if self.letters[self.part] == "C" else "Frame"
        return {
            f"{word} {n}: ": (*index[: self.part], n, *index[self.part + 1 :])
            for n in range(pixels(layer).shape[self.part])
        }


def _letters(layer: Any) -> str:
    named = (named_axes(layer) or "")[: layer.ndim]
    return named if "Y" in named and "X" in named else "ZYX"[-layer.ndim :].rjust(layer.ndim, "T")


def z_axis(layer: Any) -> int | None:
    axis = _letters(layer).rfind("Z")
    return axis if axis >= 0 and pixels(layer).shape[axis] > 1 else None


def optics_of(layer: Any, position: tuple[int, ...]) -> dict[str, float]:
    """The file's optics; where channels differ, those of the channel on show."""
    letters = _letters(layer)
    channel = position[letters.index("C")] if "C" in letters else 0
    optics = file_facts(layer).get("optics") or {}
    return {
        name: value[min(channel, len(value) - 1)] if np.ndim(value) else value
        for name, value in optics.items()
    }


def clicked_pixels(points: Any, image: Any, axes: Axes) -> np.ndarray:
    """A Points layer's positions in the image's pixels, on the axes that the PSF covers."""
    if not len(points.data):
        raise ValueError(f"{points.name!r} is empty. Click on some stars or beads first.")
    world = np.array([points.data_to_world(point) for point in points.data])[:, -image.ndim :]
    shared = world.shape[1]
    units = zip(points.units[-shared:], image.units[-shared:], strict=True)
    world *= [(1 * a).to(b).magnitude if a.is_compatible_with(b) else 1 for a, b in units]
    world = np.pad(world, [(0, 0), (image.ndim - shared, 0)])
    inside = np.array([image.world_to_data(point) for point in world])
    return inside[:, [axis for axis in axes.blurred if axis >= image.ndim - shared]]


def show_psf(viewer: Any, image: Any, made: Made) -> Any:
    """Add the PSF beside `image`, with its pixel size, in place of the last one made for it."""
    data, keywords = made.psfs[0], {}
    axes = None if image is None else Axes.of(image, volume=data.ndim == 3)
    if axes is not None and len(axes.blurred) == data.ndim:
        kept = list(axes.blurred)
        if len(made.psfs) > 1 and axes.part is not None:
            kept = sorted([*kept, axes.part])
            data = np.moveaxis(made.psfs, 0, kept.index(axes.part))
        scale = image.scale[kept]
        offset = np.array(pixels(image).shape)[kept] // 2 - np.array(data.shape) // 2
        offset[-1] = pixels(image).shape[kept[-1]] + 4
        keywords = {
            "scale": scale,
            "translate": image.translate[kept] + offset * scale,
            "units": [image.units[axis] for axis in kept],
        }
        if len(made.psfs) > 1:
            keywords["axis_labels"] = [axes.letters[axis].lower() for axis in kept]
    elif voxel := made.record.get("voxel"):
        keywords = {"scale": voxel, "units": ("um",) * len(voxel)}
    name = "PSF" if image is None else f"{image.name} PSF"
    _remove_ours(viewer, name)
    return viewer.add_image(
        data,
        name=name,
        rgb=False,
        colormap="magma",
        gamma=0.4,
        contrast_limits=(0, float(data.max())),
        metadata={PSF_KEY: made.record, VARIATION_KEY: if_varying(made.fields)},
        **keywords,
    )


def show_sources(viewer: Any, image: Any, made: Made) -> None:
    """Ring the sources used in green, and box the others in orange."""
    name = f"{image.name} sources"
    _remove_ours(viewer, name)
    if not made.sources:
        return
    places, verdicts = np.array(made.sources), np.array(made.verdicts)
    z = z_axis(image) if made.psfs[0].ndim == 3 else None
    if z is not None:
        # A point shows in one plane only, so mark every plane in which the source is bright.
        reach = max(widths(made.psfs[0])[1][0], 1)
        near = np.abs(places[:, z, None] - np.arange(pixels(image).shape[z])) <= reach
        which, planes = np.nonzero(near)
        places, verdicts = places[which], verdicts[which]
        places[:, z] = planes
    used = verdicts == USED
    viewer.add_points(
        places,
        name=name,
        features={"verdict": verdicts},
        symbol=np.where(used, "disc", "square"),
        size=np.where(used, 1, 0.6) * max(min(made.psfs[0].shape[-2:]) / 3.5, 12),
        face_color="transparent",
        border_color=np.where(used, _USED_COLOUR, _LEFT_OUT_COLOUR),
        border_width=0.12,
        metadata={PSF_KEY: {}},
        **geometry(image),
    )


def show_variation(viewer: Any, image: Any, made: Made) -> None:
    """Outline the PSF's half maximum over the image, enlarged, and label it with its FWHM."""
    name = f"{image.name} variation"
    _remove_ours(viewer, name)
    axes = Axes.of(image, volume=made.psfs[0].ndim == 3)
    shape = pixels(image).shape[: image.ndim]
    drawn = []
    for part, psf in enumerate(made.fields):
        if isinstance(psf, VaryingPsf) and len(axes.blurred) == psf.ndim:
            index = np.array(position_in(viewer, image), float)
            if axes.part is not None and len(made.fields) > 1:
                index[axes.part] = part
            for points, label in outlines(psf, [shape[axis] for axis in axes.blurred]):
                placed = np.tile(index, (len(points), 1))
                placed[:, axes.blurred] = points
                drawn.append((placed, label))
    if drawn:
        polygons, labels = zip(*drawn, strict=True)
        viewer.add_shapes(
            list(polygons),
            shape_type="polygon",
            name=name,
            features={"fwhm": labels},
            text={"string": "{fwhm}", "color": _VARIATION_COLOUR, "size": 8},
            face_color="transparent",
            edge_color=_VARIATION_COLOUR,
            edge_width=min(shape[axis] for axis in axes.blurred[-2:]) / 300,
            metadata={PSF_KEY: {}},
            **geometry(image),
        )


def focus_on_sources(viewer: Any, image: Any, made: Made) -> None:
    """Move a stack's slider to the plane of the best source."""
    if made.sources and made.psfs[0].ndim == 3 and (z := z_axis(image)) is not None:
        axis = viewer.dims.ndim - image.ndim + z
        viewer.dims.set_point(axis, image.data_to_world(np.rint(made.sources[0]))[z])


def _remove_ours(viewer: Any, name: str) -> None:
    if name in viewer.layers and PSF_KEY in viewer.layers[name].metadata:
        viewer.layers.remove(name)
