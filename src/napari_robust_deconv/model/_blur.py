"""The blur operator A, applied with real float32 FFTs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft

_LEAST_PADDING = 8


def core_radius(psf: np.ndarray, share: float = 0.999) -> tuple[int, ...]:
    """On each axis, the distance from the centre within which `share` of Σ psf² lies."""
    radii = []
    for axis, length in enumerate(psf.shape):
        energy = np.square(np.moveaxis(psf, axis, 0)).reshape(length, -1).sum(axis=1)
        within = np.bincount(np.abs(np.arange(length) - length // 2), energy).cumsum()
        radii.append(int(np.searchsorted(within, share * within[-1])))
    return tuple(radii)


def line_through_peak(psf: np.ndarray, axis: int) -> np.ndarray:
    """The PSF along `axis` through its highest pixel, as a share of that pixel."""
    lines = np.moveaxis(psf, axis, -1).reshape(-1, psf.shape[axis])
    return lines[np.argmax(lines.max(axis=1))] / psf.max()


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


class Blur:
    """A: convolves one scene with each frame's PSF, cyclically on the padded domain.

    Frames lie at `window` in the domain; the rest of it is unseen, and gets weight zero.
    `ffts` counts the transforms done.
    """

    def __init__(self, psfs: Sequence[np.ndarray], space: Sequence[int], boundary: str) -> None:
        self.psfs = psfs
        self.shape = padded_shape(
            space,
            np.max([psf.shape for psf in psfs], axis=0).tolist(),
            boundary,
            np.max([core_radius(psf) for psf in psfs], axis=0).tolist(),
        )
        self.window = tuple(
            slice((full - n) // 2, (full - n) // 2 + n)
            for full, n in zip(self.shape, space, strict=True)
        )
        self.ffts = 0
        self.transfer = [self._transfer_function(psf) for psf in psfs]
        self._conjugate = [transfer.conj() for transfer in self.transfer]

    def _transfer_function(self, psf: np.ndarray) -> np.ndarray:
        cyclic = np.zeros(self.shape, np.float32)
        index = [(np.arange(k) - k // 2) % n for k, n in zip(psf.shape, self.shape, strict=True)]
        np.add.at(cyclic, np.ix_(*index), psf.astype(np.float32))
        return self.to_spectrum(cyclic)

    @cached_property
    def _conjugate_of_squares(self) -> list[np.ndarray]:
        return [self._transfer_function(np.square(psf)).conj() for psf in self.psfs]

    @cached_property
    def power(self) -> np.ndarray:
        """The eigenvalues of AᵀA."""
        return np.sum([np.square(np.abs(transfer)) for transfer in self.transfer], axis=0)

    @cached_property
    def roughness(self) -> np.ndarray:
        """The eigenvalues of LᵀL, for the Laplacian L on the same domain."""
        return np.square(laplacian_eigenvalues(self.shape))

    def to_spectrum(self, array: np.ndarray) -> np.ndarray:
        self.ffts += 1
        return fft.rfftn(array)

    def from_spectrum(self, spectrum: np.ndarray) -> np.ndarray:
        """The inverse transform. It overwrites `spectrum`."""
        self.ffts += 1
        # Axis by axis, because irfftn copies its input first.
        if spectrum.ndim > 1:
            spectrum = fft.ifftn(spectrum, axes=range(spectrum.ndim - 1), overwrite_x=True)
        return fft.irfft(spectrum, self.shape[-1], overwrite_x=True)

    def filter(self, array: np.ndarray, response: np.ndarray) -> np.ndarray:
        """Multiply the spectrum of `array` by `response`."""
        spectrum = self.to_spectrum(array)
        spectrum *= response
        return self.from_spectrum(spectrum)

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Ax, with a leading frame axis."""
        if len(self.transfer) == 1:
            return self.filter(x, self.transfer[0])[None]
        spectrum = self.to_spectrum(x)
        return np.stack([self.from_spectrum(spectrum * transfer) for transfer in self.transfer])

    def adjoint(self, frames: np.ndarray) -> np.ndarray:
        """Aᵀy."""
        return self._correlate(frames, self._conjugate)

    def adjoint_of_squares(self, frames: np.ndarray) -> np.ndarray:
        """(A.²)ᵀy, where A.² blurs with the squared PSF: the diagonal of Aᵀ diag(y) A."""
        return self._correlate(frames, self._conjugate_of_squares)

    def _correlate(self, frames: np.ndarray, responses: list[np.ndarray]) -> np.ndarray:
        total = self.to_spectrum(frames[0])
        total *= responses[0]
        for frame, response in zip(frames[1:], responses[1:], strict=True):
            total += self.to_spectrum(frame) * response
        return self.from_spectrum(total)

    def embed(self, frames: np.ndarray, mode: str = "constant") -> np.ndarray:
        """Pad an array whose last axes are the frame's to the domain, by `numpy.pad`'s `mode`."""
        widths = [(0, 0)] * (frames.ndim - len(self.shape))
        widths += [(w.start, n - w.stop) for w, n in zip(self.window, self.shape, strict=True)]
        return np.pad(frames, widths, mode)  # type: ignore[call-overload]

    def crop(self, array: np.ndarray) -> np.ndarray:
        """A view of the part that the frames see."""
        return array[(slice(None),) * (array.ndim - len(self.window)) + self.window]


def laplacian_eigenvalues(shape: Sequence[int]) -> np.ndarray:
    """The eigenvalues of the periodic negative Laplacian L, laid out as a real FFT's spectrum."""
    axes = [fft.fftfreq(n) for n in shape[:-1]] + [fft.rfftfreq(shape[-1])]
    parts = [(2 - 2 * np.cos(2 * np.pi * f)).astype(np.float32) for f in axes]
    return sum(np.meshgrid(*parts, indexing="ij", sparse=True), np.zeros((), np.float32))
