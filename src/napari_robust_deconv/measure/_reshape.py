"""A PSF's profile, and the few ways in which it can be bent to fit.

    bent(x) = profile(x') · exp(Σ cₘ φₘ(x')),    x' = exp(−S) x

The symmetric matrix S changes width and ellipticity. The modes φₘ are polynomials of third and
fourth order (coma, trefoil, a flatter top) in coordinates that level off in the wings, and one
logarithm, which changes the wings' slope. The coefficients are the entries of S, then the cₘ.
"""

import numpy as np

from ..backend._interpolation import Profile
from ..optics._grid import monomials, pixel_offsets

_LEVELLING = 0.9  # FWHM; the radius at which the modes' coordinates level off


class Family:
    """The PSFs that can be bent from `profile`, whose FWHM on each axis are about `widths`."""

    def __init__(self, profile: Profile, widths: np.ndarray) -> None:
        self.profile, self.widths = profile, widths
        ndim = len(widths)
        self._pairs = np.triu_indices(ndim)
        #: How many of the coefficients are entries of S.
        self.stretches = len(self._pairs[0])
        # The modes are made to change neither flux, position nor width, and to have unit size.
        offsets = pixel_offsets((17,) * ndim) * widths[:, None] / 4
        light, slopes = self._profile_and_slopes(offsets)
        plain = np.concatenate([light[None], slopes, self._stretchings(offsets, slopes)])
        terms = self._terms(offsets)
        low, changes = len(plain), terms * light
        overlap = np.linalg.solve(plain @ changes[:low].T, plain @ changes[low:].T)
        self._mixture = np.hstack([-overlap.T, np.eye(len(terms) - low)])
        self._mixture *= np.linalg.norm(light) / np.linalg.norm(
            self._mixture @ changes, axis=1, keepdims=True
        )
        self.size = self.stretches + len(self._mixture)

    def stretch(self, coefficients: np.ndarray) -> np.ndarray:
        """S, in units of the widths: its eigenvalues are logarithms of changes of width."""
        S = np.zeros((*coefficients.shape[:-1], len(self.widths), len(self.widths)))
        S[(..., *self._pairs)] = S[(..., *self._pairs[::-1])] = coefficients[..., : self.stretches]
        return S

    def render(self, coefficients: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """One PSF of the family, with sum 1."""
        x = self._unstretched(coefficients[None], pixel_offsets(shape)[None])[0]
        bend = self._bend(coefficients[None], self._modes(x)[None])[0]
        psf = (np.maximum(self.profile(x), 0) * bend).reshape(shape)
        return np.asarray(psf / psf.sum())

    def linearised(
        self, coefficients: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each source's light at its `offsets`, and the derivatives by position and coefficients.

        The arguments and results have a first axis for the sources, and a last for the pixels.
        """
        count = len(offsets)
        x = np.hstack(list(self._unstretched(coefficients, offsets)))

        def by_source(rows: np.ndarray) -> np.ndarray:
            return rows.reshape(len(rows), count, -1).swapaxes(0, 1)

        light, slopes = self._profile_and_slopes(x)
        modes = by_source(self._modes(x))
        bend = self._bend(coefficients, modes)[:, None]
        lights = by_source(light[None]) * bend
        moves = -np.einsum("sab,sap->sbp", self._inverse(coefficients), by_source(slopes) * bend)
        changes = np.hstack([by_source(self._stretchings(x, slopes)) * bend, modes * lights])
        return lights[:, 0], moves, changes

    def _inverse(self, coefficients: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(self.stretch(coefficients))
        inverse = (vectors * np.exp(-values)[:, None]) @ vectors.swapaxes(1, 2)
        return np.asarray(inverse * self.widths[:, None] / self.widths)

    def _unstretched(self, coefficients: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return np.asarray(self._inverse(coefficients) @ offsets)

    def _bend(self, coefficients: np.ndarray, modes: np.ndarray) -> np.ndarray:
        exponent = np.einsum("sm,smp->sp", coefficients[:, self.stretches :], modes)
        return np.asarray(np.exp(np.minimum(exponent, 3)))

    def _profile_and_slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        light, step = self.profile(x), 1e-3
        slopes = [(self.profile(x + step * e[:, None]) - light) / step for e in np.eye(len(x))]
        return light, np.array(slopes)

    def _stretchings(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        u, du = x / self.widths[:, None], slopes * self.widths[:, None]
        a, b = self._pairs
        return np.asarray(-u[a] * du[b] - (a != b)[:, None] * u[b] * du[a])

    def _terms(self, x: np.ndarray) -> np.ndarray:
        u = x / (_LEVELLING * self.widths[:, None])
        growth = 1 + np.square(u).sum(axis=0)
        # Beyond the pixels that are fitted, the wings keep the slope of the profile's.
        slope = np.log(np.minimum(growth, 1 + (6 / _LEVELLING) ** 2))
        return np.vstack([monomials(u / np.sqrt(growth), 4), slope])

    def _modes(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._mixture @ self._terms(x))
