"""Each twin in vector code against the NumPy function that it stands for."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from napari_robust_deconv import DeconvolutionWarning, deconvolve, psf
from napari_robust_deconv.backend import _transforms, _twins
from napari_robust_deconv.backend._compiled import as_bfloat16, as_volume
from napari_robust_deconv.backend.accelerated import _fft
from napari_robust_deconv.operators._haze import _add_product
from napari_robust_deconv.priors._hessian import add_penalty, hessian_norm
from napari_robust_deconv.priors._structure_tensor import add_directed
from napari_robust_deconv.sources._drawing import draw

RNG = np.random.default_rng(0)


def noise(*shape):
    return RNG.uniform(1, 9, shape).astype(np.float32)


def assert_twins_agree(monkeypatch, function, *arguments):
    """In what they return, and in what they do to their arguments."""
    outcomes = []
    for accelerating in (True, False):
        monkeypatch.setattr(_twins, "accelerating", accelerating)
        copies = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
        outcomes.append([function(*copies), *(a for a in copies if isinstance(a, np.ndarray))])
        assert _twins.accelerating == accelerating
    for fast, plain in zip(*outcomes, strict=True):
        if plain is not None:
            np.testing.assert_allclose(fast, plain, atol=2e-5 * np.abs(plain).max())


@pytest.mark.parametrize("shape", [(40,), (1, 9), (7, 35), (4, 5, 9), (5, 6, 50)])
def test_the_curvature_prior(monkeypatch, shape):
    u, weights = noise(*shape), as_volume(as_bfloat16(noise(*shape)))
    assert_twins_agree(monkeypatch, hessian_norm, u, 0.1)
    assert_twins_agree(monkeypatch, add_penalty, u, noise(*shape), weights, 0.3, 0.2, 0.1)


@pytest.mark.parametrize("shape", [(3, 4, 9), (6, 5, 37)])
def test_the_directed_smoothness(monkeypatch, shape):
    M = RNG.integers(-127, 128, (6, *shape), np.int8)
    assert_twins_agree(monkeypatch, add_directed, noise(*shape), noise(*shape), M, 1e-3)


@pytest.mark.parametrize("width", [5, 37])
def test_the_sparse_product(monkeypatch, width):
    matrix = sparse.csr_array(noise(7, 11) * (noise(7, 11) > 4))
    assert_twins_agree(monkeypatch, _add_product, matrix, noise(3, 11, width), noise(3, 7, width))


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize("depth", [1, 5])
def test_the_stamps(monkeypatch, depth, squared):
    deep = np.array([depth > 1, 1, 1])
    origins, moves = RNG.uniform(-2, 4, (3, 3)) * deep, np.array([[1], [0], [2]]) * deep
    origins[0, 1:] = 1e-12, 1 - 1e-12  # all but on a sample
    out = np.zeros((3, 2, depth, 6, 7), np.float32)
    arguments = noise(3, depth, 9, 11), origins, squared, moves, noise(3, 2, 3), out, 0, 3
    assert_twins_agree(monkeypatch, draw, *arguments)


def test_the_filter(monkeypatch):
    response = np.fft.rfftn(noise(6, 20, 24)).astype(np.complex64)
    arguments = noise(5, 18, 21), response, (6, 20, 24), (4, 17, 19), True
    assert_twins_agree(monkeypatch, _transforms.filtered, *arguments)


def star():
    return np.random.default_rng(1).poisson(100 + 2e4 * psf.gaussian(3, shape=21))


def test_a_run_goes_on_with_a_warning_if_the_vector_code_does_not_compile(monkeypatch):
    def refuse(*_):
        raise RuntimeError("LLVM IR parsing error")

    fast = deconvolve(star(), psf.gaussian(3), lam=1)
    monkeypatch.setattr(_twins, "accelerating", True)
    monkeypatch.setattr(_fft, "run", refuse)
    with pytest.warns(DeconvolutionWarning, match="could not be compiled .LLVM"):
        slow = deconvolve(star(), psf.gaussian(3), lam=1)
    np.testing.assert_allclose(slow.image, fast.image, rtol=0.02)


def test_a_small_run_works_without_the_compiler(tmp_path):
    np.save(tmp_path / "star.npy", star())
    code = (
        "import numpy; from napari_robust_deconv import deconvolve, psf;"
        "print(*deconvolve(numpy.load('star.npy'), psf.gaussian(3), lam=1).sources['flux'])"
    )
    switched_off = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=switched_off)
    assert float(printed) == pytest.approx(2e4, rel=0.04)
