# ruff: noqa: F811
import shlex

import dask.array as da
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from dock_helpers import PLUGIN, PSF, star_field, user, window  # noqa: F401
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_robust_deconv import deconvolve
from napari_robust_deconv.cli import main
from napari_robust_deconv.psf import gaussian, resample

SMALL = (32, 36)
WIDE = gaussian(4.5, shape=(15, 15))


def planes(*shape):
    images = [star_field(SMALL, seed=seed)[0] for seed in range(np.prod(shape))]
    return np.reshape(images, (*shape, *SMALL))


def copied_python(user):
    user.click("Copy as Python")
    names = {}
    exec(QApplication.clipboard().text(), names)
    return names["result"]


def test_the_likely_layers_are_chosen_and_a_choice_is_kept(user):
    dock, add = user.dock, user.viewer.add_image
    psf, first = add(PSF, name="My_PSF"), add(planes(1)[0], name="first")
    add(np.zeros(SMALL), name="quality")
    assert (dock.image.value, dock.psf.value) == (first, psf)
    second, own = add(planes(1)[0], name="second"), add(WIDE, name="second psf")
    assert (dock.image.value, dock.psf.value) == (second, own)
    dock.image.value = first
    first.name = "renamed"
    add(planes(1)[0], name="third")
    assert (dock.image.value, dock.image.current_choice, dock.psf.value) == (first, "renamed", psf)


def test_results_overlay_a_scaled_shifted_and_turned_stack(user):
    psf = gaussian((2.5, 3, 3), shape=(5, 9, 9))
    geometry = {"scale": (0.3, 0.1, 0.1), "units": ("um",) * 3, "axis_labels": ("z", "y", "x")}
    affine = np.eye(4) + np.eye(4, k=3)
    source = user.add(
        star_field((5, 24, 28), psf)[0],
        None,
        translate=(3, -2, 7),
        rotate=20,
        affine=affine,
        **geometry,
    )
    user.viewer.add_image(psf, name="psf", **geometry)
    for layer in user.run():
        assert layer.data.shape == source.data.shape
        assert (layer.units, layer.axis_labels) == (source.units, source.axis_labels)
        assert layer.affine is not source.affine
        for corner in np.diag([4, 23, 27]):
            np.testing.assert_allclose(layer.data_to_world(corner), source.data_to_world(corner))
    assert "resampled" not in user.notes


@pytest.mark.filterwarnings("ignore:Inconsistent units")
@pytest.mark.parametrize(("size", "unit", "image_unit"), [(0.05, None, None), (50, "nm", "um")])
def test_a_psf_at_another_pixel_size_is_resampled_with_a_note(user, size, unit, image_unit):
    fine = gaussian(7, shape=(27, 27))
    image = user.add(psf=None, scale=(0.1, 0.1), units=image_unit).data
    user.viewer.add_image(fine, name="psf", scale=(size, size), units=unit)
    restored = user.run()[0].data
    assert "resampled" in user.notes
    expected = deconvolve(image, resample(fine, 0.05, 0.1), lam=0.5).image
    np.testing.assert_allclose(restored, expected, rtol=1e-3)
    np.testing.assert_array_equal(copied_python(user).image, restored)


def test_a_psf_without_a_scale_is_left_alone_and_an_absurd_one_refused(user):
    image = user.add(scale=(0.1, 0.1)).data
    np.testing.assert_array_equal(user.run()[0].data, deconvolve(image, PSF, lam=0.5).image)
    user.viewer.layers["psf"].scale = (100, 100)
    user.click("Run")
    user.wait()
    assert "hard to believe" in user.status


def test_rgb_is_restored_as_one_scene_and_shown_as_rgb(user):
    image = np.moveaxis(planes(4), 0, -1)
    source = user.add(image, rgb=True, contrast_limits=(0, 2000))
    restored, outliers, residuals = user.run()
    assert restored.rgb
    assert restored.contrast_limits == source.contrast_limits
    assert outliers.data.shape == residuals.data.shape == SMALL
    with pytest.warns(UserWarning, match="taken as colour"):
        expected = deconvolve(image[..., :3], PSF, lam=0.5).image
    np.testing.assert_array_equal(restored.data, expected)


def test_two_channels_by_five_planes_each_with_its_own_psf(user):
    psfs = [gaussian((2.5, w, w), shape=(5, 11, 11)) for w in (3, 4)]
    image = np.stack([star_field((5, 24, 24), psf)[0] for psf in psfs])
    user.add(image, psfs[0], colormap="green", gamma=0.7)
    assert user.dock.axes.native.placeholderText() == "CZYX"
    (row,) = user.dock.parts.psf_rows
    user.dock.psf.value = user.dock.psf.value
    row.psf.value = user.viewer.add_image(psfs[1], name="red psf")
    restored = user.run()[0]
    assert (restored.colormap.name, restored.gamma) == ("green", 0.7)
    np.testing.assert_array_equal(restored.data[1], deconvolve(image[1], psfs[1], lam=0.5).image)


