"""The dock's arrangement: layers, the three parameters and Run first, the rest folded away."""

from __future__ import annotations

from typing import Any

from qtpy.QtWidgets import QBoxLayout, QHBoxLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget

from ...data._settings import PARAMETERS
from ...pipeline._masters import KINDS
from .._fields import NumberField, Section, ignore_wheel, show_scrolling
from ._controls import Controls
from ._report import Report

_TITLES = {
    "sigma": "Read noise, sigma (e⁻)",
    "beta": "Outlier threshold, beta (noise s.d.)",
    "lam": "Smoothing, lambda",
    "resolution": "Resolution, FWHM (px)",
    "psf_error": "PSF's relative error",
    "gain": "Gain (e⁻ per unit)",
    "offset": "Offset (image units)",
    "background": "Background (image units)",
    "saturation": "Saturation (image units)",
}


def arrange(native: QWidget, c: Controls, report: Report) -> dict[str, Section]:
    """Lay the controls out in `native`, and return the folded sections by title."""
    contents = {
        "Point sources and measuring": _column(
            report.table,
            report.curves,
            c.catalogue_button,
            _labelled("Sources", c.sources),
            _labelled("At", c.positions),
            _labelled("Count in", c.labels),
            report.counts,
            c.counts_button,
            c.photometric,
            c.cleaned,
        ),
        "Compare": _column(
            _labelled("Left", c.left), _labelled("Right", c.right), c.divide, c.keep
        ),
        "GCV curve": _column(report.gcv_plot, report.gcv_remark),
        "Diagnostics": _column(report.figures, report.residual_plot, report.convergence_plot),
        "Method and detector": _column(
            _labelled("Method", c.method),
            _labelled("Edges", c.boundary),
            _labelled("Bayer", c.bayer),
            c.use_header,
            c.file_variance,
            _labelled("Noise map", c.variance),
            _labelled("Holds", c.variance_kind),
            *map(_titled, (c.psf_error, c.gain, c.offset, c.background, c.saturation)),
        ),
        "Bias, dark and flat": _column(
            *(_labelled(kind.title(), getattr(c, kind)) for kind in KINDS)
        ),
        "Masks and preview region": _column(
            _labelled("Ignore", c.mask, c.new_mask),
            _labelled("Is real", c.protect, c.new_protect),
            _labelled("Preview", c.region, c.new_region),
            c.file_mask,
        ),
        "Axes, channels and frames": _column(
            _labelled("Axes", c.axes), _labelled("Restore", c.scope), c.match_pixels, c.parts
        ),
        "Output and settings": _column(
            _labelled("Memory", c.max_memory),
            _labelled("Write to", c.output),
            _row(c.save_button, c.load_button),
            _row(c.python_button, c.command_button),
        ),
        "Run on a folder": _column(
            _labelled("Images in", c.folder),
            _labelled("Results to", c.target),
            _labelled("Format", c.format),
            c.folder_button,
            report.files,
        ),
    }
    sections = {title: Section(title, content) for title, content in contents.items()}
    for box in (c.method, c.boundary, c.bayer, c.scope, c.format, c.sources, c.variance_kind):
        ignore_wheel(box.native)
    c.run_button.native.setStyleSheet("font-weight: bold;")
    for path in (c.output, c.folder, c.target):
        path.min_width = path.line_edit.min_width = 0
    page = _column(
        _labelled("Image", c.image, width=54),
        c.split_button,
        c.together,
        _labelled("PSF", c.psf, width=54),
        c.optics,
        c.refine_psf,
        *map(_titled, (c.sigma, c.beta, c.lam)),
        _row(c.preview, c.gcv_button),
        _row(c.run_button, c.cancel_button),
        report.progress,
        report.estimate,
        report.status,
        c.so_far_button,
        report.advice,
        report.notes,
        _row(c.result_button, c.picture_button),
        c.blink_button,
        _titled(c.resolution),
        *sections.values(),
    )
    layout: Any = page.layout()
    layout.setContentsMargins(4, 4, 6, 4)
    layout.addStretch()
    show_scrolling(native, page)
    return sections


def _filled(layout: QBoxLayout, parts: tuple[Any, ...], spacing: int = 4) -> QWidget:
    holder = QWidget()
    holder.setLayout(layout)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(spacing)
    for part in parts:
        layout.addWidget(getattr(part, "native", part))
    return holder


def _column(*parts: Any, spacing: int = 4) -> QWidget:
    return _filled(QVBoxLayout(), parts, spacing)


def _row(*parts: Any) -> QWidget:
    return _filled(QHBoxLayout(), parts)


def _labelled(text: str, field: Any, *more: Any, width: int = 76) -> QWidget:
    label = QLabel(text)
    # Not a fixed width: napari's style, which comes later, makes the text wider.
    label.setMinimumWidth(width)
    label.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)
    label.setToolTip(field.tooltip or "")
    return _row(label, field, *more)


def _titled(field: NumberField) -> QWidget:
    """A field under its title, beside which stands where its value came from."""
    parameter = PARAMETERS[field.name]
    title = QLabel(_TITLES[field.name])
    title.setToolTip(parameter.help + (f" In {parameter.unit}." if parameter.unit else ""))
    heading: Any = _row(title, field.note)
    heading.layout().setStretch(1, 1)
    return _column(heading, field, spacing=0)
