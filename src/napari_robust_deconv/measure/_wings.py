"""Noise out of a stacked PSF, with its wings left in.

The PSF is a smooth spot, plus rings where their mean is significant, plus whatever else is.
Clipping noise at zero would add light to the wings, and cutting them off would remove some.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..data._robust import robust_sd
from ..optics._grid import centred_box, pixel_offsets
from ..optics._spot import axis_widths, spot

_HEAVIEST_WINGS = 1 / 1.5  # light falls as the cube of radius, as it does behind a sharp aperture
#: Where the data say nothing about the wings, they are those of ordinary seeing.
_USUAL_WINGS, _WINGS_SPREAD = 0.25, 0.2
_HALO_EVIDENCE = 20.0  # the fall in chi-squared that a second component must bring
_AIRY_EVIDENCE = 6.0
#: In log χ². The rings of an undersampled PSF show only once its sources are well placed.
_CLOSE_CALL = 0.4

#: Offsets, one row an axis; and the values there, and their inverse variances.
Samples = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Smooth:
    """A Moffat or Airy spot, and perhaps a wider round one under it."""

    height: float
    form: np.ndarray
    wings: float | None
    #: The logarithms of its share of the height and of the width, and its wings.
    halo: tuple[float, ...] | None = None

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        return np.asarray(self.height * self.rows(offsets, slopes=False)[0])

    def rows(self, offsets: np.ndarray, slopes: bool = True) -> np.ndarray:
        """As `spot`, for a height of 1; then the derivatives by the `halo`."""
        ndim = len(offsets)
        fwhm = math.exp(self.form[ndim - 2 : ndim].min())
        # Only near the core does the light change enough within a pixel to need more samples.
        nodes = 1 if fwhm > 5 or (ndim == 3 and fwhm > 3) else 2 if fwhm > 2 else 3
        near = np.maximum(*np.abs(offsets[-2:])) < 3 * fwhm + 2
        rows = np.empty((2 + ndim + len(self.form) if slopes else 1, len(near)))
        for part, count in (near, nodes), (~near, 1 + (self.wings is None)):
            if len(at := np.flatnonzero(part)):
                rows[:, at] = spot(offsets.take(at, 1), self.form, self.wings, count, slopes)
        if self.halo is None:
            return rows
        share, width, wings = self.halo
        form = np.array([1, 1, 0]) * (self.form[:2].mean() + width)
        halo = math.exp(share) * spot(offsets, form, wings, 1, slopes)
        rows[:3] += halo[:3]
        if not slopes:
            return rows
        rows[3:5] += (wider := halo[3] + halo[4]) / 2
        return np.vstack([rows, halo[0], wider, halo[-1]])


def fit_smooth(
    stack: np.ndarray, weight: np.ndarray, start: Smooth, explore: bool, core: Samples | None
) -> tuple[Smooth, np.ndarray, float, bool]:
    """The smooth model of `stack`, how far it is off centre, and the sky left under it.

    With `explore`, a halo and Airy's pattern are tried as well as a plain Moffat spot, and the last
    value says whether that was a close call. Samples of the `core` take the place of the stack as
    far as they reach.
    """
    from scipy.optimize import least_squares

    ndim = stack.ndim
    widths = axis_widths(start.form, ndim)
    if ndim == 3:  # no simple model has a microscope's cones, so only the core is fitted
        box = np.minimum(2 * np.ceil(widths).astype(int) + 3, stack.shape)
        weight = np.minimum(centred_box(weight, box), (0.03 * stack.max()) ** -2)
        stack = centred_box(stack, box)
    offsets, values, weights = _binned_outskirts(stack, weight, 2.5 * widths.max() + 2)
    if core is not None:
        outer = np.hypot(*offsets[-2:]) > np.hypot(*core[0][-2:]).max() - 1
        parts = zip((offsets, values, weights), core, strict=True)
        offsets, values, weights = (np.hstack([a[..., outer], b]) for a, b in parts)
    root = (1 / weights + (0.03 * start(offsets)) ** 2) ** -0.5
    # The unknowns: height, centre, form, wings, any halo, and in a plane the sky.
    count, planar = 1 + ndim + len(start.form), ndim == 2
    widest = max(math.log(min(stack.shape) / 4 / widths.mean()), 0.5)

    def unpack(p: np.ndarray, airy: bool) -> tuple[Smooth, np.ndarray, float]:
        halo = tuple(p[count + 1 : -1]) or None
        smooth = Smooth(p[0], p[1 + ndim : count], None if airy else p[count] * planar, halo)
        return smooth, p[1 : 1 + ndim], p[-1] * planar

    def errors(p: np.ndarray, airy: bool) -> np.ndarray:
        smooth, centre, sky = unpack(p, airy)
        misfit = (smooth(offsets - centre[:, None]) + sky - values) * root
        return np.append(misfit, [(p[count] - _USUAL_WINGS) / _WINGS_SPREAD, p[-1]])

    def slopes(p: np.ndarray, airy: bool) -> np.ndarray:
        smooth, centre, _ = unpack(p, airy)
        rows = np.vstack([smooth.rows(offsets - centre[:, None]), np.ones_like(root)]) * root
        rows[1:-1] *= smooth.height
        rows[count:] *= planar
        return np.vstack([rows.T, np.eye(len(p))[[count, -1]] / [[_WINGS_SPREAD], [1]]])

    def solve(
        halo: tuple[float, ...], airy: bool = False, steps: int = 16
    ) -> tuple[float, np.ndarray]:
        wings = _USUAL_WINGS if start.wings is None else start.wings
        unknowns = [(start.height, 0, np.inf), *((0, -width, width) for width in widths)]
        unknowns += [(f, f - 1, f + 1) for f in start.form] + [(wings, 0, _HEAVIEST_WINGS)]
        unknowns += zip(halo, (-14, 0.3, 0), (0, widest, _HEAVIEST_WINGS), strict=False)
        p, *limits = np.transpose([*unknowns, (0, -np.inf, np.inf)])
        fit = least_squares(
            errors, np.clip(p, *limits), slopes, limits, x_scale="jac", loss="soft_l1",
            f_scale=3.0, ftol=1e-3, max_nfev=steps, args=(airy,),
        )  # fmt: skip
        return 2 * fit.cost, fit.x

    if not explore or ndim == 3:
        airy = start.wings is None  # The next round goes on from here, so a few steps will do.
        return *unpack(solve(start.halo or (), airy, steps=4)[1], airy), False
    (plain, p), (haloed, with_halo) = solve(()), solve(start.halo or (-4.0, 1.0, 0.4))
    if start.wings is not None:
        # Rings lock on only from the right width, which is more than that of a core under a halo.
        start = unpack(with_halo, False)[0]
        start = replace(start, form=start.form + np.log([1.2, 1.2, 1]))
    ringed, as_airy = solve((), airy=True, steps=8)
    unit = max(min(plain, haloed, ringed) / len(values), 1)
    best = int(np.argmin([plain, haloed + _HALO_EVIDENCE * unit, ringed + _AIRY_EVIDENCE * unit]))
    close = abs(math.log(ringed / min(plain, haloed))) < _CLOSE_CALL
    return *unpack((p, with_halo, as_airy)[best], best == 2), close


def _binned_outskirts(stack: np.ndarray, weight: np.ndarray, radius: float) -> Samples:
    """With pixels beyond `radius` pooled in short arcs for speed."""
    offsets = pixel_offsets(stack.shape)
    distance = np.hypot(*offsets[-2:])
    labels = np.arange(stack.size)
    if stack.ndim == 2:
        sector = ((np.arctan2(*offsets) + np.pi) * 7.999 / np.pi).astype(int)
        arcs = stack.size + 16 * (15 * np.log(np.maximum(distance, 1))).astype(int) + sector
        labels = np.where(distance > radius, arcs, labels)
    flat = weight.ravel().astype(float)
    total = np.bincount(labels, flat)
    used = total > 1e-12 * total.max()

    def mean(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(labels, flat * values)[used] / total[used])

    places = np.array([mean(row) for row in offsets])
    # The mean position of an arc lies inside it; put it back at the arc's radius.
    places[-2:] *= mean(distance) / np.maximum(np.hypot(*places[-2:]), 1e-9)
    return places, mean(stack.ravel()), total[used]


def clumping(residual: np.ndarray, weight: np.ndarray, fwhm: float, where: np.ndarray) -> float:
    """By how much faint neighbours make local means more variable than `weight` says."""
    sigmas = (0,) * (residual.ndim - 2) + (fwhm,) * 2
    mean, precision = _local_mean(residual, weight, sigmas)
    score = (mean * np.sqrt(precision))[where & (weight > 0)]
    return max(float(robust_sd(score)) ** 2, 1.0) if score.size else 1.0


def significant_rings(residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The part of `residual` that is the same all round the axis and stands out from noise."""
    radius = np.hypot(*pixel_offsets(residual.shape[-2:]))
    inner, share = radius.astype(int), radius % 1
    planes = residual.reshape(-1, radius.size)

    def by_ring(values: np.ndarray) -> np.ndarray:
        size = inner.max() + 2
        return np.array(
            [
                np.bincount(inner, row * (1 - share), size)
                + np.bincount(inner + 1, row * share, size)
                for row in values
            ]
        )

    weights = weight.reshape(planes.shape)
    total = by_ring(weights)
    rings = significant(by_ring(weights * planes) / np.maximum(total, 1e-30), total, (1, 2, 4))
    return np.asarray(
        (rings[:, inner] * (1 - share) + rings[:, inner + 1] * share).reshape(residual.shape)
    )


