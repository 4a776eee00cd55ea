"""The blur of a stack whose PSF reaches far, on a grid with only a narrow border.

    Ax = (h − W h_far) ⊛ x  +  U (W h_far ∗ E D x)

h_far is the PSF beyond its core, and W keeps the part of it that is smooth: the haze. D bins the
scene 4 × 4 in each plane, E stretches its border outwards, and U interpolates. So only the coarse
grid is padded by the PSF's radius. On the fine grid, ⊛ wraps the rest of the PSF round the edges,
which is why that rest must be faint.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import fft, sparse

from ..backend import _transforms as backend
from ..backend._arrays import zeros
from ..backend._compiled import as_bfloat16, as_float32, dot
from ..backend._parallel import in_parts
from ..backend._twins import twinned
from ..backend.accelerated._fft import ROWS
from ..backend.accelerated._sparse import add_product
from ..data._varying_psf import hat_weights
from ._convolution import Blur, core_radius, grid_for, transfer_function
from ._grid import Grid

_BIN = 4
#: W falls from 1 to 0 between these shares of the coarse grid's highest frequency.
_PASSED, _STOPPED = 0.5, 1.0
#: The border holds this share of Σ psf², and at least so many pixels.
_BORDER_SHARE, _LEAST_BORDER = 0.8, 7
#: A few planes can mimic the haze of those further off, but not under a PSF that ends abruptly.
_PLANES_TIMES_RADIUS = 160
#: The most of Σ psf² that may wrap round.
_MOST_WRAPPED = 3e-3
#: The coarse grid makes the fine one cost as if it were larger: by this factor, and so many pixels.
_COARSE_COST = (1.35, 50_000)


def compact_borders(psfs: Sequence[np.ndarray]) -> np.ndarray | None:
    """The least border of a `HazyBlur` on each axis; None if the PSFs' wings are not smooth."""
    if psfs[0].ndim < 3:
        return None
    cores = np.max([core_radius(psf, _BORDER_SHARE) for psf in psfs], axis=0)
    planes = _PLANES_TIMES_RADIUS // max(min(len(psf) for psf in psfs) // 2, 1)
    borders = np.maximum(cores + 2, (max(planes, 4), _LEAST_BORDER, _LEAST_BORDER))
    least = Grid((1, 1, 1), (1 + 2 * borders).tolist())
    return borders if all(_wrapped(psf, least) < _MOST_WRAPPED for psf in psfs) else None


def compact_shape(space: Sequence[int], borders: np.ndarray, full: Sequence[int]) -> list[int]:
    """The grid with such `borders`, but no larger than the `full` one."""
    sides = zip(space + 2 * borders, full, strict=True)
    return [min(fft.next_fast_len(int(n), real=True), most) for n, most in sides]


def compact_grid(psfs: Sequence[np.ndarray], space: Sequence[int]) -> Grid | None:
    """The grid for a `HazyBlur`; None if there can be none, or a plain one is as fast."""
    if min(space[-2:]) < 2 * _BIN or (borders := compact_borders(psfs)) is None:
        return None
    full = grid_for(psfs, space, "open").shape
    shape = compact_shape(space, borders, full)
    cost = _COARSE_COST[0] * math.prod(shape) + _COARSE_COST[1]
    return Grid(space, shape) if cost < math.prod(full) else None


