"""What the frames' world coordinate systems say of where each lies on the first."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data._regions import all_of
from ..data._warp import Warp, box_of, in_box, mesh
from ..io._image_file import ImageFile

#: Takes the first frame far off the other.
_APART = Warp(offset=np.array([1e6, 1e6]))


def checked_wcs(wcs: Any, count: int) -> list[Any]:
    """The keyword `wcs` as a list of two-axis systems, or None, for each of `count` frames."""
    systems = list(wcs) if isinstance(wcs, list | tuple) else [wcs]
    if len(systems) != count:
        raise ValueError(f"wcs has {len(systems)} entries for {count} frame(s); give one for each.")
    for f, system in enumerate(systems):
        if system is None:
            continue
        if not hasattr(system, "pixel_to_world"):
            raise ValueError(
                f"wcs must hold an astropy WCS for each frame, but that of frame {f} is a "
                f"{type(system).__name__}. From a FITS header, make one with WCS(header)."
            )
        if system.pixel_n_dim > 2 and getattr(system, "has_celestial", False):
            systems[f] = system.celestial
        if systems[f].pixel_n_dim != 2:
            raise ValueError(f"The wcs of frame {f} has {system.pixel_n_dim} axes, and not two.")
    return systems


def celestial_wcs(image: ImageFile) -> Any:
    """From pixels to the sky; None if the image has no such WCS."""
    if image.wcs is not None:
        is_of_sky = all(
            str(kind).startswith("pos.") for kind in image.wcs.world_axis_physical_types
        )
        return image.wcs if is_of_sky else None
    if image.header is None:
        return None
    from ..io.fits._wcs import read_wcs

    return read_wcs(image)


def warps_from(systems: Sequence[Any], shapes: Sequence[Sequence[int]]) -> list[Warp | None]:
    """From the first frame's pixels to each frame's; None where either has no WCS."""
    boxes = [box_of(all_of(shape)) for shape in shapes]
    warps: list[Warp | None] = [None] * len(systems)
    for f in range(1, len(systems)):
        if systems[0] is not None and systems[f] is not None:
            try:
                warps[f] = _warp(systems[0], systems[f], boxes[0], boxes[f])
            except (ValueError, TypeError) as error:
                raise ValueError(
                    f"The WCS of frame {f} cannot be related to the first frame's: {error}"
                ) from error
    return warps


def _warp(first: Any, other: Any, first_box: np.ndarray, other_box: np.ndarray) -> Warp:
    """Fitted where the frames overlap, for a distortion means nothing far outside its frame."""
    margin = np.array([[-16], [16]])
    first_box, other_box = first_box + margin, other_box + margin
    sources = np.vstack([mesh(first_box), _carried(other, first, mesh(other_box))])
    sources = sources[in_box(sources, first_box + margin / 16)]
    targets = _carried(first, other, sources)
    # A projection also has an answer for the far side of the sky, and an inverse may not converge.
    kept = in_box(targets, other_box + margin / 16)
    kept &= abs(_carried(other, first, targets) - sources).max(axis=1) < 0.05
    if kept.sum() < 6 or np.ptp(sources[kept], axis=0).min() < 4:
        return _APART
    return Warp.through(sources[kept], targets[kept])


def _carried(source: Any, target: Any, points: np.ndarray) -> np.ndarray:
    from astropy.wcs.utils import pixel_to_pixel

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        x, y = pixel_to_pixel(source, target, points[:, 1], points[:, 0])
    return np.column_stack([y, x])
