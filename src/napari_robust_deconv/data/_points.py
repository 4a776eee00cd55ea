"""Point sources, as a fit measures them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntFlag

import numpy as np
from numpy.typing import ArrayLike

from ._rows import Rows

#: A round source is cut off at this many standard deviations.
GAUSSIAN_CUT = 5

#: From sources' places and variances on an axis, and its length: their pixels and shares there.
Profiles = Callable[[np.ndarray, np.ndarray, int], tuple[np.ndarray, np.ndarray]]


def on_image(position: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Which rows of `position` lie on a pixel of an image of `shape`."""
    return np.asarray(np.all((position >= -0.5) & (position < np.array(shape) - 0.5), axis=1))


class Flag(IntFlag):
    """What to know before trusting a source's flux."""

    #: Its core overlaps a neighbour's.
    BLENDED = 1
    #: Its core is saturated, so the flux comes from its wings.
    SATURATED = 2
    #: Part of its core lies outside the image.
    EDGE = 4
    #: Part of its core was rejected or masked.
    GAPS = 8
    #: The PSF fits it poorly.
    POOR_FIT = 16
    #: It was not seen at its given position.
    ABSENT = 32


@dataclass(frozen=True, eq=False)
class Points(Rows):
    """n sources. Positions are pixel indices from 0, of shape (n, ndim); errors are 1σ.

    `size` is a source's own FWHM across y and x. It is drawn with the flux `drawn`, and with this
    `variance` on each axis, in square pixels. What is not drawn is part of the extended scene.
    """

    position: np.ndarray
    position_err: np.ndarray
    flux: np.ndarray
    flux_err: np.ndarray
    flags: np.ndarray
    variance: np.ndarray = field(default_factory=lambda: np.zeros(0))
    size: np.ndarray = field(default_factory=lambda: np.zeros(0))
    aperture: np.ndarray = field(default_factory=lambda: np.zeros(0))
    aperture_err: np.ndarray = field(default_factory=lambda: np.zeros(0))
    drawn: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        usual = {"variance": np.zeros(self.position.shape), "size": 0 * self.flux}
        usual |= {"aperture": self.flux, "aperture_err": self.flux_err}
        for name, column in (usual | {"drawn": np.nan_to_num(self.flux)}).items():
            if getattr(self, name).shape != column.shape:
                object.__setattr__(self, name, column)

    @classmethod
    def none(cls, ndim: int) -> Points:
        place, number = np.zeros((0, ndim)), np.zeros(0)
        return cls(place, place, number, number, np.zeros(0, np.int16))

    @classmethod
    def unmeasured(cls, position: np.ndarray, flags: Flag) -> Points:
        blank, marks = np.full(len(position), np.nan), np.full(len(position), flags, np.int16)
        return cls(position, np.full(position.shape, np.nan), blank, blank, marks)

    def shifted(self, offset: ArrayLike) -> Points:
        return replace(self, position=self.position + np.asarray(offset))

    def draw(self, shape: Sequence[int]) -> np.ndarray:
        """An image of the sources that keeps each one's flux, centroid and variance."""
        return self._drawn(shape, _sharing)

    def draw_round(self, shape: Sequence[int]) -> np.ndarray:
        """An image of Gaussians with these variances. It holds all their light."""
        return self._drawn(shape, _gaussians)

    def _drawn(self, shape: Sequence[int], profiles: Profiles) -> np.ndarray:
        image = np.zeros(shape, np.float32)
        points = self[on_image(self.position, shape) & (self.drawn != 0)]
        light, index = points.drawn[:, None], np.zeros((len(points), 1), int)
        for place, size, length in zip(points.position.T, points.variance.T, shape, strict=True):
            pixels, shares = profiles(place[:, None], size[:, None], length)
            pixels = pixels.clip(0, length - 1)
            count = (len(points), light.shape[1] * pixels.shape[1])
            light = (light[..., None] * shares[:, None]).reshape(count)
            index = (index[..., None] * length + pixels[:, None]).reshape(count)
        np.add.at(image.reshape(-1), index.ravel(), light.ravel().astype(np.float32))
        return image


def _sharing(place: np.ndarray, size: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    low, part = np.divmod(place, 1)
    # Sharing between two pixels spreads a source already; a Gaussian adds the rest.
    rest = np.maximum(size - part * (1 - part), 0)
    reach = int(np.ceil(3.5 * np.sqrt(rest.max(initial=0))))
    steps = np.arange(-reach, reach + 2)
    # A narrow Gaussian's samples would have too little variance.
    q = np.where(rest < 0.25, rest / (2 - 2 * rest.clip(0, 0.25)), np.exp(-0.5 / (rest + 1e-9)))
    shares = (1 - part) * q ** np.square(steps) + part * q ** np.square(steps - 1)
    pixels = low.astype(int) + steps
    return pixels, shares / shares.sum(axis=1, keepdims=True) * (pixels >= 0) * (pixels < length)


def _gaussians(place: np.ndarray, size: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    reach = int(np.ceil(GAUSSIAN_CUT * np.sqrt(size.max(initial=0))))
    pixels = np.rint(place).astype(int) + np.arange(-reach, reach + 1)
    shares = np.exp(-0.5 * np.square(pixels - place) / size) * (pixels >= 0) * (pixels < length)
    return pixels, shares / shares.sum(axis=1, keepdims=True)
