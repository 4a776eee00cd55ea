"""Frames that lie on grids of their own.

    A_f[p, q] = h_f(p − T_f q)

T_f takes the scene's pixel q to its place on frame f, and h_f is that frame's PSF, in the frame's
own pixels and interpolated by a quintic spline. So the model is resampled and the data never are.
It is computed as H_f S_f: S_f shares each scene pixel's light among the frame's pixels with the
spline's weights, which sum to 1, and H_f is any blur on the frame's grid.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage
from scipy.fft import next_fast_len

from ..backend._compiled import kernel
from ..backend._interpolation import transformed
from ..data._regions import all_of
from ..data._warp import Warp
from ._base import Operator
from ._grid import Grid

#: Those of the filter that takes samples to a quintic spline's coefficients (Unser 1999).
_POLES = (-0.4305753470999738, -0.04309628820326465)
#: Row k holds the coefficients of tᵏ in the six B-splines that overlap t in [0, 1).
_B_SPLINES = np.array(
    [
        [1, 26, 66, 26, 1, 0],
        [-5, -50, 0, 50, 5, 0],
        [10, 20, -60, 20, 10, 0],
        [-10, 20, 0, -20, 10, 0],
        [5, -20, 30, -20, 5, 0],
        [-1, 5, -10, 10, -5, 1],
    ],
    np.float32,
) / np.float32(120)
#: Pixels of the border that the spline needs for itself.
_SPLINE_REACH = 4


@kernel
def _fill_weights(places: np.ndarray, weights: np.ndarray) -> None:
    """weights[k, i] is the share of the pixel floor(places[i]) − 2 + k."""
    for k in range(6):
        c = _B_SPLINES[:, k]
        for i in range(places.size):
            t = places[i] - np.floor(places[i])
            weights[k, i] = c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * c[5]))))


@kernel
def _exchange(scene: np.ndarray, frame: np.ndarray, places: np.ndarray, forward: bool) -> None:
    """Add the scene to the frame through the B-splines at `places`; or the transpose of that."""
    rows, columns = frame.shape
    flat = frame.reshape(-1)
    wy, wx = np.empty((2, 6, scene.shape[1]), np.float32)
    for i in range(scene.shape[0]):
        ys, xs = places[0, i], places[1, i]
        _fill_weights(ys, wy)
        _fill_weights(xs, wx)
        for j in range(scene.shape[1]):
            if not (2 <= ys[j] < rows - 3 and 2 <= xs[j] < columns - 3):
                continue
            # Unsigned indices need no test for wrapping round.
            corner = (int(ys[j]) - 2) * columns + int(xs[j]) - 2
            w = (wx[0, j], wx[1, j], wx[2, j], wx[3, j], wx[4, j], wx[5, j])
            if forward:
                for a in range(6):
                    light = scene[i, j] * wy[a, j]
                    for b in range(6):
                        flat[np.uint64(corner + a * columns + b)] += light * w[b]
            else:
                total = np.float32(0)
                for a in range(6):
                    line = np.float32(0)
                    for b in range(6):
                        line += flat[np.uint64(corner + a * columns + b)] * w[b]
                    total += line * wy[a, j]
                scene[i, j] += total


@kernel
def _filter_columns(array: np.ndarray) -> None:
    """A recursion down each column and then its transpose, so the whole is symmetric."""
    a, b = np.float32(_POLES[0] + _POLES[1]), np.float32(-_POLES[0] * _POLES[1])
    gain, rows = np.float32(1) - a - b, len(array)
    for upwards in (False, True):
        last, before = np.zeros((2, array.shape[1]), np.float32)
        for i in range(rows):
            line = array[rows - 1 - i if upwards else i]
            for j in range(line.size):
                value = gain * line[j] + a * last[j] + b * before[j]
                # Echoes in empty parts would fade into subnormal numbers, which are slow.
                value = value if abs(value) > np.float32(1e-30) else np.float32(0)
                before[j], last[j], line[j] = last[j], value, value


def _spline_filtered(array: np.ndarray) -> np.ndarray:
    for _ in range(2):
        _filter_columns(array)
        array = np.ascontiguousarray(array.T)
    return array


def _nearest(array: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.asarray(ndimage.map_coordinates(array, places, order=0, mode="grid-constant"))


def pooled(operator: Operator, frames: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """The sum over frames of maps on their pixels, at each pixel of `grid.space`."""
    if len(frames) == 1:
        return np.asarray(frames[0])
    maps = (operator.grid.crop(operator.to_scene(f, array)) for f, array in enumerate(frames))
    return np.asarray(reduce(np.add, maps))


def on_scene_grid(psf: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """A frame's `psf` as the scene's pixels would sample it, with its sum kept."""
    if np.allclose(jacobian, np.eye(2), atol=1e-4):
        return psf
    # The corners of a turned square hold next to nothing.
    radii = np.linalg.norm(np.linalg.inv(jacobian) * (np.array(psf.shape) // 2), axis=1)
    return transformed(psf, jacobian, 2 * np.ceil(radii - 1e-3).astype(int) + 1)


def shared_grid(psfs: Sequence[np.ndarray], space: Sequence[int]) -> Grid:
    """One grid for the scene and every frame, with a border that no PSF reaches across.

    The scene goes on where a frame ends, so light must not wrap round from one edge to the other.
    """
    reach = np.max([psf.shape for psf in psfs], axis=0) // 2 + _SPLINE_REACH
    shape = [next_fast_len(int(n + 2 * r), real=True) for n, r in zip(space, reach, strict=True)]
    return Grid(space, shape)


class Resampled:
    """The `Operator` of frames whose `warps` take the scene's pixels to their own.

    `blurs` has an operator for each frame alone, all on one grid. The first frame's grid is the
    scene's.
    """

    def __init__(self, blurs: Sequence[Operator], warps: Sequence[Warp]) -> None:
        self._blurs, self._warps = blurs, warps
        self.grid = grid = blurs[0].grid
        self.psfs: Sequence[np.ndarray] = [blur.psfs[0] for blur in blurs]
        whole = [slice(-w.start, n - w.start) for w, n in zip(grid.window, grid.shape, strict=True)]
        self._corner = corner = np.array([w.start for w in grid.window])[:, None, None]
        self._places = [(warp.on_grid(whole) + corner).astype(np.float32) for warp in warps[1:]]

    def forward(self, x: np.ndarray) -> np.ndarray:
        frames = [self._blurs[0].forward(x)]
        for blur, places in zip(self._blurs[1:], self._places, strict=True):
            light = np.zeros(self.grid.shape, np.float32)
            _exchange(np.ascontiguousarray(x, np.float32), light, places, True)
            frames.append(blur.forward(_spline_filtered(light)))
        return np.concatenate(frames)

    def adjoint(self, frames: np.ndarray) -> np.ndarray:
        return self._gathered(
            [b.adjoint(y[None]) for b, y in zip(self._blurs, frames, strict=True)]
        )

    def adjoint_of_squares(self, frames: np.ndarray) -> np.ndarray:
        """It interpolates the squared PSF, where it should square the interpolated one."""
        pairs = zip(self._blurs, frames, strict=True)
        return self._gathered([blur.adjoint_of_squares(y[None]) for blur, y in pairs])

    def _gathered(self, frames: list[np.ndarray]) -> np.ndarray:
        total = np.ascontiguousarray(frames[0], np.float32)
        for frame, places in zip(frames[1:], self._places, strict=True):
            _exchange(total, _spline_filtered(np.asarray(frame, np.float32)), places, False)
        return total

    def psf_at(self, frame: int, position: np.ndarray) -> np.ndarray:
        places = self.to_frame(frame, np.atleast_2d(position))
        return self._blurs[frame].psf_at(0, places.reshape(np.shape(position)))

    def to_frame(self, frame: int, positions: np.ndarray) -> np.ndarray:
        return self._warps[frame](positions)

    def to_scene(self, frame: int, array: np.ndarray) -> np.ndarray:
        array = self.grid.embed(array)
        return _nearest(array, self._places[frame - 1]) if frame else array

    def from_scene(self, frame: int, array: np.ndarray) -> np.ndarray:
        places = self._warps[frame].inverse.on_grid(all_of(self.grid.space))
        return _nearest(array, places + self._corner)

    @cached_property
    def power(self) -> np.ndarray:
        total = self._blurs[0].power.copy()
        for psf, warp in zip(self.psfs[1:], self._warps[1:], strict=True):
            turned = on_scene_grid(psf, warp.matrix).astype(np.float32)
            # Light that is spread over more pixels has less energy.
            area = np.float32(abs(np.linalg.det(warp.matrix)))
            total += np.square(np.abs(self.grid.to_spectrum(turned))) / area
        return total
