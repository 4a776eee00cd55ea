import numpy as np
import pytest

from napari_robust_deconv.objective._counts import Counts
from napari_robust_deconv.objective._poisson import PoissonLikelihood


@pytest.mark.parametrize("ratio", [1e-4, 0.3, 0.7, 0.72, 0.999, 1.0001, 1.02, 1.4, 1.42, 50, 1e5])
@pytest.mark.parametrize("count", [-3, 0, 0.5, 7, 1e6])
def test_the_likelihood_keeps_its_digits_at_every_ratio(count, ratio):
    d, reference = np.full((1, 100), count, np.float32), max(count, 1)
    m, no = np.full_like(d, ratio * reference), np.zeros(d.shape, bool)
    value, slope = PoissonLikelihood(Counts(d, d, ~no, no, no)).evaluate(m)
    m = m.astype(float)
    exact = np.sum(m - reference - count * np.log(m / reference))
    assert value == pytest.approx(exact, rel=2e-5)
    assert slope == pytest.approx(1 - count / m, rel=1e-5)
