"""The small controls from which the dock is built."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, LineEdit, Slider
from magicgui.widgets.bases import ValuedContainerWidget
from psygnal import Signal
from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtWidgets import (
    QComboBox,
    QFrame,
    QLabel,
    QPlainTextEdit,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from ..data._settings import PARAMETERS, Numbers, Settings

AUTOMATIC = "Automatic"
_SLIDER_STEPS = 400


class Message(QLabel):
    """A label that wraps, never reads its text as markup, and takes no room when empty."""

    def __init__(self, text: str = "") -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        # A long file name must not widen the dock.
        self.setMinimumWidth(1)
        self.say(text)

    def say(self, text: str, *, alert: bool = False) -> None:
        self.setText(text)
        style = "border-left: 3px solid #e08a1e; padding-left: 4px;" if alert else ""
        if style != self.styleSheet():  # setting it redraws the window, changed or not
            self.setStyleSheet(style)
        if not text:
            self.hide()
        elif self.parent() is not None:
            self.show()


class Notes(QPlainTextEdit):
    """A message that scrolls where it is long, so as not to push the rest off the screen."""

    def __init__(self) -> None:
        super().__init__()
        self.setReadOnly(True)
        self.setFixedHeight(6 * self.fontMetrics().height())
        self.hide()

    def say(self, text: str) -> None:
        self.setPlainText(text)
        self.setVisible(bool(text))

    def text(self) -> str:
        return self.toPlainText()


class Section(QWidget):
    """A title that unfolds its content on a click."""

    def __init__(self, title: str, content: QWidget) -> None:
        super().__init__()
        self._title, self._content = title, content
        self.header = QPushButton()
        self.header.setCheckable(True)
        self.header.setStyleSheet("text-align: left; background: none; padding: 2px 0;")
        self.header.toggled.connect(self._unfold)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addWidget(self.header)
        layout.addWidget(content)
        self._unfold(False)

    def _unfold(self, unfolded: bool) -> None:
        self.header.setText(f"{'▾' if unfolded else '▸'}  {self._title}")
        self._content.setVisible(unfolded)


class _WheelGuard(QObject):
    """Lets the wheel scroll the dock, where it would change whatever lies under the pointer."""

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if event is not None and event.type() == QEvent.Type.Wheel:
            event.ignore()
            return True
        return False


def ignore_wheel(widget: Any) -> None:
    widget.installEventFilter(_WheelGuard(widget))


class LayerBox(ComboBox):
    """A choice of layer that follows renaming, and knows whether someone has made it."""

    def __init__(self, layers: Callable[[], Sequence[Any]], empty: str, **options: Any) -> None:
        self._layers, self._empty = layers, empty
        self._listed: list[tuple[str, Any]] = []
        #: False while the dock is free to pick the likely layer itself.
        self.chosen = False
        super().__init__(**options)
        box: QComboBox = self.native
        box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        box.setMinimumContentsLength(6)
        box.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        box.activated.connect(self._on_activated)
        ignore_wheel(box)

    def reset_choices(self, *_: Any) -> None:
        listed = [(self._empty, None), *((layer.name, layer) for layer in self._layers())]
        if listed == self._listed:
            return
        before, self._listed = self.value, listed
        kept = [index for index, (_, layer) in enumerate(listed) if layer is before]
        self.native.blockSignals(True)
        self.native.clear()
        for name, layer in listed:
            self.native.addItem(name, layer)
        self.native.setCurrentIndex(kept[0] if kept else 0)
        self.native.blockSignals(False)
        if not kept:
            self.chosen = False
            self.changed.emit(None)

    def suggest(self, layer: Any) -> None:
        if not self.chosen:
            super().set_value(layer)

    def set_value(self, value: Any) -> None:
        """None leaves the choice to the dock; the empty choice's own name insists on it."""
        self.chosen = value is not None
        value = None if isinstance(value, str) and value == self._empty else value
        super().set_value(getattr(value, "__wrapped__", value))

    def _on_activated(self, _index: int) -> None:
        self.chosen = self.value is not None or self._empty == AUTOMATIC

    def _on_value_change(self, value: Any = None) -> None:
        self.changed.emit(value)


