"""Restoring one scene: the three calls that the rest of the package uses.

`calibrate` and `tune` read a large scene a piece at a time. With their answers, `restore` gives
on any crop what it gives on the whole, away from the crop's edge: tiles and previews rest on that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..backend._parallel import alongside
from ..calibration._calibration import Calibration
from ..data._observation import Observation
from ..data._regions import around, patch_shape
from ..data._result import Result, Steps, T, mapped, within
from ..data._settings import Settings
from ..registration._frames import calibrate
from ._auto import AutoFit
from ._problem import Problem
from ._resolution import supported_resolution
from ._talwar import TalwarFit
from ._tuning import Tuning

__all__ = ["calibrate", "restore", "tune"]

Fit = AutoFit | TalwarFit

#: Lambda is chosen on about this many pixels, by the number of axes.
_TUNING_PIXELS = {1: 1 << 16, 2: 256**2, 3: 48**3}
#: A patch needs a pilot of its own, so it must be this many times smaller.
_PATCH_SAVING = 3
#: The border that a fit adds to its scene is at most about this wide.
_USUAL_BORDER = {1: np.inf, 2: np.inf, 3: 18}


def _new_fit(
    observation: Observation, settings: Settings, calibration: Calibration, lists_all: bool = True
) -> Fit:
    auto = settings.method == "auto"
    problem = Problem(observation, calibration, settings.boundary, auto)
    return AutoFit(problem, settings.beta, lists_all) if auto else TalwarFit(problem, settings.beta)


def tuning_shape(space: tuple[int, ...], calibration: Calibration) -> tuple[int, ...]:
    """The patch to tune on; the whole scene, unless a patch saves most of the work."""
    shape = patch_shape(space, _TUNING_PIXELS[len(space)])
    reach = np.minimum(np.array(calibration.psfs[0].shape) // 2, _USUAL_BORDER[len(space)])
    return shape if _PATCH_SAVING * np.prod(shape + reach) < np.prod(space + reach) else space


def _given_lam(settings: Settings) -> float | None:
    if isinstance(settings.lam, tuple):
        raise ValueError("lam has several values, but these frames are one scene; give one.")
    return None if isinstance(settings.lam, str) else settings.lam


def tune(
    observation: Observation, settings: Settings, calibration: Calibration, finish: bool = False
) -> Steps[Tuning]:
    """Choose the resolution, and lambda unless it is given, on the busiest patch of the scene.

    With `finish`, a patch that is the whole scene is restored too, which then costs little more.
    """
    lam = _given_lam(settings)
    plane = settings.method == "auto" and len(observation.space) < 3
    if lam is not None and not plane:
        return Tuning(lam)
    finish &= tuning_shape(observation.space, calibration) == observation.space
    fit, lam = yield from _fit_of_patch(observation, settings, calibration, finish)
    # A stack's last steps are slow, and do not change its resolution.
    ends = finish or plane
    result = (yield from _without_snapshots(fit.fit(lam, (1, 1)))) if ends else fit.result()
    widths = supported_resolution(result.image, result._points, calibration)
    kept = replace(result, ffts=0) if finish else None
    return Tuning(lam, fit.gcv, fit.problem.blur.grid.ffts, kept, widths)


def _fit_of_patch(
    observation: Observation, settings: Settings, calibration: Calibration, lists_all: bool = False
) -> Steps[tuple[Fit, float]]:
    """That of the busiest patch, as far as the choice of lambda; and that lambda."""
    lam, shape = _given_lam(settings), tuning_shape(observation.space, calibration)
    if on_patch := shape != observation.space:
        region = around(calibration.busiest[0], shape, observation.space)
        windows = calibration.windows(region, observation.space)
        observation, calibration = observation.crop(*windows), calibration.crop(*windows)
        settings = replace(settings, boundary="open")
    fit = _new_fit(observation, settings, calibration, lists_all)
    yield from _without_snapshots(fit.prepare((0, 0.3)))
    if lam is None:
        lam = yield from _without_snapshots(fit.choose_lam((0.3, 1), on_patch))
    return fit, lam


def _without_snapshots(steps: Steps[T]) -> Steps[T]:
    """A patch's result so far is not the scene's."""
    return mapped(steps, lambda step: replace(step, snapshot=None))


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
    is a tuple, and `ffts` leaves out those of `tuning`. A `tuning` that holds
    a result must be this scene's own.
    """
    if tuning is not None and tuning.result is not None:
        return tuning.result
    lam, earlier_ffts, space = _given_lam(settings), 0, observation.space
    memo = {} if memo is None else memo
    key = f"{settings.method} {settings.boundary} {settings.beta} {calibration.psf_error}"
    fit = memo.get(key)
    if isinstance(fit, Fit):
        fit.problem.blur.grid.ffts = 0
    else:
        memo.clear()
        fit = memo[key] = _new_fit(observation, settings, calibration)
    fit.gcv, searching = None, lam is None and tuning is None
    if searching and tuning_shape(space, calibration) != space:
        search = within(_fit_of_patch(observation, settings, calibration), 0.4, 0.6)
        _, (patch, lam) = yield from alongside(fit.prepare((0, 0.4)), search)
        fit.gcv, earlier_ffts, done = patch.gcv, patch.problem.blur.grid.ffts, 0.6
        del patch
    elif searching:
        yield from fit.prepare((0, 0.2))
        lam = yield from fit.choose_lam((0.2, done := 0.85))
    else:
        yield from fit.prepare((0, done := 0.4))
        if lam is None and tuning is not None:
            lam, fit.gcv = tuning.lam, tuning.gcv
    assert lam is not None
    result = yield from fit.fit(lam, (done, 1))
    return replace(result, ffts=result.ffts + earlier_ffts)
