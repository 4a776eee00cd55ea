"""The scene's grid: the frame, the border round it, and real float32 FFTs on both."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import fft

from ..backend import _transforms as backend


class Grid:
    """A periodic grid of `shape`, with a frame of shape `space` at `window` in it.

    `ffts` counts the transforms done.
    """

    def __init__(self, space: Sequence[int], shape: Sequence[int]) -> None:
        self.space, self.shape = tuple(space), tuple(shape)
        self.window = tuple(
            slice((full - n) // 2, (full - n) // 2 + n)
            for full, n in zip(self.shape, space, strict=True)
        )
        self.ffts = 0

    @property
    def laplacian(self) -> np.ndarray:
        """The eigenvalues of the negative Laplacian L, laid out as a real FFT's spectrum."""
        axes = [fft.fftfreq(n) for n in self.shape[:-1]] + [fft.rfftfreq(self.shape[-1])]
        parts = [(2 - 2 * np.cos(2 * np.pi * f)).astype(np.float32) for f in axes]
        return sum(np.meshgrid(*parts, indexing="ij", sparse=True), np.zeros((), np.float32))

    @property
    def roughness(self) -> np.ndarray:
        """The eigenvalues of LᵀL."""
        return np.asarray(np.square(self.laplacian))

    def to_spectrum(self, array: np.ndarray) -> np.ndarray:
        """The transform of `array`, which zeros complete to the domain."""
        self.ffts += 1
        return backend.to_spectrum(array, self.shape)

    def from_spectrum(self, spectrum: np.ndarray, first: Sequence[int] | None = None) -> np.ndarray:
        """The inverse transform, or its `first` pixels on each axis. It overwrites `spectrum`."""
        self.ffts += 1
        return backend.from_spectrum(spectrum, self.shape, first or self.shape)

    def filter(
        self,
        array: np.ndarray,
        response: np.ndarray,
        first: Sequence[int] | None = None,
        conjugate: bool = False,
    ) -> np.ndarray:
        """`from_spectrum` of the spectrum of `array` times `response`, or times its conjugate."""
        self.ffts += 2
        return backend.filtered(array, response, self.shape, first or self.shape, conjugate)

    def filter_parts(self, read: backend.Read, write: backend.Write, response: np.ndarray) -> None:
        """`filter` for an array that is never whole. All is read before any is written."""
        self.ffts += 2
        backend.filter_parts(read, write, response, self.shape)

    def embed(
        self, frames: np.ndarray, mode: Literal["constant", "edge", "symmetric"] = "constant"
    ) -> np.ndarray:
        """Pad an array whose last axes are the frame's to the grid, by `numpy.pad`'s `mode`."""
        widths = [(0, 0)] * (frames.ndim - len(self.shape))
        widths += [(w.start, n - w.stop) for w, n in zip(self.window, self.shape, strict=True)]
        return np.pad(frames, widths, mode)

    def crop(self, array: np.ndarray) -> np.ndarray:
        """A view of the part that the frames see."""
        return array[(slice(None),) * (array.ndim - len(self.window)) + self.window]
