"""Two kinds of evidence that light did not pass through the optics.

An object lacks its halo. Whatever the scene, the PSF spills some of the light of a set of pixels C
into the ring R round it:

    light in R ≥ κ · light in C

κ is the least such ratio that a point source gives, wherever it lies in C. Blends, galaxies and
filaments are sums of points, so they meet the bound however poorly they are fitted.

A pixel is a lone spike. Real light, and what a fit leaves of it, is as wide as the PSF, so a
neighbour holds about ρ times as much of it, where ρ is that ratio for the PSF itself.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import ndimage

from ..backend._compiled import as_volume, bare_kernel, inlined
from ..backend._filters import extreme
from ..backend._interpolation import interpolated, peak_offset

#: A sum of light, and its variance.
Light = tuple[float, float]

#: Places tried for the point source, along each side of a pixel.
_FINE = 3
#: A long object is judged in stretches that reach this far.
_STRETCH = 3
_REACH = 2 * _STRETCH + 3
#: A halo is taken to be this many standard deviations brighter than it shows.
_SURE = 2.3
#: The neighbours of a lone spike hold less than this share of it.
_LONE = 0.3
#: The FWHM in pixels to which diffusion spreads the charge of a hit, as a rule.
THICKEST_HIT = 1.4
#: Along x, y and the two diagonals.
STEPS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])


def _narrowing(width: float) -> float:
    """How much narrower than the given FWHM the true one may be. Wide PSFs are guessed worst."""
    return float(0.88 * min(1.6 / width, 1) ** 0.25)


def _fine_psf(psf: np.ndarray, narrowing: float) -> np.ndarray:
    """The PSF's plane in focus, shrunk by `narrowing`, at `_FINE` places to a pixel."""
    plane = psf[psf.max(axis=(1, 2)).argmax()] if psf.ndim == 3 else np.atleast_2d(psf)
    line = np.arange(-_REACH * _FINE, _REACH * _FINE + 1) / (_FINE * narrowing)
    places = np.meshgrid(line, line, indexing="ij") + peak_offset(plane)[:, None, None]
    # The cube root is smooth enough to interpolate even where the PSF is undersampled.
    root = interpolated(np.pad(np.cbrt(plane / plane.max()), _STRETCH))(places)
    return np.asarray(np.maximum(root, 0) ** 3)


def points_in_a_pixel(psf: np.ndarray, narrowing: float) -> np.ndarray:
    """`_fine_psf` as a stack of the images of points at several places in one pixel."""
    fine = _fine_psf(psf, narrowing)[1:, 1:].reshape(2 * _REACH, _FINE, 2 * _REACH, _FINE)
    return fine.transpose(1, 3, 0, 2).reshape(-1, 2 * _REACH, 2 * _REACH)


@bare_kernel
def _caught(psf: np.ndarray, pixels: np.ndarray, y: int, x: int) -> float:
    """The light that `pixels` get from a point at (y, x), which is in fine steps."""
    total, half = 0.0, len(psf) // 2
    for n in range(len(pixels)):
        total += psf[
            np.uint64(_FINE * pixels[n, 0] - y + half), np.uint64(_FINE * pixels[n, 1] - x + half)
        ]
    return total


@bare_kernel
def _members(labels: np.ndarray, y: int, x: int, reach: int, out: np.ndarray) -> int:
    """List and count the pixels of the object at (y, x) that lie within `reach` of it."""
    count = 0
    for j in range(max(y - reach, 0), min(y + reach + 1, labels.shape[0])):
        for i in range(max(x - reach, 0), min(x + reach + 1, labels.shape[1])):
            if labels[j, i] == labels[y, x]:
                out[count, 0], out[count, 1] = j, i
                count += 1
    return count


@bare_kernel
def _ring(core: np.ndarray, labels: np.ndarray, seen: np.ndarray, out: np.ndarray) -> int:
    """List and count the plain pixels next to `core`; or next but one, as in a Bayer colour."""
    count = 0
    for reach in (1, 2):
        for y, x in core:
            for j in range(max(y - reach, 0), min(y + reach + 1, labels.shape[0])):
                for i in range(max(x - reach, 0), min(x + reach + 1, labels.shape[1])):
                    if labels[j, i] == 0 and not seen[j, i]:
                        seen[j, i], out[count, 0], out[count, 1] = True, j, i
                        count += 1
        if count:
            break
    for j, i in out[:count]:
        seen[j, i] = False
    return count


@bare_kernel
def _summed(data: np.ndarray, variance: np.ndarray, floor: float, pixels: np.ndarray) -> Light:
    light, noise = 0.0, 0.0
    for j, i in pixels:
        light, noise = light + (data[j, i] - floor), noise + variance[j, i]
    return light, noise


@inlined
def _share(kappa: float, inner: Light, outer: Light) -> float:
    """The most of its least halo that an object may have, given the noise."""
    noise = _SURE * np.sqrt(kappa**2 * inner[1] + outer[1])
    return float(min((outer[0] + noise) / max(kappa * inner[0], 1e-9), 1.0))


