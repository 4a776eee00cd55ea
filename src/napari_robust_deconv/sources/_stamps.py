"""What point sources look like on a frame.

    light = flux · (1 + Σ D_ij + Σ_i<j D_ii D_jj) P(pixel − position)
    D_ij = ½ s_ij σ_i σ_j ∂_i ∂_j

P is the PSF, interpolated between its pixels, σ its standard deviation on each axis and s the
source's shape. The D carry no flux. With ∂ as differences over about σ, this is P blurred by a
near Gaussian of covariance s. A negative s_ii is no blur but the PSF's error, and is left out of
the products.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from functools import cached_property, partial
from itertools import combinations, combinations_with_replacement, product
from math import prod

import numpy as np
from scipy import fft, ndimage

from ..backend._arrays import zeros
from ..backend._compiled import as_volume, plain
from ..backend._interpolation import marginals, peak_offset
from ..backend._parallel import in_ranges
from ..operators._base import Operator
from ..operators._convolution import OnOneGrid
from ..optics._grid import centred_box
from ..optics._models import FWHM_PER_SIGMA
from ..optics._profile import half_maximum_widths
from ._drawing import LOBES, draw, gather, paste
from ._stars import Stars

#: The PSF's square root is interpolated in its place if that has so many times less aliasing.
_ROOT_GAIN = 12.5
#: Stamps are made about this many pixels at a time.
_BATCH = 1 << 19
#: Along each axis, the places at which a varying PSF is taken for resolved sources.
_CELLS = 6


def batches(count: int, pixels: int) -> Iterator[np.ndarray]:
    """The indices of `count` sources, in groups whose stamps of `pixels` stay in cache."""
    step = max(_BATCH // pixels, 1)
    return (np.arange(i, min(i + step, count)) for i in range(0, count, step))


def _aliasing(array: np.ndarray) -> float:
    """The share of the spectrum's power that lies next to the highest frequency."""
    power = np.square(np.abs(fft.fftn(array)))
    finest = np.zeros(array.shape, bool)
    for axis, n in enumerate(array.shape):
        np.moveaxis(finest, axis, 0)[np.abs(fft.fftfreq(n)) > 0.42] = True
    return float(power[finest].sum() / power.sum())


