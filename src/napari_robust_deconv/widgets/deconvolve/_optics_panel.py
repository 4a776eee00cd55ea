"""The microscope's optics for each channel: as the file states them, and as the user mends them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from psygnal import Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QGridLayout, QLabel, QLineEdit, QWidget

from ...io._image_file import ImageFile
from ...io._microscope import NO_MODEL
from ...io._units import positive
from ...pipeline._optics import MODELS, NONE, GivenOptics, known_optics, nyquist
from ...pipeline._psf_tools import needed_by
from ...pipeline._stated_psf import Lacking
from .._fields import Message, Section, ignore_wheel

#: Each value's title, its name in a sentence, and what holds if it is left empty.
_ROWS = {
    "modality": ("Kind", "the kind of microscope", ""),
    "na": ("NA", "the objective's numerical aperture", ""),
    "wavelength": ("Emission (nm)", "the emission wavelength", ""),
    "excitation": ("Laser (nm)", "the laser's wavelength", "from emission"),
    "pinhole": ("Pinhole (AU)", "", "1"),
    "thickness": ("Sheet (µm)", "the light sheet's thickness", ""),
    "immersion_index": ("Immersion n", "", "from NA"),
    "sample_index": ("Sample n", "", "as immersion"),
    "pixel": ("Pixel (µm)", "the pixel size in the sample", ""),
    "z_step": ("z step (µm)", "the distance between planes", ""),
    "fwhm": ("FWHM (px)", "the width of a blurred point", ""),
}
_LIGHTS = ("wavelength", "excitation")
_OF_A_CHANNEL = ("modality", "pinhole", *_LIGHTS)
_ONLY_FOR = {
    "excitation": ("confocal", "spinning_disk", "two_photon"),
    "pinhole": ("confocal", "spinning_disk"),
    "thickness": ("light_sheet",),
}


class OpticsPanel:
    changed = Signal()
    #: Enter was pressed, in answer to a question.
    answered = Signal()

    def __init__(self) -> None:
        #: For each channel: what the file states, what was typed, and whether to leave it alone.
        self._stated: list[dict[str, Any]] = []
        self._typed: list[dict[str, str]] = []
        self._idle: set[int] = set()
        self._is_sky = self._is_deep = self._asking = self._keeping = False
        self.channel, self.kind = QComboBox(), QComboBox()
        for kind in ("", *MODELS, *NO_MODEL):
            self.kind.addItem(NO_MODEL.get(kind, kind.replace("_", " ")), kind)
        self.leave, self.sampling = QCheckBox("Leave this channel as it is"), Message()
        self.boxes = {name: QLineEdit() for name in _ROWS if name != "modality"}
        self._rows = {
            n: (QLabel(_ROWS[n][0]), self.boxes.get(n, self.kind), QLabel()) for n in _ROWS
        }
        form = QWidget()
        grid = QGridLayout(form)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(2)
        grid.setColumnStretch(1, 1)
        rows: list[Any] = [[self.channel], [self.leave], *self._rows.values(), [self.sampling]]
        for row, parts in enumerate(rows):
            for column, part in enumerate(parts):
                grid.addWidget(part, row, column, 1, 3 // len(parts))
        self.native = Section("Optics", form)
        self.native.hide()
        for name, box in self.boxes.items():
            box.setPlaceholderText(_ROWS[name][2])
            box.textEdited.connect(lambda text, name=name: self._edit(name, text))
            box.returnPressed.connect(lambda: self.answered.emit() if self._asking else None)
        for combo in (self.channel, self.kind):
            ignore_wheel(combo)
            combo.setSizeAdjustPolicy(
                QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
            )
        self.channel.currentIndexChanged.connect(lambda _: self._show())
        self.kind.activated.connect(lambda _: self._edit("modality", self.kind.currentData()))
        self.leave.clicked.connect(self._on_leave)

    def show_image(self, image: ImageFile | None, automatic: bool) -> None:
        """The panel is for the `automatic` PSF, and not for a telescope's images."""
        count = image.channel_count if image else 0
        self._stated = [known_optics(image, c) for c in range(count)] if image else []
        if count != len(self._typed) and not self._keeping:
            self._typed, self._idle = [{} for _ in range(count)], set()
        if image:
            self._is_sky = image.header is not None and not image.optics
            self._is_deep = dict(zip(image.axes, image.data.shape, strict=True)).get("Z", 1) > 1
            names = image.channel_names if len(image.channel_names) == count else ()
            titles = list(names or (f"Channel {c}" for c in range(count)))
            if titles != [self.channel.itemText(c) for c in range(self.channel.count())]:
                self.channel.blockSignals(True)
                self.channel.clear()
                self.channel.addItems(titles)
                self.channel.blockSignals(False)
        if count != len(self._typed):
            return
        self.native.setVisible(bool(count) and automatic and (self._asking or not self._is_sky))
        if count:
            self._show()
            self.native.header.setChecked(
                self._asking or (bool(image and image.optics) and bool(self._gaps()))
            )

    def ask(self, lacking: Lacking) -> str:
        """Show the first channel that lacks values, and return the question."""
        self._asking, gaps = True, self._gaps()
        channel, names = next(iter(gaps.items()), (0, ["fwhm"]))
        names = ["fwhm"] if lacking.model == "moffat" else names
        self.channel.setCurrentIndex(channel)
        self.native.show()
        self.native.header.setChecked(True)
        self._show()
        self._rows[names[0]][1].setFocus()
        *others, last = (_ROWS[name][1] for name in names)
        words = f"{', '.join(others)} and {last}" if others else last
        owner = f" for {self.channel.currentText()}" * (len(self._stated) > 1)
        return (
            f"The image has no clear points of light to measure, and its file lacks {words}"
            f"{owner}. Give {'them' if others else 'it'} under Optics, and run again."
        )

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Meanwhile what was typed is not cleared: other layers stand for the same image."""
        self._keeping = True
        try:
            yield
        finally:
            self._keeping = False

    def clear(self) -> None:
        if not self._keeping:
            self._typed, self._idle, self._asking = [{} for _ in self._stated], set(), False

    def given(self) -> GivenOptics:
        """Raises ValueError for what is no number."""
        corrected, assumed = [], []
        for channel, stated in enumerate(self._stated):
            own = {n: _value(n, text) for n, text in self._typed[channel].items() if n != "fwhm"}
            idle = {"modality": NONE} if channel in self._idle else {}
            corrected.append({name: v for name, v in own.items() if name in stated} | idle)
            assumed.append({name: v for name, v in own.items() if name not in stated})
        return GivenOptics(corrected, assumed)

    def model(self) -> str:
        """The PSF as the command takes it."""
        text = self._typed[0].get("fwhm") if self._typed else None
        shape = "moffat" if self._is_sky else "gaussian"
        return f"{shape}:{_value('fwhm', text):g}" if text else "auto"

    def load(self, given: GivenOptics, psfs: list[str]) -> None:
        for channel, stated in enumerate(self._stated):
            values = given.over(stated, channel, len(self._stated))
            if psfs and (width := positive(psfs[0].partition(":")[2])):
                values["fwhm"] = width
            self._idle.discard(channel)
            if values.get("modality") == NONE:
                self._idle.add(channel)
                del values["modality"]
            self._typed[channel] = {name: _text(name, value) for name, value in values.items()}
        if self._stated:
            self._show()
            self.changed.emit()

    def _values(self, channel: int) -> dict[str, Any]:
        values = dict(self._stated[channel])
        for name, text in self._typed[channel].items():
            if name == "modality" or positive(text):
                values[name] = _value(name, text)
        return values

    def _gaps(self) -> dict[int, list[str]]:
        gaps = {}
        for channel in set(range(len(self._stated))) - self._idle:
            values = self._values(channel)
            if (kind := values.get("modality", "widefield")) in MODELS:
                needed = {"modality", "pixel", *needed_by(kind), *["z_step"] * self._is_deep}
                gaps[channel] = [name for name in _ROWS if name in needed and name not in values]
        return {channel: names for channel, names in gaps.items() if names}

    def _edit(self, name: str, text: str) -> None:
        current = self.channel.currentIndex()
        before = self._typed[current].get(name)
        for channel, typed in enumerate(self._typed):
            # One microscope took them all, so its kind fills each channel's gap.
            alike = name == "modality" and name not in self._stated[channel] and before is None
            if channel == current or name not in _OF_A_CHANNEL or (alike and name not in typed):
                typed.pop(name, None)
                typed |= {name: text} if text.strip() else {}
        self._show(editing=name)
        self.changed.emit()

    def _on_leave(self, ticked: bool) -> None:
        channel = self.channel.currentIndex()
        (self._idle.add if ticked else self._idle.discard)(channel)
        self._show()
        self.changed.emit()

    def _show(self, editing: str = "") -> None:
        channel = max(self.channel.currentIndex(), 0)
        stated, typed, values = self._stated[channel], self._typed[channel], self._values(channel)
        kind, needed = values.get("modality", ""), self._gaps().get(channel, ())
        idle = channel in self._idle or kind in NO_MODEL
        for name, (title, field, source) in self._rows.items():
            wanted = kind in _ONLY_FOR.get(name, (kind,)) and (name != "z_step" or self._is_deep)
            wanted = wanted and not self._is_sky and (not idle or name == "modality")
            if name == "fwhm":
                wanted = self._is_sky or name in typed or (len(needed) > 2 and not self._is_deep)
            for part in (title, field, source):
                part.setVisible(wanted)
            source.setText(
                "typed"
                if name in typed
                else "file"
                if name in stated
                else "needed" * (name in needed)
            )
            if name not in (editing, "modality"):
                self.boxes[name].setText(typed.get(name) or _text(name, stated.get(name)))
        self._rows["fwhm"][0].setText("FWHM (px)" if self._is_sky else "or FWHM (px)")
        self.kind.setCurrentIndex(self.kind.findData(kind))
        self.leave.setChecked(idle)
        self.leave.setEnabled(kind not in NO_MODEL)
        self.channel.setVisible(len(self._stated) > 1)
        self.leave.setVisible(len(self._stated) > 1)
        self.sampling.say("" if idle else _on_sampling(values, self._is_deep))


def _on_sampling(values: dict[str, Any], deep: bool) -> str:
    if not (limits := nyquist(values)) or "pixel" not in values:
        return ""
    steps = [("pixels", values["pixel"], limits[0])]
    steps += [("a z step", values["z_step"], limits[1])] if deep and "z_step" in values else []
    needs = " and ".join(f"{name} of {limit:.2g} µm" for name, _, limit in steps)
    if all(size <= limit for _, size, limit in steps):
        return f"The sampling meets Nyquist, which asks for {needs}."
    return f"The sampling is coarser than Nyquist, which asks for {needs}."


def _text(name: str, value: Any) -> str:
    if isinstance(value, str | None):
        return value or ""
    return f"{value * (1000 if name in _LIGHTS else 1):.5g}"


def _value(name: str, text: str) -> Any:
    if name == "modality":
        return text
    if not (number := positive(text)):
        raise ValueError(f"{_ROWS[name][0]} must be a number above 0, but it is {text!r}.")
    return number / 1000 if name in _LIGHTS and number > 20 else number