@bare_kernel
def _halo_shares(
    data: np.ndarray,
    variance: np.ndarray,
    floor: np.ndarray,
    labels: np.ndarray,
    psf: np.ndarray,
    places: np.ndarray,
    sizes: np.ndarray,
    verdicts: np.ndarray,
    seen: np.ndarray,
    workspace: np.ndarray,
    out: np.ndarray,
) -> None:
    """For the `places` of one plane. `verdicts` keeps those that hold for a whole object."""
    lone_kappa = 0.0
    for place in places:
        y, x = divmod(place, labels.shape[1])
        if verdicts[labels[y, x]]:
            out[y, x] = verdicts[labels[y, x]]
            continue
        core = workspace[0, : _members(labels, y, x, _STRETCH, workspace[0])]
        ring = workspace[1, : _ring(core, labels, seen, workspace[1])]
        if not len(ring):
            continue
        inner = _summed(data, variance, floor[y, x], core)
        outer = _summed(data, variance, floor[y, x], ring)
        lone = len(core) == 1 and len(ring) == 8 and ring[0, 0] + 1 == y and ring[0, 1] + 1 == x
        if lone and lone_kappa:  # Most hits are single pixels, and share one κ.
            out[y, x] = _share(lone_kappa, inner, outer)
            continue
        # The brightest pixel is the likeliest to explain the object, so it goes first.
        first, kappa = 0, 1e3
        for n in range(len(core)):
            if data[core[n, 0], core[n, 1]] > data[core[first, 0], core[first, 1]]:
                first = n
        for n in range(_FINE**2 * len(core)):
            pixel, part = divmod(n, _FINE**2)
            j, i = core[(first + pixel) % len(core)]
            a, b = _FINE * j + part // _FINE - 1, _FINE * i + part % _FINE - 1
            kappa = min(kappa, _caught(psf, ring, a, b) / (_caught(psf, core, a, b) + 1e-9))
            out[y, x] = _share(kappa, inner, outer)
            if out[y, x] >= 1 and not lone:  # Other places could only explain it better.
                break
        lone_kappa = kappa if lone else lone_kappa
        if len(core) == sizes[labels[y, x]]:
            verdicts[labels[y, x]] = out[y, x]


@bare_kernel
def _pair(
    excess: np.ndarray, variance: np.ndarray, y: int, x: int, step: np.ndarray
) -> tuple[int, float, float]:
    """The length of the shortest step to a known neighbour; their mean, and its variance."""
    for length in (1, 2):
        known, total, spread = 0, 0.0, 0.0
        for side in (-length, length):
            j, i = y + side * step[0], x + side * step[1]
            if not (0 <= j < excess.shape[0] and 0 <= i < excess.shape[1]):
                return 0, 0.0, 0.0  # Light falls steeply from a star beyond the edge.
            if variance[j, i] >= 0:
                known, total, spread = known + 1, total + excess[j, i], spread + variance[j, i]
        if known:
            return length, total / known, spread / known**2
    return 0, 0.0, 0.0


@bare_kernel
def _spike_sharpness(
    excess: np.ndarray,
    variance: np.ndarray,
    rise: np.ndarray,
    places: np.ndarray,
    rhos: np.ndarray,
    narrow_rhos: np.ndarray,
    out: np.ndarray,
) -> None:
    """For one plane. `variance` is negative where a pixel is unknown."""
    for place in places:
        y, x = divmod(place, excess.shape[1])
        r0, v0 = excess[y, x], variance[y, x]
        axes, gaps, spreads, slope = 0, 0.0, 0.0, 0.0
        for s in range(len(STEPS)):
            length, beside, spread = _pair(excess, variance, y, x, STEPS[s])
            rho, narrow = rhos[length - 1, s], narrow_rhos[length - 1, s]
            # A PSF that is too wide leaves a spike on each star, in proportion to its `rise`.
            if (
                not length
                or beside > min(_LONE, narrow) * r0
                or r0 * narrow < (rho - narrow) * rise[y, x]
            ):
                continue
            gap = rho * r0 - beside
            out[y, x] = max(out[y, x], gap / np.sqrt(spread + rho**2 * v0))
            if s < 2:
                axes, gaps, spreads, slope = axes + 1, gaps + gap, spreads + spread, slope + rho
        if axes == 2:  # A faint hit shows only in the sum over its neighbours.
            out[y, x] = max(out[y, x], gaps / np.sqrt(spreads + slope**2 * v0))


