"""The public call: its signature, the kinds of array it takes, its refusals, and `progress`."""

import inspect
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import zarr
from scenes import gaussian, observe

from napari_robust_deconv import DeconvolutionWarning, Noise, deconvolve
from napari_robust_deconv.data._settings import DEFAULTS

PSF = gaussian(3, 11)
KNOWN = {"sigma": 3, "gain": 1, "offset": 0, "background": 50, "lam": 1e-3}


@pytest.fixture(scope="module")
def image():
    truth = np.full((33, 40), 50.0)
    truth[10, 12] += 8000
    truth[22, 30] += 3000
    return np.rint(observe(truth, PSF, np.random.default_rng(0), sigma=3).image).astype(np.float32)


@pytest.fixture(scope="module")
def plain(image):
    return deconvolve(image, PSF, **KNOWN)


def test_every_setting_is_a_documented_keyword_with_its_default():
    parameters = inspect.signature(deconvolve).parameters
    assert {name: parameters[name].default for name in DEFAULTS} == DEFAULTS
    for name in parameters:
        assert f"\n{name}\n" in inspect.getdoc(deconvolve)


def test_the_result_has_the_promised_types(image, plain):
    assert plain.image.dtype == np.float32
    assert plain.outliers.dtype == bool
    assert {a.shape for a in (plain.image, plain.outliers, plain.residuals, plain.model)} == {
        image.shape
    }
    assert plain.lam == 1e-3
    assert isinstance(plain.noise, Noise)
    assert plain.gcv is None
    assert plain.ffts > 0
    assert np.unravel_index(plain.image.argmax(), image.shape) == (10, 12)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


