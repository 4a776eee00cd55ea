"""Calibrating the frames of one scene: each on its own, and then against the first."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..calibration._calibrate import calibrate_each
from ..calibration._calibration import Calibration
from ..data._observation import Observation
from ..data._result import Steps
from ..data._settings import Settings
from ..data._warnings import warn
from ._match_backgrounds import match_backgrounds
from ._register import is_in_register, register


def calibrate(
    observation: Observation, settings: Settings, like: Calibration | None = None
) -> Steps[Calibration]:
    """`calibrate_each`, with each frame's place, throughput and background tied to the first's."""
    calibration = yield from calibrate_each(observation, settings, like)
    if len(calibration.psfs) == 1:
        return calibration
    if settings.method == "auto" or not is_in_register(observation.frame_grids):
        calibration = yield from register(observation, calibration)
    if calibration.layout is not None and settings.boundary == "periodic":
        raise ValueError("The frames lie on different grids, so boundary must be 'open'.")
    for f in calibration.blank:
        warn(f"{observation.frame_grids[f].name} shows nothing of the scene, and was left out.")
    # The scene is in the first frame's electrons; another gain is another throughput.
    gains = (noise.gain / calibration.noise[0].gain for noise in calibration.noise)
    calibration = replace(calibration, psfs=tuple(map(np.multiply, calibration.psfs, gains)))
    return (yield from match_backgrounds(observation, calibration))