def _neighbour_ratios(fine: np.ndarray) -> np.ndarray:
    """ρ for each of the steps, taken once and twice."""
    steps = _FINE * np.multiply.outer([1, 2], STEPS)
    sides = [fine[tuple(np.moveaxis(len(fine) // 2 + s * steps, -1, 0))] for s in (-1, 1)]
    return np.asarray(np.mean(sides, axis=0))


def _prominence(light: np.ndarray) -> np.ndarray:
    """The height above the lowest mean of two opposite pixels, two steps away. A slope has none."""
    planes = as_volume(light)
    moved = sliding_window_view(np.pad(planes, [(0, 0), (2, 2), (2, 2)]), planes.shape)[0]
    sums = (moved[2 + y, 2 + x] + moved[2 - y, 2 - x] for y, x in 2 * STEPS[: light.ndim**2])
    return np.asarray(light - reduce(np.minimum, sums).reshape(light.shape) / 2)


def peak_widths(
    light: np.ndarray, peaks: np.ndarray, step: ArrayLike = 1, noise: np.ndarray | float = 0
) -> np.ndarray:
    """The FWHM of each of the `peaks` (columns) along x, y and the two diagonals.

    It is read from the pixels a `step` away in each. They count as brighter by their `noise`, and
    the peak as dimmer.
    """
    light, peaks = as_volume(light), np.pad(peaks, [(0, 0), (3 - light.ndim, 0)])
    steps = np.reshape(step, (-1, 1, 1)) * np.pad(STEPS, [(0, 0), (1, 0)])[:, None]
    places = np.clip([peaks - steps, peaks + steps], 0, np.array(light.shape) - 1)
    places, noise = np.moveaxis(places, -1, 0), np.broadcast_to(noise, light.shape)
    sides = (light[*places] + noise[*places]).clip(0) / (light[*peaks.T] - noise[*peaks.T])
    # A Gaussian's width follows from three of its values, wherever its centre lies.
    falls = -np.log2(sides.prod(axis=0).clip(1e-9, 0.99))
    return np.asarray(np.sqrt(8 * np.square(steps).sum(axis=2) / falls))


def labelled(cores: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A number for each object in each plane; 0 between them, and −1 where a pixel is unknown."""
    labels = np.array([ndimage.label(plane, np.ones((3, 3)))[0] for plane in as_volume(cores)])
    return np.where(known | cores, labels.reshape(cores.shape), -1)


class Sharpness:
    """The evidence, for a frame taken through `psf`, whose FWHM in a plane is `width`.

    Real light is known to be as sharp as under a PSF that is `share` as wide.
    """

    def __init__(self, psf: np.ndarray, width: float, share: float) -> None:
        self._narrow = _fine_psf(psf, share * _narrowing(width))
        self._rhos = _neighbour_ratios(_fine_psf(psf, 1))
        self._narrow_rhos = _neighbour_ratios(_fine_psf(psf, share * 0.75))

    def halo_shares(
        self, data: np.ndarray, variance: np.ndarray, floor: np.ndarray, labels: np.ndarray
    ) -> np.ndarray:
        """On each `labelled` object: the most that its halo may be, as a share of κ times its core.

        Light counts from `floor`. No share is above 1.
        """
        out = np.ones(data.shape, np.float32)
        seen = np.zeros(as_volume(data).shape[1:], bool)
        workspace = np.empty((2, _REACH**3, 2), np.int64)
        arrays = map(as_volume, (data, variance, floor, labels, out))
        for d, v, level, marks, plane in zip(*arrays, strict=True):
            places = np.flatnonzero(marks > 0)
            sizes = np.bincount(marks.flat[places])
            todo = places, sizes, np.zeros(len(sizes))
            _halo_shares(d, v, level, marks, self._narrow, *todo, seen, workspace, plane)
        return out

    def of_data(
        self, light: np.ndarray, variance: np.ndarray, valid: np.ndarray, where: np.ndarray
    ) -> np.ndarray:
        """The standard deviations by which a pixel is sharper than the optics allow, unfitted."""
        ndim = min(light.ndim, 2)
        # The floor is unknown at the edge and beside masked pixels, as in one colour of a mosaic.
        inner: Any = (..., *[slice(2, -2)] * ndim)
        clear = np.zeros_like(where)
        clear[inner] = (where & extreme(valid, np.minimum, 1, ndim))[inner]
        # A PSF that is a little too wide is furthest off along the diagonals.
        rhos = np.where(STEPS.all(axis=1), self._narrow_rhos, self._rhos)
        return self._spikes(_prominence(light), variance, np.zeros_like(light), clear, rhos)

    def of_excess(
        self, excess: np.ndarray, variance: np.ndarray, rise: np.ndarray, where: np.ndarray
    ) -> np.ndarray:
        """The standard deviations by which an excess over a fit is sharper than the optics allow.

        `variance` is negative where a pixel is unknown, and `rise` is the model's height above its
        surroundings.
        """
        return self._spikes(excess, variance, rise, where, self._rhos)

    def _spikes(
        self,
        excess: np.ndarray,
        variance: np.ndarray,
        rise: np.ndarray,
        where: np.ndarray,
        rhos: np.ndarray,
    ) -> np.ndarray:
        out = np.zeros_like(excess)
        arrays = map(as_volume, (excess, variance, rise, where, out))
        for r, v, height, asked, plane in zip(*arrays, strict=True):
            _spike_sharpness(r, v, height, np.flatnonzero(asked), rhos, self._narrow_rhos, plane)
        return out