def significant(values: np.ndarray, weight: np.ndarray, scales: tuple[float, ...]) -> np.ndarray:
    """Keep what stands out pixel by pixel, then what does so after more and more smoothing."""
    power = ndimage.uniform_filter(np.minimum(values**2 * weight, 1e4), 3)
    kept = values * _gate(power, 2.0 if min(values.shape) > 1 else 4.0)
    for scale in scales:
        sigmas = tuple(scale if size > 1 else 0 for size in values.shape)
        mean, precision = _local_mean(values - kept, weight, sigmas)
        kept = kept + mean * _gate(mean**2 * precision, 7.0)
    return np.asarray(kept)


def attached(detail: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Drop the islands of `detail` that do not reach `core`: they are neighbours or noise."""
    around = np.ones((3,) * detail.ndim)
    labels, _ = ndimage.label(ndimage.maximum_filter(detail != 0, 3) | core, around)
    return np.where(labels == labels[tuple(n // 2 for n in core.shape)], detail, 0)


def _gate(power: np.ndarray, threshold: float) -> np.ndarray:
    """0 up to `threshold`, rising to 1 at twice that."""
    return np.asarray(np.clip(power / threshold - 1, 0, 1))


def _local_mean(
    values: np.ndarray, weight: np.ndarray, sigmas: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """A weighted Gaussian mean, and its inverse variance."""
    total = ndimage.gaussian_filter(weight, sigmas, mode="constant", truncate=3)
    light = ndimage.gaussian_filter(weight * values, sigmas, mode="constant", truncate=3)
    pixels = math.prod(2 * math.sqrt(math.pi) * sigma for sigma in sigmas if sigma)
    return light / np.maximum(total, 1e-30), total * pixels
