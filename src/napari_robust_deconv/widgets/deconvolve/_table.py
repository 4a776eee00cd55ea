"""The sortable table of a Points layer's sources."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractTableModel, Qt, Signal
from qtpy.QtWidgets import QAbstractItemView, QTableView

from .._sources import TABLE_KEY
from .._view import go_to

#: What a narrow dock shows without scrolling comes first.
_FIRST = ("label", "count", "flux", "flux_err", "id", "time", "channel", "z", "y", "x")
_FORMATS = {"flux": ".5g", "ra": ".6f", "mjd": ".5f", "dec": ".6f", **dict.fromkeys("zyx", ".2f")}


class Columns(QAbstractTableModel):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._columns: list[tuple[str, np.ndarray]] = []
        self._hints: dict[str, str] = {}
        #: The point in each row.
        self.order = np.arange(0)

    def fill(self, features: Any, hints: dict[str, str]) -> None:
        self.beginResetModel()
        names = dict.fromkeys([*(name for name in _FIRST if name in features), *features])
        self._columns = [(name, np.asarray(features[name])) for name in names]
        self._hints, self.order = hints, np.arange(len(self._columns[0][1]) if names else 0)
        self.endResetModel()

    def rowCount(self, parent: Any = None) -> int:
        return len(self.order)

    def columnCount(self, parent: Any = None) -> int:
        return len(self._columns)

    def data(self, index: Any, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        if role == Qt.ItemDataRole.TextAlignmentRole:
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        name, values = self._columns[index.column()]
        form = _FORMATS.get(name, ".3g") if values.dtype.kind == "f" else ""
        value = values[self.order[index.row()]]
        return format(value, ".0f" if form.endswith("g") and 1e3 <= abs(value) < 1e9 else form)

    def headerData(self, section: int, orientation: Any, role: int = 0) -> Any:
        if orientation != Qt.Orientation.Horizontal or section >= len(self._columns):
            return None
        name = self._columns[section][0]
        if role == Qt.ItemDataRole.ToolTipRole:
            return self._hints.get(name)
        return name if role == Qt.ItemDataRole.DisplayRole else None

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        if 0 <= column < len(self._columns):
            self.beginResetModel()
            # Stable, so that sorting by time and then by id gives light curves.
            ranks = np.unique(self._columns[column][1], return_inverse=True)[1][self.order]
            sign = 1 if order == Qt.SortOrder.AscendingOrder else -1
            self.order = self.order[np.argsort(sign * ranks, kind="stable")]
            self.endResetModel()


class SourceTable(QTableView):
    """Choosing a row moves the view to that source."""

    #: The catalogue on show, or None, and the row chosen in it.
    chosen = Signal(object, int)
    refreshed = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer, self._model = viewer, Columns(self)
        self._layer: Any = lambda: None
        self.setModel(self._model)
        self.setSortingEnabled(True)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setFixedHeight(220)
        rows: Any = self.verticalHeader()
        rows.hide()
        rows.setDefaultSectionSize(self.fontMetrics().height() + 4)
        selection: Any = self.selectionModel()
        selection.currentRowChanged.connect(self._on_row)
        self.hide()

    @property
    def layer(self) -> Any:
        """The Points layer on show, while it is in the viewer."""
        return layer if (layer := self._layer()) in self._viewer.layers else None

    def follow(self, layer: Any) -> None:
        """Show `layer` if it is a catalogue. Another layer leaves the last one on show."""
        if layer is not None and TABLE_KEY in layer.metadata and layer is not self._layer():
            self._layer = weakref.ref(layer)
            self.refresh()
        self.setVisible(self.layer is not None)
        if self.layer is None:
            self.chosen.emit(None, 0)

    def refresh(self) -> None:
        if (layer := self.layer) is not None:
            columns = layer.metadata[TABLE_KEY].itercols()
            self._model.fill(layer.features, {c.name: c.description or "" for c in columns})
            header: Any = self.horizontalHeader()
            header.setSortIndicator(-1, Qt.SortOrder.DescendingOrder)
            header.setResizeContentsPrecision(50)
            self.resizeColumnsToContents()
            self.chosen.emit(layer.metadata[TABLE_KEY], 0)
            self.refreshed.emit()

    def keyPressEvent(self, event: Any) -> None:
        """Letters are the viewer's shortcuts, such as the one that blinks."""
        if event.text().isalpha():
            event.ignore()
        else:
            super().keyPressEvent(event)

    def _on_row(self, current: Any, _previous: Any) -> None:
        if (layer := self.layer) is None or not current.isValid():
            return
        if len(layer.data) != len(self._model.order):  # the user has deleted or added points
            self.refresh()
            return
        point = int(self._model.order[current.row()])
        layer.visible = True
        go_to(self._viewer, layer, layer.data[point])
        layer.selected_data = {point}
        if len(layer.data) == len(layer.metadata[TABLE_KEY]):
            self.chosen.emit(layer.metadata[TABLE_KEY], point)
