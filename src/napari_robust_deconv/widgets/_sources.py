"""A catalogue as a Points layer. Nothing here imports napari."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

#: On a Points layer: the astropy Table that it shows.
TABLE_KEY = "robust_deconv_sources"


def coordinates(table: Any, axes: str, shape: Sequence[int]) -> np.ndarray:
    """Each source's place on these axes of the restored image."""
    places = np.zeros((len(table), len(axes)))
    for letter, name in {"T": "time", "C": "channel", "Z": "z", "Y": "y", "X": "x"}.items():
        own = [axis for axis, each in enumerate(axes) if each == letter]
        if own and name in table.colnames:
            values, lengths = np.asarray(table[name]), [shape[axis] for axis in own]
            if len(own) > 1:
                places[:, own] = np.transpose(np.unravel_index(values, lengths))
            else:
                # A point beyond the first plane would move every step of its slider.
                places[:, own[0]] = values if letter in "YX" else values.clip(0, lengths[0] - 1)
    return places


def points_look(table: Any) -> dict[str, Any]:
    """Rings, hidden at first so as not to cover the result."""
    return {
        "features": {name: np.asarray(table[name]) for name in table.colnames},
        "size": 9,
        "face_color": "transparent",
        "border_color": "#2fd6c8",
        "border_width": 0.08,
        "blending": "translucent_no_depth",
        "visible": False,
    }


def covered_share(table: Any, pixels: int, resolution: Any) -> float:
    """About what share of so many `pixels` the sources fill, when drawn at `resolution`."""
    side = 2 * np.mean(resolution or 1)
    return float(len(table) * side ** (2 + ("z" in table.colnames)) / pixels)


def remaining(table: Any, features: Any) -> Any:
    """The rows whose points the user has not deleted from the layer that has these `features`."""
    names = [name for name in ("id", "time", "channel", "z") if name in table.colnames]
    left = set(zip(*(np.asarray(features[name]).tolist() for name in names), strict=True))
    rows = zip(*(table[name].tolist() for name in names), strict=True)
    return table[np.array([row in left for row in rows], bool)]
