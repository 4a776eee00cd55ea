"""Red, green and blue as one scene: one list of sources, each at one place."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..data._dataset import DataSet, Scene
from ..data._points import Flag, Points

#: In pixels: air and lenses shift a colour by less than this.
_LARGEST_SHIFT = 3.0
#: Sources of two colours are one if they lie this close, in FWHM, after the shift.
_SAME = 0.8


class Shared(NamedTuple):
    """What the colours of one scene have in common, as one of them sees it."""

    #: Of the points, where green has them; and how far this colour is shifted.
    position: np.ndarray
    shift: np.ndarray
    #: The sources that stay in the extended scene.
    resolved: Points

    def listed(self, fitted: Points) -> Points:
        return Points.joined([replace(fitted, position=self.position), self.resolved])


def fellows(dataset: DataSet, scene: Scene) -> list[Scene]:
    """Red, green and blue at the time point and plane of `scene`."""
    place = [dataset.axes[axis] for axis in dataset.independent_axes].index("C")
    before, after = scene.index[:place], scene.index[place + 1 :]
    return [dataset.scene_at((*before, colour, *after)) for colour in range(3)]


def shared(found: Sequence[Points], fwhm: float) -> list[Shared]:
    """From the sources that red, green and blue have each shown alone."""
    shifts = [_shift(found[1].position, points.position) for points in found]
    every = Points.joined([p.shifted(-shift) for p, shift in zip(found, shifts, strict=True)])
    colour = np.repeat(np.arange(3), [len(points) for points in found])
    tree, group = KDTree(every.position), np.full(len(every), -1)
    # Each source takes the nearest of each other colour; points choose first, and the clearest.
    for n in np.lexsort((-every.flux / every.flux_err, every.drawn == 0)):
        if group[n] < 0:
            near = np.array(tree.query_ball_point(every.position[n], _SAME * fwhm))
            near = near[group[near] < 0]
            near = near[
                np.argsort(np.linalg.norm(every.position[near] - every.position[n], axis=1))
            ]
            group[near[np.unique(colour[near], return_index=True)[1]]] = group.max() + 1
    weight = 1 / (np.square(every.position_err).sum(axis=1) + 1e-4)
    weight = np.nan_to_num(weight) + 1e-9
    sums = [np.bincount(group, weight * axis) for axis in every.position.T]
    position = np.transpose(sums) / np.bincount(group, weight)[:, None]
    point = np.bincount(group, every.drawn != 0) > 0
    parts = []
    for c, shift in enumerate(shifts):
        rows = np.arange(len(position))
        rows[group[colour == c]] = len(position) + np.flatnonzero(colour == c)
        own = Points.joined([Points.unmeasured(position, Flag.ABSENT), every])[rows]
        parts.append(Shared(position[point], shift, replace(own, position=position)[~point]))
    return parts


def _shift(green: np.ndarray, other: np.ndarray) -> np.ndarray:
    distance, nearest = KDTree(green).query(other, distance_upper_bound=_LARGEST_SHIFT)
    if np.sum(paired := np.isfinite(distance)) < 3:
        return np.zeros(green.shape[1])
    return np.asarray(np.median(other[paired] - green[nearest[paired]], axis=0))


def without_colour_noise(
    colours: np.ndarray, levels: Sequence[tuple[float, float]], sigma: np.ndarray
) -> np.ndarray:
    """Three extended scenes, less the fine changes of hue that their noise could explain.

    `levels` are each one's background and noise. Detail is what a Gaussian of `sigma` removes.
    Brightness, and any clear change of hue, stay as they are.
    """
    sky, noise = np.reshape(np.transpose(levels), (2, 3, *[1] * len(sigma)))
    light = (colours - sky) / noise
    broad = ndimage.gaussian_filter(light, (0, *sigma), truncate=3)
    hue = broad.clip(0) + 1
    hue /= np.linalg.norm(hue, axis=0)
    across = light - broad
    across -= hue * np.sum(hue * across, axis=0)
    return np.asarray(colours - noise * across / (1 + np.square(across).sum(axis=0)))


def listed(points: Mapping[Scene, Points], common: Mapping[Scene, Shared]) -> dict[Scene, Points]:
    """The rows of the catalogue."""
    return {s: common[s].listed(p) if s in common else p for s, p in points.items()}