def test_this_view_only_restores_the_plane_at_the_sliders(user):
    image = planes(3, 2)
    source = user.add(image, np.stack([np.pad(PSF, 1), WIDE]), translate=(10, 0, 0, 0))
    user.dock.axes.value = "tcyx"
    user.dock.scope.value = "This view only"
    user.dock.sigma.box.value = "4; 5"
    user.viewer.dims.set_point((0, 1), (12, 1))
    restored = user.run()[0]
    expected = deconvolve(image[2, 1], WIDE, lam=0.5, sigma=5).image
    np.testing.assert_array_equal(restored.data, expected[None, None])
    np.testing.assert_allclose(restored.data_to_world((0,) * 4), source.data_to_world((2, 1, 0, 0)))
    np.testing.assert_array_equal(copied_python(user).image, restored.data)


def test_wrong_axes_get_a_sentence(user):
    user.add()
    user.dock.axes.value = "ZYX"
    user.click("Run")
    assert "one letter for each axis" in user.status


@pytest.mark.parametrize("one_layer", [True, False])
def test_several_frames_give_one_image(user, one_layer):
    psfs = [np.pad(PSF, 1), WIDE]
    frames = [star_field(SMALL, psf)[0] for psf in psfs]
    if one_layer:
        user.add(np.stack(frames), np.stack(psfs), axis_labels=("frame", "y", "x"))
    else:
        user.dock.image.value = user.add(frames[0], psfs[0])
        user.dock.psf.value = user.dock.psf.value
        user.click("Add a frame")
        (row,) = user.dock.parts.frame_rows
        row.image.value = user.viewer.add_image(frames[1], name="second")
        row.psf.value = user.viewer.add_image(psfs[1], name="second psf")
    restored, outliers, _ = user.run()
    expected = deconvolve(frames, psfs, lam=0.5)
    np.testing.assert_array_equal(restored.data, expected.image)
    np.testing.assert_array_equal(outliers.data, expected.outliers)
    np.testing.assert_array_equal(copied_python(user).image, expected.image)


def test_a_lazy_multiscale_layer_is_restored_at_full_resolution(user, tmp_path):
    image = star_field()[0]
    lazy = da.from_array(image, chunks=20)
    user.add([lazy, lazy[::2, ::2]], multiscale=True)
    expected = deconvolve(image, PSF, lam=0.5).image
    np.testing.assert_array_equal(user.run()[0].data, expected)
    user.dock.output.value = tmp_path / "out.zarr"
    streamed = user.run()[0].data
    assert isinstance(streamed, da.Array)
    np.testing.assert_array_equal(streamed, expected)


def test_painted_pixels_are_ignored_or_never_rejected(user):
    image, hits = star_field()
    image[:, 20] = -500
    user.add(image)
    user.dock.new_mask.native.click()
    user.dock.new_protect.native.click()
    user.dock.mask.value.data[:, 20] = 3
    real = tuple(np.argwhere(hits)[0])
    user.dock.protect.value.data[real] = 1
    restored, outliers, residuals = user.run()
    assert not residuals.data[:, 20].any()
    assert not outliers.data[real]
    assert outliers.data[hits].sum() >= hits.sum() - 2
    np.testing.assert_array_equal(copied_python(user).image, restored.data)

    user.dock.mask.value = user.viewer.add_labels(np.zeros((9, 9), int))
    user.click("Run")
    assert "(9, 9)" in user.status


@pytest.fixture
def files(user, tmp_path):
    """A FITS frame with calibration and a quality mask, and its PSF, opened in napari."""
    image = star_field()[0] / 2
    quality = np.zeros(image.shape, np.int16)
    image[7], quality[7] = 9000, 4
    units = [fits.PrimaryHDU(image, fits.Header({"GAIN": 2.0, "RDNOISE": 5.0}))]
    fits.HDUList([*units, fits.ImageHDU(quality, name="DQ")]).writeto(
        tmp_path / "it's a frame.fits"
    )
    fits.writeto(tmp_path / "psf.fits", PSF)
    for name in ("it's a frame.fits", "psf.fits"):
        user.viewer.open(tmp_path / name, plugin=PLUGIN)
    user.dock.lam.value = 0.5
    return tmp_path


def test_a_header_gives_calibration_and_a_mask_unless_turned_off(user, files):
    dock = user.dock
    assert (dock.sigma.value, dock.sigma.note.text()) == (5, "from RDNOISE")
    assert (dock.gain.value, dock.gain.note.text()) == (2, "from GAIN")
    restored, _, residuals = user.run()
    assert restored.metadata["robust_deconv"]["noise"][0]["source"]["gain"] == "read from GAIN"
    assert not residuals.data[7].any()
    np.testing.assert_array_equal(copied_python(user).image, restored.data)

    dock.use_header.value = dock.file_mask.value = False
    assert user.run()[1].data[7].all()
    assert dock.gain.note.text() == "estimated"