def _offsets(psf: np.ndarray, grid: Grid) -> list[np.ndarray]:
    """On each axis, the distance from the PSF's centre as a share of both borders."""
    sides = zip(psf.shape, grid.shape, grid.space, strict=True)
    return list(np.ix_(*(abs(np.arange(k) - k // 2) / max(full - n, 1) for k, full, n in sides)))


def _fall(t: np.ndarray, start: float, end: float) -> np.ndarray:
    return np.asarray(np.cos(np.pi / 2 * np.clip((t - start) / (end - start), 0, 1)) ** 2, "f4")


def _far(psf: np.ndarray, grid: Grid) -> np.ndarray:
    near = reduce(np.multiply, (_fall(t, 0.1, 0.6) for t in _offsets(psf, grid)))
    return np.asarray(psf * (1 - near), np.float32)


def _window(shape: Sequence[int], step: int = 1) -> np.ndarray:
    """W, for planes of `shape` whose pixels are `step` fine ones wide."""
    y, x = (abs(f) * 2 * _BIN / step for f in (fft.fftfreq(shape[-2]), fft.rfftfreq(shape[-1])))
    return np.outer(_fall(y, _PASSED, _STOPPED), _fall(x, _PASSED, _STOPPED))


def _wrapped(psf: np.ndarray, grid: Grid) -> float:
    shape = [fft.next_fast_len(n + 4 * _BIN, real=True) for n in psf.shape[-2:]]
    psf, shape = psf.astype(np.float32), [fft.next_fast_len(len(psf), real=True), *shape]
    rest = psf - backend.filtered(_far(psf, grid), _window(shape), shape, psf.shape, False)
    rest *= reduce(np.logical_or, (t > 1 for t in _offsets(psf, grid)))
    return dot(rest, rest) / dot(psf, psf)


def _spline(places: np.ndarray, count: int, step: int) -> np.ndarray:
    """(places, count): the weights that interpolate a ring of `count` samples, `step` apart."""
    t = np.abs((places[:, None] / step - np.arange(count) + count / 2) % count - count / 2)
    if step == 1:
        return np.asarray(t == 0, float)
    return np.asarray(((2 - t).clip(0) ** 3 - 4 * (1 - t).clip(0) ** 3) / 6)


class _Axis:
    """E D and U along one axis, onto a coarse one of `length`."""

    def __init__(self, n: int, window: slice, radius: int, step: int) -> None:
        seen = window.stop - window.start
        # Sideways, the further half of the haze is faint, and may wrap round. Along z, every plane
        # holds as much light as the one in focus.
        reach = radius if step == 1 else math.ceil(radius / 2)
        before = max(reach, window.start, n - window.stop) + 2 * (step - 1)
        self.length = fft.next_fast_len(math.ceil((seen + 2 * before) / step), True)
        # The outer half of each border is stretched over all that lies beyond. One level there
        # could not match the haze, and the fit would make up for that by hollowing large objects.
        places = np.arange(self.length * step) - before + window.start
        inner = window.start / 2, (n + window.stop) / 2 - 1
        sources = np.interp(places, [places[0], *inner, places[-1]], [0, *inner, n - 1])
        continued = hat_weights(np.arange(n), sources)
        # The ring is turned so that U needs only its first samples, which saves transforms.
        turned = np.arange(len(places)) - before + before % step + step * (step > 1)
        weights = sparse.csr_array(_spline(turned, self.length, step))
        self.down = sparse.csr_array(weights.T @ sparse.csr_array(continued), dtype=np.float32)
        needed = min(max(math.ceil(seen / step) + 4 * (step > 1), ROWS), self.length)
        self.up = sparse.csr_array(weights[before : before + seen, :needed] / step, dtype="f4")


@twinned(add_product)
def _add_product(matrix: sparse.csr_array, array: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Add `matrix` times each plane of `array` to that of `out`."""
    for source, target in zip(array, out, strict=True):
        target += matrix @ source
    return out


def _times(matrix: sparse.csr_array, array: np.ndarray) -> np.ndarray:
    return _add_product(matrix, array, zeros((len(array), matrix.shape[0], array.shape[2])))


class _Haze:
    """The second term, for one PSF. On its coarse `grid`, the last two axes are swapped."""

    def __init__(self, far: np.ndarray, fine: Grid) -> None:
        sides = zip(fine.shape, fine.window, far.shape, (1, _BIN, _BIN), strict=True)
        z, y, x = (_Axis(n, window, k // 2, step) for n, window, k, step in sides)
        self._forward = [a.down for a in (z, y, x)], [a.up for a in (z, y, x)]
        self._adjoint = tuple([m.T.tocsr() for m in part] for part in self._forward[::-1])
        self.grid = Grid(*[(z.length, x.length, y.length)] * 2)
        # The transform of the far PSF at the coarse grid's frequencies, less the splines' own.
        spectrum = far.swapaxes(1, 2).astype(np.complex64)
        for f in (fft.rfftfreq(y.length), fft.fftfreq(x.length)):
            t = np.arange(spectrum.shape[2]) - spectrum.shape[2] // 2
            waves = np.exp(-2j * np.pi * np.outer(t, f) / _BIN) / np.sinc(f) ** 8
            spectrum = (spectrum @ waves.astype(np.complex64)).swapaxes(1, 2)
        spectrum = np.roll(
            np.pad(spectrum, [(0, z.length - len(far)), (0, 0), (0, 0)]), -(len(far) // 2), 0
        )
        self._transfer = fft.fft(spectrum, axis=0) * _window(self.grid.shape, _BIN)

    def add(self, array: np.ndarray, out: np.ndarray, adjoint: bool) -> None:
        (z, y, x), (to_z, to_y, to_x) = self._adjoint if adjoint else self._forward
        given, wanted = (x.shape[0], y.shape[0]), (to_z.shape[1], to_x.shape[1], to_y.shape[1])
        coarse = zeros((len(array), *given))

        def bin_planes(part: slice) -> None:
            _add_product(x, _times(y, array[part]).swapaxes(1, 2), coarse[part])

        def add_planes(part: slice) -> None:
            _add_product(to_y, _times(to_x, coarse[part]).swapaxes(1, 2), out[part])

        in_parts(bin_planes, len(array), array.size)
        coarse = _times(z, coarse.reshape(1, len(coarse), -1)).reshape(-1, *given)
        coarse = self.grid.filter(coarse, self._transfer, wanted, conjugate=adjoint)
        coarse = _times(to_z, coarse.reshape(1, len(coarse), -1)).reshape(-1, *wanted[1:])
        in_parts(add_planes, len(out), out.size)


class HazyBlur(Blur):
    """A `Blur` with open edges, on a `compact_grid`."""

    def __init__(self, psfs: Sequence[np.ndarray], grid: Grid) -> None:
        super().__init__(psfs, grid.space, "open", grid)
        self._power, self._hazes = as_bfloat16(super().power), []
        for psf, transfer in zip(psfs, self.transfer, strict=True):
            far = _far(psf, grid)
            transfer -= transfer_function(far, grid) * _window(grid.shape)
            self._hazes.append(_Haze(far, grid))

    @property
    def power(self) -> np.ndarray:
        return as_float32(self._power)

    def forward(self, x: np.ndarray) -> np.ndarray:
        frames = np.ascontiguousarray(super().forward(x))
        for haze, frame in zip(self._hazes, frames, strict=True):
            haze.add(x, frame, adjoint=False)
        return frames

    def adjoint(self, frames: np.ndarray) -> np.ndarray:
        x = super().adjoint(frames)
        for haze, frame in zip(self._hazes, frames, strict=True):
            haze.add(frame, x, adjoint=True)
        return x
