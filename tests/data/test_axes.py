"""Channels, time points and frames: what is blurred together, and what is shared."""

import itertools
import warnings

import numpy as np
import pytest
from scenes import blur, error, gaussian, observe, picture
from scipy import ndimage

from napari_robust_deconv import DeconvolutionWarning, deconvolve
from napari_robust_deconv.data._dataset import DataSet
from napari_robust_deconv.data._result import finish
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.pipeline._prepare import prepare
from napari_robust_deconv.pipeline._preview import Previewer
from napari_robust_deconv.pipeline._request import Request

PSF, WIDE = gaussian(3, 11), gaussian(4, 15)
KNOWN = {"sigma": 2, "gain": 1, "offset": 0, "background": 20, "lam": 1e-3}


def spot(flux, place, psf=PSF, shape=(24, 28)):
    truth = np.full(shape, 20.0)
    truth[place] += flux
    return blur(truth, psf)


def test_channels_keep_their_ratio_and_do_not_mix():
    image = np.array([spot(2000, (8, 8)), spot(10_000, (16, 20))])
    light = deconvolve(image, PSF, **KNOWN).image - 20
    np.testing.assert_allclose(light.sum(axis=(1, 2)), [2000, 10_000], rtol=0.03)
    assert abs(light[0, 13:20, 17:24]).sum() < 10


def test_each_channel_is_restored_as_if_alone():
    image = np.array([spot(5000, (8, 8)), spot(9000, (16, 20), WIDE)])
    together = deconvolve(image, [PSF, WIDE], **KNOWN | {"sigma": [2, 6], "lam": [1e-3, 1e-2]})
    alone = deconvolve(image[1], WIDE, **KNOWN | {"sigma": 6, "lam": 1e-2})
    np.testing.assert_array_equal(together.image[1], alone.image)
    np.testing.assert_array_equal(together.residuals[1], alone.residuals)
    assert together.lam == (1e-3, 1e-2)
    assert [noise.sigma for noise in together.noise] == [2, 6]


def test_colour_last_is_recognised():
    planes = np.array([spot(3000 * (c + 1), (8, 8 + 5 * c)) for c in range(3)])
    with pytest.warns(DeconvolutionWarning, match="taken as colour"):
        result = deconvolve(np.moveaxis(planes, 0, -1), PSF, **KNOWN)
    expected = deconvolve(planes, PSF, **KNOWN)
    channels = deconvolve(np.moveaxis(planes, 0, -1), PSF, axes="YXC", **KNOWN)
    np.testing.assert_array_equal(np.moveaxis(channels.image, -1, 0), expected.image)
    # Colours share their sources, and channels do not.
    np.testing.assert_allclose(np.moveaxis(result.image, -1, 0), expected.image, rtol=1e-3)


@pytest.mark.parametrize("axes", ["".join(p) for p in itertools.permutations("FTCZYX")][::37])
def test_pieces_return_to_where_they_came_from(axes):
    lengths = dict(zip("FTCZYX", (2, 3, 4, 5, 6, 7), strict=True))
    standard = np.arange(5040.0).reshape(tuple(lengths.values()))
    image = standard.transpose(["FTCZYX".index(a) for a in axes])
    psf = np.arange(24.0).reshape(2, 3, 4)
    given_psf = psf.transpose(["ZYX".index(a) for a in axes if a in "ZYX"])
    dataset = DataSet(image, given_psf, Settings(axes=axes), mask=image % 11 == 0)
    rebuilt = np.zeros((2, *dataset.shape))
    for scene in dataset.scenes:
        time = scene.index[axes.index("T") > axes.index("C")]
        observation = dataset.observation(scene)
        np.testing.assert_array_equal(observation.frames, standard[:, time, scene.channel])
        np.testing.assert_array_equal(observation.mask, observation.frames % 11 == 0)
        np.testing.assert_array_equal(observation.psfs[1], psf)
        place = dataset.locate(scene, (slice(None),) * 3)
        rebuilt[:, *place] = dataset.in_image_order(observation.frames)
    np.testing.assert_array_equal(rebuilt, np.moveaxis(image, axes.index("F"), 0))


def test_a_mask_of_one_plane_covers_every_channel_and_plane():
    mask = np.eye(6, 7, dtype=bool)
    dataset = DataSet(np.ones((5, 6, 7, 3)), np.ones((3, 3, 3)), Settings(axes="ZYXC"), mask=mask)
    np.testing.assert_array_equal(dataset.observation(dataset.scenes[2]).mask[0, 4], mask)


def test_one_array_may_hold_a_psf_for_each_channel():
    psfs = np.arange(50.0).reshape(2, 5, 5)
    dataset = prepare(
        Request.of_arrays(np.ones((3, 2, 8, 8)), psfs, Settings(axes="TCYX"))
    ).dataset()
    np.testing.assert_array_equal(dataset.observation(dataset.scene_at((2, 1))).psfs[0], psfs[1])


