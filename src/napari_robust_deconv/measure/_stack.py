"""One PSF from many sources, each at its own place between pixels.

The PSF is a smooth spot, which is known between pixels however narrow it is, plus detail. It is
moved to each source, and corrected by the weighted mean of what it leaves of them.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from ..backend._filters import blurred, despeckled, extreme, smoothed
from ..backend._interpolation import Profile, interpolated
from ..data._robust import quantile_of
from ..optics._grid import pixel_offsets
from ..optics._spot import axis_widths
from ..sources._spots import Spots
from ..sources._stamps import add_stamps, batches, cut, shifted
from ._field import Field
from ._wings import Smooth, attached, clumping, fit_smooth, significant, significant_rings

FEWEST_TO_STACK = 3
#: In pixels: the FWHM below which a PSF cannot be interpolated between its pixels.
UNDERSAMPLED = 2.0
#: The share by which a source may differ from the others, once the PSF is roughly known.
_ALIKE = 0.05
#: The rounds end when less than this share of the light moves.
_ROUNDS, _SETTLED = 10, 0.01
#: No source shows the PSF better than this share.
_LEAST_ERROR = 0.015
#: In standard deviations: a pixel, or a patch, that is this far from the others' is an outlier.
_OUTLYING = 4.0


@dataclass(frozen=True, eq=False)
class Stack:
    smooth: Smooth
    detail: np.ndarray
    #: Whether the sources' out-of-focus light overlaps.
    hazy: bool

    @property
    def psf(self) -> np.ndarray:
        shape = self.detail.shape
        return np.asarray((self.smooth(pixel_offsets(shape)).reshape(shape) + self.detail).clip(0))

    @property
    def profile(self) -> Profile:
        detail = interpolated(self.detail)
        return lambda offsets: np.asarray(self.smooth(offsets) + detail(offsets))


def stack_sources(field: Field, spots: Spots, half: Sequence[int]) -> Generator[None, None, Stack]:
    """In a box that reaches `half` pixels from its centre."""
    stamps, form = _Stamps(field, spots, np.array(half)), np.median(spots.form[:15], axis=0)
    shape, offsets, radius = stamps.shape, stamps.offsets, stamps.radius
    smooth, detail = Smooth(1.0, form, 0.2 * (len(half) == 2)), np.zeros(shape)
    # The stack of an undersampled core is aliased, so there the sources' own pixels serve.
    # A lone bead is compared with itself, turned, and no real one is round.
    slack = 6 if len(half) == 3 and len(spots) < FEWEST_TO_STACK else 1
    aliased, last = stamps.widths[-2:].min() < UNDERSAMPLED, detail
    choosing = 2  # the next round that chooses the kind of smooth spot
    for round_ in range(_ROUNDS):
        yield
        error = _ALIKE * max(4 - round_, slack)
        # Aliased detail cannot be moved to each source, but it shows where they may differ.
        leeway, detail = np.abs(detail) * aliased, detail * (not aliased)
        correction, weight = stamps.mean_residual(smooth, detail, error, leeway)
        stack = smooth(offsets).reshape(shape) + detail + correction
        uneven = (correction - np.rot90(correction, 1, (-2, -1))) / 2**0.5
        weight /= clumping(uneven, weight, stamps.widths[-1], radius > half[-1] / 2)
        samples = stamps.samples if aliased else None
        smooth, centre, sky, close = fit_smooth(stack, weight, smooth, round_ == choosing, samples)
        choosing = 5 if close else choosing
        model = smooth(offsets - centre[:, None]).reshape(shape)
        detail = significant_rings(stack - sky - model, weight)
        if len(spots) >= FEWEST_TO_STACK or len(half) == 3:
            features = significant(stack - sky - model - detail, weight, (1, 2))
            detail += attached(features, model + detail > 1e-3 * model.max())
        detail = shifted((detail * stamps.fade)[None], -centre[None])[0]
        stamps.shifts += centre
        change, last = model + detail - last, model + detail
        if round_ > choosing and np.abs(change).sum() < _SETTLED * last.sum():
            break
    return Stack(smooth, detail, stamps.hazy)


class _Stamps:
    """The sources' cut-outs. Arrays have a first axis for the sources."""

    def __init__(self, field: Field, spots: Spots, half: np.ndarray) -> None:
        self.field, self.half, self.shape = field, half, tuple(2 * half + 1)
        self.origins, self.flux = field.pixels_at(spots.position), spots.height.copy()
        self.shifts, self.known = spots.position - self.origins, self._cut(field.known)
        self.widths = axis_widths(np.median(spots.form, axis=0), len(half))
        self.offsets = pixel_offsets(self.shape)
        self.radius = np.hypot(*self.offsets[-2:]).reshape(self.shape)
        self.core = np.linalg.norm(self.offsets.T / (1.2 * self.widths + 1), axis=1) < 1
        # Where the sky is measured, nothing can be told from it but the smooth wings.
        self.fade = np.clip(5 * (1.05 - self.radius / half[-1]), 0, 1)
        self.trust, self.hazy = self.known, False

    def _cut(self, image: np.ndarray) -> np.ndarray:
        return cut(image, self.origins, self.half).reshape(-1, *self.shape)

    def _each(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *[1] * len(self.shape)).astype(np.float32)

    def mean_residual(
        self, smooth: Smooth, detail: np.ndarray, error: float, leeway: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What this PSF leaves of a source of flux 1, and its inverse variance.

        A source may differ from it by a share `error`, and by `leeway`. This also moves each
        source's flux and position a step towards the best.
        """
        flux = self._each(self.flux)
        models = shifted(detail[None], self.shifts)
        for part in batches(len(models), 16 * detail.size):
            places = np.hstack(list(self.offsets - self.shifts[part, :, None]))
            models[part] += smooth(places).reshape(-1, *self.shape)
        left = self.field.light.copy()
        add_stamps(left, -flux * models, self.origins)
        own, light = self._cut(left), self._cut(self.field.light - left).clip(0)
        noise2 = self._level(own) ** 2 - 1 + self.field.variance(light)
        noise2 += np.square(_LEAST_ERROR * light) + np.square(0.1 * (light - flux * models))
        own, variance = own * self.known / flux, noise2 / flux**2
        unsure = np.square(error * np.maximum(models, smoothed(models, 2)))
        unsure += np.square(smoothed(leeway, 2))
        # Hits go before the residuals are interpolated, which would spread them.
        calm = despeckled(own, 2)
        allowed = variance + unsure + np.square(error * calm)
        inlier = self.known & (np.square(own - calm) < _OUTLYING**2 * allowed)
        residual = shifted(np.where(inlier, own, calm), -self.shifts)
        excess, noise2 = residual, variance
        if error > 2 * _ALIKE:  # The PSF cannot yet tell its own features from neighbours.
            excess = residual - _lower_median(residual, self.known)
            noise2 = variance + np.median(variance[:7], axis=0) / 3
        self.trust = inlier * self._trust(excess, noise2, unsure)
        # A source that is unlike the others, such as a close pair, counts for little.
        misfit = np.mean((excess**2 / variance).reshape(len(own), -1)[:, self.core], axis=1)
        weight = (
            self.trust / variance / self._each(1 + (misfit / max(np.median(misfit), 1) / 2) ** 2)
        )
        self._align(smooth, models, own, weight)
        total = weight.sum(axis=0, dtype=float)
        mean = np.sum(weight * residual, axis=0) / np.maximum(total, 1e-30)
        # Where stamps overlap, each sees the broad errors of all, and they would be overcorrected.
        covered = np.zeros_like(left)
        add_stamps(covered, flux * self.fade, self.origins)
        overlap = np.average(self._cut(covered) / flux, weights=weight * self.fade + 1e-30)
        broad = blurred(
            mean * (total > 0), 4 * self.widths * (np.arange(mean.ndim) > mean.ndim - 3)
        )
        return mean - (1 - 1 / max(overlap, 1)) * broad, total

    def _level(self, residual: np.ndarray) -> np.ndarray:
        """Take the sky from the stamps, as their outskirts show it, and give its scatter."""
        radius = self.radius.reshape(-1, *self.shape[-2:])[0]
        planes, known, trust = (
            a.reshape(len(a), -1, *radius.shape) for a in (residual, self.known, self.trust)
        )
        seen = known[:, (middle := planes.shape[1] // 2)]
        reach = np.minimum(np.max(radius * seen, axis=(1, 2), keepdims=True), self.half[-1])
        used = radius > 0.7 * reach.min()
        values, outer = planes[..., used], (seen & (radius > 0.7 * reach))[:, None, used]
        gaps = values - quantile_of(values, outer)
        noise = np.maximum(-quantile_of(gaps[:, middle], outer[:, 0], 1 / 6), 1)
        weight = outer * (trust[..., used] * (np.abs(gaps) < 3.5 * noise[:, None]) + 1e-9)
        levels = np.average(values, -1, weight)
        for own, inside, sd in zip(levels, known.max(axis=(2, 3)), noise, strict=True):
            # Only out-of-focus light brightens on both sides of focus.
            focus = own[max(middle - 1, 0) :][:3].mean()
            if middle and min(own[inside][:3].mean(), own[inside][-3:].mean()) > focus + 0.06 * sd:
                own[:], self.hazy = focus, True
        planes -= levels[..., None, None]
        return self._each(noise)

    def _trust(self, excess: np.ndarray, variance: np.ndarray, unsure: np.ndarray) -> np.ndarray:
        """Near zero on tracks, and on neighbours, which may show only when smoothed."""
        sigmas = np.maximum(self.widths / 2.4, 0.8)
        pixels = math.prod(2 * math.sqrt(math.pi) * sigma for sigma in sigmas)
        broad = np.square(blurred(excess, np.append(0, sigmas)).clip(0))
        broad = extreme(broad / (variance / pixels + unsure), np.maximum, round(sigmas[-1]), 2)
        ratio = np.maximum(broad, excess**2 / (variance + unsure))
        return np.asarray(1 / (1 + np.minimum(ratio / _OUTLYING**2, 1e4) ** 3))

    def _align(
        self, smooth: Smooth, models: np.ndarray, residual: np.ndarray, weight: np.ndarray
    ) -> None:
        """One Gauss-Newton step on the cores, which it keeps as `samples`."""
        core = self.core
        model, residual, weight = (
            a.reshape(len(a), -1)[:, core] for a in (models, residual, weight)
        )
        places = np.hstack(list(self.offsets[:, core] - self.shifts[..., None]))
        slopes = smooth.height * smooth.rows(places)[1 : 1 + len(places)].reshape(-1, *model.shape)
        design = np.stack([model, *slopes], axis=1)
        weighted = design * weight[:, None]
        step = np.linalg.pinv(weighted @ design.swapaxes(1, 2)) @ weighted @ residual[..., None]
        # What all have in common is the PSF's to take up.
        step -= np.average(step, 0, np.sum(weight * model**2, axis=1) + 1e-30)
        gain = 1 + np.clip(step[:, 0], -0.5, 1)
        self.flux *= gain[:, 0]
        self.shifts += np.clip(step[:, 1:, 0] / gain, -0.15 * self.widths, 0.15 * self.widths)
        places = np.hstack(list(self.offsets[:, core] - self.shifts[..., None]))
        self.samples = places, ((model + residual) / gain).ravel(), weight.ravel() + 1e-30


def _lower_median(residual: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Of the best sources; or, if they are too few, of the best one turned four ways."""
    values = np.where(known[:7], residual[:7], np.nan)
    if len(values) < FEWEST_TO_STACK:
        values = np.array([np.rot90(values[0], turns, (-2, -1)) for turns in range(4)])
    count = np.isfinite(values).sum(axis=0, keepdims=True)
    middle = np.take_along_axis(np.sort(values, axis=0), np.maximum(count - 1, 0) // 2, axis=0)
    return np.asarray(np.nan_to_num(middle[0]))
