"""Changing the pupil of a 3-D PSF whose optics are not known.

A scalar model is fitted to the PSF, in units of its voxels:

    M(z, r) = |∫ J₀(2π f ρ r) exp(2πi (a Z(ρ) − g D(ρ) (z − z₀))) cos(θ)^−q ρ dρ| ** 2p

ρ is the radius in the pupil, from 0 to c, and θ that ray's angle: sin θ = sρ. f is the pupil's
radius in cycles a pixel, and g the waves of defocus at its rim for each plane, where D ∝ 1 − cos θ
is 1. Z = √5 (6ρ⁴ − 6ρ² + 1) is Zernike's polynomial, so a is spherical aberration in waves RMS.
p is 1 for a widefield and 2 for a confocal. The PSF then changes as the model does with a and c.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import optimize, special

from ._grid import centred_box, normalised, offsets
from ._profile import widths
from ._radial import pixel_means, table_radii

#: The model describes a PSF if it misses by less than this share of its norm.
_WORST_MISFIT = 0.4


_gauss_legendre = cache(special.roots_legendre)


class _Model:
    """M in planes of `shape`, of which one quadrant is calculated."""

    def __init__(self, shape: Sequence[int], fwhm: float) -> None:
        self.shape, self._z = tuple(shape), offsets(shape[0])
        self._radii = table_radii(shape[1:], (1, 1), fwhm / 12)
        self._means, self.rows = pixel_means(shape[1:], (1, 1), self._radii, fwhm)
        self.counts = np.bincount(self.rows)

    def __call__(self, parameters: np.ndarray, c: float = 1.0) -> np.ndarray:
        f, g, s, z0, a, p, q = parameters
        turns = f * self._radii[-1] + g * len(self._z)
        nodes, weights = _gauss_legendre(32 * math.ceil(1 + turns / 8))
        rho = c * (nodes + 1) / 2
        cosine = np.sqrt(1 - (s * rho) ** 2)
        defocus = (1 - cosine) / (1 - math.sqrt(1 - s**2))
        waves = a * 5**0.5 * (6 * rho**4 - 6 * rho**2 + 1) - np.outer(self._z - z0, g * defocus)
        rings = special.j0(2 * np.pi * f * np.outer(rho, self._radii))
        pupil = weights * rho * cosine**-q * np.exp(2j * np.pi * waves)
        model = (self._means @ ((pupil.real @ rings) ** 2 + (pupil.imag @ rings) ** 2).T ** p).T
        return np.asarray(model / (model[len(model) // 2] @ self.counts))

    def on_pixels(self, quadrant: np.ndarray) -> np.ndarray:
        return np.asarray(quadrant.astype(np.float32).take(self.rows, axis=1).reshape(self.shape))


class Pupil:
    """The model of `psf`."""

    def __init__(self, psf: np.ndarray) -> None:
        fwhm, axes = widths(psf)
        reach = np.array([3 * axes[0], 5 * fwhm, 5 * fwhm])
        box = np.minimum(2 * np.ceil(reach).astype(int) + 1, psf.shape)
        # In square roots, for it is the faint cone that shows the steepest rays.
        core, small = np.sqrt(centred_box(psf, tuple(box)) / psf.max()), _Model(box.tolist(), fwhm)
        root = np.sqrt(small.counts)
        folded = np.ravel([np.bincount(small.rows, plane.ravel()) / root for plane in core])

        def misfit(parameters: np.ndarray) -> np.ndarray:
            model = np.ravel(np.sqrt(small(parameters)) * root)
            return np.asarray(model * (model @ folded) / (model @ model) - folded)

        f, g = 0.51 / fwhm, 0.89 / axes[0]
        bounds = (
            [f / 3, g / 3, 0.1, -axes[0], -0.3, 1, 0],
            [3 * f, 3 * g, 0.97, axes[0], 0.3, 2, 0.6],
        )
        fits = [
            optimize.least_squares(misfit, [f, g, 0.8, 0, a, 1.2, 0.2], bounds=bounds, ftol=1e-4)
            for a in (-0.03, 0.03)
        ]
        best = min(fits, key=lambda fit: fit.cost)
        explained = (folded @ folded - best.fun @ best.fun) / np.square(core).sum()
        #: Whether the PSF is enough like a microscope's for this to mean anything.
        self.applies = bool(1 - explained < _WORST_MISFIT**2)
        self._parameters, self._fwhm = best.x, fwhm

    def changing(self, psf: np.ndarray) -> Callable[[float, float], np.ndarray]:
        """From more waves of spherical aberration and a share of the aperture, to `psf` with them.

        `psf` is the modelled one, or its middle.
        """
        model = _Model(psf.shape, self._fwhm)
        plain = model(self._parameters)
        # Plane by plane, for what the model lacks: a pinhole's leak, or a light sheet's profile.
        scale = (psf.sum(axis=(1, 2)) / (plain @ model.counts))[:, None]

        def changed(waves: float, aperture: float) -> np.ndarray:
            parameters = self._parameters.copy()
            parameters[4] += waves
            change = model.on_pixels(scale * (model(parameters, aperture) - plain))
            return normalised(np.maximum(psf + change, 0))

        return changed