def cut(image: np.ndarray, centres: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """(n, pixels): the stamps of `image` round `centres`, zero outside it."""
    sides = _sides(radius)
    stamps = np.zeros((len(centres), *sides), image.dtype)
    gather(as_volume(np.ascontiguousarray(image)), _in_three(centres - radius), stamps)
    return stamps.reshape(len(centres), prod(sides))


def add_stamps(image: np.ndarray, stamps: np.ndarray, centres: np.ndarray) -> None:
    """The reverse of `cut`, for stamps that keep their axes."""
    corners = _in_three(centres - np.array(stamps.shape[1:]) // 2)
    paste(as_volume(image), _volumes(stamps), corners, False)


def shifted(stamps: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each stamp moved by its row of `shifts`, with zeros coming in. One may serve for all."""
    volumes = _volumes(np.where(np.abs(stamps) > 1e-20, stamps, 0))  # subnormals are slow
    out, still = np.empty((len(shifts), 1, *volumes.shape[1:]), np.float32), np.zeros((1, 3), int)
    weights = np.ones((len(out), 1, 1), np.float32)
    draw(volumes, _in_three(-shifts), False, still, weights, out, 0, len(out))
    return out.reshape(len(out), *stamps.shape[1:])


def _volumes(stamps: np.ndarray) -> np.ndarray:
    return plain(stamps).reshape(len(stamps), *(1, 1, *stamps.shape[1:])[-3:])


def _in_three(rows: np.ndarray) -> np.ndarray:
    """Coordinates, one place a row, completed to three."""
    out = np.zeros((len(rows), 3), rows.dtype)
    out[:, 3 - rows.shape[1] :] = rows
    return out


def _sides(radius: np.ndarray) -> list[int]:
    """Of a stamp, on three axes."""
    return [2 * r + 1 for r in (0, 0, *radius.tolist())[-3:]]


def difference_steps(sd: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(np.rint(sd), 1), int)


def _differences(sd: np.ndarray, pairs: list[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
    """Moves of about σ, none first; and their weights in P, in the term of each s_ij, and in that
    of each product s_ii s_jj.
    """
    step = difference_steps(sd)
    unit, terms = np.diag(step), [{(0,) * len(sd): 1.0}]
    for i, j in pairs:
        scale = sd[i] * sd[j] / (step[i] * step[j])
        if i == j:
            terms.append({tuple(s * unit[i]): scale * (0.5 if s else -1) for s in (-1, 0, 1)})
        else:
            corners = product((-1, 1), repeat=2)
            terms.append({tuple(s * unit[i] + t * unit[j]): scale * s * t / 4 for s, t in corners})
    widths = [term for term, (i, j) in zip(terms[1:], pairs, strict=True) if i == j]
    for a, b in combinations(widths, 2):
        terms.append({tuple(np.add(m, n)): a[m] * b[n] for m, n in product(a, b)})
    moves = list(dict.fromkeys(move for term in terms for move in term))
    weights = [[term.get(move, 0) for move in moves] for term in terms]
    return _in_three(np.array(moves) + np.max(moves, axis=0)), np.array(weights, np.float32)


class Imager:
    """Draws point sources as one frame of `operator` sees them.

    `axes` are those along which the PSF spreads light, and `pairs` index the shape's elements.
    """

    def __init__(self, operator: Operator, frame: int) -> None:
        self.operator, self.frame = operator, frame
        psf, space = operator.psfs[frame], operator.grid.space
        self.fwhm = np.array(half_maximum_widths(psf))
        self.axes = [i for i in range(psf.ndim) if psf.shape[i] > 1 and space[i] > 1]
        self.pairs = list(combinations_with_replacement(self.axes, 2))
        self._pairs, self._crossed = (
            tuple(np.array(list(pairs), int).reshape(-1, 2).T)
            for pairs in (self.pairs, combinations(self.axes, 2))
        )
        self.spread = np.isin(np.arange(psf.ndim), self.axes)
        self._moves, self._terms = _differences(self.fwhm / FWHM_PER_SIGMA, self.pairs)
        # Seeing has a smooth square root, even if undersampled. Diffraction rings have not.
        core = psf[tuple(slice(max(n // 2 - 16, 0), n // 2 + 17) for n in psf.shape)]
        self._by_root = bool(_ROOT_GAIN * _aliasing(np.sqrt(core.clip(0))) < _aliasing(core))
        self._psf, self._samples = psf, self._to_interpolate(psf[None])
        # A frame's shift may lie in its PSF.
        self.shift = peak_offset(psf)
        peak = self.shift + np.array(psf.shape) // 2
        lit = np.array([np.flatnonzero(line)[[0, -1]] for line in marginals(psf != 0)])
        self._whole = np.abs(lit - peak[:, None]).max(axis=1) + self.spread
        self._core = (LOBES + np.rint(self.fwhm).astype(int)) * self.spread
        self._wrap = operator.grid.shape == space

    def _to_interpolate(self, psfs: np.ndarray) -> np.ndarray:
        samples = _volumes(psfs)
        return np.sqrt(samples.clip(0)) if self._by_root else samples

    def centres(self, position: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.rint(self.operator.to_frame(self.frame, position)).astype(int) + self.shift
        )

    def as_matrix(self, elements: np.ndarray) -> np.ndarray:
        """The shapes that have these `elements`, one for each of the `pairs`."""
        (i, j), matrix = self._pairs, np.zeros((len(elements), len(self.fwhm), len(self.fwhm)))
        matrix[:, i, j] = matrix[:, j, i] = elements
        return matrix

    def unit(self, shape: np.ndarray) -> np.ndarray:
        """(n, 1, moves): the recipe for a unit of flux."""
        (i, j), (a, b) = self._pairs, self._crossed
        sizes = np.maximum(shape.diagonal(0, 1, 2), 0)
        elements = np.concatenate([shape[:, i, j], sizes[:, a] * sizes[:, b]], 1, dtype="f4")
        return np.asarray(elements @ self._terms[1:] + self._terms[0])[:, None]

    def slopes(self, shape: np.ndarray) -> np.ndarray:
        """(n, pairs, moves): the derivatives of `unit` by each element of the shape."""
        (i, j), (a, b), count = self._pairs, self._crossed, len(self.pairs)
        sizes = np.maximum(shape.diagonal(0, 1, 2), 0, dtype="f4")
        own = np.where(i == j, i, -1)[:, None]
        products = (own == a) * sizes[:, None, b] + (own == b) * sizes[:, None, a]
        products *= sizes[:, i, None] > 0
        return np.asarray(self._terms[1 : 1 + count] + products @ self._terms[1 + count :])

    def samples(self, stars: Stars) -> np.ndarray:
        """The PSF of each, or one for all, ready for `stamps`."""
        psfs = self.operator.psf_at(self.frame, stars.position)
        return self._samples if psfs is self._psf else self._to_interpolate(psfs)

    def stamps(
        self,
        samples: np.ndarray,
        position: np.ndarray,
        recipes: np.ndarray,
        centres: np.ndarray,
        radius: np.ndarray,
    ) -> np.ndarray:
        """(n, recipes, z, y, x): sources at scene `position`, on the pixels round `centres`."""
        origins = _in_three(centres - radius - self.operator.to_frame(self.frame, position))
        origins += np.array(samples.shape[1:]) // 2
        out = np.empty((*recipes.shape[:2], *_sides(radius)), np.float32)
        recipes = np.ascontiguousarray(recipes)
        work = partial(draw, samples, origins, self._by_root, self._moves, recipes, out)
        in_ranges(work, len(out), 4 * out.size)
        return out

    def unit_light(self, stars: Stars, centres: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """(n, pixels): each source with a flux of 1, as `cut` would show it."""
        recipes = self.unit(stars.shape)
        light = self.stamps(self.samples(stars), stars.position, recipes, centres, radius)
        return light.reshape(len(stars), -1)

    def is_slower_than_blurring(self, count: int) -> bool:
        """Whether the operator, applied to a `scene`, gives the light of so many sources sooner."""
        pixels = count * np.prod(2 * self._whole + 1, dtype=float)
        pixels -= 2 * count * np.prod(2 * self._core + 1) * self._by_root
        alike = isinstance(self.operator, OnOneGrid)
        return bool(alike and pixels > 3 * np.prod(self.operator.grid.shape))

    def mend(self, image: np.ndarray, stars: Stars) -> None:
        """Add what a blurred `scene` lacks in the cores, where the PSF's root is interpolated."""
        if self._by_root:
            self.add(image, stars, 1, self._core)
            self._linear.add(image, stars, -1, self._core)

    @cached_property
    def _linear(self) -> Imager:
        linear = copy(self)
        linear._by_root = False
        linear._samples = linear._to_interpolate(self._psf[None])
        return linear

    def scene(self, stars: Stars) -> np.ndarray:
        """The interpolation's weights on the operator's grid: blurred, they are the sources."""
        grid, point = self.operator.grid, np.ones((1, 1, 1, 1), np.float32)
        scene, corner = zeros(grid.shape), [part.start for part in grid.window]
        radius = (LOBES + self._moves[0, -len(grid.shape) :]) * self.spread
        for part in batches(len(stars), prod(_sides(radius))):
            centres = np.rint(stars.position[part]).astype(int)
            recipes = self.unit(stars.shape[part]) * stars.flux[part, None, None].astype(np.float32)
            taps = self._linear.stamps(
                point, stars.position[part], recipes, centres, radius
            ).squeeze(1)
            paste(as_volume(scene), taps, _in_three(centres - radius + corner), self._wrap)
        return scene

    def add(self, image: np.ndarray, stars: Stars, sign: float, core: np.ndarray | None) -> None:
        """Add `sign` times the light of `stars` to `image`: all, or that within `core`."""
        radius = self._whole if core is None else np.minimum(core, self._whole)
        for part in batches(len(stars), prod(_sides(radius))):
            position, centres = stars.position[part], self.centres(stars.position[part])
            recipes = self.unit(stars.shape[part])
            recipes *= sign * stars.flux[part, None, None]
            light = self.stamps(self.samples(stars[part]), position, recipes, centres, radius)
            paste(as_volume(image), light.squeeze(1), _in_three(centres - radius), self._wrap)


class BlurringImager(Imager):
    """Draws sources that have a `blur`, but only as far as `reach`."""

    def __init__(self, operator: Operator, frame: int, reach: np.ndarray) -> None:
        super().__init__(operator, frame)
        self._whole, self._blurred = reach, dict[tuple[tuple[int, ...], float], np.ndarray]()

    def samples(self, stars: Stars) -> np.ndarray:
        """A PSF that varies is taken at the nearest of a few places: the blur hides the rest."""
        varies = self.operator.psf_at(self.frame, stars.position[0]) is not self._psf
        cell = np.array(self.operator.grid.space) / _CELLS
        cells = np.floor(stars.position / cell).astype(int) * varies
        keys = list(zip(map(tuple, cells.tolist()), stars.blur.tolist(), strict=True))
        across = self.spread * (np.arange(len(cell)) >= len(cell) - 2)
        for place, blur in set(keys) - self._blurred.keys():
            psf = self.operator.psf_at(self.frame, np.add(place, 0.5) * cell)
            box = centred_box(psf, 2 * (self._whole + np.abs(self.shift)) + 1)
            box = ndimage.gaussian_filter(box, np.sqrt(blur) * self.fwhm / FWHM_PER_SIGMA * across)
            self._blurred[place, blur] = self._to_interpolate(box[None])
        return np.concatenate([self._blurred[key] for key in keys])

    def is_slower_than_blurring(self, count: int) -> bool:
        return False
