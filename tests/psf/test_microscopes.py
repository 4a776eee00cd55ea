"""The microscope models, against PSFmodels and sums written out on a fine grid."""

import numpy as np
import pytest
from scipy import signal

from napari_robust_deconv import psf
from napari_robust_deconv.optics._lens import Lens
from napari_robust_deconv.optics._spec import psf_from_spec

psfmodels = pytest.importorskip("psfmodels")

OIL = {"na": 1.4, "immersion_index": 1.515}
Z = 0.2 * np.arange(-4, 5)
GRID = {"voxel": (0.2, 0.08, 0.08), "shape": (9, 17, 17)}


def reference(z, wavelength, nx=85, dxy=0.016, *, lens=(1.4, 1.515, 1.515, 0), vector=True):
    na, immersion, sample, depth = lens
    params = {"NA": na, "ni": immersion, "ni0": immersion, "ns": sample}
    model = psfmodels.vectorial_psf if vector else psfmodels.scalar_psf
    return model(z, nx=nx, dxy=dxy, pz=depth, wvl=wavelength, params=params)


def distance(found, fine):
    """`fine` has five samples across each pixel of `found`."""
    z, y, x = found.shape
    expected = fine.reshape(z, y, 5, x, 5).sum(axis=(2, 4)) / fine.sum()
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def disc(radius, y, x):
    return np.clip(radius + 0.5 - np.hypot(y, x), 0, 1)


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("lens", [(1.4, 1.515, 1.515, 0), (0.75, 1, 1, 0), (1.25, 1.515, 1.38, 6)])
def test_widefield_matches_psfmodels(lens, vector):
    na, immersion, sample, depth = lens
    scan = depth + np.linspace(-3, 3, 601)
    axis = reference(scan, 0.52, 3, 0.001, lens=lens, vector=vector)[:, 1, 1]
    z = scan[axis.argmax()] + 0.25 * np.arange(-6, 7)
    found = psf.widefield(
        na=na,
        wavelength=0.52,
        voxel=(0.25, 0.1, 0.1),
        immersion_index=immersion,
        sample_index=sample,
        depth=depth,
        polarisation=vector,
        shape=(13, 21, 21),
    )
    assert distance(found, reference(z, 0.52, 105, 0.02, lens=lens, vector=vector)) < 0.02


@pytest.mark.parametrize("pinhole", [0.3, 1.0, 2.0])
def test_confocal_is_excitation_times_emission_through_the_pinhole(pinhole):
    hole = disc(0.61 * pinhole * 0.52 / 1.4 / 0.016, *np.mgrid[-30:31, -30:31])
    detected = signal.fftconvolve(reference(Z, 0.52, 145), hole[None], mode="valid")
    found = psf.confocal(**OIL, **GRID, wavelength=0.52, excitation=0.488, pinhole=pinhole)
    assert distance(found, reference(Z, 0.488) * detected) < 0.02


def test_a_spinning_disk_passes_the_light_of_a_lattice_of_pinholes():
    z, radius = np.array([-2.0, -1, 0, 1, 2]), 0.61 * 0.52 / 1.4 / 0.04
    y, x = np.mgrid[-150:151, -150:151]
    centres = 10 * radius * np.array([(b * 0.866, a + b / 2) for a, b in np.ndindex(9, 9)])
    holes = sum(disc(radius, y - cy, x - cx) for cy, cx in centres - centres[40])
    passed = signal.fftconvolve(reference(z, 0.488, 301, 0.04), holes[None], mode="same")
    fine = reference(z, 0.52, 125, 0.04) * passed[:, 88:-88, 88:-88]
    found = psf.spinning_disk(
        **OIL, wavelength=0.52, excitation=0.488, voxel=(1, 0.2, 0.2), shape=(5, 25, 25)
    )
    assert distance(found, fine) < 0.02
    np.testing.assert_allclose(found.sum((1, 2)), fine.sum((1, 2)) / fine.sum(), rtol=0.25)


def test_two_photons_square_the_focus():
    found = psf.two_photon(**OIL, **GRID, excitation=0.9)
    assert distance(found, reference(Z, 0.9) ** 2) < 0.02


def test_a_light_sheet_is_half_as_bright_at_half_its_thickness():
    found = psf.light_sheet(**OIL, **GRID, wavelength=0.52, thickness=0.8)
    sheet = np.exp(-0.5 * (Z * 2.3548 / 0.8) ** 2)
    assert distance(found, reference(Z, 0.52) * sheet[:, None, None]) < 0.02


@pytest.mark.parametrize("vector", [False, True])
def test_every_plane_of_a_lens_holds_all_of_the_light(vector):
    r = np.arange(0, 30, 0.01)
    light = Lens(1.3, 1.515, 1.4, 1.0, vector).intensity(0.5, np.array([1.0, 2.0]), r)
    np.testing.assert_allclose(light @ (2 * np.pi * r * 0.01), 1, rtol=0.01)


@pytest.mark.parametrize("text", ["widefield", "widefield:voxel=0.3x0.08x0.08"])
def test_a_single_plane_gets_the_plane_in_focus(text):
    optics = OIL | {"wavelength": 0.52}
    found = psf_from_spec(text, voxel=(0.08, 0.08), optics=optics, image_shape=(64, 64))
    assert distance(found[None], reference(np.zeros(1), 0.52, 5 * len(found))) < 0.02


def test_a_stack_without_a_z_step_is_not_taken_for_a_plane():
    with pytest.raises(ValueError, match="no value for voxel"):
        psf_from_spec("widefield:1.4,0.5", voxel=(None, 0.1, 0.1), image_shape=(9, 64, 64))
