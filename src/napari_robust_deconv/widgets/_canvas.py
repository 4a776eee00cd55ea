"""A guard against a crash of napari's canvas when layers are removed."""

from __future__ import annotations

import weakref
from typing import Any

from qtpy.compat import isalive

_guarded: weakref.WeakSet[Any] = weakref.WeakSet()


def guard_layer_removal(viewer: Any) -> None:
    """Make the canvas's OpenGL context the current one whenever a layer is about to go.

    napari frees a removed layer's buffers in whichever context is current, and after a repaint
    that is the window's. The canvas is left with stale bindings, on which Mesa crashes a few
    removals later. The guard outlasts the dock, as the dock's layers do.
    """
    try:
        canvas = viewer.window._qt_viewer.canvas.native
    except AttributeError:  # a viewer without a window
        return
    if canvas in _guarded:
        return
    _guarded.add(canvas)
    reference = weakref.ref(canvas)

    def make_current(_event: Any) -> None:
        if (widget := reference()) is not None and isalive(widget):
            widget.makeCurrent()

    viewer.layers.events.removing.connect(make_current)
