"""A first guess of the scene that outliers have not touched."""

from __future__ import annotations

import numpy as np

from ..backend._filters import despeckled, smoothed
from ..objective._counts import Counts
from ..operators._base import Operator
from ..operators._resample import pooled


def median_scene(
    blur: Operator, counts: Counts, reaches: tuple[int, ...], inlier: np.ndarray | None = None
) -> np.ndarray:
    """The despeckled light above the sky, averaged over frames, on the whole domain."""
    light = counts.filled(inlier) - counts.base
    light = despeckled(light, len(blur.grid.shape), reaches)
    flat = np.ones(blur.grid.shape, np.float32)
    throughput = pooled(blur, blur.forward(flat)) if len(light) > 1 else float(blur.psfs[0].sum())
    return blur.grid.embed(np.maximum(pooled(blur, light) / throughput, 0), "edge")


def first_root(blur: Operator, counts: Counts, inlier: np.ndarray, base: np.ndarray) -> np.ndarray:
    """u = √x. The data pull on u in proportion to u, so it keeps a little light everywhere."""
    x = smoothed(median_scene(blur, counts, (1,), inlier >= 0.5))
    x += blur.grid.embed(0.1 * np.sqrt(base[0]), "edge")
    return np.asarray(np.sqrt(x))
