# ruff: noqa: F811
"""The catalogue, the resolution, the further images and the map of the noise, in the dock."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from dock_helpers import PLUGIN, PSF, star_field, user, window  # noqa: F401
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog
from source_helpers import known_sources, sky  # noqa: F401

from napari_robust_deconv import deconvolve
from napari_robust_deconv.tiling import _task
from napari_robust_deconv.widgets._view import camera
from napari_robust_deconv.widgets.files._layers import write_layers


def movie():
    image = sky(3, 40, 48)
    image[0, 10, 20], image[1, 30, 8], image[2, 25, 40] = 3000, 2000, 5000
    return image


def save_as(user, monkeypatch, button, path):
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
    user.click(button)
    user.wait()
    assert user.status.startswith("Saved"), user.status


def copied_python(user):
    user.click("Copy as Python")
    exec(QApplication.clipboard().text(), names := {})
    return names["result"]


def test_the_table_sorts_and_moves_the_view(user, known_sources, tmp_path, monkeypatch):
    source = user.add(movie(), axis_labels="tyx", scale=(5, 0.2, 0.2), translate=(0, 7, 9))
    user.run()
    points, table = user.layer("sources"), user.dock.report.table
    assert "Point sources: 3." in user.status
    assert list(points.features["flux"]) == [3000, 2000, 5000]
    table.sortByColumn(0, Qt.SortOrder.DescendingOrder)
    table.selectRow(0)
    assert table.model().index(0, 0).data() == "5000"
    assert (user.viewer.dims.current_step[0], set(points.selected_data)) == (2, {2})
    wanted = source.data_to_world((2, 25.5, 40.5))[1:]
    np.testing.assert_allclose(camera(user.viewer).center[1:], wanted, atol=0.05)

    points.remove_selected()
    save_as(user, monkeypatch, "Save catalogue", tmp_path / "a.csv")
    assert list(Table.read(tmp_path / "a.csv")["flux"]) == [3000, 2000]
    user.dock.sources.value = "none"
    user.run()
    assert "image sources" not in user.names


def test_a_saved_catalogue_comes_back_as_points(user, known_sources, tmp_path, monkeypatch):
    user.add(movie(), axis_labels="tyx")
    user.run()
    places = user.layer("sources").data
    save_as(user, monkeypatch, "Save result", tmp_path / "a.fits")
    user.viewer.layers.clear()
    layers = user.viewer.open(tmp_path / "a.fits", plugin=PLUGIN)
    np.testing.assert_array_equal(layers[-1].data, places)
    assert user.dock.report.table.model().rowCount() == 3
    write_layers(str(tmp_path / "b.fits"), [layer.as_layer_data_tuple() for layer in layers])
    assert len(Table.read(tmp_path / "b.fits", "SOURCES")) == 3


def test_a_points_layer_gives_light_curves(user, known_sources):
    image = user.add(movie(), axis_labels="tyx", scale=(1, 0.2, 0.2)).data
    user.dock.positions.value = user.viewer.add_points([(6, 1.6), (2, 4)])
    user.run()
    expected = np.c_[image[:, 30, 8], image[:, 10, 20]].ravel()
    assert list(user.layer("sources").features["flux"]) == list(expected)
    assert list(copied_python(user).sources["flux"]) == list(expected)


def test_resolution_and_further_images_need_no_new_fit(user, tmp_path, monkeypatch):
    image, user.dock.resolution.value = user.add().data, None
    restored = user.run()[0]
    sharp, expected = restored.data, deconvolve(image, PSF, lam=0.5, resolution=3)
    monkeypatch.setattr(_task, "restore", None)
    for width in (2, 2.5, 3):
        user.dock.resolution.value = width
    user.dock.photometric.value = user.dock.cleaned.value = True
    user.wait()
    save_as(user, monkeypatch, "Save result", tmp_path / "a.fits")
    np.testing.assert_array_equal(fits.getdata(tmp_path / "a.fits"), restored.data)
    np.testing.assert_array_equal(restored.data, expected.image)
    for role in ("photometric", "cleaned"):
        np.testing.assert_array_equal(user.layer(role).data, getattr(expected, role))
        np.testing.assert_array_equal(
            fits.getdata(tmp_path / "a.fits", role), user.layer(role).data
        )
    user.dock.resolution.value, user.dock.cleaned.value = None, False
    user.wait()
    np.testing.assert_array_equal(restored.data, sharp)
    assert "image cleaned" not in user.names


@pytest.mark.parametrize("own", [False, True])
def test_the_noise_comes_from_a_layer_or_from_the_file(user, tmp_path, own):
    image = star_field()[0]
    error = np.sqrt(image + 25)
    if own:
        planes = [fits.ImageHDU(image, name="SCI"), fits.ImageHDU(error, name="ERR")]
        fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(tmp_path / "a.fits")
        user.viewer.open(tmp_path / "a.fits", plugin=PLUGIN)
        user.viewer.add_image(PSF, name="psf")
        user.dock.lam.value = 0.5
    else:
        user.add(image)
        user.dock.variance.value = user.viewer.add_image(error, name="noise")
        user.dock.variance_kind.value = 2
    expected = deconvolve(image, PSF, lam=0.5, variance=error.astype(float) ** 2).image
    np.testing.assert_array_equal(user.run()[0].data, expected)
    np.testing.assert_array_equal(copied_python(user).image, expected)


def test_the_blink_key_works_after_a_click_in_the_table(user):
    user.add()
    restored = user.run()[0]
    user.qtbot.keyClick(user.dock.report.table, Qt.Key.Key_B)
    assert not restored.visible


def test_contrast_follows_the_resolution_until_the_user_sets_it(user):
    user.dock.sources.value = "none"
    user.add()
    user.dock.resolution.value = 3
    restored = user.run()[0]
    soft = restored.contrast_limits[1]
    user.dock.resolution.value = None
    user.wait()
    assert restored.contrast_limits[1] > 2 * soft
    restored.contrast_limits = (100, 500)
    user.dock.resolution.value = 2
    user.wait()
    assert list(restored.contrast_limits) == [100, 500]


def test_point_sources_do_not_leave_the_rest_black(user):
    source, user.dock.resolution.value = user.add(star_field(hits=0)[0]), None
    restored = user.run()[0]
    assert restored.data.max() > 10 * source.contrast_limits[1]
    assert list(restored.contrast_limits) == list(source.contrast_limits)


def test_the_resolution_is_automatic_at_first_shown_and_can_be_switched_off(user):
    image, field = user.add().data, user.dock.resolution
    restored, expected = user.run()[0], deconvolve(image, PSF, lam=0.5)
    np.testing.assert_array_equal(restored.data, expected.image)
    assert (field.auto.value, field.value) == (True, expected.resolution)
    for switch, resolution in ((field.off, None), (field.auto, "auto")):
        switch.native.click()
        user.wait()
        assert field.off.value != field.auto.value
        expected = deconvolve(image, PSF, lam=0.5, resolution=resolution)
        np.testing.assert_array_equal(restored.data, expected.image)
        np.testing.assert_array_equal(copied_python(user).image, expected.image)
