"""The PSF "auto": from stars if they can be trusted, else from the file, else a refusal."""

import numpy as np
import pytest
from astropy.io import fits
from file_samples import lattice, spots
from psf_fields import errors, nuclei_field, star_field
from scipy import signal

from napari_robust_deconv import DeconvolutionWarning, psf
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.io._image_file import ImageFile
from napari_robust_deconv.optics._profile import widths
from napari_robust_deconv.pipeline._auto_psf import PsfNeeded, automatic_psfs
from napari_robust_deconv.pipeline._open import open_image

GALAXY = star_field(1, stars=0, galaxies=1, size=80, saturate=0, hits=0, flux=(1e5, 2e5)).image
LENS = {"na": 1.2, "wavelength": 0.52, "immersion_index": 1.333}


def automatic(image):
    return [found[:2] for found in automatic_psfs([image], Settings())]


def exposure(data, *cards):
    return ImageFile(data, "YX", (0.25, 0.25), ("arcsec",) * 2, header=fits.Header(list(cards)))


def micrograph(data, axes="YX", scale=(0.1, 0.1), **optics):
    return ImageFile(data, axes, scale, tuple(size and "um" for size in scale), optics=optics)


@pytest.mark.parametrize(
    "card",
    [
        ("FWHM", 4.0, "Median FWHM in pixels"),
        ("FWHM", 1.0, "[arcsec] of stars"),
        ("SEEING", 4.0, "Seeing FWHM (pixels)"),
        ("L1FWHM", 1.0, "[arcsec] Frame FWHM"),
    ],
)
def test_a_lone_galaxy_gives_way_to_the_headers_seeing(card):
    [(line, kernel)] = automatic(exposure(GALAXY, card))
    assert widths(kernel)[0] == pytest.approx(4, rel=0.02)
    assert card[0] in line
    assert "not measured" in line


def test_a_seeing_without_a_unit_is_announced():
    with pytest.warns(DeconvolutionWarning, match="taken as arcsec"):
        automatic(exposure(GALAXY, ("SEEING", 1.0)))


@pytest.mark.parametrize("cards", [[], [("FWHM", -1)], [("SEEING", "NaN")], [("DIMMSEE", 0.8)]])
def test_with_no_seeing_it_refuses_and_says_what_to_give(cards):
    with pytest.raises(PsfNeeded, match=r"moffat:3") as refusal:
        automatic(exposure(GALAXY, *cards))
    assert refusal.value.lacking.names == ("fwhm",)


def test_many_stars_overrule_the_header():
    field = star_field(1, stars=16, size=160, saturate=0, hits=0)
    [(line, kernel)] = automatic(exposure(field.image, ("FWHM", 1.5, "pixels")))
    assert line.startswith("from")
    assert errors(kernel, field.psf, 3)[0] < 0.02


def test_nuclei_give_way_to_each_channels_optics():
    data = np.stack([nuclei_field(seed, count=6, size=96) for seed in (1, 2)])
    optics = LENS | {"wavelength": (0.46, 0.62), "modality": "confocal", "pinhole": (1.0, 2.0)}
    found = automatic(micrograph(data, "CYX", (None, 0.1, 0.1), **optics))
    for (line, kernel), light, hole in zip(found, (0.46, 0.62), (1, 2), strict=True):
        expected = psf.confocal(**LENS | {"wavelength": light}, pinhole=hole, voxel=(0.1, 0.1))
        np.testing.assert_array_equal(kernel, expected)
        assert "the file's optics" in line


def test_alike_blobs_far_wider_than_the_optics_allow_are_no_points():
    blobs = star_field(1, kind="gaussian", fwhm=6, stars=6, size=160, saturate=0, hits=0).image
    with pytest.warns(DeconvolutionWarning, match="widefield's"):
        [(line, _)] = automatic(micrograph(blobs, **LENS))
    assert "times as wide" in line
    with pytest.raises(PsfNeeded, match="µm wide"):
        automatic(micrograph(blobs, scale=(0.65, 0.65)))


def test_a_microscopist_is_asked_for_the_one_value_missing():
    stack = np.random.default_rng(0).poisson(50, (3, 32, 32))
    with pytest.raises(PsfNeeded, match=r"numerical aperture.*widefield:na=\.\.\. ") as refusal:
        automatic(micrograph(stack, "ZYX", (0.3, 0.1, 0.1), wavelength=0.5))
    assert refusal.value.lacking.names == ("na",)


def test_the_hits_of_a_starless_hubble_chip_are_no_psf(shared):
    with pytest.raises(PsfNeeded, match="hits"):
        automatic(open_image(str(shared / "wfpc2/sky.fits"), lazy=False))


def test_a_frame_without_stars_borrows_the_psf_of_another():
    field = star_field(1, stars=9, size=120, saturate=0, hits=0)
    blank = np.random.default_rng(0).poisson(100, (120, 120)).astype(np.float32)
    own, borrowed = automatic_psfs([exposure(field.image), exposure(blank)], Settings())
    assert np.array_equal(own.psf, borrowed.psf)
    assert "another frame" in borrowed.description
    assert borrowed.error > own.error


def test_a_doubled_star_is_one_psf():
    rng = np.random.default_rng(2)
    places, fluxes = lattice(rng, 200, 40), rng.uniform(3e4, 1e5, 16)
    light = sum(
        spots((200, 200), places + np.array([0, dx]), k * fluxes) for dx, k in ((0, 0.6), (7, 0.4))
    )
    with pytest.warns(DeconvolutionWarning, match="doubled"):
        [(_, kernel)] = automatic(exposure(rng.poisson(100 + light).astype(np.float32)))
    row = kernel[len(kernel) // 2]
    first, second = signal.find_peaks(row, 0.2 * row.max())[0]
    assert second - first == 7
    assert row[second] / row[first] == pytest.approx(0.4 / 0.6, abs=0.06)
