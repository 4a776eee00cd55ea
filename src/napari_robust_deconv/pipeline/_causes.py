"""Faults of an exposure that no setting mends, sought in the pixels of its busiest part."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..backend._filters import median_of_three
from ..calibration._calibration import Calibration
from ..data._observation import Observation
from ..data._regions import around, patch_shape

_PIXELS = 2**17
#: In pixels: a smaller offset between rows or planes does little harm.
_HARMLESS = 0.4
#: The parts of the image must agree on it this well, as a correlation. Structure mimics an offset
#: only in places.
_AGREEMENT = 0.75
_PARTS, _SMOOTHING = 4, 1.5

_ON_PROCESSING = {
    "stretched": "The image is not linear: its bright parts are less noisy than its faint ones, as "
    "after a stretch or denoising. Fluxes and shapes will be wrong. Restore the linear image, and "
    "stretch the result.",
    "sharpened": "The image has already been deconvolved, sharpened or filtered: its noise has a "
    "peak at fine scales. Deconvolving turns that into speckle. Restore the raw image.",
}


def causes(observation: Observation, calibration: Calibration) -> dict[str, str]:
    """Advice on the first frame, by the name of its cause."""
    advice, space = {}, observation.frame_grids[0].shape
    if calibration.processing:
        advice[calibration.processing] = _ON_PROCESSING[calibration.processing]
    if len(space) < 2 or min(space[-2:]) < 32:
        return advice
    region = around(calibration.busiest[0], patch_shape(space, _PIXELS), space)
    values, valid = (a[0] for a in observation.frame(0).crop(region).read())
    if valid.mean() < 0.75:  # as in one colour of a Bayer frame
        return advice
    light = np.where(valid, values, np.median(values[valid])).astype(np.float32)
    light = median_of_three(light, -1)
    if offset := _row_offset(light):
        advice["scan_offset"] = (
            f"Odd and even rows are offset by about {offset:.1f} pixels, as in a bidirectional "
            "scan. Correct the scanner's phase, or shift the alternate rows, and restore again."
        )
    elif light.ndim == 3 and len(light) > 5 and (jitter := _plane_jitter(light)):
        advice["planes_moved"] = (
            f"The planes have moved by about {jitter:.1f} pixels from one to the next, which the "
            "PSF does not explain. Register the stack, and restore again."
        )
    return advice


def _shifts(lines: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each of `lines` along `axis`, against its two neighbours: shift · weight, and weight."""
    between = (lines[2:] + lines[:-2]) / 2
    slope = np.gradient(between + lines[1:-1], axis=axis) / 2
    return (lines[1:-1] - between) * slope, np.square(slope)


def _agreed(a: np.ndarray, b: np.ndarray) -> float:
    """The size of what two estimates of some shifts have in common; 0 if that is little."""
    common = float(np.mean(a * b))
    sure = common > max(_AGREEMENT * np.mean(a**2 + b**2) / 2, _HARMLESS**2)
    return common**0.5 if sure else 0.0


def _row_offset(light: np.ndarray) -> float:
    rows = np.moveaxis(ndimage.gaussian_filter1d(light, 2 * _SMOOTHING), -2, 0)
    moved, weight = (a.reshape(len(a), -1).sum(axis=1) for a in _shifts(rows, -1))
    moved[::2] *= -1
    parts = zip(np.array_split(moved, _PARTS), np.array_split(weight, _PARTS), strict=True)
    offsets = np.array([m.sum() / (w.sum() + 1e-30) for m, w in parts])
    return _agreed(offsets, np.roll(offsets, 1))


def _plane_jitter(light: np.ndarray) -> float:
    planes = ndimage.gaussian_filter(light, (0, _SMOOTHING, _SMOOTHING))
    y, x = (np.arange(n) * _PARTS // n for n in planes.shape[1:])
    squares = (y[:, None] + x) % 2 == 0
    sums = [_shifts(planes, axis) for axis in (1, 2)]
    halves = [
        np.ravel([m[:, half].sum(axis=1) / (w[:, half].sum(axis=1) + 1e-30) for m, w in sums])
        for half in (squares, ~squares)
    ]
    return _agreed(*halves)
