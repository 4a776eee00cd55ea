"""A first guess of the scene that outliers have not touched."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..model._filters import despeckled
from ._fit import Problem


def median_scene(problem: Problem, reaches: tuple[int, ...]) -> np.ndarray:
    """The despeckled light above the sky, averaged over frames, on the whole domain."""
    blur, counts = problem.blur, problem.counts
    light = counts.data - counts.base
    for frame, valid in zip(light, counts.valid, strict=True):
        if valid.any() and not valid.all():
            nearest = ndimage.distance_transform_edt(
                ~valid, return_distances=False, return_indices=True
            )
            frame[...] = frame[tuple(nearest)]
    light = despeckled(light, len(blur.shape), reaches)
    throughput = np.float32(sum(psf.sum() for psf in blur.psfs))
    return blur.embed(np.maximum(light.sum(axis=0) / throughput, 0), "edge")
