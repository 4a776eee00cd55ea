"""What both methods share: image units to electrons, and a solution back to a result."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import TypeVar, cast

import numpy as np

from ..calibration._calibration import Calibration
from ..data._observation import Observation
from ..data._points import Points
from ..data._result import GcvCurve, Progress, Result, Steps
from ..data._varying_psf import typical
from ..objective._counts import VARIANCE_FLOOR, Counts
from ..operators._base import Operator
from ..operators._filters import despeckled, extreme, places_of, smoothed
from ..operators._resample import Resampled, shared_grid
from ..operators._varying import blur_for

T = TypeVar("T")


def _below_dark_spots(
    sky: np.ndarray, values: np.ndarray, valid: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Lower the sky wherever the frame is surely darker: the scene cannot go below it."""
    deficit = smoothed(despeckled(np.where(valid, sky - values, 0), values.ndim))
    dark = deficit > 3 * spread
    if not dark.any():
        return sky
    depth = extreme(deficit * dark, np.maximum, 5, values.ndim)
    return np.asarray(sky - 3 * smoothed(smoothed(depth)))


def _operator(
    calibration: Calibration, space: tuple[int, ...], boundary: str, compact: bool
) -> Operator:
    if calibration.layout is None:
        return blur_for(calibration.field_psfs, space, boundary, compact=compact)
    psfs = calibration.field_psfs
    grid = shared_grid((*map(typical, psfs), *calibration.scene_psfs), space)
    blurs = [blur_for([psf], space, boundary, grid) for psf in psfs]
    return Resampled(blurs, calibration.layout.warps)


class Problem:
    """One scene in memory, ready to fit. The unknown x is light above the sky, in electrons."""

    def __init__(
        self,
        observation: Observation,
        calibration: Calibration,
        boundary: str,
        compact: bool = False,
    ) -> None:
        space = observation.space
        self.noise, self.unseen_noise = calibration.noise, calibration.unseen_noise
        self.blur = _operator(calibration, space, boundary, compact)
        values, valid, saturated, lines, filled = pixels = calibration.read(observation)
        self._filled = filled if filled.any() else tuple(places_of(filled).T)
        self._filling, self._defects = values[0][self._filled], calibration.defects
        self.sources = observation.sources
        self._bad_lines = tuple(places_of(lines).T)
        if observation.background is not None:
            self.sky = list(np.asarray(observation.background, dtype=values.dtype))
        else:
            self.sky = [sky.render(space).astype(values.dtype) for sky in calibration.background]
        variance = calibration.variance(observation, calibration.backgrounds(observation), pixels)
        data, base = np.empty((2, *values.shape), np.float32)
        for f, (noise, sky) in enumerate(zip(self.noise, self.sky, strict=True)):
            base[f] = variance[f] * noise.gain**2
            if noise.source["background"] == "estimated":
                spread = np.sqrt(np.maximum(base[f], 1)) / noise.gain
                self.sky[f] = _below_dark_spots(sky, values[f], valid[f], spread)
                base[f] += (self.sky[f] - sky) * noise.gain
            np.maximum(base[f], VARIANCE_FLOOR, out=base[f])
            data[f] = (values[f] - self.sky[f]) * noise.gain + base[f]
        data[~valid] = base[~valid]
        self._never_negative = bool(values.min() >= 0)
        protect = False if observation.protect is None else observation.protect
        trusted = np.broadcast_to(np.asarray(protect, dtype=bool), valid.shape)
        self.sky = [sky if np.ptp(sky) else sky.flat[0] for sky in self.sky]
        self.counts = Counts(data, base, valid, saturated, trusted)

    def result(
        self,
        x: np.ndarray,
        m: np.ndarray,
        outliers: np.ndarray,
        *,
        lam: float,
        converged: bool,
        gcv: GcvCurve | None,
        history: list[float],
        sky_shift: np.ndarray | None = None,
        points: Points | None = None,
    ) -> Result:
        """The result for the scene x, whose expected counts (Ax + base) are m.

        `sky_shift`, in electrons and of m's shape, corrects a sky that was estimated.
        `points`, in image units, are the part of the scene that x lacks.
        """
        shift = np.zeros_like(m)
        for f, noise in enumerate(self.noise):
            if sky_shift is not None and noise.source["background"] == "estimated":
                # Data that are nowhere negative have a sky that is not.
                lowest = max(float(self.sky[f].min()), 0) if self._never_negative else np.inf
                shift[f] = np.maximum(sky_shift[f], -lowest * noise.gain)
        model = m - self.counts.base + shift
        for frame, noise, sky in zip(model, self.noise, self.sky, strict=True):
            frame /= noise.gain
            frame += sky
        for frame, defects in zip(model, self._defects, strict=False):
            if defects.stripes:
                frame += defects.offsets(frame.shape)
        outliers = outliers.copy()
        outliers[self._bad_lines] = True
        image = (self.blur.grid.crop(x) + shift[0]) / np.float32(self.noise[0].gain) + self.sky[0]
        if points is not None:
            image += points.draw(image.shape)
        if self._defects and (clip := self._defects[0].clip):
            np.maximum(image, clip.level, out=image)
        image[self._filled] = self._filling
        return Result(
            image=image.astype(np.float32),
            outliers=outliers,
            residuals=self.counts.excess(m + shift) / np.sqrt(m),
            model=model,
            lam=lam,
            noise=self.noise,
            converged=converged,
            ffts=self.blur.grid.ffts,
            gcv=gcv,
            history=tuple(history),
        )


def reporting(
    work: Generator[None, None, T],
    stage: str,
    span: tuple[float, float],
    usual_steps: int,
    snapshot: Callable[[], Result] | None,
    curve: Callable[[], GcvCurve | None] = lambda: None,
) -> Steps[T]:
    """Turn a solver's bare steps into progress, which creeps towards the end of `span`."""
    count = 0
    while True:
        try:
            next(work)
        except StopIteration as end:
            return cast(T, end.value)
        count += 1
        share = 1 - 0.2 ** (count / usual_steps)
        yield Progress(stage, span[0] + share * (span[1] - span[0]), curve(), snapshot)
