"""Drawing, cutting and pasting stamps. Every array has three axes of space here."""

from __future__ import annotations

import numpy as np

from ..backend._compiled import add_line, bare_kernel
from ..backend._twins import twinned
from ..backend.accelerated import _drawing as fast
from ..backend.accelerated._drawing import LOBES as LOBES


def _lanczos(places: np.ndarray, count: int) -> np.ndarray:
    """The matrix that interpolates `count` samples, and zeros beyond them, at `places`."""
    taps = np.floor(places)[:, None] + np.arange(1 - LOBES, 1 + LOBES)
    weights = np.sinc(taps - places[:, None]) * np.sinc((taps - places[:, None]) / LOBES)
    weights /= weights.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("pt,ptn->pn", weights, taps[..., None] == np.arange(count)))


@twinned(fast.draw)
def draw(
    psfs: np.ndarray,
    origins: np.ndarray,
    squared: bool,
    moves: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """For each source, one stamp for each row of its `weights`; `psfs` has one PSF, or one each.

    The PSF is interpolated from the source's place in `origins` on, and perhaps `squared`. A stamp
    is a weighted sum of its `moves`.
    """
    for n in range(first, stop):
        box = psfs[n % len(psfs)]
        for origin, size, margin in zip(origins[n], out.shape[2:], moves[0], strict=True):
            places = origin + np.arange(-margin, size + margin)
            box = np.tensordot(box, _lanczos(places, len(box)), (0, 1))
        box = np.square(box) if squared else box
        moved = [box[tuple(map(slice, move, move + out.shape[2:]))] for move in moves]
        out[n] = np.tensordot(weights[n], moved, 1)


@bare_kernel
def paste(image: np.ndarray, stamps: np.ndarray, corners: np.ndarray, wrap: bool) -> None:
    nz, ny, nx = image.shape
    for n in range(len(stamps)):
        for k in range(stamps.shape[1]):
            for j in range(stamps.shape[2]):
                z, y, x = corners[n, 0] + k, corners[n, 1] + j, corners[n, 2]
                if wrap:
                    for i in range(stamps.shape[3]):
                        image[z % nz, y % ny, (x + i) % nx] += stamps[n, k, j, i]
                elif 0 <= z < nz and 0 <= y < ny and -stamps.shape[3] < x < nx:
                    row = image[z, y, max(x, 0) : x + stamps.shape[3]]
                    add_line(row, np.float32(1), stamps[n, k, j, max(-x, 0) :])


@bare_kernel
def gather(image: np.ndarray, corners: np.ndarray, stamps: np.ndarray) -> None:
    """Copy into `stamps` what of each lies in `image`."""
    nz, ny, nx = image.shape
    for n in range(len(stamps)):
        z, y, x = corners[n, 0], corners[n, 1], corners[n, 2]
        for k in range(max(-z, 0), min(stamps.shape[1], nz - z)):
            for j in range(max(-y, 0), min(stamps.shape[2], ny - y)):
                source, row = image[z + k, y + j], stamps[n, k, j]
                for i in range(max(-x, 0), min(len(row), nx - x)):
                    row[np.uint64(i)] = source[np.uint64(x + i)]
