import dask.array as da
import numpy as np
import pytest
from scipy.signal import fftconvolve

from napari_robust_deconv import deconvolve
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.io._image_file import ImageFile
from napari_robust_deconv.optics._profile import widths
from napari_robust_deconv.pipeline._prepare import prepare
from napari_robust_deconv.pipeline._request import Request
from napari_robust_deconv.psf import gaussian

PSF = gaussian(4, shape=(17, 17))
SKY, FLUX = np.array([300.0, 500.0, 150.0]), np.array([9e4, 6e4, 2e4])
KNOWN = {"sigma": 5, "gain": 1, "offset": 0, "lam": 0.5}


def raw_frame(pattern, size=64):
    """Red stars through the filters, with a hit; and which colour each pixel has."""
    stars = np.zeros((size, size))
    stars[16::31, 16::31] = 1
    light = SKY[:, None, None] + FLUX[:, None, None] * fftconvolve(stars, PSF, "same").clip(0)
    colour = np.tile(np.reshape(["RGB".index(c) for c in pattern], (2, 2)), (size // 2,) * 2)
    rng = np.random.default_rng(3)
    raw = rng.poisson(np.choose(colour, light)) + rng.normal(0, 5, colour.shape)
    raw[32, 33] += 4000
    return raw.astype(np.float32), colour


@pytest.mark.parametrize("pattern", ["RGGB", "BGGR", "GRBG", "gbrg"])
def test_each_colour_keeps_its_sky_its_flux_and_its_place(pattern):
    raw, colour = raw_frame(pattern.upper())
    result = deconvolve(raw, PSF, bayer=pattern, **KNOWN)
    assert result.image.shape == (3, 64, 64)
    np.testing.assert_allclose(np.median(result.image, axis=(1, 2)), SKY, rtol=0.02)
    star = result.image[:, 10:23, 10:23] - SKY[:, None, None]
    np.testing.assert_allclose(star.sum(axis=(1, 2)), FLUX, rtol=0.04)
    centres = [(plane * np.mgrid[10:23, 10:23]).sum(axis=(1, 2)) / plane.sum() for plane in star]
    np.testing.assert_allclose(centres, 16, atol=0.15)
    assert result.outliers[:, 32, 33].tolist() == [c == colour[32, 33] for c in range(3)]
    assert not result.residuals[colour != np.arange(3)[:, None, None]].any()
    assert result.advice == ()


def test_the_noise_of_each_colour_is_estimated_from_its_own_pixels():
    result = deconvolve(raw_frame("RGGB", 96)[0], PSF, bayer="RGGB", lam=0.5)
    for noise, sky in zip(result.noise, SKY, strict=True):
        variance = ((sky - noise.offset) * noise.gain + noise.sigma**2) / noise.gain**2
        assert variance == pytest.approx(sky + 25, rel=0.25)
    assert result.advice == ()


def test_a_lazy_series_with_a_mask_gives_what_its_frames_give():
    raw, _ = raw_frame("GRBG", 40)
    series, mask = np.stack([raw, raw]), np.zeros((2, 40, 40), np.uint8)
    mask[1, 5:9] = 1
    lazy = da.from_array(series, chunks=(1, 15, 15))
    result = deconvolve(lazy, PSF, bayer="GRBG", axes="TYX", mask=mask, **KNOWN)
    alone = deconvolve(raw, PSF, bayer="GRBG", mask=mask[1], **KNOWN)
    assert result.image.shape == (3, 2, 40, 40)
    np.testing.assert_allclose(result.image[:, 1], alone.image, atol=0.01 * alone.image.max())
    assert result.residuals[:, 0, 5:9].any()
    assert not result.residuals[:, 1, 5:9].any()


def test_a_header_s_pattern_is_used_and_the_psf_is_measured_in_green():
    frame = ImageFile(raw_frame("BGGR", 128)[0], "YX", bayer="BGGR")
    inputs = prepare(Request([frame], ["auto"], Settings()))
    assert inputs.dataset().shape == (3, 128, 128)
    assert widths(inputs.psfs[0].values())[0] == pytest.approx(4, rel=0.04)
    grey = prepare(Request([frame], ["gaussian:4"], Settings(bayer="none")))
    assert grey.dataset().shape == (128, 128)


def test_a_pattern_left_in_the_header_of_a_debayered_image_is_not_used():
    cube = ImageFile(np.ones((3, 32, 32)), "ZYX", axes_guessed=True, bayer="RGGB")
    assert prepare(Request([cube], ["gaussian:3"], Settings())).dataset().shape == (3, 32, 32)


def test_what_cannot_be_a_raw_frame_is_refused():
    with pytest.raises(ValueError, match="bayer must be 'RGGB' or"):
        deconvolve(np.ones((32, 32)), PSF, bayer="RGBG")
    with pytest.raises(ValueError, match="rows and columns"):
        deconvolve(np.ones(32), PSF[8], bayer="RGGB")
    frames = [ImageFile(np.ones((32, 32)), "YX", bayer=p) for p in ("RGGB", "GRBG")]
    with pytest.raises(ValueError, match="patterns differ"):
        prepare(Request(frames, ["gaussian:3"], Settings()))
