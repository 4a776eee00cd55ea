"""Changing the pupil of a 3-D PSF whose optics are not known.

A scalar model is fitted to the PSF, in units of its voxels:

    M(z, r) = |∫ J₀(2π f ρ r) exp(2πi (a Z(ρ) − g D(ρ) (z − z₀))) cos(θ)^−q ρ dρ| ** 2p

ρ is the radius in the pupil, from 0 to c, and θ that ray's angle: sin θ = sρ. f is the pupil's
radius in cycles a pixel, and g the waves of defocus at its rim for each plane, where D ∝ 1 − cos θ
is 1. Z = √5 (6ρ⁴ − 6ρ² + 1) is Zernike's polynomial, so a is spherical aberration in waves RMS.
p is 1 for a widefield and 2 for a confocal. The PSF then changes as the model does with a and c.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

from ._grid import centred_box, offsets
from ._profile import widths
from ._radial import pixel_means, table_radii

#: The model describes a PSF if it misses by less than this share of its norm.
_WORST_MISFIT = 0.4


class _Model:
    def __init__(self, shape: Sequence[int], fwhm: float) -> None:
        self.shape, self._z = tuple(shape), offsets(shape[0])
        self._radii = table_radii(shape[1:], (1, 1), fwhm / 12)
        self._means = pixel_means(shape[1:], (1, 1), self._radii, fwhm)

    def __call__(self, parameters: np.ndarray, c: float = 1.0) -> np.ndarray:
        f, g, s, z0, a, p, q = parameters
        turns = f * self._radii[-1] + g * len(self._z)
        nodes, weights = special.roots_legendre(32 * math.ceil(1 + turns / 8))
        rho = c * (nodes + 1) / 2
        cosine = np.sqrt(1 - (s * rho) ** 2)
        defocus = (1 - cosine) / (1 - math.sqrt(1 - s**2))
        waves = a * 5**0.5 * (6 * rho**4 - 6 * rho**2 + 1) - np.outer(self._z - z0, g * defocus)
        rings = special.j0(2 * np.pi * f * np.outer(rho, self._radii))
        table = np.abs((weights * rho * cosine**-q * np.exp(2j * np.pi * waves)) @ rings) ** (2 * p)
        model = (self._means @ table.T).T.reshape(self.shape)
        return np.asarray(model / model[len(model) // 2].sum())


class Pupil:
    """The model of `psf`."""

    def __init__(self, psf: np.ndarray) -> None:
        fwhm, axes = widths(psf)
        reach = np.array([3 * axes[0], 5 * fwhm, 5 * fwhm])
        box = np.minimum(2 * np.ceil(reach).astype(int) + 1, psf.shape)
        # In square roots, for it is the faint cone that shows the steepest rays.
        core, small = np.sqrt(centred_box(psf, tuple(box)) / psf.max()), _Model(box.tolist(), fwhm)

        def misfit(parameters: np.ndarray) -> np.ndarray:
            model = np.sqrt(small(parameters))
            return np.asarray(model * np.vdot(model, core) / np.vdot(model, model) - core).ravel()

        f, g = 0.51 / fwhm, 0.89 / axes[0]
        bounds = (
            [f / 3, g / 3, 0.1, -axes[0], -0.3, 1, 0],
            [3 * f, 3 * g, 0.97, axes[0], 0.3, 2, 0.6],
        )
        fits = [
            optimize.least_squares(misfit, [f, g, 0.8, 0, a, 1.2, 0.2], bounds=bounds, max_nfev=25)
            for a in (-0.03, 0.03)
        ]
        best = min(fits, key=lambda fit: fit.cost)
        #: Whether the PSF is enough like a microscope's for this to mean anything.
        self.applies = bool(np.linalg.norm(best.fun) < _WORST_MISFIT * np.linalg.norm(core))
        self._psf, self._parameters, self._model = psf, best.x, _Model(psf.shape, fwhm)
        self._plain = self._model(best.x)
        # Plane by plane, for what the model lacks: a pinhole's leak, or a light sheet's profile.
        self._scale = (psf.sum(axis=(1, 2)) / self._plain.sum(axis=(1, 2)))[:, None, None]

    def changed(self, waves: float, aperture: float) -> np.ndarray:
        """The PSF with that much more spherical aberration, through that share of its aperture."""
        parameters = self._parameters.copy()
        parameters[4] += waves
        psf = np.maximum(
            self._psf + self._scale * (self._model(parameters, aperture) - self._plain), 0
        )
        return np.asarray(psf / psf.sum())
