"""Microscope PSFs: what each kind of instrument makes of its objective's image of a point."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ._grid import Shape, array_shape, normalised, offsets, per_axis, positive
from ._lens import Lens
from ._models import diffraction_widths
from ._radial import disc_sums, pixel_means, table_radii

_RADIAL_STEPS = 40  # for each wavelength / NA; linear interpolation is then good to 0.1%
_AIRY_UNIT = 1.22  # wavelengths / NA


def widefield(
    *,
    na: float,
    wavelength: float,
    voxel: Sequence[float],
    immersion_index: float | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
    polarisation: bool = True,
    shape: Shape = None,
) -> np.ndarray:
    """A widefield microscope's PSF, integrated over pixels, with sum 1.

    Parameters
    ----------
    na
        The objective's numerical aperture.
    wavelength
        Emission wavelength in vacuum. All lengths are in one unit, such as µm.
    voxel
        ``(z, y, x)``: the focus step, and the pixel size in the sample. With ``(y, x)`` the PSF
        is the plane in focus, for a single image of a thin sample.
    immersion_index
        Air is 1, water 1.333 and oil 1.515. If it is missing it is guessed, with a warning.
    sample_index
        The mounting medium's refractive index; by default, that of the immersion.
    depth
        Distance from the coverslip. With unequal indices it causes spherical aberration.
        The plane of best focus is put at the centre, and z increases into the sample.
    polarisation
        Treat light as a vector, from dyes of any orientation. False gives the scalar model,
        which is too narrow above an NA of about 1.
    shape
        The array's shape. Haze from further than it reaches is not modelled, so for a thick
        sample use up to twice the stack's depth.
    """
    lens = Lens.checked(na, immersion_index, sample_index, depth, polarisation)
    optics = _Optics.checked(lens, wavelength, voxel)
    return optics.on_pixels(optics.emission, optics.cone(10 * optics.axial_fwhm), shape)


def confocal(
    *,
    na: float,
    wavelength: float,
    voxel: Sequence[float],
    excitation: float | None = None,
    pinhole: float = 1.0,
    immersion_index: float | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
    polarisation: bool = True,
    shape: Shape = None,
) -> np.ndarray:
    """A laser-scanning confocal microscope's PSF, integrated over pixels, with sum 1.

    Parameters not listed here are those of `widefield`.

    Parameters
    ----------
    excitation
        The laser's wavelength; by default 0.93 of the emission `wavelength`, as for common dyes.
    pinhole
        Diameter in Airy units, of 1.22 × `wavelength` / `na` each.
    """
    lens = Lens.checked(na, immersion_index, sample_index, depth, polarisation)
    optics = _Optics.checked(lens, wavelength, voxel)
    laser, hole = optics.laser(excitation), optics.pinhole_radius(pinhole)

    def profile(z: np.ndarray, r: np.ndarray) -> np.ndarray:
        emitted = optics.emission(z, _extended(r, hole))
        return np.asarray(lens.intensity(laser, z, r) * disc_sums(emitted, r[1], hole, len(r)))

    reach = optics.focus((3 + 2 * pinhole) * optics.axial_fwhm, hole)
    return optics.on_pixels(profile, reach, shape, finest=min(laser, wavelength) / 1.5)


def spinning_disk(
    *,
    na: float,
    wavelength: float,
    voxel: Sequence[float],
    excitation: float | None = None,
    pinhole: float = 1.0,
    spacing: float = 5.0,
    immersion_index: float | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
    polarisation: bool = True,
    shape: Shape = None,
) -> np.ndarray:
    """A spinning-disk confocal microscope's PSF, integrated over pixels, with sum 1.

    Far from focus it keeps some of a widefield's haze, which passes the neighbouring pinholes.

    Parameters not listed here are those of `confocal`.

    Parameters
    ----------
    spacing
        The distance between pinholes, in pinhole diameters: 5 for 50 µm holes 250 µm apart.
    """
    lens = Lens.checked(na, immersion_index, sample_index, depth, polarisation)
    optics = _Optics.checked(lens, wavelength, voxel)
    laser, hole = optics.laser(excitation), optics.pinhole_radius(pinhole)
    if not 1.5 <= positive("spacing", spacing) <= 30:
        raise ValueError(f"spacing is in pinhole diameters, from 1.5 to 30; found {spacing:g}.")
    cell = 2 * hole * spacing * math.sqrt(math.sqrt(3) / (2 * math.pi))  # a hexagon's area

    def profile(z: np.ndarray, r: np.ndarray) -> np.ndarray:
        # A camera sees the emission where it falls, for as long as a lit pinhole is open there.
        # The pinholes outside the nearest one's cell count as an evenly leaking sheet.
        lit = lens.intensity(laser, z, _extended(r, cell))
        own, within_cell = (disc_sums(lit, r[1], radius, len(r)) for radius in (hole, cell))
        leaked = (hole / cell) ** 2 * np.maximum(1 - within_cell, 0)
        return np.asarray(optics.emission(z, r) * (own + leaked))

    reach = optics.cone(10 * optics.axial_fwhm)
    return optics.on_pixels(profile, reach, shape, finest=min(laser, wavelength) / 1.5)


def light_sheet(
    *,
    na: float,
    wavelength: float,
    voxel: Sequence[float],
    thickness: float,
    immersion_index: float | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
    polarisation: bool = True,
    shape: Shape = None,
) -> np.ndarray:
    """A light-sheet microscope's PSF, integrated over pixels, with sum 1.

    z is the detection objective's axis, so a stack scanned at a slant must be deskewed first.

    Parameters not listed here are those of `widefield`, for the detection objective.

    Parameters
    ----------
    thickness
        The FWHM of the sheet, which is taken to be Gaussian.
    """
    lens = Lens.checked(na, immersion_index, sample_index, depth, polarisation)
    optics = _Optics.checked(lens, wavelength, voxel)
    if not 0.3 < positive("thickness", thickness) / wavelength < 300:
        raise ValueError(
            f"thickness {thickness:g} and wavelength {wavelength:g} must be in the same unit."
        )

    def profile(z: np.ndarray, r: np.ndarray) -> np.ndarray:
        sheet = 0.5 ** ((2 * (z - z[len(z) // 2]) / thickness) ** 2)
        return np.asarray(optics.emission(z, r) * sheet[:, None])

    return optics.on_pixels(profile, optics.cone(1.6 * thickness), shape)


def two_photon(
    *,
    na: float,
    excitation: float,
    voxel: Sequence[float],
    immersion_index: float | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
    polarisation: bool = True,
    shape: Shape = None,
) -> np.ndarray:
    """A two-photon microscope's PSF, the square of its focus, integrated over pixels, with sum 1.

    Parameters not listed here are those of `widefield`.

    Parameters
    ----------
    na
        The aperture that the beam fills, which may be less than the objective's.
    excitation
        The laser's wavelength, such as 0.92 µm.
    """
    lens = Lens.checked(na, immersion_index, sample_index, depth, polarisation)
    optics = _Optics.checked(lens, positive("excitation", excitation), voxel)
    reach = optics.focus(4 * optics.axial_fwhm, 0)
    return optics.on_pixels(
        lambda z, r: optics.emission(z, r) ** 2, reach, shape, finest=excitation / 1.5
    )


def hazy_shape(
    stack_shape: Sequence[int], na: float, wavelength: float, voxel: Sequence[float], index: float
) -> tuple[int, ...]:
    """A PSF shape that carries haze across a stack, within a size that is still quick to use."""
    optics = _Optics.checked(Lens.checked(na, index, None, 0.0, False), wavelength, voxel)
    reach = optics.cone(min((stack_shape[0] - 1) * optics.voxel[0], 30 * optics.axial_fwhm))
    halves = zip(optics.half_widths(reach), stack_shape, strict=True)
    return array_shape(None, [min(half - 1e-9, size - 1) for half, size in halves])


@dataclass(frozen=True)
class _Optics:
    """A lens at one wavelength, and the voxels that sample it. A reach is (along z, across)."""

    lens: Lens
    wavelength: float
    voxel: tuple[float, ...]

    @classmethod
    def checked(cls, lens: Lens, wavelength: float, voxel: Sequence[float]) -> "_Optics":
        if np.ndim(voxel) != 1 or len(voxel) not in (2, 3):
            raise ValueError(
                f"voxel must be three sizes, (z, y, x), or two for a plane; found {voxel!r}."
            )
        optics = cls(lens, positive("wavelength", wavelength), per_axis("voxel", voxel, len(voxel)))
        diffraction_widths(lens.na, optics.wavelength, optics.voxel[-2:])
        return optics

    @property
    def axial_fwhm(self) -> float:
        return self.lens.axial_fwhm(self.wavelength)

    def emission(self, z: np.ndarray, r: np.ndarray) -> np.ndarray:
        return self.lens.intensity(self.wavelength, z, r)

    def laser(self, excitation: float | None) -> float:
        laser = 0.93 * self.wavelength if excitation is None else positive("excitation", excitation)
        if not 0.3 < laser / self.wavelength < 3:
            raise ValueError(
                f"excitation {laser:g} and wavelength {self.wavelength:g} must be in the same unit."
            )
        return laser

    def pinhole_radius(self, pinhole: float) -> float:
        if (pinhole := positive("pinhole", pinhole)) > 20:
            raise ValueError(f"pinhole is in Airy units, 20 at most; found {pinhole:g}.")
        return _AIRY_UNIT / 2 * pinhole * self.wavelength / self.lens.na

    def cone(self, axial: float) -> tuple[float, float]:
        """The reach that holds most of the cone of light out to `axial`."""
        slope = min(math.tan(self.lens.steepest), 1.0)
        across = axial * slope if len(self.voxel) == 3 else 2 * self.wavelength / self.lens.na
        return axial, across + 4 * self.wavelength / self.lens.na

    def focus(self, axial: float, hole: float) -> tuple[float, float]:
        """The reach of a PSF that has no haze."""
        spread = self.lens.focal_spread()
        return axial + spread, hole + 3 * self.wavelength / self.lens.na + spread / 2

    def half_widths(self, reach: tuple[float, float]) -> list[float]:
        along = [reach[0] / size for size in self.voxel[:-2]]
        return along + [min(reach[1] / size, 128) for size in self.voxel[-2:]]

    def on_pixels(
        self,
        profile: Callable[[np.ndarray, np.ndarray], np.ndarray],
        reach: tuple[float, float],
        shape: Shape,
        finest: float | None = None,
    ) -> np.ndarray:
        """Integrate `profile(z, r)` over pixels. Planes are point samples, as a camera takes them.

        The profile is about as narrow as a widefield's at the wavelength `finest`.
        """
        sizes, pixel = array_shape(shape, self.half_widths(reach)), self.voxel[-2:]
        finest = finest or self.wavelength
        z = offsets(sizes[0]) * self.voxel[0] if len(sizes) == 3 else np.zeros(1)
        radii = table_radii(sizes[-2:], pixel, finest / self.lens.na / _RADIAL_STEPS)
        table = profile(z + self.lens.best_focus(self.wavelength), radii)
        fwhm = 0.5 * finest / self.lens.na / max(pixel)
        means, rows = pixel_means(sizes[-2:], pixel, radii, fwhm)
        return normalised((means @ table.T).T.take(rows, axis=1).reshape(sizes))


def _extended(radii: np.ndarray, by: float) -> np.ndarray:
    return np.asarray(np.arange(len(radii) + math.ceil(by / radii[1]) + 1) * radii[1])
