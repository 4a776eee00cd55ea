"""A real napari window with the Deconvolve dock in it, shared by the dock's tests."""

import gc
import os

import numpy as np
import pytest
from scipy.signal import fftconvolve

from napari_robust_deconv.psf import gaussian

PLUGIN = "napari-robust-deconv"
PSF = gaussian(3.5, shape=(13, 13))
PATIENCE_MS = 180_000


def star_field(shape=(48, 56), psf=PSF, seed=0, hits=6):
    """Stars on a sky of 100, with a read noise of 5; and where the hits are."""
    rng = np.random.default_rng(seed)
    scene = np.zeros(shape)
    count = max(np.prod(shape) // 700, 3)
    scene[tuple(rng.integers(min(5, n // 2), max(n - 5, n // 2 + 1), count) for n in shape)] = 2e4
    image = rng.poisson(100 + fftconvolve(scene, psf, "same").clip(0)) + rng.normal(0, 5, shape)
    hit = np.zeros(shape, bool)
    hit[tuple(rng.integers(0, n, hits) for n in shape)] = True
    return (image + 3000 * hit).astype(np.float32), hit


class Session:
    """What a user does with the dock."""

    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot = viewer, qtbot
        self.open()

    def open(self):
        self.frame, self.dock = self.viewer.window.add_plugin_dock_widget(PLUGIN, "Deconvolve")

    def close(self):
        self.viewer.window.remove_dock_widget(self.frame)
        self.wait()

    def add(self, image=None, psf=PSF, lam=0.5, **keywords):
        """Add an image and its PSF. A given lambda makes for a quicker run."""
        layer = self.viewer.add_image(
            star_field()[0] if image is None else image, name="image", **keywords
        )
        if psf is not None:
            self.viewer.add_image(psf, name="psf", visible=False, rgb=False)
        self.dock.lam.value = lam
        return layer

    def click(self, text):
        from qtpy.QtWidgets import QPushButton

        (button,) = (b for b in self.dock.native.findChildren(QPushButton) if b.text() == text)
        assert button.isEnabled()
        button.click()

    def wait(self, condition=None):
        self.qtbot.waitUntil(condition or (lambda: not self.dock.busy), timeout=PATIENCE_MS)

    def run(self):
        """Press Run, and return the restored image, the mask and the residuals."""
        self.click("Run")
        self.wait()
        assert self.status.startswith("Done"), self.status
        return [self.layer(role) for role in ("image", "outliers", "residuals")]

    def layer(self, role):
        roles = {x.metadata.get("robust_deconv", {}).get("role"): x for x in self.viewer.layers}
        return roles[role]

    @property
    def status(self):
        return self.dock.report.status.text()

    @property
    def notes(self):
        return self.dock.report.notes.text()

    @property
    def names(self):
        return [layer.name for layer in self.viewer.layers]


@pytest.fixture(scope="module")
def window(qapp):
    """One window for a module: opening one takes longer than most tests."""
    if os.environ.get("QT_QPA_PLATFORM") == "offscreen":
        pytest.skip("napari needs a display; install Xvfb")
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1366, 740)
    yield viewer
    viewer.close()
    gc.unfreeze()


@pytest.fixture
def user(window, qtbot):
    session = Session(window, qtbot)
    # napari collects garbage for every layer that it removes, which is slow on a full heap.
    gc.freeze()
    yield session
    session.close()
    window.layers.clear()
