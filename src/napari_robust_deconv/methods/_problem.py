"""What both methods share: image units to electrons, and a solution back to a result."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator
from typing import TypeVar

import numpy as np

from ..backend._filters import places_of
from ..calibration._calibration import Calibration
from ..data._observation import Observation
from ..data._points import Points
from ..data._result import GcvCurve, Progress, Result, Steps, mapped
from ..data._varying_psf import typical
from ..objective._counts import VARIANCE_FLOOR, Counts
from ..operators._base import Operator
from ..operators._resample import Resampled, shared_grid
from ..operators._varying import blur_for
from ..outliers._search import OutlierSearch

T = TypeVar("T")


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
    """One scene in memory, ready to fit. The unknown x is light above the floor, in electrons.

    For the `auto` method the floor lies below the background, so the scene may be darker than that.
    """

    def __init__(
        self,
        observation: Observation,
        calibration: Calibration,
        boundary: str,
        auto: bool = False,
    ) -> None:
        space = observation.space
        self.noise, self.unseen_noise = calibration.noise, calibration.unseen_noise
        self.blur = _operator(calibration, space, boundary, auto)
        self.psf_error, self._sharpest = calibration.psf_error, calibration.sharpest
        values, valid, saturated, lines, filled = pixels = calibration.read(observation)
        self._filled = filled if filled.any() else tuple(places_of(filled).T)
        self._filling, self._defects = values[0][self._filled], calibration.defects
        self.sources = observation.sources
        self._bad_lines = tuple(places_of(lines).T)
        if observation.background is not None:
            self.floor = list(np.asarray(observation.background, dtype=values.dtype))
        else:
            self.floor = [sky.render(space).astype(values.dtype) for sky in calibration.background]
        variance = calibration.variance(observation, calibration.backgrounds(observation), pixels)
        data, base = np.empty((2, *values.shape), np.float32)
        # The paper's method takes a background that it is given for the floor.
        lowered = auto or self.noise[0].source["background"] == "estimated"
        for f, (noise, psf) in enumerate(zip(self.noise, calibration.scene_psfs, strict=True)):
            area = calibration.layout.warps[f].scale ** -2 if calibration.layout else 1
            depth = np.float32(calibration.depth * lowered * psf.sum() * area)
            self.floor[f] = self.floor[f] - depth / np.float32(noise.gain)
            base[f] = np.maximum(variance[f] * noise.gain**2 - depth, VARIANCE_FLOOR)
            data[f] = (values[f] - self.floor[f]) * noise.gain + base[f]
        data[~valid] = base[~valid]
        protect = False if observation.protect is None else observation.protect
        trusted = np.broadcast_to(np.asarray(protect, dtype=bool), valid.shape)
        self.floor = [floor if np.ptp(floor) else floor.flat[0] for floor in self.floor]
        self.counts = Counts(data, base, valid, saturated, trusted)

    def outlier_search(self, width: float, beta: float) -> OutlierSearch:
        """`width` is the PSF's FWHM in a plane."""
        return OutlierSearch(self.counts, self.blur, width, beta, self.psf_error, self._sharpest)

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
        points: Points | None = None,
    ) -> Result:
        """The result for the scene x, whose expected counts (Ax + base) are m.

        `points`, in image units, are the part of the scene that x lacks.
        """
        model = m - self.counts.base
        for frame, noise, floor in zip(model, self.noise, self.floor, strict=True):
            frame /= noise.gain
            frame += floor
        for frame, defects in zip(model, self._defects, strict=False):
            if defects.stripes:
                frame += defects.offsets(frame.shape)
        outliers = outliers.copy()
        outliers[self._bad_lines] = True
        image = self.blur.grid.crop(x) / np.float32(self.noise[0].gain) + self.floor[0]
        if points is not None:
            image += points.draw(image.shape)
        if self._defects and (clip := self._defects[0].clip):
            np.maximum(image, clip.level, out=image)
        image[self._filled] = self._filling
        return Result(
            image=image.astype(np.float32),
            outliers=outliers,
            residuals=self.counts.excess(m) / np.sqrt(m),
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
    shares = (1 - 0.2 ** (count / usual_steps) for count in itertools.count(1))
    fractions = (span[0] + share * (span[1] - span[0]) for share in shares)
    return mapped(work, lambda _: Progress(stage, next(fractions), curve(), snapshot))
