"""Checking and mending a PSF before use."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, ndimage

from ..backend._interpolation import core_offset, radii_holding, transformed
from ..data._varying_psf import Psf, VaryingPsf
from ..data._warnings import note, warn
from ._grid import centred_box
from ._profile import half_maximum_widths

#: The share of the light that trimming may drop from each axis.
_TRIMMED = 1e-5
NARROWEST_FWHM = 1.8
#: The share of each axis over which a varying PSF should be known.
_LEAST_COVERED = 0.6


def prepare_psf(psf: Any, space: tuple[int, ...]) -> np.ndarray:
    """A copy of `psf` for an image of shape `space`: non-negative, odd-sized, trimmed, sum 1.

    Of one that varies, whose kernels were checked as it was made, that in the image's middle.
    """
    if isinstance(psf, VaryingPsf):
        return _odd(psf.at(np.array(space) // 2).astype(float))
    kernel = _checked_array(psf, space)
    kernel = _recentred(kernel)
    kernel = _without_pedestal(kernel)
    kernel = _without_negatives(kernel, space)
    _warn_of_shape(kernel)
    return _odd(kernel)


def prepare_varying(psf: Psf, space: tuple[int, ...]) -> VaryingPsf | None:
    """As `prepare_psf` for every kernel; None for a PSF that does not vary."""
    if not isinstance(psf, VaryingPsf):
        return None
    for letter, line, n in zip("zyx"[-psf.ndim :], psf.nodes, space, strict=True):
        if len(line) > 1 and min(line[-1], n) - max(line[0], 0) < _LEAST_COVERED * (n - 1):
            warn(
                f"The PSF varies from {letter} = {line[0]:.4g} to {line[-1]:.4g}, but the image "
                f"runs from 0 to {n - 1}; elsewhere the nearest PSF is used. Check that its "
                "positions are this image's pixels, with y before x."
            )
    return psf.map(_odd)


def _odd(kernel: np.ndarray) -> np.ndarray:
    """Without its empty rim."""
    kernel = centred_box(kernel, [2 * r + 1 for r in radii_holding(kernel, 1 - _TRIMMED)])
    return np.asarray(kernel / kernel.sum())


def narrowed(psf: np.ndarray, narrowing: np.ndarray) -> np.ndarray:
    """With each plane shrunk about its centre by the matrix `narrowing`."""
    if (least := np.linalg.eigvalsh(narrowing)[0]) > 1 - 1e-6:
        return psf
    result = transformed(psf, linalg.block_diag(np.eye(psf.ndim - 2), np.linalg.inv(narrowing)))
    before, after = (np.mean(half_maximum_widths(each)[-2:]) for each in (psf, result))
    note(
        "The image has finer detail than the PSF passes, so the PSF was narrowed by up to "
        f"{1 - least:.0%}, from FWHM {before:.2f} to {after:.2f} px."
    )
    return result


def warn_if_narrow(psf: np.ndarray) -> None:
    """Rejection tells a star from a hit by its width, so the PSF must have some."""
    width = max(half_maximum_widths(psf))
    if width < NARROWEST_FWHM:
        note(
            f"The PSF is narrow (FWHM {width:.1f} px), so a hot pixel and a faint point source "
            "are hard to tell apart. Check the outlier mask, or set beta=inf to reject nothing."
        )


def _refusal(cause: str, psf_shape: tuple[int, ...], space: tuple[int, ...]) -> ValueError:
    return ValueError(f"psf (shape {psf_shape}, for an image of shape {space}) {cause}")


def _checked_array(psf: Any, space: tuple[int, ...]) -> np.ndarray:
    kernel = np.asarray(psf)
    shape = kernel.shape
    if kernel.dtype.kind not in "biuf":
        raise _refusal(f"has dtype {kernel.dtype}; give an array of real numbers.", shape, space)
    if kernel.size == 0 or kernel.ndim == 0:
        raise _refusal("is empty; give an image of a point source.", shape, space)
    if kernel.ndim > len(space):
        raise _refusal("has more axes than the image; give one plane of it.", shape, space)
    kernel = kernel.astype(np.float64).reshape((1,) * (len(space) - kernel.ndim) + shape)
    if not np.isfinite(kernel).all() or np.ma.is_masked(psf):
        raise _refusal("has NaN, infinite or masked values; fill them in.", shape, space)
    if not kernel.any():
        raise _refusal("is empty: all zero. Give an image of a point source.", shape, space)
    if kernel.max() <= 0:
        raise _refusal("has no positive value; give an image of a point source.", shape, space)
    return np.asarray(kernel / kernel.max())


def _recentred(kernel: np.ndarray) -> np.ndarray:
    """Undo the FFT layout, in which the peak is split over the array's corners."""
    shape = np.array(kernel.shape)
    peak = np.array(np.unravel_index(np.argmax(kernel), kernel.shape))
    long = shape >= 5
    in_corner = np.minimum(peak, shape - peak) <= shape // 8
    lifted = kernel - kernel.min()
    # A PSF that merely starts in a corner, such as a streak, is not dark in the middle.
    if long.any() and in_corner[long].all() and lifted[tuple(shape // 2)] < 0.1 * lifted.max():
        warn("The PSF's centre was in the corner of its array; it was moved to the middle.")
        return np.fft.fftshift(kernel)
    return kernel


def _rings(kernel: np.ndarray) -> np.ndarray:
    """Each pixel's distance from the centre on the last two axes; 1 at the middle of an edge."""
    axes = [np.abs(np.arange(n) - n // 2) / max(n // 2, 1) for n in kernel.shape[-2:]]
    grids = np.meshgrid(*axes, indexing="ij", sparse=True)
    return np.broadcast_to(np.sqrt(sum(grid**2 for grid in grids)), kernel.shape)


def _without_pedestal(kernel: np.ndarray) -> np.ndarray:
    """Remove a constant level. Wings keep falling towards the corners; a pedestal does not."""
    if min(kernel.shape[-2:]) < 7:
        return kernel
    plane = kernel
    if kernel.ndim == 3:  # Out of focus, true light reaches the border.
        focus = int(np.argmax(kernel.max(axis=(1, 2))))
        plane = kernel[max(focus - 1, 0) : focus + 2]
    radius = _rings(plane)
    edge = radius.max()
    outer = plane[radius >= 0.8 * edge]
    inner = plane[(radius >= 0.55 * edge) & (radius < 0.7 * edge)]
    if inner.size == 0:
        return kernel
    level, fall = float(np.median(outer)), float(np.median(inner) - np.median(outer))
    standard_error = 3 * float(outer.std()) / np.sqrt(outer.size)
    # Between these radii even an r⁻² wing falls by its own outer level.
    is_pedestal = level < -standard_error or (
        level > standard_error and fall < 0.35 * level and level < 0.9
    )
    if not is_pedestal or abs(level) * kernel.size < 2e-3 * np.abs(kernel).sum():
        return kernel
    level -= 0.25 * max(fall, 0)
    warn(f"The PSF stood on a pedestal of {level:.3g} times its peak, which was removed.")
    return np.asarray(kernel - level)


def _without_negatives(kernel: np.ndarray, space: tuple[int, ...]) -> np.ndarray:
    """Clip at zero, and take what that adds back from the faint pixels: noise is not light."""
    total, added = kernel.sum(), -kernel[kernel < 0].sum()
    if total <= 0:
        cause = "does not have a positive sum; remove its background more carefully."
        raise _refusal(cause, kernel.shape, space)
    if added <= 1e-3 * total:
        return np.asarray(np.maximum(kernel, 0))
    if added > 0.02 * total:
        warn(f"The PSF's negative values ({added / total:.0%} of its sum) were smoothed away.")
    noise = np.sqrt(np.mean(np.square(kernel[kernel < 0])))
    smooth = ndimage.uniform_filter(kernel, 3)
    faint = (smooth < 2 * noise) & (kernel < 5 * noise)
    wings = np.maximum(smooth, 0) * faint
    if wings.any():
        wings *= max(kernel[faint].sum(), 0) / wings.sum()
    return np.asarray(np.where(faint, wings, np.maximum(kernel, 0)))


def _warn_of_shape(kernel: np.ndarray) -> None:
    centre, shift = np.array(kernel.shape) // 2, core_offset(kernel)
    allowed = np.maximum(0.75 * np.array(half_maximum_widths(kernel)), 1.5)
    if (np.abs(shift) > np.maximum(allowed, 0.03 * np.array(kernel.shape))).any():
        offsets = ", ".join(f"{s:+.1f}" for s in shift)
        warn(
            f"The PSF is off centre by ({offsets}) px from index {tuple(centre.tolist())}; "
            "the restored image will be shifted the other way."
        )
    faces = [kernel.take([0, -1], axis).max() for axis, n in enumerate(kernel.shape) if n > 1]
    border = max(faces, default=0) / kernel.max()
    if border > 0.05:
        warn(
            f"The PSF is still at {border:.0%} of its peak on its border. If it was cut off "
            "there, fluxes will be too low: give a larger one."
        )
