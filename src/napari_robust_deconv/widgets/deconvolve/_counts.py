"""The dots in each cell of a Labels layer."""

from __future__ import annotations

from typing import Any

import numpy as np
from qtpy.QtWidgets import QTableView

from ...data._points import on_image
from ...io._catalogue import counts_by_label
from .._inputs import pixels
from .._sources import TABLE_KEY, remaining
from .._view import points_in
from ._table import Columns


class CountsTable(QTableView):
    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer, self._model = viewer, Columns(self)
        #: The astropy Table on show.
        self.counts: Any = None
        self.setModel(self._model)
        self.setFixedHeight(150)
        rows: Any = self.verticalHeader()
        rows.hide()
        rows.setDefaultSectionSize(self.fontMetrics().height() + 4)
        self.hide()

    def count(self, points: Any, cells: Any) -> None:
        """Either layer may be None. Points that the user has deleted do not count."""
        self.counts = None
        if points is not None and cells is not None:
            table, labels = (
                remaining(points.metadata[TABLE_KEY], points.features),
                np.asarray(pixels(cells)),
            )
            places = points_in(self._viewer, points, cells)
            if len(places) == len(table) and places.shape[1] == labels.ndim:
                inside, found = on_image(places, labels.shape), np.zeros(len(table), int)
                found[inside] = labels[*np.rint(places[inside]).astype(int).T]
                self.counts = counts_by_label(table, found, np.setdiff1d(labels, [0]))
                self._model.fill(dict(self.counts.columns), {})
                self.resizeColumnsToContents()
        self.setVisible(self.counts is not None)
