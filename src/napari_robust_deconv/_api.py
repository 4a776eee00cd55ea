"""The public call."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ._result import Result, Steps, finish, within
from ._settings import Settings


def run_steps(
    image: Any,
    psf: Any,
    settings: Settings,
    *,
    mask: Any = None,
    protect: Any = None,
    background: Any = None,
) -> Steps[Result]:
    """`deconvolve`, a step at a time. `background` is for a sky given as an array."""
    from .methods._observation import Observation
    from .methods._scene import calibrate, restore

    several = isinstance(image, list | tuple)
    frames = np.ma.stack(image) if several else np.asanyarray(image)[None]
    psfs = tuple(psf) if isinstance(psf, list | tuple) else (psf,) * len(frames)
    extras = [
        None if a is None else np.broadcast_to(a, frames.shape) for a in (mask, protect, background)
    ]
    observation = Observation(frames, psfs, *extras)
    calibration = yield from within(calibrate(observation, settings), 0, 0.05)
    result = yield from within(restore(observation, settings, calibration), 0.05, 1)
    result = replace(result, ffts=result.ffts + calibration.ffts)
    if several:
        return result
    return replace(
        result,
        outliers=result.outliers[0],
        residuals=result.residuals[0],
        model=result.model[0],
        noise=calibration.noise[0],
    )


def deconvolve(
    image: Any, psf: Any, *, mask: Any = None, protect: Any = None, **keywords: Any
) -> Result:
    """Deblur `image` while rejecting outliers."""
    background = keywords.pop("background") if np.ndim(keywords.get("background")) > 1 else None
    return finish(
        run_steps(
            image, psf, Settings(**keywords), mask=mask, protect=protect, background=background
        )
    )
