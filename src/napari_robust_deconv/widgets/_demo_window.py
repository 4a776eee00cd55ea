"""The demo's window."""

from __future__ import annotations

import napari
from qtpy.QtCore import QTimer

PLUGIN = "napari-robust-deconv"


def show_demo() -> None:
    """Open napari with the star field and the dock, start the run, and wait for the user."""
    viewer = napari.Viewer(title="Robust Deconvolution")
    viewer.open_sample(PLUGIN, "stars")
    _, dock = viewer.window.add_plugin_dock_widget(PLUGIN, "Deconvolve")
    viewer.layers.selection.active = dock.image.value
    QTimer.singleShot(0, viewer.reset_view)
    QTimer.singleShot(0, dock.run_button.native.click)
    napari.run()
