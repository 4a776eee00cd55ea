"""Spots, their derivatives and the PSF's interpolation, against formulas and differences."""

import numpy as np
import pytest

from napari_robust_deconv.backend._interpolation import core_offset, interpolated, transformed
from napari_robust_deconv.measure._wings import Smooth
from napari_robust_deconv.optics._grid import pixel_offsets
from napari_robust_deconv.optics._spot import spot
from napari_robust_deconv.psf import moffat


def bell(offsets):
    return np.exp(-np.square(offsets).sum(axis=0) / 12)


def test_a_spot_is_the_moffat_model():
    light = spot(pixel_offsets((21, 21)), np.log([3, 2, 1]), 0.25, 4)[0]
    exact = moffat((3, 2), 4, shape=21).ravel()
    assert light / light.sum() == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("wings", [0.3, None])
def test_the_slopes_of_a_spot_with_a_halo_are_its_differences(wings):
    offsets = pixel_offsets((15, 15))

    def rows(p):
        smooth = Smooth(1.0, p[2:5], wings and p[5], tuple(p[6:]))
        return smooth.rows(offsets - p[:2, None])

    p = np.array([0.3, -0.2, 0.9, 1.1, 0.2, wings or 0, -3, 1, 0.4])
    for slope, step in zip(rows(p)[1:], 0.01 * np.eye(len(p)), strict=True):
        assert slope == pytest.approx((rows(p + step)[0] - rows(p - step)[0]) / 0.02, abs=3e-3)


def test_a_psf_is_moved_turned_and_sampled_as_its_formula_is():
    psf = bell(pixel_offsets((31, 30))).reshape(31, 30)
    matrix, origin = np.array([[1.2, 0.3], [-0.1, 0.9]]), np.array([1.3, -0.6])
    places = matrix @ pixel_offsets((25, 27)) + origin[:, None]
    assert interpolated(psf)(places) == pytest.approx(bell(places), abs=1e-3)
    moved = transformed(psf, matrix, (25, 27), origin)
    assert moved.ravel() == pytest.approx(bell(places) * np.linalg.det(matrix), abs=1e-3)
    assert core_offset(moved) == pytest.approx(-np.linalg.solve(matrix, origin), abs=1e-3)
