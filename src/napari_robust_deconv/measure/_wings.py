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
_HALO_EVIDENCE = 20.0  # the fall in chi-squared that a second component must bring
_AIRY_EVIDENCE = 6.0

#: Offsets, one row an axis; and the values there, and their inverse variances.
Samples = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Smooth:
    """A Moffat or Airy spot, and perhaps a wider round one under it."""

    height: float
    form: np.ndarray
    wings: float | None
    halo: tuple[float, float, float] | None = None  # log of its share of the height, of its width

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        ndim = len(offsets)
        fwhm = math.exp(self.form[ndim - 2 : ndim].min())
        # Only near the core does the light change enough within a pixel to need more samples.
        nodes = 1 if fwhm > 5 or (ndim == 3 and fwhm > 3) else 2 if fwhm > 2 else 3
        near = np.abs(offsets[-2:]).max(axis=0) < 3 * fwhm + 2
        light = np.empty(offsets.shape[1])
        light[near] = spot(offsets[:, near], self.form, self.wings, nodes)
        light[~near] = spot(offsets[:, ~near], self.form, self.wings, 1 + (self.wings is None))
        if self.halo is not None:
            share, width, wings = self.halo
            form = np.array([1, 1, 0]) * (self.form[:2].mean() + width)
            light += math.exp(share) * spot(offsets, form, wings, 1)
        return np.asarray(self.height * light)


def fit_smooth(
    stack: np.ndarray, weight: np.ndarray, start: Smooth, explore: bool, core: Samples | None
) -> tuple[Smooth, np.ndarray, float]:
    """The smooth model of `stack`, how far it is off centre, and the sky left under it.

    With `explore`, a halo and Airy's pattern are tried as well as a plain Moffat spot. Samples of
    the `core` take the place of the stack as far as they reach.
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
    count = 3 + ndim + len(start.form)

    def unpack(p: np.ndarray, airy: bool) -> tuple[Smooth, np.ndarray, float]:
        halo = (p[count], p[count + 1], p[count + 2]) if len(p) > count else None
        wings = None if airy else p[1] if ndim == 2 else 0.0
        smooth = Smooth(p[0], p[3 + ndim : count], wings, halo)
        return smooth, p[3 : 3 + ndim], p[2] * 1e-3 if ndim == 2 else 0.0

    def errors(p: np.ndarray, airy: bool) -> np.ndarray:
        smooth, centre, sky = unpack(p, airy)
        misfit = (smooth(offsets - centre[:, None]) + sky - values) * root
        # Where the data say nothing about the wings, they are those of ordinary seeing.
        return np.append(misfit, [(p[1] - 0.25) / 0.2, 1e-3 * p[2]])

    def solve(
        halo: tuple[float, ...], airy: bool = False, steps: int = 16
    ) -> tuple[float, np.ndarray]:
        wings = 0.25 if start.wings is None else start.wings
        p = np.concatenate([[start.height, wings, 0], np.zeros(ndim), start.form, halo])
        low = np.concatenate([[0, 0, -np.inf], -widths, start.form - 1, [-14, 0.3, 0]])
        widest = max(math.log(min(stack.shape) / 4 / widths.mean()), 0.5)
        high = [[np.inf, _HEAVIEST_WINGS, np.inf], widths, start.form + 1]
        limits = low[: len(p)], np.concatenate([*high, [0, widest, _HEAVIEST_WINGS]])[: len(p)]
        fit = least_squares(
            errors, np.clip(p, *limits), bounds=limits, x_scale="jac", loss="soft_l1",
            f_scale=3.0, ftol=1e-3, max_nfev=steps, args=(airy,),
        )  # fmt: skip
        return 2 * fit.cost, fit.x

    if not explore or ndim == 3:
        airy = start.wings is None  # The next round goes on from here, so a few steps will do.
        return unpack(solve(start.halo or (), airy, steps=4)[1], airy)
    (plain, p), (haloed, with_halo) = solve(()), solve(start.halo or (-4.0, 1.0, 0.4))
    if start.wings is not None:
        # Rings lock on only from the right width, which is more than that of a core under a halo.
        start = unpack(with_halo, False)[0]
        start = replace(start, form=start.form + np.log([1.2, 1.2, 1]))
    ringed, as_airy = solve((), airy=True, steps=8)
    unit = max(min(plain, haloed, ringed) / len(values), 1)
    best = int(np.argmin([plain, haloed + _HALO_EVIDENCE * unit, ringed + _AIRY_EVIDENCE * unit]))
    return unpack((p, with_halo, as_airy)[best], best == 2)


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
