"""The data of a fit: frames in electrons."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from ..backend._compiled import kernel
from ..backend._parallel import in_pieces

#: Electrons² of variance that an empty pixel is given when there is no read noise.
VARIANCE_FLOOR = 0.05


@kernel
def _raise(light: np.ndarray, base: np.ndarray) -> None:
    for i in range(light.size):
        light[i] = max(light[i], np.float32(0)) + base[i]


@dataclass(frozen=True, eq=False)
class Counts:
    """Arrays of shape (frames, *space), shifted by σ² so that a pixel's mean is its variance.

    Attributes
    ----------
    data
        b + σ².
    base
        Sky + σ²: what a pixel expects from an empty scene. Always positive. With a variance map it
        is rough, so structure is sought in `data - base`.
    valid
        False for NaN and masked pixels.
    saturated
        Pixels whose value is only a lower bound. Hot pixels and bleed trails saturate too, so
        these are rejected like any other if the model stays far below them.
    trusted
        Pixels that are never rejected.
    """

    data: np.ndarray
    base: np.ndarray
    valid: np.ndarray
    saturated: np.ndarray
    trusted: np.ndarray

    def __getitem__(self, index: tuple[int | slice, ...]) -> Counts:
        return Counts(*(array[index] for array in vars(self).values()))

    def expected(self, blurred: np.ndarray) -> np.ndarray:
        """m = Ax + base, in place of Ax. Rounding in the FFT must not make a variance negative."""
        blurred = np.ascontiguousarray(blurred)
        in_pieces(_raise, blurred, self.base)
        return blurred

    def excess(self, m: np.ndarray) -> np.ndarray:
        """data − m; zero where a pixel is ignored, or is a lower bound that m meets."""
        excess = self.data - m
        excess *= self.valid
        excess[self.saturated & (excess < 0)] = 0
        return np.asarray(excess)

    def filled(self, known: np.ndarray | None = None) -> np.ndarray:
        """The data, with each pixel that is not `known`, or not valid, taken from its nearest."""
        light = self.data - self.base
        for frame, inlier in zip(light, self.valid if known is None else known, strict=True):
            if inlier.any():
                _fill(frame, ~inlier)
        light += self.base
        return np.asarray(light)


def _fill(frame: np.ndarray, holes: np.ndarray) -> None:
    places = np.array(np.unravel_index(np.flatnonzero(holes), holes.shape))
    last = np.array(holes.shape)[:, None] - 1
    # Most holes are small, and a look at their neighbours is far cheaper than a distance map.
    for length, axis, sign in product(range(1, 5), range(-min(holes.ndim, 2), 0), (-1, 1)):
        beside = places.copy()
        beside[axis] += sign * length
        beside = beside.clip(0, last)
        known = ~holes[*beside]
        frame[*places[:, known]] = frame[*beside[:, known]]
        places = places[:, ~known]
    if places.size:
        nearest = ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True)
        frame[*places] = frame[*nearest[:, *places]]
