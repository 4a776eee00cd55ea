"""What every operator must do. Add a new one to OPERATORS."""

import numpy as np
import pytest
from dense_problems import tiny_problem
from scipy import ndimage

from napari_robust_deconv.data._varying_psf import VaryingPsf
from napari_robust_deconv.data._warp import Warp, mesh
from napari_robust_deconv.operators._haze import HazyBlur, compact_grid
from napari_robust_deconv.operators._resample import Resampled, shared_grid
from napari_robust_deconv.operators._varying import blur_for
from napari_robust_deconv.psf import widefield


def varying(space, lattice, boundary, fixed=0):
    """Unrelated kernels, on nodes that reach past one edge and stop short of the other."""
    kernels = np.random.default_rng(1).random((*lattice, *[3] * len(space)), np.float32)
    kernels /= kernels.sum(axis=tuple(range(-len(space), 0)), keepdims=True)
    nodes = [np.linspace(-1, n - 2, count) for n, count in zip(space, lattice, strict=True)]
    psf = VaryingPsf(tuple(nodes), kernels)
    return blur_for([psf, *[psf.middle] * fixed], space, boundary)


def resampled(vary):
    """Spots wide enough to interpolate. One frame is turned and bent, one mirrored and coarse."""
    y, x = np.mgrid[-5:6, -5:6]
    spots = [np.exp(-(y**2) / 4 - x**2 / w + x * y / 20).astype(np.float32) for w in (4, 5, 6)]
    psfs = [spot / spot.sum() for spot in spots]
    if vary:
        psfs[1] = VaryingPsf((np.zeros(1), np.array([0.0, 15])), np.array([psfs[1:]]))
    q = mesh(np.array([[-9, -9], [24, 25]]))
    turned = (q - 8) @ [[0.8, 0.6], [-0.6, 0.8]] + 7.7 + 1e-3 * q**2
    warps = [Warp(), Warp.through(q, turned), Warp(np.diag([0.8, -0.8]), np.array([1.3, 14.6]))]
    grid = shared_grid(spots, (15, 16))
    return Resampled([blur_for([psf], grid.space, "open", grid) for psf in psfs], warps)


OPERATORS = {
    "resampled": lambda: resampled(vary=False),
    "resampled and varying": lambda: resampled(vary=True),
    "varying, and a frame that does not": lambda: varying((6, 7), (2, 3), "open", fixed=1),
    "varying, periodic": lambda: varying((6, 7), (1, 3), "periodic"),
    "varying with depth": lambda: varying((5, 3, 4), (3, 1, 1), "periodic"),
    "varying in a stack": lambda: varying((4, 3, 4), (2, 1, 2), "periodic"),
    "blur, a line": lambda: tiny_problem((9,), "open")[0],
    "blur, two frames": lambda: tiny_problem((6, 7), "open", 2)[0],
    "blur, a periodic stack": lambda: tiny_problem((3, 4, 5), "periodic")[0],
}


def hazy():
    psf = widefield(na=1.3, wavelength=0.52, voxel=(0.25, 0.1, 0.1), immersion_index=1.515)
    return HazyBlur([psf.astype("f4")], compact_grid([psf], (30, 70, 90)))


@pytest.mark.parametrize("make", [*OPERATORS.values(), hazy], ids=[*OPERATORS, "hazy"])
def test_the_adjoint_passes_the_dot_test(make):
    """This serves for an operator too large to be written out. Haze acts only on smooth arrays."""
    operator, rng = make(), np.random.default_rng(0)
    shapes = operator.grid.shape, (len(operator.psfs), *operator.grid.space)
    x, y = (ndimage.uniform_filter(rng.standard_normal(s, np.float32), 9) for s in shapes)
    left, right = operator.forward(x).astype(float) * y, operator.adjoint(y).astype(float) * x
    assert left.sum() == pytest.approx(right.sum(), abs=1e-5 * np.abs(left).sum())


@pytest.fixture(params=OPERATORS)
def operator(request):
    return OPERATORS[request.param]()


def columns(operator):
    shape = operator.grid.shape
    basis = np.eye(np.prod(shape), dtype=np.float32).reshape(-1, *shape)
    return np.array([operator.forward(e) for e in basis])


def test_the_adjoints_are_those_of_the_forward_map(operator):
    At = columns(operator)
    y = np.random.default_rng(0).random(At.shape[1:], np.float32)
    assert y.shape == (len(operator.psfs), *operator.grid.space)
    assert np.allclose(operator.adjoint(y).ravel(), np.tensordot(At, y, y.ndim), atol=1e-5)
    squares = operator.adjoint_of_squares(y).ravel()
    slack = 0.005 * squares.max() if isinstance(operator, Resampled) else 1e-5  # it interpolates
    assert np.allclose(squares, np.tensordot(At**2, y, y.ndim), atol=slack)


def test_the_local_spectrum_holds_the_energy_of_a_point(operator):
    shape = operator.grid.shape
    middle = np.ravel_multi_index([n // 2 for n in shape], shape)
    autocorrelation = np.fft.irfftn(operator.power, shape, range(len(shape)))
    assert autocorrelation.flat[0] == pytest.approx(np.sum(columns(operator)[middle] ** 2), 0.01)
