# ruff: noqa: F811
"""From a file to a saved result, with the automatic PSF, beside what the command gives."""

import shlex

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from dock_helpers import PLUGIN, PSF, star_field, user, window  # noqa: F401
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog, QLabel
from scipy import ndimage

from napari_robust_deconv.cli import main
from napari_robust_deconv.io._read import read_image
from napari_robust_deconv.psf import gaussian
from napari_robust_deconv.widgets._view import shows_everything


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cells(path="cells.ome.tif"):
    """Two channels of large blobs, in a file that states all of its optics but the NA."""
    y, x = np.mgrid[:40, :44]
    discs = [np.hypot(y - 20, x - 16) < 12, np.hypot(y - 18, x - 28) < 10]
    light = 50 + 400 * ndimage.gaussian_filter(np.array(discs, float), (0, 1.5, 1.5))
    channels = {"Name": ["DAPI", "GFP"], "EmissionWavelength": [460, 520]}
    facts = {"axes": "CYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "Channel": channels}
    tifffile.imwrite(path, np.random.default_rng(0).poisson(light).astype("u2"), metadata=facts)
    return path


def save_result(user, monkeypatch, name, kind=""):
    def dialog(_parent, _title, _suggested, kinds, usual):
        return name, next((k for k in kinds.split(";;") if kind and kind in k), usual)

    monkeypatch.setattr(QFileDialog, "getSaveFileName", dialog)
    user.click("Save result")
    user.wait()
    assert user.status.startswith("Saved"), user.status


def answer(user, name, text):
    box = user.dock._controls.optics.boxes[name]
    box.selectAll()
    user.qtbot.keyClicks(box, text)
    user.qtbot.keyClick(box, Qt.Key.Key_Return)
    user.wait()


def test_run_alone_measures_the_stars_and_saves_what_the_command_does(user, monkeypatch):
    fits.writeto("stars.fits", star_field((90, 90))[0], fits.Header({"OBJECT": "M 1"}))
    user.viewer.open("stars.fits", plugin=PLUGIN)
    assert user.dock.psf.current_choice == "Automatic"
    assert not user.dock.result_button.enabled
    user.run()
    assert "PSF: from" in user.notes
    assert ".." not in user.notes
    save_result(user, monkeypatch, "dock.fits")
    assert main(["run", "stars.fits", "--psf", "auto", "-o", "command.fits", "-q"]) == 0
    difference = fits.FITSDiff("dock.fits", "command.fits", ignore_keywords=["RDCRUN"])
    assert difference.identical, difference.report()


def test_a_missing_value_is_asked_for_and_channels_follow_their_layers(user, monkeypatch):
    user.viewer.open(cells(), plugin=PLUGIN)
    user.dock.lam.value = 0.5
    user.click("Show channels")
    sources = list(user.viewer.layers)
    assert user.names == ["cells DAPI", "cells GFP"]
    user.click("Run")
    user.wait()
    assert "the kind of microscope and the objective's numerical aperture" in user.status
    user.qtbot.keyClicks(user.dock._controls.optics.kind, "w")
    answer(user, "na", "1.2")
    assert user.status.startswith("Done"), user.status
    assert "channel 1 (GFP): widefield" in user.notes

    models = [f"--psf=widefield:na=1.2,wavelength={w}" for w in (0.46, 0.52)]
    assert main(["run", "cells.ome.tif", *models, "--lam", "0.5", "-o", "command.tif", "-q"]) == 0
    expected = read_image("command.tif").data
    for source, plane in zip(sources, expected, strict=True):
        restored = user.viewer.layers[f"{source.name} restored"]
        np.testing.assert_array_equal(restored.data, plane)
        assert (restored.colormap.name, source.visible) == (source.colormap.name, False)

    user.click("Show original (B)")
    assert [layer for layer in user.viewer.layers if layer.visible] == sources
    user.click("Show result (B)")
    assert [layer.visible for layer in (sources[1], restored)] == [False, True]

    save_result(user, monkeypatch, "dock", "ImageJ")
    with tifffile.TiffFile("dock.tif") as tiff:
        assert (tiff.is_imagej, tiff.series[0].axes) == (True, "CYX")
        np.testing.assert_array_equal(tiff.asarray(), expected)
    user.click("Copy as command")
    words = shlex.split(QApplication.clipboard().text())[1:]
    assert main([*words, "-q"]) == 0
    np.testing.assert_array_equal(read_image(words[-1]).data, expected)


def test_a_picture_without_optics_needs_only_a_width(user):
    user.add(tifffile.imread(cells())[0], psf=None)
    user.click("Run")
    user.wait()
    answer(user, "fwhm", "three")
    assert "must be a number" in user.status
    answer(user, "fwhm", "3")
    assert "gaussian:3" in user.notes


def test_showing_channels_after_a_run_splits_the_result_too(user):
    user.viewer.open(cells(), plugin=PLUGIN)
    user.viewer.add_image(PSF, name="psf")
    user.dock.lam.value = 0.5
    whole = user.run()[0].data
    assert "One PSF serves all channels" in user.notes
    user.click("Show channels")
    np.testing.assert_array_equal(user.viewer.layers["cells GFP restored"].data, whole[1])
    assert user.dock.result_button.enabled


def test_showing_channels_keeps_the_plane_the_answers_and_the_estimates(user):
    planes = np.stack([tifffile.imread(cells())] * 4)
    user.add(planes, psf=None, axis_labels="tcyx", scale=(2, 1, 1, 1))
    user.click("Run")
    user.wait()
    answer(user, "fwhm", "3")
    user.viewer.dims.current_step = (3, 0, 0, 0)
    gain = user.dock.gain.value
    user.click("Show channels")
    assert user.viewer.dims.current_step[0] == 3
    assert user.viewer.layers.selection.active.name.endswith("restored")
    assert user.dock.gain.value == gain
    user.run()
    assert "gaussian:3" in user.notes


def test_a_folder_gets_a_line_for_each_file(user, tmp_path):
    for name in ("a", "b"):
        fits.writeto(f"{name}.fits", star_field(seed=ord(name))[0])
    (tmp_path / "broken.fits").write_text("SIMPLE")
    fits.writeto("psf.fits", PSF)
    user.viewer.open(["a.fits", "psf.fits"], plugin=PLUGIN)
    user.dock.lam.value, user.dock.folder.value = 0.5, tmp_path
    user.click("Run on the folder")
    user.wait()
    lines = user.dock.report.files.toPlainText().splitlines()
    assert [line.split(": ")[:2] for line in lines] == [
        ["a.fits", "restored."],
        ["b.fits", "restored."],
        ["broken.fits", "not restored"],
    ]
    assert "2 of 3 restored, 1 failed" in user.status
    np.testing.assert_array_equal(fits.getdata("restored/a_restored.fits"), user.run()[0].data)
    user.click("Run on the folder")
    user.wait()
    assert "2 skipped" in user.status


def test_a_deep_psf_does_not_stretch_the_slider(user):
    psf = gaussian((2.5, 3, 3), shape=(15, 9, 9))
    user.add(star_field((5, 24, 28), psf)[0], psf)
    user.run()
    assert user.viewer.dims.nsteps[0] == 5


def test_the_two_docks_are_tabs(user):
    frame, _ = user.viewer.window.add_plugin_dock_widget(PLUGIN, "PSF")
    user.wait(lambda: user.frame.window().tabifiedDockWidgets(frame) == [user.frame])
    user.viewer.window.remove_dock_widget(frame)


def test_no_label_is_clipped(user):
    for section in user.dock.sections.values():
        section.header.setChecked(True)
    user.qtbot.wait(50)
    labels = [x for x in user.dock.native.findChildren(QLabel) if x.isVisible()]
    assert "Results to" in [label.text() for label in labels]
    assert not [x.text() for x in labels if not x.wordWrap() and x.width() < x.sizeHint().width()]


def test_opening_the_dock_does_not_cut_the_sides_off_the_image(user):
    if not hasattr(user.viewer, "canvas"):
        pytest.skip("napari tells the canvas's size from 0.9 on")
    user.close()
    user.qtbot.wait(100)
    width = user.viewer.canvas.size[1]
    user.viewer.add_image(star_field((30, 90))[0])
    user.open()
    user.wait(lambda: user.viewer.canvas.size[1] < width - 200)
    user.qtbot.waitUntil(lambda: shows_everything(user.viewer))
