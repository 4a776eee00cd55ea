"""The camera's values: those stated, checked against the measured noise and completed from it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple, cast

import numpy as np

from ..data._result import Noise
from ..data._settings import FIRST_IMAGE
from ..data._warnings import note, warn
from ..objective._counts import VARIANCE_FLOOR
from ._noise_curve import NoiseCurve

NAMES = ("sigma", "gain", "offset")
#: Which of a header's values to do without, in the order tried. Processing moves the offset first.
_DOUBTS = (("offset",), ("sigma",), ("sigma", "offset"), ("gain",), NAMES)
#: Sharp sources and an uneven response can make the measured slope this many times too steep.
_STEEPEST = 8.0


class Camera(NamedTuple):
    sigma: float
    gain: float
    offset: float

    @classmethod
    def of_line(cls, slope: float, intercept: float) -> Camera:
        """The camera without read noise or without offset whose variance is this line."""
        sigma = float(np.sqrt(max(intercept, 0)) / slope)
        return cls(sigma, 1 / slope, float(max(-intercept / slope, 0)))

    @classmethod
    def of(cls, noise: Noise) -> Camera:
        return cls(noise.sigma, noise.gain, noise.offset)

    def variance(self, level: np.ndarray | float) -> np.ndarray:
        """In image units squared."""
        electrons = (level - self.offset) * self.gain + self.sigma**2
        return cast(np.ndarray, np.maximum(electrons, VARIANCE_FLOOR) / self.gain**2)


def background_variance(noise: Noise) -> float:
    return float(Camera.of(noise).variance(noise.background))


def settle_camera(
    curve: NoiseCurve, stated: Mapping[str, float], keywords: Mapping[str, str]
) -> tuple[Camera, Collection[str]]:
    """The camera, and which of the `stated` values it keeps.

    Those with `keywords` come from a header, and are set aside if the pixels contradict them.
    """
    camera = _completed(curve, stated)
    if "sigma" in stated.keys() - keywords.keys() and "offset" not in stated:
        camera = camera._replace(offset=_likely_offset(curve, camera))
    if not stated or not (conflict := _conflict(curve, camera)):
        return camera, stated.keys()
    for doubted in _DOUBTS:
        kept = {k: v for k, v in stated.items() if k not in doubted or k not in keywords}
        other = _completed(curve, kept)
        if len(kept) < len(stated) and not (kept and _conflict(curve, other)):
            aside = (f"{k}={v:g} ({keywords[k]})" for k, v in stated.items() if k not in kept)
            whose = "The" if FIRST_IMAGE in keywords.values() else "The header's"
            note(f"{whose} {', '.join(aside)} {conflict}. An estimate was used instead.")
            return other, kept.keys()
    values = ", ".join(f"{name}={value:g}" for name, value in stated.items())
    warn(f"{values} {conflict}. The given values were used; leave them out to have them estimated.")
    return camera, stated.keys()


def _completed(curve: NoiseCurve, stated: Mapping[str, float]) -> Camera:
    sigma, gain, offset = (stated.get(name) for name in NAMES)
    level, variance = curve.typical
    if not stated and (counter := _photon_counter(curve)):
        return counter
    if gain is None and sigma is not None and offset is not None and not curve.noiseless:
        # The variance at one level then fixes the gain: g² variance = g (level − offset) + σ².
        light = max(level - offset, 0)
        gain = (light + np.sqrt(light**2 + 4 * variance * sigma**2)) / (2 * variance) or None
    slope, intercept, _ = curve.line(None if gain is None else 1 / gain)
    gain = float(gain or 1 / slope)
    if offset is None and sigma is None:
        return Camera.of_line(1 / gain, intercept)._replace(gain=gain)
    excess = intercept * gain**2  # σ² − offset · gain
    if offset is None and sigma is not None:
        offset = (sigma**2 - excess) / gain
        # An offset of zero is by far the most common, so it stands unless the noise denies it.
        if curve.noiseless or abs(offset) / gain < (0.1 + curve.errors.min()) * variance:
            offset = 0.0
    offset = float(offset or 0)
    return Camera(np.sqrt(max(excess + offset * gain, 0)) if sigma is None else sigma, gain, offset)


def _likely_offset(curve: NoiseCurve, camera: Camera) -> float:
    """Some offset makes up for any sigma, but no image is darker than its offset."""
    darkest, noise = float(curve.levels.min()), float(np.sqrt(curve.variances[0]))
    needs_none = curve.line(1 / camera.gain).intercept >= 0
    # An image whose sky was subtracted has its offset far below zero.
    return 0.0 if needs_none and darkest > 3 * noise else min(camera.offset, max(darkest, 0))


def _photon_counter(curve: NoiseCurve) -> Camera | None:
    """The camera whose every step above zero is one photon, if that is what the noise shows."""
    if curve.lowest != 0 or not curve.quantum or curve.noiseless:
        return None
    counter = Camera(0.0, 1 / curve.quantum, 0.0)
    lit = curve.levels > VARIANCE_FLOOR * curve.quantum
    ratios, errors = (curve.variances / counter.variance(curve.levels))[lit], curve.errors[lit]
    return (
        counter if lit.any() and np.median(np.abs(np.log(ratios)) / (errors + 0.03)) < 1 else None
    )


def _conflict(curve: NoiseCurve, camera: Camera) -> str:
    """How the pixels plainly contradict the camera, as the end of a sentence; else nothing."""
    if curve.noiseless:
        return ""
    stated = camera.variance(curve.levels)
    # Rounding and the floor on the variance leave nothing to compare in a group of zeros.
    shown = np.maximum(curve.variances, min(curve.quantum**2, VARIANCE_FLOOR / camera.gain**2))
    ratios = np.sqrt(stated / shown)
    allowed = (1.25 if curve.correlation is None else 2) + 1.5 * curve.errors
    typical = curve.levels == curve.typical[0]
    # Structure adds to the noise that bright groups show, but nothing takes from it.
    wrong = (ratios > allowed * np.where(typical, 1, 1.6)) | (typical & (ratios < 1 / allowed))
    slope, _, error = curve.fit()
    if not wrong.any() and slope - 3 * error > _STEEPEST / camera.gain:
        wrong = ratios == ratios.min()
    if not wrong.any():
        return ""
    at = np.argmax(wrong * (1 + typical))
    return (
        f"predicts a noise of {np.sqrt(stated[at]):.3g} at level {curve.levels[at]:.4g}, but the "
        f"image shows {np.sqrt(shown[at]):.3g}"
    )