KINDS = {
    "big-endian float": lambda a: a.astype(">f4"),
    "big-endian integer": lambda a: a.astype(">i2"),
    "unsigned": lambda a: a.astype(np.uint16),
    "read-only": read_only,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "Fortran order": np.asfortranarray,
    "nothing masked": np.ma.array,
    "Dask": lambda a: da.from_array(a, chunks=16),
    "Zarr": lambda a: zarr.array(a, chunks=(16, 16)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_kind_of_array_gives_the_plain_answer(image, plain, kind):
    given = KINDS[kind](image)
    result = deconvolve(given, read_only(PSF.astype(">f8")), **KNOWN)
    assert type(result.image) is np.ndarray
    np.testing.assert_array_equal(result.image, plain.image)
    np.testing.assert_array_equal(np.asarray(given), image)


def test_nested_lists_are_one_image(image, plain):
    result = deconvolve(image.tolist(), PSF.tolist(), **KNOWN)
    assert result.outliers.shape == image.shape
    np.testing.assert_allclose(result.image, plain.image, atol=0.01 * plain.image.max())


def test_all_ways_to_mask_agree(image):
    bad = np.zeros(image.shape, bool)
    bad[5:8, 20:30] = True
    spoiled = np.where(bad, np.float32(9000), image)
    masked = np.ma.array(spoiled, mask=bad)
    expected = deconvolve(np.where(bad, np.float32(np.nan), image), PSF, **KNOWN)
    assert expected.image[bad].max() < 200
    for result in (
        deconvolve(spoiled, PSF, mask=bad, **KNOWN),
        deconvolve(spoiled, PSF, mask=bad * np.uint8(4), **KNOWN),
        deconvolve(spoiled, PSF, mask=da.from_array(bad, chunks=16), **KNOWN),
        deconvolve(masked, PSF, **KNOWN),
        deconvolve(da.from_array(masked, chunks=16), PSF, **KNOWN),
        deconvolve([masked], [PSF], **KNOWN),
    ):
        np.testing.assert_array_equal(result.image, expected.image)


def test_protected_pixels_are_not_rejected(image):
    hit = image.copy()
    hit[25, 8] += 5000
    assert deconvolve(hit, PSF, **KNOWN).outliers[25, 8]
    assert not deconvolve(hit, PSF, protect=hit != image, **KNOWN).outliers[25, 8]


def test_a_sky_array_is_the_same_as_its_level(image, plain):
    result = deconvolve(image, PSF, **KNOWN | {"background": np.full(image.shape, 50)})
    np.testing.assert_allclose(result.image, plain.image, atol=1e-3 * plain.image.max())


ONES = np.ones((20, 24))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": "frame.fits"}, "image must be an array"),
        ({"image": None}, "image must be an array"),
        ({"image": 3.0}, r"image has shape \(\)"),
        ({"image": []}, r"image has shape \(0,\)"),
        ({"image": np.ones((0, 5))}, r"image has shape \(0, 5\)"),
        ({"image": ONES * 1j}, "image must hold real numbers.*complex"),
        ({"image": ONES.astype(object)}, "image must hold real numbers.*object"),
        ({"image": [[1, 2], [3]]}, "image cannot be read"),
        ({"image": [ONES, ONES[1]]}, r"\(20, 24\), \(24,\)"),
        ({"image": [ONES, ONES[1:]], "mask": ONES > 1}, "mask must be given for each"),
        ({"image": [np.stack([ONES] * n) for n in (2, 3)]}, "frame 1 has shape"),
        ({"image": [ONES, ONES], "wcs": [None]}, "wcs has 1 entries for 2"),
        ({"wcs": "RA---TAN"}, "wcs must hold an astropy WCS"),
        ({"psf": "gaussian:3"}, "psf must be an array"),
        ({"psf": 3}, r"psf has shape \(\)"),
        ({"psf": np.ones((3, 5, 5))}, r"\(3, 5, 5\).*more axes.*\(20, 24\)"),
        ({"psf": [PSF, PSF]}, "psf is a list of 2 for 1 channel"),
        ({"image": [ONES] * 3, "psf": [PSF] * 2}, "psf is a list of 2 .* 3 frame"),
        ({"psf": PSF[5], "axes": "YX"}, "2 blurred axes"),
        ({"axes": "ZYX"}, r"'ZYX'.*\(20, 24\)"),
        ({"axes": "YQ"}, "holds 'Q'"),
        ({"axes": "XX"}, "more than one X"),
        ({"axes": "TC"}, "no axis to deblur"),
        ({"axes": 2}, "axes must be"),
        ({"mask": ONES.T}, r"mask has shape \(24, 20\).*\(20, 24\)"),
        ({"mask": ONES[0]}, r"mask has shape \(24,\)"),
        ({"mask": ONES / 2}, "mask must be Boolean"),
        ({"mask": [ONES, ONES]}, "mask is a list of 2"),
        ({"protect": ONES[1:]}, "protect has shape"),
        ({"background": ONES[1:]}, "background has shape"),
        ({"background": ONES * np.nan}, "background holds NaN"),
        ({"sigma": [1, 2]}, "sigma has 2 values"),
        ({"image": [ONES] * 2, "lam": [1, 2]}, "lam has 2 values"),
        ({"sigma": -1}, "sigma must be"),
        ({"progress": True}, "progress must be a function"),
        ({"max_memory": "lots"}, "max_memory must be a size"),
        ({"max_memory": -1}, "max_memory must be a size"),
        ({"output": "result.tif"}, "output must be a path that ends in .zarr"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(**{"image": ONES, "psf": PSF} | arguments)


def test_progress_rises_and_does_not_change_the_answer(image, plain):
    steps = []
    result = deconvolve(image, PSF, progress=lambda step: steps.append(step) or 7, **KNOWN)
    fractions = [step.fraction for step in steps]
    assert len(steps) > 3
    assert fractions == sorted(fractions)
    assert fractions[0] >= 0
    assert fractions[-1] <= 1
    np.testing.assert_array_equal(result.image, plain.image)


def stop_by_raising(step):
    raise StopIteration


@pytest.mark.parametrize("progress", [stop_by_raising, lambda step: True])
def test_stopping_before_the_fit_gives_back_the_data(image, progress):
    with pytest.warns(DeconvolutionWarning, match="stopped"):
        result = deconvolve(image, PSF, progress=progress)
    assert not result.converged
    np.testing.assert_array_equal(result.image, image)


def test_stopping_in_the_fit_gives_the_result_so_far(image):
    drafts = []

    def third_draft(step):
        if step.snapshot:
            drafts.append(step.snapshot())
        return len(drafts) == 3

    with pytest.warns(DeconvolutionWarning, match="stopped"):
        result = deconvolve(image, PSF, progress=third_draft, **KNOWN)
    assert not result.converged
    assert result.outliers.shape == image.shape
    assert not np.array_equal(result.image, image)
    np.testing.assert_array_equal(result.image, drafts[-1].image)


def test_a_plain_call_loads_no_heavy_library():
    code = (
        "import sys, numpy, napari_robust_deconv as n;"
        "n.deconvolve(numpy.full((16, 16), 9.0), numpy.outer(*[numpy.hanning(9)] * 2));"
        "print(*{'napari', 'qtpy', 'PyQt6', 'zarr', 'dask', 'distributed'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == ""


def test_the_time_point_that_lambda_is_chosen_on_is_fitted_once(image):
    series = np.stack([image, image[::-1] * 0.7 + 1, image * 1.4])
    together, alone = deconvolve(series, PSF, axes="TYX"), deconvolve(image, PSF)
    assert np.array_equal(together.image[0], alone.image)
    assert np.array_equal(together.outliers[0], alone.outliers)
    assert together.lam == alone.lam
    for restored, frame in zip(together.image, series, strict=True):
        assert restored.sum() == pytest.approx(frame.sum(), rel=0.05)
