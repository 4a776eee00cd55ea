"""A blur that is the same everywhere."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise, product

import numpy as np
from scipy import fft

from ..backend._arrays import zeros
from ..backend._interpolation import core_offset, radii_holding
from ._grid import Grid

_LEAST_PADDING = 8
#: The share of Σ psf² that counts as the core, by number of axes. A stack's last 3% is haze.
_CORE_SHARE = {1: 0.999, 2: 0.999, 3: 0.97}


def core_radius(psf: np.ndarray, share: float = 0.999) -> tuple[int, ...]:
    """On each axis, the distance from the centre within which `share` of Σ psf² lies."""
    return radii_holding(np.square(psf), share)


def line_through_peak(psf: np.ndarray, axis: int) -> np.ndarray:
    """The PSF along `axis` through its highest pixel, as a share of that pixel."""
    line: list[np.intp | slice] = [*np.unravel_index(psf.argmax(), psf.shape)]
    line[axis] = slice(None)
    return np.asarray(psf[*line] / psf[*line].max())


def padded_shape(
    space: Sequence[int],
    psf_shape: Sequence[int],
    boundary: str,
    core: Sequence[int] | None = None,
) -> tuple[int, ...]:
    """The shape of the unknown scene; without the PSF's `core` radius, an upper bound on it.

    One PSF radius of padding keeps the frame from wrapping onto itself. The core's radius on top
    keeps a source just outside one edge from lighting the other.
    """
    if boundary == "periodic":
        return tuple(space)
    radii = [length // 2 for length in psf_shape]
    return tuple(
        n
        if n == 1 and radius == 0
        else fft.next_fast_len(n + max(radius + min(c + 2, radius), _LEAST_PADDING), real=True)
        for n, radius, c in zip(space, radii, core or radii, strict=True)
    )


def grid_for(psfs: Sequence[np.ndarray], space: Sequence[int], boundary: str) -> Grid:
    largest = np.max([psf.shape for psf in psfs], axis=0).tolist()
    core = np.max([core_radius(psf, _CORE_SHARE[len(space)]) for psf in psfs], axis=0).tolist()
    return Grid(space, padded_shape(space, largest, boundary, core))


def transfer_function(psf: np.ndarray, grid: Grid) -> np.ndarray:
    """It also moves the window to the origin, where a transform can crop and pad."""
    cyclic = zeros(grid.shape)
    sides = zip(psf.shape, grid.shape, grid.window, strict=True)
    for runs in product(*(_wrapped_runs(k, n, k // 2 + w.start) for k, n, w in sides)):
        source, target = zip(*runs, strict=True)
        cyclic[target] += psf[source]
    return grid.to_spectrum(cyclic)


def _wrapped_runs(length: int, ring: int, origin: int) -> list[tuple[slice, slice]]:
    """The parts of a line, and where each lies on a `ring` that starts at the line's `origin`."""
    edges = sorted({0, length, *range(origin % ring, length, ring)})
    starts = [(a, b, (a - origin) % ring) for a, b in pairwise(edges)]
    return [(slice(a, b), slice(start, start + b - a)) for a, b, start in starts]


class OnOneGrid:
    """Where the frames of a blur lie: on the first one's grid, but for a shift in their PSFs."""

    grid: Grid
    psfs: Sequence[np.ndarray]

    def to_scene(self, frame: int, array: np.ndarray) -> np.ndarray:
        return np.roll(self.grid.embed(array), -self._shift(frame), tuple(range(array.ndim)))

    def from_scene(self, frame: int, array: np.ndarray) -> np.ndarray:
        return self.grid.crop(np.roll(array, self._shift(frame), tuple(range(array.ndim))))

    def _shift(self, frame: int) -> np.ndarray:
        return np.asarray(np.rint(core_offset(self.psfs[frame]) - core_offset(self.psfs[0])), int)


class Blur(OnOneGrid):
    """The `Operator` that convolves one scene with each frame's PSF, and crops it to the frame."""

    def __init__(
        self,
        psfs: Sequence[np.ndarray],
        space: Sequence[int],
        boundary: str,
        grid: Grid | None = None,
    ) -> None:
        self.psfs, self.grid = psfs, grid or grid_for(psfs, space, boundary)
        self.transfer = [transfer_function(psf, self.grid) for psf in psfs]

    @property
    def power(self) -> np.ndarray:
        """The eigenvalues of AᵀA, were the whole domain seen."""
        return np.asarray(reduce(np.add, (t.real**2 + t.imag**2 for t in self.transfer)))

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Ax, with a leading frame axis."""
        if len(self.transfer) == 1:
            return self.grid.filter(x, self.transfer[0], self.grid.space)[None]
        spectrum = self.grid.to_spectrum(x)
        return np.stack(
            [self.grid.from_spectrum(spectrum * t, self.grid.space) for t in self.transfer]
        )

    def adjoint(self, frames: np.ndarray) -> np.ndarray:
        """Aᵀy."""
        return self._correlate(frames, self.transfer)

    def adjoint_of_squares(self, frames: np.ndarray) -> np.ndarray:
        """(A.²)ᵀy, where A.² blurs with the squared PSF: the diagonal of Aᵀ diag(y) A."""
        squares = [transfer_function(np.square(psf), self.grid) for psf in self.psfs]
        return self._correlate(frames, squares)

    def psf_at(self, frame: int, position: np.ndarray) -> np.ndarray:
        return self.psfs[frame]

    def to_frame(self, frame: int, positions: np.ndarray) -> np.ndarray:
        return positions

    def _correlate(self, frames: np.ndarray, transfers: list[np.ndarray]) -> np.ndarray:
        if len(frames) == 1:
            return self.grid.filter(frames[0], transfers[0], conjugate=True)
        pairs = zip(frames, transfers, strict=True)
        spectra = (self.grid.to_spectrum(frame) * transfer.conj() for frame, transfer in pairs)
        return self.grid.from_spectrum(reduce(np.add, spectra))