def test_the_copied_command_and_the_saved_settings_reproduce_the_run(user, files, monkeypatch):
    monkeypatch.chdir(files)
    dock = user.dock
    dock.beta.value, dock.offset.value, dock.use_header.value = 3.5, -1e-5, False
    restored = user.run()[0].data
    user.click("Copy as command")
    program, *words = shlex.split(QApplication.clipboard().text())
    assert (program, main(words)) == ("robust-deconv", 0)
    np.testing.assert_array_equal(fits.getdata(words[-1]), restored)

    for dialog in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: ("s.json", ""))
    user.click("Save settings")
    assert main([*words[:4], "--settings", "s.json", "-o", "again.fits"]) == 0
    np.testing.assert_array_equal(fits.getdata("again.fits"), restored)
    dock.beta.value, dock.offset.value, dock.lam.value = 9, None, None
    dock.use_header.value = True
    user.click("Load settings")
    np.testing.assert_array_equal(user.run()[0].data, restored)

    (files / "s.json").write_text("{")
    user.click("Load settings")
    assert "not valid JSON" in user.status


def test_results_save_under_the_input_s_header(user, files):
    layers = user.run()
    user.viewer.layers.selection = set(layers)
    user.viewer.layers.save(str(files / "out.fits"), selected=True, plugin=PLUGIN)
    with fits.open(files / "out.fits") as units:
        np.testing.assert_array_equal(units[0].data, layers[0].data)
        np.testing.assert_array_equal(units["OUTLIERS"].data, layers[1].data)
        assert units[0].header["RDNOISE"] == 5


def test_axes_come_from_a_tiff_that_napari_opened_itself(user, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", planes(3, 2), imagej=True, metadata={"axes": "TCYX"})
    user.viewer.open(tmp_path / "a.tif", plugin="napari")
    assert user.dock.axes.native.placeholderText() == "TCYX"


@pytest.mark.parametrize(
    ("name", "axes"),
    [
        ("multi-channel-z-series.ome.tif", "czyx"),
        ("181003_multi_pos_time_course_1_MMStack.ome.tif", "tcyx"),
    ],
)
def test_real_channels_and_time_series_come_back_with_their_axes(user, shared, name, axes):
    (source,) = user.viewer.open(shared / "formats" / name, plugin=PLUGIN)
    source.data = np.asarray(source.data[:2, :2, 20:52, 20:56])
    user.viewer.add_image(PSF, name="psf", scale=source.scale[-2:], units=source.units[-2:])
    user.dock.lam.value = 0.5
    for layer in user.run():
        assert (layer.data.shape, layer.axis_labels) == (source.data.shape, tuple(axes))
        np.testing.assert_array_equal(layer.scale, source.scale)


def test_frames_of_different_gain_with_two_channels_give_what_the_command_gives(user, tmp_path):
    names = [str(tmp_path / name) for name in ("a.fits", "b.fits", "psf.fits", "out.fits")]
    for name, gain in zip(names, (1.0, 2.0), strict=False):
        fits.writeto(name, planes(2) / gain, fits.Header({"GAIN": gain, "RDNOISE": 5.0}))
    fits.writeto(names[2], PSF)
    first, second, psf = (user.viewer.open(name, plugin=PLUGIN)[0] for name in names[:3])
    dock = user.dock
    dock.image.value, dock.psf.value, dock.axes.value, dock.lam.value = first, psf, "CYX", 0.5
    dock.parts.add_frame().image.value = second
    restored = user.run()[0]
    assert [n["gain"] for n in restored.metadata["robust_deconv"]["noise"]] == [1, 2, 1, 2]
    options = ["--frames", "--axes", "CYX", "--lam", "0.5", "--psf", names[2], "-o", names[3]]
    assert main(["run", *names[:2], *options]) == 0
    np.testing.assert_array_equal(restored.data, fits.getdata(names[3]))
    np.testing.assert_array_equal(copied_python(user).image, restored.data)


def test_a_bayer_frame_is_previewed_and_restored_as_one_colour_layer(user):
    source = user.add()
    user.dock.bayer.value = "RGGB"
    user.dock.preview.value = True
    user.wait()
    assert user.status == "The preview is up to date."
    user.dock.preview.value = False
    restored, outliers, _ = user.run()
    assert restored.rgb
    assert outliers.data.shape == source.data.shape
    np.testing.assert_array_equal(np.moveaxis(restored.data, -1, 0), copied_python(user).image)


def test_advice_covers_every_channel_and_the_figures_follow_the_slider(user):
    user.add(np.stack([star_field()[0], star_field(psf=gaussian(2.2))[0]]))
    user.run()
    assert user.dock.report.advice.text().startswith("Channel 1: The PSF is too wide")
    for channel in (0, 1):
        user.viewer.dims.set_point(0, channel)
        assert user.dock.report.figures.text().startswith(f"For channel {channel}:")
