"""A blur that changes over the field or with depth.

    Ax = Σₖ hₖ ∗ (wₖ x),    so a point at p has the PSF Σₖ wₖ(p) hₖ

h₀ is the mean PSF over the scene, and w₀ = 1. The other kernels hₖ are the principal components of
its variation there, and sum to zero, so no light is made or lost. Each costs one more transform,
and a tile, over which the PSF changes little, needs few of them.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import fft

from ..backend._compiled import kernel
from ..data._varying_psf import Psf, VaryingPsf, hat_weights, kernel_at, typical
from ._base import Operator
from ._convolution import Blur, OnOneGrid, grid_for, transfer_function
from ._grid import Grid
from ._haze import HazyBlur, compact_grid

#: The most that √Σ (error² / PSF) may be at any node; the width is then wrong by about 0.7 of
#: that. By number of axes: the PSF of a stack is never known as well.
_TOLERANCE = {1: 0.01, 2: 0.01, 3: 0.03}
#: Values below this share of the peak count as that much in the sum, since they may be noise.
_FAINT = 1e-3
_MOST_TERMS = 12


@kernel
def _add_product(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(total.size):
        total[i] += a[i] * b[i]


def blur_for(
    psfs: Sequence[Psf],
    space: Sequence[int],
    boundary: str,
    grid: Grid | None = None,
    compact: bool = False,
) -> Operator:
    """The operator that blurs a scene of shape `space` with each frame's PSF.

    If `compact`, its grid may be, or is, too small to hold the PSFs' haze.
    """
    if any(isinstance(psf, VaryingPsf) for psf in psfs):
        return VaryingBlur(psfs, space, boundary, grid)
    fixed = [typical(psf) for psf in psfs]
    if compact and boundary == "open" and (grid := grid or compact_grid(fixed, space)):
        return HazyBlur(fixed, grid)
    return Blur(fixed, space, boundary, grid)


def sharpest_psf(operator: Operator, frame: int) -> np.ndarray:
    """The frame's PSF where its peak is highest."""
    places = itertools.product(*(np.linspace(0, n - 1, 3) for n in operator.grid.space))
    return max((operator.psf_at(frame, np.array(place)) for place in places), key=np.max)


def extra_copies(psf: Psf, space: Sequence[int]) -> int:
    """The most arrays of the scene's size that this PSF takes beyond a fixed one."""
    if not isinstance(psf, VaryingPsf):
        return 0
    return 2 * len(_principal_components(psf, [(0, n - 1) for n in space]).kernels) + 1


