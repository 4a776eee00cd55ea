"""The light curve of the chosen source, divided by that of comparison stars."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtWidgets import QCheckBox, QVBoxLayout, QWidget

from ...pipeline._light_curve import is_series, light_curve
from .._fields import Message
from .._plots import BLUE, Plot


class LightCurves(QWidget):
    """It shows while the catalogue on show follows given positions through time."""

    def __init__(self) -> None:
        super().__init__()
        self.plot, self.caption = Plot("time", "flux", 190, scale=True), Message()
        self.points = self.plot.plotItem.plot(
            pen=None, symbolSize=5, symbolBrush=BLUE, symbolPen=None
        )
        self._bars = pg.ErrorBarItem(pen=BLUE)
        self.plot.plotItem.addItem(self._bars)
        self.compare = QCheckBox("This is a comparison star")
        self.compare.clicked.connect(self._on_tick)
        self._table: Any = None
        self._row, self._comparison = 0, set[int]()
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for part in (self.plot, self.caption, self.compare):
            layout.addWidget(part)
        self.hide()

    def show_source(self, table: Any, row: int) -> None:
        if table is not self._table:
            self._comparison = set()
        self._table, self._row = table, row
        self.setVisible(shown := table is not None and is_series(table))
        if not shown:
            return
        source = int(table["id"][row])
        others = sorted(self._comparison - {source})
        time, flux, error = light_curve(table, row, others)
        in_hours = "mjd" in table.colnames
        time = 24 * (time - time.min()) if in_hours else time
        self.plot.set_titles(
            "hours" if in_hours else "image", "relative flux" if others else "flux"
        )
        seen = np.isfinite(flux)
        self.points.setData(time[seen], flux[seen])
        self._bars.setData(x=time[seen], y=flux[seen], height=2 * error[seen])
        self.compare.setChecked(source in self._comparison)
        divided = f", divided by the sum of {', '.join(map(str, others))}" if others else ""
        gaps = f" {np.sum(~seen)} points are missing." * (not seen.all())
        self.caption.say(f"Source {source}{divided}.{gaps}")

    def _on_tick(self) -> None:
        self._comparison ^= {int(self._table["id"][self._row])}
        self.show_source(self._table, self._row)
