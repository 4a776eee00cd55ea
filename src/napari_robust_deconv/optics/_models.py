"""PSFs given by their width: Gaussian, Moffat and Airy."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from scipy import special

from ._grid import Shape, array_shape, finite, integrate, normalised, offsets, per_axis, positive

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_GAUSSIAN_REACH = 4.5  # standard deviations; leaves out 1e-5 of the light
_LONGEST_REACH = 12.0  # FWHM; power-law wings have to be cut somewhere
AIRY_FWHM = 3.232680  # in units of the argument of 2 J1(v) / v


def gaussian(
    fwhm: float | Sequence[float], *, angle: float = 0.0, shape: Shape = None
) -> np.ndarray:
    """A Gaussian PSF, integrated over pixels, with sum 1.

    Parameters
    ----------
    fwhm
        Full width at half maximum in pixels: one number for a round 2-D PSF, or one an axis,
        such as ``(y, x)`` or ``(z, y, x)``.
    angle
        Degrees by which a 2-D PSF's x axis is turned towards increasing y.
    shape
        The array's shape. By default it is odd and holds all of the light.
    """
    ndim = len(fwhm) if np.ndim(fwhm) else max(2, np.size(shape or 0))  # type: ignore[arg-type]
    if not 1 <= ndim <= 3:
        raise ValueError(f"fwhm must have one to three widths; found {fwhm!r}.")
    sigmas = [width / FWHM_PER_SIGMA for width in per_axis("fwhm", fwhm, ndim)]
    if finite("angle", angle):
        if ndim != 2:
            raise ValueError(f"angle needs a 2-D PSF; found {ndim} widths.")
        return _correlated_gaussian(_turned(sigmas, angle), shape)
    sizes = array_shape(shape, [_GAUSSIAN_REACH * sigma for sigma in sigmas])
    lines = []
    for size, sigma in zip(sizes, sigmas, strict=True):
        # Working on the negative side keeps the far tail from cancelling to zero.
        near = -np.abs(offsets(size))
        lines.append(special.ndtr((near + 0.5) / sigma) - special.ndtr((near - 0.5) / sigma))
    return normalised(reduce(np.multiply.outer, lines))


def tilted_gaussian(gamma1: float, gamma2: float, tau: float, *, shape: Shape = None) -> np.ndarray:
    """The Gaussian of Kubínová and Nagy, integrated over pixels, with sum 1.

    Its covariance over (row, column) is ``[[gamma1**2, tau**2], [tau**2, gamma2**2]]``.
    """
    gamma1, gamma2 = positive("gamma1", gamma1), positive("gamma2", gamma2)
    cross = finite("tau", tau) ** 2
    if cross >= gamma1 * gamma2:
        raise ValueError(
            f"tau² must be less than gamma1 × gamma2 = {gamma1 * gamma2:g}; found {cross:g}."
        )
    return _correlated_gaussian(np.array([[gamma1**2, cross], [cross, gamma2**2]]), shape)


def moffat(
    fwhm: float | Sequence[float], beta: float = 3.0, *, angle: float = 0.0, shape: Shape = None
) -> np.ndarray:
    """A 2-D Moffat PSF, the usual model of seeing, integrated over pixels, with sum 1.

    Parameters
    ----------
    fwhm
        Full width at half maximum in pixels: one number, or ``(y, x)``.
    beta
        The wings fall as radius to the power ``-2 * beta``. Must be above 1.
    angle
        Degrees by which the PSF's x axis is turned towards increasing y.
    shape
        The array's shape. By default it holds 99.8% of the light, or reaches 12 FWHM.
    """
    widths = per_axis("fwhm", fwhm, 2)
    if (beta := finite("beta", beta)) <= 1:
        raise ValueError(f"A Moffat's beta must be above 1 for its sum to be finite; found {beta}.")
    core = 0.5 / math.sqrt(math.expm1(math.log(2) / beta))
    reach = core * math.sqrt(math.expm1(min(math.log(500) / (beta - 1), 50)))
    spread = _turned([core * width for width in widths], finite("angle", angle))
    sizes = array_shape(shape, [min(reach, _LONGEST_REACH) * max(widths)] * 2)
    radius2 = _quadratic_form(spread)
    return normalised(integrate(lambda y, x: (1 + radius2(y, x)) ** -beta, sizes, min(widths)))


def airy(
    fwhm: float | None = None,
    *,
    na: float | None = None,
    wavelength: float | None = None,
    pixel: float | Sequence[float] | None = None,
    obscuration: float = 0.0,
    shape: Shape = None,
) -> np.ndarray:
    """The 2-D diffraction pattern of a round aperture, integrated over pixels, with sum 1.

    Give either `fwhm`, or `na`, `wavelength` and `pixel`.

    Parameters
    ----------
    fwhm
        Full width at half maximum in pixels, without the obscuration: 1.029 λ/D.
    na
        Numerical aperture; for a telescope, 1 / (2 × f-number).
    wavelength, pixel
        In one unit, such as µm. `pixel` is one number or ``(y, x)``.
    obscuration
        Diameter of a central obstruction, as a fraction of the aperture's.
    shape
        The array's shape. By default it reaches 12 FWHM, which holds 98% of the light.
    """
    optics = (na, wavelength, pixel)
    if fwhm is not None and all(value is None for value in optics):
        widths = per_axis("fwhm", fwhm, 2)
    elif fwhm is None and na is not None and wavelength is not None and pixel is not None:
        widths = diffraction_widths(na, wavelength, per_axis("pixel", pixel, 2))
    else:
        raise ValueError("An Airy PSF needs either fwhm, or all of na, wavelength and pixel.")
    if not 0 <= (hole := finite("obscuration", obscuration)) < 1:
        raise ValueError(f"obscuration must be at least 0 and below 1; found {obscuration!r}.")

    def disc(v: np.ndarray) -> np.ndarray:
        v = np.maximum(v, 1e-9)
        return np.asarray(2 * special.j1(v) / v)

    def profile(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        v = AIRY_FWHM * np.hypot(y / widths[0], x / widths[1])
        return np.asarray((disc(v) - hole**2 * disc(hole * v)) ** 2)

    sizes = array_shape(shape, [_LONGEST_REACH * width for width in widths])
    return normalised(integrate(profile, sizes, min(widths)))


def diffraction_widths(na: float, wavelength: float, pixel: Sequence[float]) -> tuple[float, ...]:
    """The Airy pattern's FWHM in pixels; refuses what can only be a slip of units."""
    fwhm = AIRY_FWHM * positive("wavelength", wavelength) / (2 * math.pi * positive("na", na))
    widths = tuple(fwhm / size for size in pixel)
    if min(widths) < 0.02 or max(widths) > 150:
        raise ValueError(
            f"wavelength {wavelength:g} and pixel size {pixel[-1]:g} give a PSF "
            f"{widths[-1]:.3g} pixels wide. Give both in the same unit, such as µm."
        )
    return widths


def _turned(scales: Sequence[float], angle: float) -> np.ndarray:
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    rotation = np.array([[cos, sin], [-sin, cos]])
    return np.asarray(rotation @ np.diag(np.square(scales)) @ rotation.T)


def _quadratic_form(spread: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    (yy, xy), (_, xx) = np.linalg.inv(spread)
    return lambda y, x: yy * y * y + 2 * xy * y * x + xx * x * x


def _correlated_gaussian(covariance: np.ndarray, shape: Shape) -> np.ndarray:
    sizes = array_shape(shape, list(_GAUSSIAN_REACH * np.sqrt(np.diag(covariance))))
    narrowest = FWHM_PER_SIGMA * math.sqrt(np.linalg.eigvalsh(covariance)[0])
    radius2 = _quadratic_form(covariance)
    return normalised(integrate(lambda y, x: np.exp(-radius2(y, x) / 2), sizes, narrowest))
