"""Widths and profiles of a PSF, for people to judge it by."""

from collections.abc import Callable

import numpy as np

from ..backend._interpolation import interpolated, marginals, peak_offset
from ..data._varying_psf import Psf, VaryingPsf, typical
from ..operators._convolution import line_through_peak

#: A spline hardly feels pixels that are further off than this.
_AROUND = 8


def half_maximum_widths(psf: np.ndarray) -> list[float]:
    """The FWHM in pixels on each axis, along the lines through the peak."""
    widths = []
    for axis in range(psf.ndim):
        line = np.pad(line_through_peak(psf, axis), 1)
        first, last = np.flatnonzero(line >= 0.5)[[0, -1]]
        before = (line[first] - 0.5) / (line[first] - line[first - 1])
        after = (line[last] - 0.5) / (line[last] - line[last + 1])
        widths.append(float(last - first + before + after))
    return widths


def widths(psf: np.ndarray, level: float = 0.5) -> tuple[float, tuple[float, ...]]:
    """The FWHM in pixels across y and x, as that of a circle of equal area, and along each axis.

    With `level`, the full widths at that share of the peak.
    """
    reach, axes = _reach(psf, level), np.eye(psf.ndim)
    radii = np.array([reach(direction) for direction in _compass(psf.ndim, 16)])
    return 2 * float(np.sqrt(np.mean(radii**2))), tuple(reach(a) + reach(-a) for a in axes)


def half_maximum_contour(psf: np.ndarray) -> np.ndarray:
    """Points round the peak in its own plane, as offsets from it."""
    reach = _reach(psf, 0.5)
    return np.array([reach(direction) * direction for direction in _compass(psf.ndim, 32)])


def _compass(ndim: int, count: int) -> np.ndarray:
    turns = np.arange(count) * 2 * np.pi / count
    return np.pad(np.column_stack([np.sin(turns), np.cos(turns)]), [(0, 0), (ndim - 2, 0)])


def _reach(psf: np.ndarray, level: float) -> Callable[[np.ndarray], float]:
    """How far from the peak, in a direction, the PSF falls to `level` of it."""
    # A core is nearly a parabola in the logarithm, so even a narrow one interpolates well there.
    above = map(np.flatnonzero, marginals(psf > level * psf.max()))
    psf = psf[tuple(slice(max(at[0] - _AROUND, 0), at[-1] + 1 + _AROUND) for at in above)]
    logarithm = interpolated(np.log(np.maximum(psf / psf.max(), 0).astype(float) + 1e-3))
    near = np.mgrid[(slice(-0.6, 0.6, 13j),) * psf.ndim].reshape(psf.ndim, -1)
    near = near * (np.array(psf.shape) > 1)[:, None] + peak_offset(psf)[:, None]
    tops = np.exp(logarithm(near))
    peak, half = near[:, tops.argmax()], (tops.max() - 1e-3) * level + 1e-3
    steps = np.arange(0, max(psf.shape), 0.1)

    def reach(direction: np.ndarray) -> float:
        line = np.exp(logarithm(peak[:, None] + direction[:, None] * steps))
        below = int(np.argmax(line < half))
        if not below:
            return float(np.abs(direction) @ psf.shape) / 2
        return float(np.interp(half, line[[below, below - 1]], steps[[below, below - 1]]))

    return reach


def variation(psf: VaryingPsf) -> str:
    """How much a PSF varies, in a few words."""
    some = psf.kernels[np.ix_(*(np.unique([0, len(n) // 2, len(n) - 1]) for n in psf.nodes))]
    across, axes = zip(*map(widths, some.reshape(-1, *psf.shape)), strict=True)
    deep = psf.ndim == 3 and len(psf.nodes[0]) > 1
    wide = any(len(line) > 1 for line in psf.nodes[-2:])
    where = " and ".join(["over the field"] * wide + ["with depth"] * deep)
    least, most = f"{min(across):.2f}", f"{max(across):.2f}"
    span = f"from FWHM {least} to {most}" if least != most else f"at a steady FWHM of {least}"
    text = f"varying {where} {span} px"
    along = [each[0] for each in axes]
    return text + f", and {min(along):.2f} to {max(along):.2f} planes along z" * deep


def covariance(psf: np.ndarray) -> np.ndarray:
    """That of the Gaussian which has the PSF's half-maximum contour, and its FWHM along z."""
    contour, spread = half_maximum_contour(psf), np.diag(np.square(widths(psf)[1]) / 4)
    contour = contour[:, -2:] - contour[:, -2:].mean(axis=0)
    products = np.column_stack([contour**2, 2 * contour.prod(axis=1)])
    yy, xx, yx = np.linalg.lstsq(products, np.ones(len(contour)), rcond=None)[0]
    spread[-2:, -2:] = np.linalg.pinv([[yy, yx], [yx, xx]])
    return np.asarray(spread / (2 * np.log(2)))


def change_between(before: Psf, after: Psf) -> str:
    """What refining did to a PSF's size and shape, in a few words."""
    figures = []
    for psf in map(typical, (before, after)):
        across, axes = widths(psf)
        minor, major = np.sqrt(np.abs(np.linalg.eigvalsh(covariance(psf)[-2:, -2:])))
        figures.append((across, max(1 - minor / major, 0), axes[0]))
    fwhm, ellipticity, along = (f"{a:.2f} to {b:.2f}" for a, b in zip(*figures, strict=True))
    text = f"FWHM from {fwhm} px, ellipticity from {ellipticity}"
    text += f", FWHM along z from {along} planes" * (after.ndim == 3)
    return f"{text}; {variation(after)}" if isinstance(after, VaryingPsf) else text


def flatness(psf: np.ndarray) -> float:
    """The width at 3/4 of the peak over that at 1/4: 0.46 for a Gaussian, and 1 for a disc."""
    return widths(psf, 0.75)[0] / widths(psf, 0.25)[0]


def radial_profile(psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Radii in pixels, and the mean there as a share of the peak, in the central plane."""
    plane = psf[len(psf) // 2] if psf.ndim == 3 else psf
    radius = np.hypot(*(np.indices(plane.shape) - np.array(plane.shape)[:, None, None] // 2))
    inside = radius <= max(plane.shape) // 2
    _, rings, counts = np.unique(np.rint(2 * radius[inside]), False, True, True)
    light = np.bincount(rings, plane[inside]) / counts
    return np.bincount(rings, radius[inside]) / counts, light / psf.max()
