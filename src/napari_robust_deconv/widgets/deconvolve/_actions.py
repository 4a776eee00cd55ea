"""The buttons that need no worker: new mask layers, settings files and the clipboard."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtWidgets import QApplication, QFileDialog

from ...io._catalogue import write_catalogue
from ...io._image_file import ImageFile
from ...io._read import format_of, stem
from ...io._settings_file import load_with_options, save_settings
from ...pipeline._open import ENDINGS, restored_name
from ...pipeline._optics import GivenOptics
from ...pipeline._save import Destination
from .._fields import LayerBox
from .._inputs import pixels
from .._placement import geometry
from .._runner import describe
from .._sources import TABLE_KEY, remaining
from ._controls import Controls
from ._export import PSFS_KEY, as_command, as_python
from ._job import Job
from ._output import one_colour
from ._report import Report

_SETTINGS_FILES = "Settings (*.json)"
_RESULT_FILES = {
    "fits": "FITS (*.fits *.fits.gz)",
    "tiff": "OME-TIFF (*.ome.tif)",
    "imagej": "ImageJ hyperstack, the restored image alone (*.tif)",
}


class Actions:
    def __init__(
        self, viewer: Any, controls: Controls, report: Report, job: Callable[[], Job]
    ) -> None:
        self._viewer, self._controls, self._report, self._job = viewer, controls, report, job
        c = controls
        for button, action in (
            (c.new_mask, partial(self._new_labels, c.mask, "ignore", "#d62fd6")),
            (c.new_protect, partial(self._new_labels, c.protect, "is real", "#2fd66a")),
            (c.new_region, self._new_region),
            (c.save_button, self._save),
            (c.load_button, self._load),
            (c.python_button, self._copy_python),
            (c.command_button, self._copy_command),
            (c.catalogue_button, self._save_catalogue),
            (c.counts_button, self._save_counts),
        ):
            button.changed.connect(self._reported(action))

    def _reported(self, action: Callable[[], str | None]) -> Callable[[], None]:
        """`action`, with its answer or its failure shown as the status."""

        def act() -> None:
            try:
                if answer := action():
                    self._report.status.say(answer)
            except (ValueError, OSError) as error:
                self._report.status.say(describe(error), alert=True)

        return act

    def _image(self) -> tuple[Any, dict[str, Any]]:
        image = self._controls.image.value
        if image is None:
            raise ValueError(self._controls.hint())
        return image, geometry(image)

    def _new_labels(self, box: LayerBox, name: str, colour: str) -> str:
        image, place = self._image()
        layer = self._viewer.add_labels(
            np.zeros(pixels(image).shape[: image.ndim], np.uint8),
            name=f"{image.name}: {name}",
            colormap=one_colour(colour),
            opacity=0.4,
            **place,
        )
        layer.mode = "paint"
        box.reset_choices()
        box.value = layer
        return "Paint on the image."

    def _new_region(self) -> str:
        image, place = self._image()
        layer = self._viewer.add_shapes(
            name="region",
            ndim=2,
            scale=place["scale"][-2:],
            units=place["units"][-2:],
            axis_labels=place["axis_labels"][-2:],
            edge_color="#2f8fe0",
            face_color="transparent",
            edge_width=max(pixels(image).shape[image.ndim - 1] / 300, 2),
        )
        layer.mode = "add_rectangle"
        self._controls.region.reset_choices()
        self._controls.region.value = layer
        return "Drag a rectangle on the image, and tick Live preview."

    def _save(self) -> str | None:
        settings = self._controls.settings()
        parent = self._controls.save_button.native
        path, _ = QFileDialog.getSaveFileName(
            parent, "Save settings", "settings.json", _SETTINGS_FILES
        )
        if not path:
            return None
        save_settings(path, settings, self._controls.options())
        return f"Saved the settings to {path}."

    def _load(self) -> str | None:
        kinds = f"{_SETTINGS_FILES};;Results (*.fits *.fit *.fts *.tif *.tiff)"
        parent = self._controls.load_button.native
        path, _ = QFileDialog.getOpenFileName(parent, "Load settings", "", kinds)
        if not path:
            return None
        settings, options = load_with_options(path)
        self._controls.load(settings)
        self._controls.optics.load(GivenOptics.of_options(options), options.get("psf", []))
        return f"Loaded the settings from {path}."

    def _save_catalogue(self) -> str | None:
        if (layer := self._report.table.layer) is None:
            raise ValueError("There is no catalogue yet: a run that finds point sources makes one.")
        table = remaining(layer.metadata[TABLE_KEY], layer.features)
        return _ask_for_catalogue(self._controls.catalogue_button.native, table)

    def _save_counts(self) -> str | None:
        self._report.counts.count(self._report.table.layer, self._controls.labels.value)
        if (counts := self._report.counts.counts) is None:
            raise ValueError(
                "Counts need a run that finds sources, and a Labels layer on its image."
            )
        return _ask_for_catalogue(self._controls.counts_button.native, counts)

    def _copy_python(self) -> str:
        job = self._job()
        if job.holds_psfs:
            holder = self._viewer.layers[job.request.frames[0].name]
            holder.metadata[PSFS_KEY] = ["none" if p.idle else p.values() for p in job.inputs.psfs]
        _copy(as_python(job, self._controls.memory_limit()))
        return "Copied. Paste it into napari's console."

    def _copy_command(self) -> str:
        job = self._job()
        if job.inputs.cut:
            raise ValueError("A command restores everything in a file. Use Copy as Python.")
        controls = self._controls
        command, missing = as_command(
            job, controls.memory_limit(), controls.file_mask.value, controls.extras()
        )
        _copy(command)
        if missing:
            return f"Copied. Some layers have no file: first save them as {', '.join(missing)}."
        return "Copied. Paste it into a terminal."


def _ask_for_catalogue(parent: Any, table: Any) -> str | None:
    """Save `table` where the user says, and return a sentence."""
    kinds = "CSV (*.csv);;ECSV, with units (*.ecsv);;FITS (*.fits)"
    text, kind = QFileDialog.getSaveFileName(parent, "Save catalogue", "sources", kinds)
    if not text:
        return None
    path = Path(text if Path(text).suffix else text + kind.partition("*")[2].rstrip(")"))
    if path.suffix.lower() in (".fits", ".fit", ".fts") and path.exists():
        raise ValueError(f"{path} exists and may be an image; choose another name.")
    write_catalogue(path, table, overwrite=path == Path(text))
    return f"Saved the catalogue to {path}."


def ask_where_to_save(parent: Any, image: ImageFile) -> Destination | None:
    kind = "fits" if image.header is not None else "tiff"
    source = image.path or Path(re.sub(r"[^\w.-]+", "_", image.name))
    suggested = source.parent / restored_name(str(source), kind)
    filters = ";;".join(_RESULT_FILES.values())
    text, chosen = QFileDialog.getSaveFileName(
        parent, "Save result", str(suggested), filters, _RESULT_FILES[kind]
    )
    if not text:
        return None
    kind = next((name for name, entry in _RESULT_FILES.items() if entry == chosen), kind)
    path = Path(text)
    # Some dialogs leave the suggested ending when another format is chosen.
    stale = path.name == suggested.name or (kind == "imagej" and ".ome." in path.name.lower())
    if stale or format_of(path) is None:
        path = path.with_name(stem(path) + ENDINGS[kind])
    # The dialog has asked before replacing the file that it named, but no other.
    return Destination(path, path == Path(text), kind == "imagej" and format_of(path) == "tiff")


def ask_for_picture(parent: Any) -> tuple[Path, bool] | None:
    """The name, and whether the dialog has asked about replacing it."""
    text, _ = QFileDialog.getSaveFileName(parent, "Save picture", "picture.png", "PNG (*.png)")
    return (
        (Path(text if Path(text).suffix else f"{text}.png"), bool(Path(text).suffix))
        if text
        else None
    )


def _copy(text: str) -> None:
    clipboard: Any = QApplication.clipboard()
    clipboard.setText(text)
