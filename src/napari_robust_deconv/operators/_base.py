"""What the objectives and solvers know of the instrument."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ._grid import Grid


class Operator(Protocol):
    """A: a linear map from a scene of `grid.shape` to frames of shape (frames, *grid.space)."""

    grid: Grid
    #: Each frame's response to a point near the middle of the scene.
    psfs: Sequence[np.ndarray]

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Ax, as a new array."""

    def adjoint(self, frames: np.ndarray) -> np.ndarray:
        """Aᵀy, as a new array."""

    def adjoint_of_squares(self, frames: np.ndarray) -> np.ndarray:
        """The diagonal of Aᵀ diag(y) A; only close, where frames are resampled."""

    def psf_at(self, frame: int, position: np.ndarray) -> np.ndarray:
        """The response of `frame`, centred, to a point at `position` in `grid.space`.

        For rows of positions there is one each, unless it is the same everywhere.
        """

    def to_frame(self, frame: int, positions: np.ndarray) -> np.ndarray:
        """Where (n, ndim) `positions` in `grid.space` fall on the pixels of `frame`."""

    def to_scene(self, frame: int, array: np.ndarray) -> np.ndarray:
        """A map on the pixels of `frame`, at each of `grid.shape`: the nearest value, or zero."""

    def from_scene(self, frame: int, array: np.ndarray) -> np.ndarray:
        """The reverse of `to_scene`."""

    @property
    def power(self) -> np.ndarray:
        """The local spectrum of AᵀA, at the grid's frequencies. It need only be close."""
