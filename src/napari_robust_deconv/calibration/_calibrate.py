"""Settling each frame's PSF, noise and background from the settings and the data."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..data._observation import Observation
from ..data._result import Steps, within
from ..data._settings import Settings
from ..objective._psf_error import USUAL_PSF_ERROR
from ..optics._check import narrowed, prepare_psf, prepare_varying, warn_if_narrow
from ._calibration import Calibration
from ._frame import FrameCalibrator, NoUsablePixel
from ._psf_width import BrightPeaks


def calibrate_each(
    observation: Observation,
    settings: Settings,
    like: Calibration | None = None,
    rough: bool = False,
) -> Steps[Calibration]:
    """Check the PSFs, and estimate what `settings` leaves out. Reads a piece at a time.

    With `like`, from another time point of the same channel, its noise model is kept. A `rough` one
    rests on fewer pixels.
    """
    count, space = observation.frames.shape[0], observation.space
    if like is not None and count == 1:
        psfs = like.psfs  # Among several frames, each PSF would carry that time point's shift.
    else:
        psfs = tuple(prepare_psf(psf, space) for psf in observation.psfs)
    extents = [grid.shape for grid in observation.frame_grids]
    varying = tuple(map(prepare_varying, observation.psfs, extents))
    if settings.method == "auto" and np.isfinite(settings.beta) and count == 1:
        warn_if_narrow(psfs[0])
    frames, blank = list[Calibration](), []
    for f, psf in enumerate(psfs):
        known = like and like.frame(f)
        calibrator = FrameCalibrator(observation.frame(f), settings.for_part(f, count), psf, known)
        try:
            frames.append((yield from within(calibrator.steps(rough), f / count, (f + 1) / count)))
        except NoUsablePixel:
            if not frames:
                raise
            frames.append(replace(frames[0], psfs=(psf,)))
            blank.append(f)
    calibration = replace(
        Calibration.joined(frames),
        varying=varying,
        unseen_noise=float(np.mean([each.unseen_noise for each in ([like] if like else frames)])),
        blank=tuple(blank),
    )
    if settings.method != "auto" and rough:
        return calibration
    return _held_against_peaks(observation, calibration, settings, like)


def _held_against_peaks(
    observation: Observation, calibration: Calibration, settings: Settings, like: Calibration | None
) -> Calibration:
    """With its PSFs narrowed as far as the image asks for, and their error."""
    psfs, count = calibration.psfs, len(calibration.psfs)
    peaks = [BrightPeaks(observation.frame(f), calibration.frame(f)) for f in range(count)]
    narrowings = (np.eye(2),) * count
    if like is not None:
        narrowings = like.narrowings
    elif settings.method == "auto" and settings.psf_error != 0 and not any(calibration.varying):
        narrowings = tuple(map(BrightPeaks.narrowing, peaks, psfs, calibration.widest))
    if like is None or count > 1:
        psfs = tuple(map(narrowed, psfs, narrowings))
    psf_error = math.hypot(USUAL_PSF_ERROR, 1 - np.linalg.eigvalsh(narrowings).min())
    return replace(
        calibration,
        psfs=psfs,
        narrowings=narrowings,
        psf_error=psf_error if settings.psf_error is None else settings.psf_error,
        peak_width=float(peaks[0].typical(calibration.psfs[0])[0][0]),
        sharpest=tuple(map(BrightPeaks.sharpest, peaks, psfs)),
    )
