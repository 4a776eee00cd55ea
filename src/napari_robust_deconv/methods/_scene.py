"""Restoring one scene: the three calls that the rest of the package uses.

`calibrate` and `tune` read a large scene a piece at a time. With their answers, `restore` gives
on any crop what it gives on the whole, away from the crop's edge: tiles and previews rest on that.
"""

from __future__ import annotations

import numpy as np

from .._result import Result, Steps
from .._settings import Settings
from . import _auto, _talwar
from ._calibrate import calibrate
from ._observation import Calibration, Observation, Tuning

__all__ = ["calibrate", "restore", "tune"]


def tune(observation: Observation, settings: Settings, calibration: Calibration) -> Steps[Tuning]:
    """Choose lambda, unless `settings` gives it, on a few telling patches of the scene."""
    raise NotImplementedError


def restore(
    observation: Observation,
    settings: Settings,
    calibration: Calibration,
    tuning: Tuning | None = None,
    memo: dict[str, object] | None = None,
) -> Steps[Result]:
    """Restore a scene that fits in memory; without `tuning`, tune on the way.

    A numeric `settings.lam` overrides `tuning.lam`. `memo` is a dict, empty at first, that the
    caller keeps for one crop with one calibration: later calls start from what earlier ones
    found. In the result, `outliers`, `residuals` and `model` always have a frame axis, `noise`
    is a tuple, and `ffts` leaves out those of `calibration` and `tuning`.
    """
    raise NotImplementedError