def test_two_values_for_two_frames_of_two_channels_are_ambiguous():
    image = np.ones((2, 2, 8, 8))
    with pytest.raises(ValueError, match="sigma has 2 values"):
        DataSet(image, PSF, Settings(axes="FCYX", sigma=(1, 2)))
    dataset = DataSet(image, PSF, Settings(axes="FCYX", sigma=(1, 2, 3, 4)))
    assert dataset.settings_for(1).sigma == (3, 4)


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(0)
    truth = 400 * np.pad(picture("cell", 24), 12)
    return np.array([observe(truth * dim + 30, PSF, rng).image for dim in (1, 0.7, 0.4)])


def test_time_points_share_noise_and_lambda_and_keep_their_brightness(series):
    result = deconvolve(series, PSF, axes="TYX")
    assert isinstance(result.lam, float)
    assert result.gcv.lams
    np.testing.assert_allclose(result.image.mean((1, 2)), series.mean((1, 2)), rtol=0.01)

    inputs = prepare(Request.of_arrays(series, PSF, Settings(axes="TYX")))
    dataset = inputs.dataset()
    whole = tuple(slice(0, n) for n in dataset.space)
    preview = finish(Previewer().preview(inputs, dataset, [dataset.scene_at([2])], whole))
    assert (preview.lam, preview.noise) == (result.lam, result.noise)
    np.testing.assert_array_equal(preview.image[0], result.image[2])


def test_blank_and_missing_time_points_do_not_spoil_the_rest(series):
    gappy = np.array([np.zeros_like(series[0]), series[0], np.full_like(series[0], np.nan)])
    result = deconvolve(gappy, PSF, axes="TYX", lam=1e-2)
    assert result.noise.gain == deconvolve(series[0], PSF, lam=1e-2).noise.gain
    assert np.isfinite(result.image).all()
    assert abs(result.image[0]).max() < 1


def test_a_warning_is_given_once_for_all_time_points():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        deconvolve(np.full((3, 16, 16), 20.0), np.fft.ifftshift(PSF), axes="TYX", **KNOWN)
    messages = [str(w.message) for w in caught if w.category is DeconvolutionWarning]
    assert len(messages) == len(set(messages)) >= 1


def test_a_flat_psf_restores_a_stack_plane_by_plane():
    stack = np.array([spot(4000, (8, 8)), spot(0, (0, 0))])
    with pytest.warns(DeconvolutionWarning, match="each plane"):
        result = deconvolve(stack, PSF, axes="ZYX", **KNOWN)
    np.testing.assert_array_equal(result.image[0], deconvolve(stack[0], PSF, **KNOWN).image)
    assert result.lam == 1e-3


@pytest.mark.filterwarnings("ignore:The stack has one plane")
@pytest.mark.parametrize("psf", [PSF, PSF[None], PSF * np.array([0.3, 1, 0.3])[:, None, None]])
def test_a_stack_of_depth_one_is_its_plane(psf):
    plane = spot(4000, (8, 9))
    result = deconvolve(plane[None], psf, **KNOWN)
    assert result.image.shape == result.outliers.shape == (1, *plane.shape)
    np.testing.assert_allclose(result.image[0], deconvolve(plane, PSF, **KNOWN).image, rtol=1e-3)


def test_a_frame_axis_anywhere_is_a_list_of_frames():
    frames = [spot(4000, (8, 9)), spot(4000, (8, 9), WIDE)]
    listed = deconvolve(frames, [PSF, WIDE], **KNOWN)
    stacked = deconvolve(np.stack(frames, -1), [PSF, WIDE], axes="YXF", **KNOWN)
    assert listed.image.shape == (24, 28)
    assert stacked.outliers.shape == stacked.model.shape == (2, 24, 28)
    assert len(stacked.noise) == 2
    np.testing.assert_array_equal(stacked.image, listed.image)


def test_three_dithered_frames_beat_the_best_one_and_their_median():
    rng = np.random.default_rng(1)
    wide = 1500 * np.pad(picture("camera", 64), 24)
    truth = wide[8:-8, 8:-8] + 100
    y, x = np.mgrid[:96, :96]
    trail = 2500 * np.exp(-((y - 0.5 * x - 20) ** 2) / 5)
    shifts, throughputs, skies = [(0, 0), (3, -2), (-4, 5)], [1, 0.8, 1.15], [100, 160, 60]
    psfs = [gaussian(fwhm, 17) for fwhm in (3.5, 4, 4.5)]
    frames = [
        observe(t * np.roll(wide, shift, (0, 1))[8:-8, 8:-8] + sky, psf, rng, share=0.01).image
        for shift, t, sky, psf in zip(shifts, throughputs, skies, psfs, strict=True)
    ]
    frames[1] = frames[1] + rng.poisson(trail)
    joint = deconvolve(frames, psfs)
    registered = [
        (ndimage.shift(frame, -np.array(shift), order=0, mode="nearest") - sky) / t + 100
        for frame, shift, t, sky in zip(frames, shifts, throughputs, skies, strict=True)
    ]
    median = deconvolve(np.median(registered, axis=0), np.mean(psfs, axis=0))
    assert joint.outliers[1][trail > 500].mean() > 0.95
    assert joint.outliers[0][trail > 500].mean() < 0.05
    assert error(joint.image, truth) < error(deconvolve(frames[0], psfs[0]).image, truth)
    assert error(joint.image, truth) < error(median.image, truth)
