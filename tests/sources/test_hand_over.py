"""What the source fit tells the fit of the extended scene."""

import numpy as np
import point_scenes as ps
import pytest

from napari_robust_deconv.data._result import finish
from napari_robust_deconv.objective._counts import Counts
from napari_robust_deconv.operators._convolution import Blur
from napari_robust_deconv.sources._fit import SourceFit

PLACES, FLUXES = np.array([[20.3, 24.0], [44.0, 40.6]]), np.array([5e4, 3e4])


def found(light):
    base = np.full((1, 64, 64), ps.SKY, np.float32)
    data = np.random.default_rng(0).poisson(base + light).astype(np.float32)
    valid = np.ones(base.shape, bool)
    fit = SourceFit(
        Counts(data, base, valid, ~valid, ~valid), Blur([ps.PSF], (64, 64), "open"), None
    )
    finish(fit.find(np.ones_like(base)))
    return fit


def test_a_hit_on_a_star_is_no_source():
    light = ps.drawn(64, PLACES, FLUXES)
    light[22, 27] += 3000
    fit = found(light)
    assert np.sort(fit.stars.flux) == pytest.approx(np.sort(FLUXES), rel=0.02)


def test_a_bright_source_that_is_given_up_goes_back_to_the_scene():
    fit = found(ps.drawn(64, PLACES, FLUXES))
    w, grid = np.ones((1, 64, 64), np.float32), fit.operator.grid
    w[0, 12:29, 16:33] = 0
    empty = np.zeros(grid.shape, np.float32)
    x = grid.crop(finish(fit.refit(w, empty, np.full((64, 64), ps.ONE_SIGMA))))
    assert fit.stars.flux == pytest.approx(FLUXES[1:], rel=0.02)
    assert x.sum() == pytest.approx(x[19:23, 22:26].sum()) == pytest.approx(FLUXES[0], rel=0.02)
    assert not empty.any()
