# ruff: noqa: F811
"""Whole jobs in the dock: dots counted in each cell, a comparison, and a light curve."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
import tifffile
from astropy.table import Table
from dock_helpers import PLUGIN, user, window  # noqa: F401
from file_samples import lattice, point_psf, spots
from qtpy.QtWidgets import QFileDialog

from napari_robust_deconv.cli import main

PLACES = lattice(np.random.default_rng(0), 80, 24)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def save(user, monkeypatch):
    def press(button, name):
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (name, ""))
        user.click(button)
        user.wait()
        assert user.status.startswith("Saved"), user.status

    return press


def dots(seed=0, fluxes=2e4, shift=0):
    light = 100 + spots((80, 80), PLACES + shift, fluxes)
    return np.random.default_rng(seed).poisson(light).astype(np.uint16)


def test_dots_are_counted_in_each_cell(user, save):
    user.add(dots(), point_psf())
    user.run()
    cells = np.where(np.indices((80, 80))[1] < 28, 3, 7)
    cells[-2:, :2] = 8
    user.dock._controls.labels.value = user.viewer.add_labels(cells)
    save("Save counts", "counts.csv")
    counts = Table.read("counts.csv")
    assert counts["label"].tolist() == [3, 7, 8]
    assert counts["count"].tolist() == [3, 6, 0]
    assert np.allclose(counts["flux"], 2e4 * counts["count"], rtol=0.02)


def test_typed_optics_and_an_idle_channel_are_saved_and_repeat_on_the_command_line(user, save):
    blobs = spots((48, 48), [(20, 16), (28, 32)], 1e5, fwhm=12)
    channels = np.random.default_rng(0).poisson(50 + np.array([blobs, blobs.T])).astype("u2")
    tifffile.imwrite("bare.ome.tif", channels, metadata={"axes": "CYX"})
    user.viewer.open("bare.ome.tif", plugin=PLUGIN)
    user.dock.lam.value, panel = 0.5, user.dock._controls.optics
    user.click("Run")
    user.wait()
    assert "the kind of microscope" in user.status
    user.qtbot.keyClicks(panel.kind, "c")
    for name, text in {"na": "1.2", "wavelength": "520", "pixel": "0.08"}.items():
        user.qtbot.keyClicks(panel.boxes[name], text)
    assert "coarser than Nyquist" in panel.sampling.text()
    panel.channel.setCurrentIndex(1)
    panel.leave.click()
    restored = user.run()[0].data
    assert np.array_equal(restored[1], channels[1])
    assert "confocal" in user.notes
    assert "from the file" not in user.notes
    save("Save settings", "settings.json")
    save("Save result", "dock.ome.tif")
    for n, settings in enumerate(("settings.json", "dock.ome.tif")):
        assert main(["run", "bare.ome.tif", "--settings", settings, "-o", f"{n}.tif", "-q"]) == 0
        assert np.allclose(tifffile.imread(f"{n}.tif"), restored, rtol=1e-4)


def test_a_split_view_shows_each_layer_on_its_side(user):
    source, controls = user.add(dots(), point_psf()), user.dock._controls
    restored = user.run()[0]
    controls.left.value, controls.right.value = source, restored
    controls.divide.value = 25
    view = np.asarray(user.layer("comparison").data)
    assert np.array_equal(view[:, :20], source.data[:, :20])
    assert np.array_equal(view[:, 21:], restored.data[:, 21:])
    controls.left.value = None
    assert not any("|" in name for name in user.names)


def test_a_light_curve_is_divided_by_the_stars_that_are_ticked(user):
    clouds, dips = [1, 0.7, 0.9], [1, 1, 0.9]
    movie = [dots(t, 2e5 * clouds[t] * np.r_[dips[t], np.ones(8)], 1.7 * t) for t in range(3)]
    user.add(np.array(movie), point_psf())
    controls, report = user.dock._controls, user.dock.report
    controls.axes.value = "TYX"
    controls.positions.value = user.viewer.add_points(PLACES[:3])
    user.run()
    for row in (1, 2):
        report.table.selectRow(row)
        report.curves.compare.click()
    report.table.selectRow(0)
    assert report.curves.caption.text() == "Source 0, divided by the sum of 1, 2."
    assert np.allclose(report.curves.points.getData()[1], dips, atol=0.015)


@pytest.mark.skipif(os.environ.get("QT_QPA_PLATFORM") == "offscreen", reason="needs a display")
def test_warnings_and_closing_survive_two_runs_in_a_fresh_process():
    """astropy must not be imported yet: its warning hook and superqt's once called each other."""
    script = """
        import time, warnings
        import napari, numpy as np
        from qtpy.QtWidgets import QApplication
        viewer = napari.Viewer()
        viewer.add_image(np.random.default_rng(0).poisson(100, (2, 1, 24, 24)))
        viewer.add_image(np.outer([1, 3, 5, 3, 1], [1, 3, 5, 3, 1]), name="psf")
        _, dock = viewer.window.add_plugin_dock_widget("napari-robust-deconv", "Deconvolve")
        for dock.lam.value in (1, 2):
            dock.run_button.native.click()
            while dock.busy:
                QApplication.processEvents()
                time.sleep(0.01)
            assert dock.report.status.text().startswith("Done")
        warnings.warn("any warning")
        viewer.layers.clear()
        viewer.close()
    """
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
