"""Settling each frame's PSF, noise and background from the settings and the data."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..data._observation import Observation
from ..data._result import Steps, within
from ..data._settings import Settings
from ..data._warnings import warn
from ..objective._psf_error import USUAL_PSF_ERROR
from ..optics._check import narrowed, prepare_psf, prepare_varying, warn_if_narrow
from ._calibration import Calibration
from ._frame import Frame, FrameCalibrator, NoUsablePixel


def calibrate(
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
    frames, blank = list[Frame](), []
    for f, psf in enumerate(psfs):
        known = None
        if like is not None:
            known = (like.noise[f], like.defects[f].clip, like.maps[f] if like.maps else None)
        calibrator = FrameCalibrator(observation.frame(f), settings.for_part(f, count), psf, known)
        try:
            frames.append((yield from within(calibrator.steps(rough), f / count, (f + 1) / count)))
        except NoUsablePixel:
            if not frames:
                raise
            frames.append(frames[0])
            blank.append(f)
    noise, background, saturation, defects, busiest, unseen, maps, widths, depths, processing = zip(
        *frames, strict=True
    )
    if like is not None:
        widths = like.psf_widths
    elif settings.method != "auto" or settings.psf_error == 0 or any(varying):
        widths = (1.0,) * count
    if like is None or count > 1:
        psfs = tuple(map(narrowed, psfs, widths))
    psf_error = math.hypot(USUAL_PSF_ERROR, 1 - min(widths))
    calibration = Calibration(
        noise,
        background,
        psfs,
        saturation,
        busiest[0],
        unseen_noise=float(np.mean(unseen)) if like is None else like.unseen_noise,
        defects=defects,
        maps=tuple(filter(None, maps)),
        varying=varying,
        psf_error=psf_error if settings.psf_error is None else settings.psf_error,
        psf_widths=widths,
        depth=depths[0],
        processing=processing[0],
        blank=tuple(blank),
    )
    if count > 1:
        from ._registration import is_in_register, register

        if settings.method == "auto" or not is_in_register(observation.frame_grids):
            calibration = yield from register(observation, calibration)
        if calibration.layout is not None and settings.boundary == "periodic":
            raise ValueError("The frames lie on different grids, so boundary must be 'open'.")
    for f in calibration.blank:
        warn(f"{observation.frame_grids[f].name} shows nothing of the scene, and was left out.")
    # The scene is in the first frame's electrons; another gain is another throughput.
    scaled = (psf * n.gain / noise[0].gain for psf, n in zip(calibration.psfs, noise, strict=True))
    calibration = replace(calibration, psfs=tuple(scaled))
    if count == 1:
        return calibration
    from ._match_backgrounds import match_backgrounds

    return (yield from match_backgrounds(observation, calibration))
