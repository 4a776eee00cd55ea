"""Improving a frame's PSF from its own pixels: by its point sources, or else by trial fits.

Too narrow a PSF fits as well as the right one, since the scene can take up the blur. So without
point sources a PSF is only narrowed, and only for as long as the image cannot be fitted.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..backend._interpolation import transformed
from ..data._observation import Observation
from ..data._result import Steps
from ..data._settings import NO_POINTS, Settings
from ..data._varying_psf import Psf, each_kernel, typical
from ..data._warnings import collected
from ..measure._refine import fitted_to_sources
from ..optics._check import prepare_psf, prepare_varying
from ..optics._profile import change_between, covariance
from ..optics._pupil import Pupil
from ._problem import reporting
from ._trials import Trial, Trials, Work

#: The search for spherical aberration, in waves RMS: its step, and the least and most it reports.
_WAVES, _LEAST_WAVES, _MOST_WAVES = 0.035, 0.012, 0.2
#: It is given up unless its first pass promises to cut the structure to this share.
_PROMISING = 0.85
_APERTURES = (0.95, 0.9, 0.85, 0.8, 0.75, 0.7, 0.65, 0.6)
#: A step of narrowing, as a share of the width, and the most steps.
_NARROWING, _MOST_NARROWINGS = 0.03, 14
#: The variance, in px², that the scene's grid adds to a point between pixels. A PSF that much
#: narrower fits better without being right.
_GRID_VARIANCE = 0.25


def refine(frame: Observation, settings: Settings) -> Steps[tuple[Psf, str]]:
    """The PSF of one frame, and what was changed in it; no words if nothing was."""
    return reporting(_refined(frame, settings), "Refining the PSF", (0, 1), 200, None)


def _refined(frame: Observation, settings: Settings) -> Work[tuple[Psf, str]]:
    (given,), space = frame.psfs, frame.space
    if len(space) == 1:
        return given, ""
    with collected():  # the run's own calibration says what was mended
        start: Psf = prepare_varying(given, space) or prepare_psf(given, space)
    psf, reasons = start, []
    mask = None if frame.mask is None else frame.mask[0]
    level = settings.saturation if isinstance(settings.saturation, float) else None
    fitted = None
    if settings.read_from.get("refine_psf") != NO_POINTS:
        fitted = yield from fitted_to_sources(start, frame.frames[0], mask, level)
    if fitted is not None and fitted[0] is not start:
        psf = fitted[0]
        reasons.append(f"fitted to {fitted[1]} point sources")
    if fitted is None or len(space) == 3:
        trials = Trials(frame, psf, settings)
        yield from trials.settle()
        if isinstance(psf, np.ndarray) and psf.ndim == 3 and min(psf.shape) >= 5:
            reasons += yield from _change_pupil(trials, psf)
        if fitted is None and (yield from _narrow(trials)):
            reasons.append("narrowed until the image could be fitted")
        psf = trials.best.psf
    if not reasons:
        return given, ""
    return psf, f"{' and '.join(reasons)}: {change_between(start, psf)}"


def _change_pupil(trials: Trials, psf: np.ndarray) -> Work[list[str]]:
    if not (pupil := Pupil(psf)).applies:
        return []
    changed = pupil.changing(typical(trials.within_reach(psf)))
    # Steep rays are lost in the lens and the sample, and with them some of the haze. Unlike a PSF
    # that is too narrow, too small an aperture fits worse, so faint structure is evidence too.
    series = (changed(0, share) for share in _APERTURES)
    steps = yield from trials.follow(lambda _: next(series), len(_APERTURES))
    aperture = _APERTURES[len(steps) - 1] if steps and (yield from trials.adopts(steps[-1])) else 1
    waves = yield from _aberration(trials, lambda a: changed(a, aperture))
    reasons = [f"given {waves:+.3f} waves RMS of spherical aberration"] * bool(waves)
    reasons += [f"cut to {aperture:.0%} of its aperture"] * (aperture < 1)
    if reasons:
        trials.best = replace(trials.best, psf=pupil.changing(psf)(waves, aperture))
    return reasons


def _aberration(trials: Trials, aberrated: Callable[[float], np.ndarray]) -> Work[float]:
    """Adopt the spherical aberration that fits best, if that is clearly better than none."""
    waves, trial = 0.0, trials.best
    if not trial.is_structured:
        return 0.0
    # The scene has been shaped by the PSF that it started with, so each pass stops a little short.
    for step, rounds in ((_WAVES, 1), (_WAVES / 4, 2), (_WAVES / 8, 2)):
        psfs = [aberrated(waves - step), trial.psf, aberrated(waves + step)]
        tried = dict(enumerate((yield from trials.fit_each(psfs, trial, rounds)), -1))
        while (k := min(tried, key=lambda k: tried[k].structure)) in (min(tried), max(tried)):
            further = k + int(np.sign(k))
            if abs(waves + further * step) > _MOST_WAVES:
                return 0.0  # the misfit has another cause
            psf = aberrated(waves + further * step)
            tried[further] = yield from trials.fit(psf, tried[k], rounds)
        before, least, after = (tried[k + side].structure for side in (-1, 0, 1))
        beyond = (before - after) / (2 * (before - 2 * least + after) + 1e-9)
        lowest = least - beyond * (before - after) / 4
        promising = waves or lowest < _PROMISING * tried[0].structure
        waves += step * (k + beyond)
        if abs(waves) < _LEAST_WAVES or not promising:
            return 0.0
        trial = yield from trials.fit(aberrated(waves), tried[k], 2)
    return waves if (yield from trials.adopts(trial)) else 0.0


def _narrow(trials: Trials) -> Work[bool]:
    """Narrow the PSF, in the directions in which the data ask for that."""
    start = trials.best.psf
    shrink = np.zeros((start.ndim,) * 2)

    def narrower(trial: Trial) -> Psf | None:
        if not trial.is_structured:
            return None
        shrink[...] += _NARROWING * _too_wide(trials, trial)
        return _shrunk(start, shrink)

    if not (steps := (yield from trials.follow(narrower, _MOST_NARROWINGS))):
        return False
    lost = covariance(typical(start)) - covariance(typical(steps[-1].psf))
    return np.linalg.eigvalsh(lost).max() > _GRID_VARIANCE and (yield from trials.adopts(steps[-1]))


def _too_wide(trials: Trials, trial: Trial) -> np.ndarray:
    """The likelihood's gain from narrowing, as a symmetric matrix of eigenvalues 0 to 1."""
    ndim, psf = trial.psf.ndim, trials.within_reach(trial.psf)
    gains = np.zeros((ndim, ndim))
    for a, b in itertools.combinations_with_replacement(range(ndim), 2):
        if a == b or a >= ndim - 2:  # A stack's PSF is not tilted.
            change = np.zeros((ndim, ndim))
            change[a, b] = change[b, a] = 0.01 / (1 + (a != b))
            # Linear interpolation blurs both alike, which cancels.
            wider, narrower = (trials.cost(_shrunk(psf, s * change, 1), trial) for s in (-1, 1))
            gains[a, b] = gains[b, a] = wider - narrower
    values, vectors = np.linalg.eigh(gains)
    return np.asarray((vectors * np.maximum(values, 0) / max(values[-1], 1e-9)) @ vectors.T)


def _shrunk(psf: Psf, shrink: np.ndarray, order: int = 3) -> Psf:
    """With its widths multiplied by exp(−shrink)."""
    return each_kernel(psf, lambda kernel: transformed(kernel, linalg.expm(shrink), order=order))
