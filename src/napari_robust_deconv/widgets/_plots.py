"""The GCV curve and the diagnostic plots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import Qt, Signal

from ..data._result import GcvCurve

BLUE, ORANGE = "#2f8fe0", "#e08a1e"


class Plot(pg.PlotWidget):  # type: ignore[misc]
    """A small fixed plot in the colours of a napari theme."""

    def __init__(self, across: str, up: str, height: int, scale: bool = False) -> None:
        super().__init__(enableMenu=False)
        self._titles = {"bottom": across, "left": up}
        self.setFixedHeight(height)
        self.setMinimumWidth(120)
        self.plotItem.setMouseEnabled(False, False)
        self.plotItem.hideButtons()
        self.plotItem.layout.setContentsMargins(2, 6, 10, 2)
        self.plotItem.getAxis("left").setStyle(showValues=scale, tickLength=-4 * scale)
        if scale:
            self.plotItem.getAxis("left").setWidth(62)
        for side in self._titles:
            self.plotItem.getAxis(side).enableAutoSIPrefix(False)

    def set_titles(self, across: str, up: str) -> None:
        self._titles = {"bottom": across, "left": up}
        for side, title in self._titles.items():
            axis = self.plotItem.getAxis(side)
            axis.setLabel(title, **axis.labelStyle)

    def use_theme(self, name: str) -> None:
        theme = get_theme(name)
        self.setBackground(theme.background.as_hex())
        for side, title in self._titles.items():
            axis = self.plotItem.getAxis(side)
            axis.setPen(theme.secondary.as_hex())
            axis.setTextPen(theme.text.as_hex())
            axis.setLabel(title, color=theme.text.as_hex())

    def wheelEvent(self, event: Any) -> None:
        event.ignore()  # so that the dock scrolls


class GcvPlot(Plot):
    """The score against lambda, with its minimum and the lambda in use. A click picks a lambda."""

    picked = Signal(float)

    def __init__(self) -> None:
        super().__init__("lambda", "GCV, % over best", 150, scale=True)
        self.setToolTip(
            "How well each lambda predicts the data: lower is better. Click to choose a lambda."
        )
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.curve = self.plotItem.plot(
            pen=pg.mkPen(BLUE, width=2),
            symbol="o",
            symbolSize=5,
            symbolBrush=BLUE,
            symbolPen=None,
        )
        self.minimum = self.plotItem.plot(
            pen=None, symbol="t1", symbolSize=12, symbolBrush=ORANGE, symbolPen=None
        )
        self.current = pg.InfiniteLine(pen=pg.mkPen(ORANGE, style=Qt.PenStyle.DashLine))
        self.plotItem.addItem(self.current, ignoreBounds=True)
        self._decades = (-6.0, 2.0)
        self._lam: float | None = None
        self.show_curve(None)

    def show_curve(self, curve: GcvCurve | None) -> None:
        pairs = zip(curve.lams, curve.scores, strict=True) if curve else ()
        points = np.array([(math.log10(x), y) for x, y in pairs if x > 0 and math.isfinite(y)])
        points = points.reshape(-1, 2)
        if len(points):
            least = points[:, 1].min()
            points[:, 1] = 100 * (points[:, 1] - least) / (abs(least) or 1)
        self.curve.setData(*points.T)
        self.minimum.setData(*points[np.argsort(points[:, 1])[:1]].T)
        self._decades = (points[0, 0] - 0.6, points[-1, 0] + 0.6) if len(points) else (-6, 2)
        if len(points):
            self.plotItem.setYRange(points[:, 1].min(), points[:, 1].max(), padding=0.15)
        self.show_lambda(self._lam)

    def show_lambda(self, lam: float | None) -> None:
        self._lam = lam
        low, high = self._decades
        self.current.setVisible(bool(lam))
        if lam:
            self.current.setValue(math.log10(lam))
            low, high = min(low, math.log10(lam) - 0.2), max(high, math.log10(lam) + 0.2)
        self.plotItem.setXRange(low, high, padding=0)
        powers: list[float] = list(
            range(math.floor(low), math.floor(high) + 1, math.ceil((high - low) / 4))
        )
        if high - low < 2.2:
            powers += [power + math.log10(3) for power in powers]
        self.plotItem.getAxis("bottom").setTicks([[(p, f"{10.0**p:g}") for p in powers], []])

    def mousePressEvent(self, event: Any) -> None:
        view = self.plotItem.getViewBox()
        position = self.mapToScene(event.position().toPoint())
        if event.button() == Qt.MouseButton.LeftButton and view.sceneBoundingRect().contains(
            position
        ):
            self.picked.emit(float(f"{10 ** view.mapSceneToView(position).x():.3g}"))


class ResidualPlot(Plot):
    """The histogram of the residuals against a unit normal."""

    def __init__(self) -> None:
        super().__init__("residual / noise (line: expected)", "pixels", 120)
        self.setToolTip("With the right noise and PSF, the bars fill the line.")
        self.bars = self.plotItem.plot(
            [0, 1], [0], stepMode="center", fillLevel=0, brush=BLUE, pen=None
        )
        x = np.linspace(-5, 5, 101)
        normal = np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
        self.plotItem.plot(x, normal, pen=pg.mkPen(ORANGE, width=2))

    def show_histogram(self, edges: np.ndarray, density: np.ndarray) -> None:
        self.bars.setData(edges, density)


class ConvergencePlot(Plot):
    """How far above its last value the objective stood at each step, on a logarithmic scale."""

    def __init__(self) -> None:
        super().__init__("step", "log misfit", 100)
        self.setToolTip("How far above its final value the objective stood after each step.")
        self.curve = self.plotItem.plot(pen=pg.mkPen(BLUE, width=2))

    def show_history(self, history: Sequence[float]) -> None:
        excess = np.asarray(history, float) - min(history, default=0)
        steps = np.flatnonzero(excess > 0)
        self.curve.setData(steps + 1, np.log10(excess[steps]))
