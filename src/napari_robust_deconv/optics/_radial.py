"""Round PSFs as tables of radius: through a pinhole, and onto pixels."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ._grid import offsets, pixel_nodes


def table_radii(shape: Sequence[int], pixel: Sequence[float], step: float) -> np.ndarray:
    """Radii, `step` apart, that reach the corners of a plane of `shape`."""
    corner = math.hypot((shape[0] / 2 + 1) * pixel[0], (shape[1] / 2 + 1) * pixel[1])
    return np.arange(math.ceil(corner / step) + 2) * step


def disc_sums(table: np.ndarray, step: float, radius: float, count: int) -> np.ndarray:
    """The light of each row within a disc of `radius`, centred at each of the first `count` radii.

    The table must reach `radius` beyond those.
    """
    d = np.maximum(np.arange(count)[:, None] * step, 1e-9 * step)
    edge = (np.arange(table.shape[1]) + 0.5) * step
    # The area that the disc shares with the circle of each edge.
    inner = np.arccos(np.clip((d**2 + edge**2 - radius**2) / (2 * d * edge), -1, 1))
    outer = np.arccos(np.clip((d**2 + radius**2 - edge**2) / (2 * d * radius), -1, 1))
    shared = edge**2 * (inner - np.sin(2 * inner) / 2) + radius**2 * (outer - np.sin(2 * outer) / 2)
    return np.asarray(table @ np.diff(shared, prepend=0).T)


def pixel_means(
    shape: Sequence[int], pixel: Sequence[float], radii: np.ndarray, fwhm: float
) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix that averages a table of `radii` over pixels, for a core `fwhm` pixels wide.

    It covers one quadrant. The second array gives its row for each pixel of the plane.
    """
    y, x = np.arange(shape[0] // 2 + 1)[:, None], np.arange(shape[1] // 2 + 1)
    size = (y.size * x.size, len(radii))
    nodes, weights = pixel_nodes(fwhm)
    rows = np.tile(np.arange(size[0]), 2 * len(nodes))
    means = sparse.csr_array(size)
    for dy, weight in zip(nodes, weights, strict=True):
        place = np.hypot((y + dy) * pixel[0], (x + nodes[:, None, None]) * pixel[1]) / radii[1]
        below = place.astype(np.intp)
        shares = np.stack([1 - (place - below), place - below]) * weight * weights[:, None, None]
        columns = np.stack([below, below + 1]).ravel()
        means += sparse.csr_array((shares.ravel(), (rows, columns)), shape=size)
    return means, np.ravel(
        x.size * abs(offsets(shape[0]))[:, None] + abs(offsets(shape[1]))
    ).astype(int)
