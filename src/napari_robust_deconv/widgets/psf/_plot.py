"""A PSF's picture and profile, both on a logarithmic scale so that the wings show."""

from __future__ import annotations

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QLabel

from ...pipeline._psf_tools import radial_profile
from .._plots import BLUE, ORANGE, Plot

_DECADES = 5
_PICTURE_HEIGHT = 110


def _logarithm(light: np.ndarray) -> np.ndarray:
    return np.asarray(np.log10(np.maximum(light, 10.0**-_DECADES)))


class ProfilePlot(Plot):
    def __init__(self) -> None:
        super().__init__("distance, px", "share of peak", 150)
        self._legend = self.plotItem.addLegend(offset=(-4, 2))
        left = self.plotItem.getAxis("left")
        left.setStyle(showValues=True, tickLength=-4)
        left.setTicks([[(0, "1"), (-2, "1%"), (-4, "0.01%")], []])
        left.setWidth(58)
        self.plotItem.setYRange(-_DECADES, 0, padding=0.06)
        self.across = self.plotItem.plot(pen=pg.mkPen(BLUE, width=2), name="across")
        self.along = self.plotItem.plot(pen=pg.mkPen(ORANGE, width=2))

    def show_psf(self, psf: np.ndarray) -> None:
        radius, light = radial_profile(psf)
        self.across.setData(radius, _logarithm(light))
        self.along.setData([], [])
        self._legend.removeItem(self.along)
        if psf.ndim == 3:
            self._legend.addItem(self.along, "along z, planes")
            line = psf[:, psf.shape[1] // 2, psf.shape[2] // 2] / psf.max()
            self.along.setData(np.abs(np.arange(len(psf)) - len(psf) // 2), _logarithm(line))


class PsfPicture(QLabel):
    """The central plane and, for a stack, the section through z and x beside it."""

    def __init__(self) -> None:
        super().__init__()
        self.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.setToolTip("The PSF over five decades. For a stack: y and x, then z and x.")

    def show_psf(self, psf: np.ndarray) -> None:
        sections = [psf] if psf.ndim == 2 else [psf[len(psf) // 2], psf[:, psf.shape[1] // 2]]
        colours = pg.colormap.get("magma").getLookupTable(nPts=256, alpha=True)
        panels = []
        for section in sections:
            nearest = [
                ((np.arange(_PICTURE_HEIGHT) + 0.5) * n / _PICTURE_HEIGHT).astype(int)
                for n in section.shape
            ]
            level = 1 + _logarithm(section[np.ix_(*nearest)] / psf.max()) / _DECADES
            panel = colours[np.clip(255 * level, 0, 255).astype(int)]
            panels.append(np.pad(panel, [(0, 0), (3, 3), (0, 0)]))
        rgba = np.hstack(panels).astype(np.uint8)
        height, width, _ = rgba.shape
        picture = QImage(rgba.tobytes(), width, height, QImage.Format.Format_RGBA8888)
        self.setPixmap(QPixmap.fromImage(picture.copy()))
