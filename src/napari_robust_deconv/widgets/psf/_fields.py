"""The PSF dock's fields, and which of them each way of making a PSF needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from magicgui.widgets import Container, LineEdit
from magicgui.widgets.bases import ButtonWidget
from qtpy.QtWidgets import QGridLayout, QLabel, QWidget

from ...pipeline._psf_tools import finite, needed_by
from .._fields import show_scrolling

MEASURE, RESAMPLE = "measure", "resample"
_LENS = ("na", "wavelength", "immersion_index", "sample_index", "depth", "z_step", "pixel")

#: For each way of making a PSF: its title, and its fields.
METHODS = {
    MEASURE: ("Stars or beads", ("points", "click_button", "volume", "vary", "saturation", "bead")),
    "gaussian": ("Gaussian", ("fwhm", "fwhm_y", "fwhm_z", "angle")),
    "tilted": ("Tilted Gaussian", ("gamma1", "gamma2", "tau")),
    "moffat": ("Moffat", ("fwhm", "fwhm_y", "angle", "beta")),
    "airy": ("Airy", ("fwhm", "na", "wavelength", "pixel", "obscuration")),
    "widefield": ("Widefield", _LENS),
    "confocal": ("Confocal", (*_LENS, "excitation", "pinhole")),
    "spinning_disk": ("Spinning disk", (*_LENS, "excitation", "pinhole", "spacing")),
    "light_sheet": ("Light sheet", (*_LENS, "thickness")),
    "two_photon": ("Two-photon", ("na", "excitation", *_LENS[2:])),
    RESAMPLE: ("Another pixel size", ("psf", "ratio", "ratio_z")),
}

#: Label, starting value, what an empty box means, and help.
_NUMBERS = {
    "saturation": ("Saturation", None, "auto", "The image value at which the detector clips."),
    "bead": ("Bead size, µm", None, "points", "The beads' diameter, to take out of the PSF."),
    "fwhm": ("FWHM, px", 3, "", "Full width at half maximum. For Airy, clear it to use the NA."),
    "fwhm_y": ("FWHM y", None, "round", "The width along y in pixels, if it differs from x."),
    "fwhm_z": ("FWHM z", None, "2-D", "The width along z in planes, for a 3-D PSF."),
    "angle": ("Angle, °", None, "0", "Turns the x axis towards increasing y."),
    "beta": ("Beta", 3, "", "Lower values give heavier wings; seeing gives 2.5 to 4.8."),
    "gamma1": ("γ₁, px", 4, "", "Standard deviation along y."),
    "gamma2": ("γ₂, px", 2, "", "Standard deviation along x."),
    "tau": ("τ, px", 2, "", "Square root of the covariance of y and x."),
    "na": ("NA", None, "", "The objective's numerical aperture."),
    "wavelength": ("Emission, µm", None, "", "The emission wavelength: green is 0.52."),
    "excitation": ("Laser, µm", None, "auto", "By default, 0.93 of the emission wavelength."),
    "pinhole": ("Pinhole, AU", None, "1", "The pinhole's diameter in Airy units."),
    "spacing": ("Hole spacing", 5, "", "The distance between pinholes, in their diameters."),
    "thickness": ("Sheet, µm", None, "", "The light sheet's FWHM."),
    "immersion_index": ("Immersion n", None, "guess", "Air is 1, water 1.333 and oil 1.515."),
    "sample_index": ("Sample n", None, "as immersion", "The mounting medium's index."),
    "depth": ("Depth, µm", None, "0", "Distance from the coverslip; in a stack, of its middle."),
    "z_step": ("z step, µm", None, "", "The distance between planes. A single plane needs none."),
    "pixel": ("Pixel, µm", None, "", "The pixel size in the sample."),
    "obscuration": ("Obscuration", None, "0", "A central obstruction's share of the diameter."),
    "ratio": ("Its pixel", None, "", "The PSF's pixel size in image pixels: 0.5 if twice as fine."),
    "ratio_z": ("Its z step", None, "1", "The PSF's z step in image planes."),
}


class NumberBox(LineEdit):
    """A number that may be left empty, and that a layer may fill in until the user types one."""

    def __init__(self, name: str) -> None:
        label, start, empty, tooltip = _NUMBERS[name]
        super().__init__(value=_text(start), name=name, label=label, tooltip=tooltip)
        self.native.setPlaceholderText(empty)
        self._suggested = self.value

    @property
    def number(self) -> float | None:
        return finite(self.label, self.value) if self.value.strip() else None

    def suggest(self, number: float | None) -> None:
        if self.value in (self._suggested, ""):
            self.value = self._suggested = _text(number)


def number_boxes() -> dict[str, NumberBox]:
    return {name: NumberBox(name) for name in _NUMBERS}


def arrange(dock: Container[Any], report: Sequence[QWidget]) -> dict[str, QLabel]:
    """Lay the dock out as a form that scrolls on a small screen; returns the fields' labels."""
    form, labels = QWidget(), {}
    grid = QGridLayout(form)
    grid.setContentsMargins(2, 2, 2, 2)
    grid.setVerticalSpacing(4)
    grid.setColumnStretch(1, 1)
    for row, field in enumerate(dock):
        if isinstance(field, ButtonWidget):
            grid.addWidget(field.native, row, 0, 1, 2)
        else:
            labels[field.name] = QLabel(field.label)
            grid.addWidget(labels[field.name], row, 0)
            grid.addWidget(field.native, row, 1)
    for row, part in enumerate(report, len(dock)):
        grid.addWidget(part, row, 0, 1, 2)
        part.hide()
    grid.setRowStretch(grid.rowCount(), 1)
    show_scrolling(dock.native, form)
    return labels


def model_arguments(
    method: str, boxes: Mapping[str, NumberBox], aspect: float = 1.0, stack: bool = False
) -> dict[str, Any]:
    """The fields as keywords of the model's function. `aspect` is a pixel's height over width."""
    values = {name: boxes[name].number for name in METHODS[method][1]}
    given: dict[str, Any] = {name: value for name, value in values.items() if value is not None}
    if method == "airy" and "fwhm" in given:
        return {name: given[name] for name in ("fwhm", "obscuration") if name in given}
    needed = ("na", "wavelength", "pixel") if method == "airy" else needed_by(method)
    needed = (*needed, "pixel", *["z_step"] * stack)
    if missing := [name for name in values if name in needed and name not in given]:
        labels = (boxes[name].label.partition(",")[0] for name in missing)
        raise ValueError(f"Fill in: {', '.join(labels)}.")
    if "fwhm" in given:
        across = (given.pop("fwhm_y", given["fwhm"]), given["fwhm"])
        given["fwhm"] = (given.pop("fwhm_z"), *across) if "fwhm_z" in given else across
    if "pixel" in given:
        given["pixel"] = (aspect * given["pixel"], given["pixel"])
    if "z_step" in values:
        step = [given.pop("z_step")] if "z_step" in given else []
        given["voxel"] = (*step, *given.pop("pixel"))
    return given


def _text(number: float | None) -> str:
    return "" if number is None else f"{number:.7g}"