class NumberField(ValuedContainerWidget[Any]):
    """One numeric setting: a box to type in, perhaps a logarithmic slider, and an auto switch.

    `value` is the number on show, whoever found it; `given` is what the user asks for. Setting
    `value` turns auto off, and setting it to None turns auto on again.
    """

    refused = Signal(str)

    def __init__(
        self,
        name: str,
        *,
        start: float,
        span: tuple[float, float] | None = None,
        optional: bool = True,
    ) -> None:
        self._number: Numbers = start
        self._start, self._span, self._optional = start, span, optional
        self._found: Numbers | None = None
        self._source = ""
        self._automatic = optional
        self.slider = Slider(max=_SLIDER_STEPS, readout=False, name="slider")
        self.box = LineEdit(name="box")
        self.auto = CheckBox(value=optional, text="auto", name="auto")
        #: Where the number on show comes from.
        self.note = QLabel()
        self.note.setTextFormat(Qt.TextFormat.PlainText)
        self.note.setStyleSheet("font-style: italic;")
        self.note.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.note.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        parts = [self.slider] * bool(span) + [self.box] + [self.auto] * optional
        super().__init__(widgets=parts, layout="horizontal", labels=False, name=name)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(4)
        self.tooltip = PARAMETERS[name].help
        self.auto.tooltip = "Take this from the file's header, or else estimate it from the data."
        if span:
            self.slider.min_width = 60
            ignore_wheel(self.slider.native.findChild(QWidget))
        self.slider.changed.connect(self._on_slider)
        self.box.native.editingFinished.connect(self._on_typed)
        self.auto.changed.connect(self._on_auto)
        self._show()

    @property
    def given(self) -> Numbers | None:
        """The user's number, or None on auto. Text that is not a valid number is an error."""
        if self._edited:
            self.set_value(self._parse(self.box.value))
        return None if self._automatic else self._number

    @property
    def is_known_number(self) -> bool:
        """`value` is one number, and not the placeholder that stands before an estimate."""
        unknown = self._automatic and self._found is None
        return not unknown and not isinstance(self._number, tuple)

    def get_value(self) -> Numbers:
        return self._number

    def set_value(self, value: Any) -> None:
        if value is None or (isinstance(value, str) and value in PARAMETERS[self.name].choices):
            self._automatic = self._optional
            self._number = self._start if self._found is None else self._found
        else:
            self._number = getattr(Settings(**{self.name: value}), self.name)
            self._automatic = False
            if self._span and not self._span[0] * 0.99 <= np.min(value) <= self._span[1] * 1.01:
                self._centre_on(self._number)
        self._show()
        self.changed.emit(self._number)

    def show_found(self, value: Numbers | None, source: str = "") -> None:
        """Show, while on auto, a value that was estimated or read; None forgets it."""
        self._found, self._source = value, source
        if value is not None and self._automatic:
            self._centre_on(value)
        if self._automatic and not self._edited:
            self._number = self._start if value is None else value
            self._show()

    def _centre_on(self, value: Numbers) -> None:
        """Move the slider's range, if need be, so that there is room on both sides of `value`."""
        number = value[0] if isinstance(value, tuple) else value
        if self._span and self._optional and 0 < number < math.inf:
            low, high = self._span
            half = math.sqrt(high / low)
            if not low * half**0.5 <= number <= high / half**0.5:
                self._span = (number / half, number * half)

    @property
    def _edited(self) -> bool:
        return bool(self.box.value != self._shown)

    def _parse(self, text: str) -> Numbers | None:
        try:
            numbers = tuple(
                float(part) for part in text.replace("−", "-").split(";") if part.strip()
            )
        except ValueError:
            raise ValueError(
                f"{self.name} must be a number such as 2.5 or 1e-4 (several are separated by "
                f"semicolons), but it is {text!r}."
            ) from None
        return numbers if len(numbers) > 1 else numbers[0] if numbers else None

    def _on_typed(self) -> None:
        try:
            _ = self.given
        except ValueError as error:
            self.refused.emit(str(error))

    def _on_auto(self, automatic: bool) -> None:
        self.set_value(None if automatic else self._number)

    def _on_slider(self, position: int) -> None:
        assert self._span is not None
        low, high = self._span
        self.set_value(float(f"{low * (high / low) ** (position / _SLIDER_STEPS):.3g}"))

    def _show(self) -> None:
        numbers = self._number if isinstance(self._number, tuple) else (self._number,)
        unknown = self._automatic and self._found is None
        digits = 3 if self._automatic and self._span else 6
        self._shown = "" if unknown else "; ".join(f"{n:.{digits}g}" for n in numbers)
        self.box.value = self._shown
        self.box.native.setCursorPosition(0)
        if self._span:
            needed = self.box.native.fontMetrics().horizontalAdvance(self._shown) + 24
            self.box.native.setFixedWidth(min(max(needed, 72), 165))
        # Many values do not fit in the box.
        self.box.tooltip = self._shown if len(numbers) > 1 else None
        self.box.native.setStyleSheet("font-style: italic;" if self._automatic else "")
        self.note.setText(self._source if self._automatic and not unknown else "")
        with self.auto.changed.blocked():
            self.auto.value = self._automatic
        if self._span:
            low, high = self._span
            share = math.log(min(max(numbers[0], low), high) / low) / math.log(high / low)
            with self.slider.changed.blocked():
                self.slider.value = round(share * _SLIDER_STEPS)


class ResolutionField(NumberField):
    """It can also be off. Setting `value` to None does that, and "auto" turns auto on."""

    def __init__(self) -> None:
        self.off = CheckBox(text="off", tooltip="Leave the result as sharp as the fit.")
        super().__init__("resolution", start=2, span=(1, 10))
        self._insert_widget(len(self._list), self.off)
        self.auto.tooltip = "The finest that the data support, with round stars and dots."
        self.off.changed.connect(lambda off: self.set_value(None if off else "auto"))

    @property
    def setting(self) -> Numbers | str | None:
        return self.chosen if self.given is None else self.given

    @property
    def chosen(self) -> Numbers | str | None:
        """As `setting`, but without what is still being typed."""
        return None if self.off.value else "auto" if self._automatic else self._number

    def set_value(self, value: Any) -> None:
        with self.off.changed.blocked():
            self.off.value = value is None
        super().set_value(value)

    def _on_auto(self, automatic: bool) -> None:
        self.set_value("auto" if automatic or self.off.value else self._number)

    def _show(self) -> None:
        super()._show()
        if self.off.value:
            self._shown = self.box.value = ""
            self.note.setText("")
            with self.auto.changed.blocked():
                self.auto.value = False

    def _centre_on(self, value: Numbers) -> None:
        """No resolution lies below the slider's range."""


class _Scroll(QScrollArea):
    def sizeHint(self) -> QSize:
        return QSize(310, 600)


def show_scrolling(dock: QWidget, page: QWidget) -> None:
    """Fill `dock` with `page`, which scrolls on a small screen."""
    scroll = _Scroll()
    scroll.setWidget(page)
    scroll.setWidgetResizable(True)
    scroll.setFrameShape(QFrame.Shape.NoFrame)
    scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    scroll.setMinimumWidth(300)
    dock.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
    outer: Any = dock.layout()
    outer.setContentsMargins(0, 0, 0, 0)
    outer.addWidget(scroll, 1)
