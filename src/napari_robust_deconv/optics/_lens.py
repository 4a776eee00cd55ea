"""An objective's image of a point, on a table of focus and radius.

The integrals are those of Richards and Wolf for randomly oriented dyes, with Gibson and Lanni's
phase for a point at some depth in a medium unlike the immersion.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..data._warnings import warn
from ._grid import finite, positive

_COVERSLIP_INDEX = 1.515
_MAX_TABLE = 2**25


def guess_immersion(na: float) -> float:
    medium, index = ("air", 1.0) if na < 1 else ("water", 1.333) if na < 1.25 else ("oil", 1.515)
    warn(f"No immersion_index was given, so {medium} ({index}) is assumed for NA {na:g}.")
    return index


@dataclass(frozen=True)
class Lens:
    na: float
    immersion: float
    sample: float
    depth: float = 0.0
    polarisation: bool = True

    @classmethod
    def checked(
        cls,
        na: float,
        immersion: float | None,
        sample: float | None,
        depth: float,
        polarisation: bool,
    ) -> "Lens":
        na = positive("na", na)
        immersion = guess_immersion(na) if immersion is None else immersion
        sample = immersion if sample is None else sample
        for name, index in (("immersion_index", immersion), ("sample_index", sample)):
            if not 1 <= finite(name, index) <= 2.5:
                raise ValueError(f"{name} must be between 1 and 2.5; found {index!r}.")
        if na >= immersion:
            raise ValueError(
                f"na ({na:g}) must be below immersion_index ({immersion:g}). "
                "Air is 1, water 1.333 and oil 1.515."
            )
        if finite("depth", depth) < 0:
            raise ValueError(f"depth must not be negative; found {depth!r}.")
        if np.ndim(polarisation) or polarisation not in (0, 1):
            raise ValueError(f"polarisation is on (1) or off (0); found {polarisation!r}.")
        return cls(na, float(immersion), float(sample), float(depth), bool(polarisation))

    @property
    def steepest(self) -> float:
        """The marginal ray's angle to the axis, in the immersion."""
        return math.asin(self.na / self.immersion)

    def axial_fwhm(self, wavelength: float) -> float:
        return 0.886 * wavelength / (self.immersion * (1 - math.cos(self.steepest)))

    def _focus_shifts(self) -> tuple[float, float]:
        """Where the central ray and a nearly marginal one cross the axis."""
        sine = 0.95 * min(self.na, self.sample)
        slant = math.sqrt((self.immersion**2 - sine**2) / (self.sample**2 - sine**2))
        return self.depth * self.immersion / self.sample, self.depth * slant

    def focal_spread(self) -> float:
        central, marginal = self._focus_shifts()
        return abs(marginal - central)

    def best_focus(self, wavelength: float) -> float:
        if not self.focal_spread():
            return self.depth
        margin = self.axial_fwhm(wavelength)
        low, high = sorted(self._focus_shifts())
        z = np.linspace(low - margin, high + margin, 2001)
        return float(z[np.argmax(self.intensity(wavelength, z, np.zeros(1))[:, 0])])

    def intensity(self, wavelength: float, z: np.ndarray, r: np.ndarray) -> np.ndarray:
        """Light per unit area at each stage position `z` (rows) and radius `r` (columns).

        Over the whole of any plane it sums to 1.
        """
        k = 2 * math.pi / wavelength
        # The integrand's total change of phase sets how many nodes it needs.
        travel = np.abs(z - self.depth).max() + self.focal_spread() + abs(self.depth - z.mean())
        phase = k * (self.na * r.max() + travel * self.immersion * (1 - math.cos(self.steepest)))
        count = 64 + math.ceil(phase)
        if count > 20_000 or count * len(r) > _MAX_TABLE:
            raise ValueError(
                "This PSF spans too many wavelengths to compute. Check that wavelength, voxel "
                "and depth are in the same unit, or give a smaller shape."
            )
        nodes, weights = special.roots_legendre(count)
        angle = self.steepest * (nodes + 1) / 2
        sine, axial = self.immersion * np.sin(angle), self.immersion * np.cos(angle)
        area = weights * sine * axial * self.steepest / 2  # of each ring of the pupil, over 2π
        # Past the critical angle the root is imaginary, and that light dies away with depth.
        in_sample = np.sqrt((self.sample**2 - sine**2).astype(complex))
        fields = self._pupil_fields(sine, axial, in_sample) * np.exp(
            1j * k * self.depth * in_sample
        )
        defocus = area * np.exp(-1j * k * np.outer(z, axial))
        v = np.maximum(k * np.outer(sine, r), 1e-6)
        bessels = [special.j0(v)]
        if self.polarisation:
            bessels.append(special.j1(v))
            bessels.append(2 * bessels[1] / v - bessels[0])
        light = np.zeros((len(z), len(r)))
        for field, rings in zip(fields, bessels, strict=True):
            pupil = defocus * field
            light += (pupil.real @ rings) ** 2 + (pupil.imag @ rings) ** 2
        return light * k**2 / (2 * math.pi * float(np.sum(area * np.abs(fields) ** 2)))

    def _pupil_fields(
        self, sine: np.ndarray, axial: np.ndarray, in_sample: np.ndarray
    ) -> np.ndarray:
        """The amplitudes that go with J₀, J₁ and J₂. The arguments are n sin θ and two n cos θ."""
        if not self.polarisation:
            return np.ones((1, len(sine)))
        in_glass = np.sqrt((_COVERSLIP_INDEX**2 - sine**2).astype(complex))
        media = [(self.immersion, axial), (_COVERSLIP_INDEX, in_glass), (self.sample, in_sample)]
        s = p = 1 / np.sqrt(axial)
        for (n1, z1), (n2, z2) in itertools.pairwise(media):  # Fresnel's transmissions
            s = s * 2 * z1 / (z1 + z2)
            p = p * 2 * z1 / (z1 * n2 / n1 + z2 * n1 / n2)
        across, along = p * in_sample / self.sample, p * sine / self.sample
        return np.array([s + across, math.sqrt(2) * along, s - across])