class VaryingBlur(OnOneGrid):
    """The `Operator` that blurs each point of the scene with its own PSF, in each frame."""

    def __init__(
        self, psfs: Sequence[Psf], space: Sequence[int], boundary: str, grid: Grid | None
    ) -> None:
        self.psfs = [kernel_at(psf, np.array(space) // 2) for psf in psfs]
        self.grid = grid or grid_for(self.psfs, space, boundary)
        self._frames = [_Expansion(psf, self.grid) for psf in psfs]

    def forward(self, x: np.ndarray) -> np.ndarray:
        frames = [frame.forward(x) for frame in self._frames]
        return frames[0][None] if len(frames) == 1 else np.stack(frames)

    def adjoint(self, frames: np.ndarray) -> np.ndarray:
        return reduce(np.add, map(_Expansion.adjoint, self._frames, frames))

    def adjoint_of_squares(self, frames: np.ndarray) -> np.ndarray:
        return reduce(np.add, map(_Expansion.adjoint_of_squares, self._frames, frames))

    def psf_at(self, frame: int, position: np.ndarray) -> np.ndarray:
        return self._frames[frame].psf_at(position)

    def to_frame(self, frame: int, positions: np.ndarray) -> np.ndarray:
        return positions

    @cached_property
    def power(self) -> np.ndarray:
        transfers = (transfer_function(psf, self.grid) for psf in self.psfs)
        return np.asarray(sum(np.square(np.abs(transfer)) for transfer in transfers))


@dataclass(frozen=True, eq=False)
class _Components:
    """The `kernels` hₖ, and their `weights` on a lattice of `nodes`, with k on the last axis."""

    nodes: Sequence[np.ndarray]
    kernels: np.ndarray
    weights: np.ndarray

    def weights_on(self, positions: Sequence[np.ndarray], term: int | slice) -> np.ndarray:
        """wₖ at `positions` on each axis. An axis along which nothing changes has length 1."""
        weights = self.weights[..., term]
        for axis, (line, places) in enumerate(zip(self.nodes, positions, strict=True)):
            if len(line) > 1:
                weights = np.moveaxis(
                    np.tensordot(hat_weights(line, places), weights, (1, axis)), 0, axis
                )
        return np.ascontiguousarray(weights)


def _principal_components(psf: VaryingPsf, bounds: Sequence[tuple[int, int]]) -> _Components:
    """The fewest kernels that give `psf` between the first and last position on each axis."""
    nodes = []
    for line, (low, high) in zip(psf.nodes, bounds, strict=True):
        nodes.append(np.unique(np.clip(line, *np.clip([low, high], line[0], line[-1]))))
    mixing = reduce(np.kron, map(hat_weights, psf.nodes, nodes))
    needed = mixing.any(axis=0)
    samples = mixing[:, needed] @ psf.listed.reshape(needed.size, -1)[needed]
    mean = samples.mean(axis=0)
    samples -= mean
    scaled = samples / np.sqrt((mean + _FAINT * mean.max()) * mean.sum())
    variances, vectors = np.linalg.eigh((scaled @ scaled.T).astype(float))
    variances, vectors = np.maximum(variances[::-1], 0), vectors[:, ::-1].astype(np.float32)
    # What each node would lack without the components from each one on.
    lacking = np.cumsum((vectors**2 * variances)[:, ::-1], axis=1)[:, ::-1].max(axis=0)
    vectors = vectors[:, : min(int(np.sum(lacking > _TOLERANCE[psf.ndim] ** 2)), _MOST_TERMS - 1)]
    kernels = np.vstack([mean, vectors.T @ samples]).reshape(-1, *psf.shape)
    weights = np.column_stack([np.ones(len(vectors), np.float32), vectors])
    return _Components(nodes, kernels, weights.reshape(*map(len, nodes), -1))


class _Expansion:
    """One frame's blur."""

    def __init__(self, psf: Psf, grid: Grid) -> None:
        if not isinstance(psf, VaryingPsf):
            psf = VaryingPsf.constant(psf)
        self._grid = grid
        places = [
            np.arange(n) - part.start for n, part in zip(grid.shape, grid.window, strict=True)
        ]
        self._terms = terms = _principal_components(psf, [(0, n - 1) for n in grid.space])
        self._transfers = [transfer_function(h, grid) for h in terms.kernels]
        self._weights = [terms.weights_on(places, k) for k in range(1, len(terms.kernels))]
        #: Where only depth matters, the transforms across each plane serve every term.
        self._by_planes = psf.ndim > 1 and all(len(line) == 1 for line in terms.nodes[1:])

    def psf_at(self, position: np.ndarray) -> np.ndarray:
        terms, rows = self._terms, np.atleast_2d(position)
        shares = np.ones((len(rows), 1), np.float32)
        for hats in map(hat_weights, terms.nodes, rows.T):
            shares = (shares[:, :, None] * hats[:, None]).reshape(len(rows), -1)
        weights = shares @ terms.weights.reshape(shares.shape[1], -1)
        return np.tensordot(weights.reshape(*np.shape(position)[:-1], -1), terms.kernels, 1)

    def forward(self, x: np.ndarray) -> np.ndarray:
        grid = self._grid
        if self._by_planes:
            planes = fft.rfftn(x, axes=range(1, x.ndim))
            spectra = (fft.fft(w * planes, axis=0, overwrite_x=True) for w in self._weights)
            total = fft.fft(planes, axis=0)
            grid.ffts += 1 + len(self._weights) // x.ndim
        else:
            spectra = (grid.to_spectrum(w * x) for w in self._weights)
            total = grid.to_spectrum(x)
        total *= self._transfers[0]
        for spectrum, transfer in zip(spectra, self._transfers[1:], strict=True):
            _add_product(total.reshape(-1), spectrum.reshape(-1), transfer.reshape(-1))
        return grid.from_spectrum(total, grid.space)

    def adjoint(self, frame: np.ndarray) -> np.ndarray:
        grid = self._grid
        # conj(conj(Y) H) = Y conj(H), without a conjugate copy of each H.
        spectrum = np.conjugate(grid.to_spectrum(frame))

        def correlated(transfer: np.ndarray) -> np.ndarray:
            product = spectrum * transfer
            np.conjugate(product, out=product)
            if self._by_planes:
                return np.asarray(fft.ifft(product, axis=0, overwrite_x=True))
            return grid.from_spectrum(product)

        total = correlated(self._transfers[0])
        for w, transfer in zip(self._weights, self._transfers[1:], strict=True):
            term = correlated(transfer)
            term *= w
            total += term
        if not self._by_planes:
            return total
        grid.ffts += 1 + len(self._weights) // frame.ndim
        return np.asarray(fft.irfftn(total, grid.shape[1:], range(1, frame.ndim), overwrite_x=True))

    def adjoint_of_squares(self, frame: np.ndarray) -> np.ndarray:
        """The squared PSF is Σₖₗ wₖ wₗ hₖ hₗ."""
        grid, kernels = self._grid, self._terms.kernels
        weights = [np.ones((), np.float32), *self._weights]
        spectrum, total = grid.to_spectrum(frame), np.zeros(grid.shape, np.float32)
        for j, k in itertools.combinations_with_replacement(range(len(kernels)), 2):
            transfer = transfer_function(kernels[j] * kernels[k] * (1 + (j != k)), grid)
            total += grid.from_spectrum(spectrum * transfer.conj()) * weights[j] * weights[k]
        return total
