"""Two layers side by side in one, parted at a line that a slider moves."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inputs import RESULT_KEY, pixels
from .._placement import geometry

#: The slider's steps.
STEPS = 100


class SplitView:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.layer: Any = None

    def show(self, left: Any, right: Any, step: int) -> None:
        """Without two layers, the view is taken away."""
        if left is None or right is None:
            self._remove()
            return
        if (shape := pixels(left).shape) != pixels(right).shape:
            self._remove()
            raise ValueError(f"{left.name!r} and {right.name!r} differ in shape.")
        import dask.array as da

        axis = left.ndim - 1
        column = np.arange(shape[axis]).reshape(-1, *[1] * left.rgb) - step * shape[axis] // STEPS
        a, b = (
            da.asarray(x) if hasattr(x := pixels(layer), "dask") else da.from_array(x, name=False)
            for layer in (left, right)
        )
        data = da.where(column == 0, right.contrast_limits[1], da.where(column < 0, a, b))
        name = f"{left.name} | {right.name}"
        if self.layer in self._viewer.layers and self.layer.name == name:
            self.layer.data = data
            return
        self._remove()
        look = {key: getattr(right, key) for key in ("colormap", "gamma", "contrast_limits", "rgb")}
        marks = {RESULT_KEY: {"role": "comparison"}}
        self.layer = self._viewer.add_image(
            data, name=name, metadata=marks, **look, **geometry(left)
        )

    def _remove(self) -> None:
        layer, self.layer = self.layer, None
        if layer in self._viewer.layers:
            self._viewer.layers.remove(layer)
