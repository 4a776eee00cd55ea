import numpy as np
import pytest

from napari_robust_deconv.data._robust import quantile, quantile_of


@pytest.mark.parametrize("share", [0.2, 0.5])
def test_a_quantile_of_the_known_values_is_numpys(share):
    rng = np.random.default_rng(0)
    values, known = rng.normal(size=(6, 15)), rng.random((6, 15)) < 0.7
    known[0] = False
    exact = [
        np.quantile(v[k], share, method="midpoint")
        for v, k in zip(values[1:], known[1:], strict=True)
    ]
    assert quantile_of(values, known, share)[:, 0] == pytest.approx([0, *exact])


@pytest.mark.parametrize("axis", [None, 0, -1])
@pytest.mark.parametrize("share", [0, 0.3, 0.5, 1])
def test_the_quick_quantile_is_numpys(share, axis):
    values = np.random.default_rng(0).normal(size=(4, 7, 6))
    assert quantile(values, share, axis) == pytest.approx(np.quantile(values, share, axis))
