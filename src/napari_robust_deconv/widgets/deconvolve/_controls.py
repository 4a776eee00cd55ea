"""The dock's fields, and the settings and job that they stand for."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, ComboBox, FileEdit, LineEdit, PushButton, Slider, Widget
from napari.layers import Image, Labels, Points, Shapes

from ...data._axes import count_of
from ...data._settings import DEFAULTS, PARAMETERS, Settings
from ...io._image_file import ImageFile
from ...io._settings_file import FROM_DATA
from ...pipeline._headers import voxel_in_microns, with_header_values
from ...pipeline._masters import KINDS
from ...pipeline._prepare import reference
from ...pipeline._psfs import PsfPixels
from ...pipeline._request import Request
from ...pipeline._stated_psf import Lacking
from .._channels import channel_axis, fellows, joined, look_like_channels
from .._fields import AUTOMATIC, LayerBox, NumberField, ResolutionField
from .._inputs import as_image, file_facts, likely_axes, likely_image, likely_psf
from .._sliders import keep_sliders_off
from .._view import points_in
from ._job import POWERS, Job, Measured, Origin, as_frame, make_job
from ._optics_panel import OpticsPanel
from ._output import is_comparable, is_preview
from ._parts import PartList
from ._split import STEPS

EVERYTHING, THIS_VIEW = "Everything", "This view only"
#: The settings that a file's header may give.
CALIBRATION = ("sigma", "gain", "offset", "background", "saturation")
_FORMATS = {"as each input": None, "FITS": "fits", "OME-TIFF": "tiff", "ImageJ": "imagej"}


def _button(text: str, tooltip: str) -> PushButton:
    return PushButton(text=text, tooltip=tooltip)


def _folder(empty: str) -> FileEdit:
    field = FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY)
    field.line_edit.native.setPlaceholderText(empty)
    field.choose_btn.text = "…"
    return field


def path_in(field: FileEdit) -> Path | None:
    text = field.line_edit.value.strip()
    return Path(text).expanduser() if text else None


class Controls:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        images, labels = self._layers(Image), self._layers(Labels)
        self.image = LayerBox(images, "none", tooltip="The blurred image.")
        self.psf = LayerBox(
            images,
            AUTOMATIC,
            tooltip="The point spread function: how a single point is blurred. Automatic measures "
            "it from stars or beads, or calculates it from the file's optics.",
        )
        self.refine_psf = CheckBox(
            text="Refine the PSF",
            tooltip="Improve the PSF from the data. One from the file's optics always is.",
        )
        self.optics = OpticsPanel()
        self.measured = Measured()
        self.split_button = _button("Show channels", "A named, coloured layer for each channel.")
        self.together = CheckBox(tooltip="Take these layers as the channels of one image.")
        self._fellows: list[Any] = []
        self.sigma = NumberField("sigma", start=5, span=(0.1, 100))
        self.beta = NumberField("beta", start=DEFAULTS["beta"], span=(1, 20), optional=False)
        self.lam = NumberField("lam", start=1, span=(1e-3, 1e3))
        self.lam.auto.tooltip = "Choose lambda by generalised cross-validation (GCV)."
        self.preview = CheckBox(
            text="Live preview", tooltip="Restore the region in view whenever a setting changes."
        )
        self.gcv_button = _button("Find lambda (GCV)", "Choose lambda from the data, and plot why.")
        self.run_button = _button("Run", "Restore the image, and add the result as layers.")
        self.cancel_button = _button("Cancel", "Stop the work.")
        self.so_far_button = _button("Show the result so far", "Add the unfinished result.")
        self.result_button = _button("Save result", "Write the last result to a file.")
        self.blink_button = _button("Show original (B)", "Blink between before and after.")
        self.resolution = ResolutionField()
        self.psf_error = NumberField("psf_error", start=0.1)
        self.psf_error.auto.tooltip = "A tenth, or more if the data show the PSF to be too wide."

        self.sources = self._choice("sources")
        self.positions = LayerBox(
            self._layers(Points),
            "wherever found",
            tooltip="Measure at these points, and no others.",
        )
        self.catalogue_button = _button("Save catalogue", "Write the table as CSV, ECSV or FITS.")
        self.labels = LayerBox(labels, "nothing", tooltip="Count the sources in each label.")
        self.counts_button = _button("Save counts", "Write each label's count and flux.")
        self.picture_button = _button("Save picture", "Write the result as a stretched PNG.")
        self.bias, self.dark, self.flat = (
            LayerBox(images, "none", tooltip=f"A master {kind}, or a stack of raw ones.")
            for kind in KINDS
        )
        self.left, self.right = (
            LayerBox(
                lambda: [x for x in images() if is_comparable(x)],
                "none",
                tooltip="Choose two to see them in a split view.",
            )
            for _ in range(2)
        )
        self.divide = Slider(value=STEPS // 2, max=STEPS, readout=False, tooltip="Move the line.")
        self.photometric = CheckBox(
            text="Add the photometric image",
            tooltip="The result with its noise and faint light put back: measure apertures on it.",
        )
        self.cleaned = CheckBox(
            text="Add the cleaned input", tooltip="The input, with rejected pixels replaced."
        )

        self.method = self._choice("method")
        self.boundary = self._choice("boundary")
        self.bayer = ComboBox(
            choices=[("as the file says", None), *((c, c) for c in PARAMETERS["bayer"].choices)],
            tooltip=PARAMETERS["bayer"].help,
        )
        self.use_header = CheckBox(
            value=True,
            text="Use the header's calibration",
            tooltip="Untick to estimate the noise even where the file states it.",
        )
        self.variance = LayerBox(
            images, "none", tooltip="A map of each pixel's noise, in place of the camera model."
        )
        self.variance_kind = ComboBox(choices=list(POWERS.items()), tooltip="What the map holds.")
        self.file_variance = CheckBox(
            value=True,
            text="Use the file's error plane",
            tooltip="Untick to use the camera model, though the file has a map of its noise.",
        )
        self.gain = NumberField("gain", start=1)
        self.offset = NumberField("offset", start=0)
        self.background = NumberField("background", start=0)
        self.saturation = NumberField("saturation", start=65535)
        self.saturation.auto.tooltip = "Take this from the file's header, if it is there."

        self.mask = LayerBox(labels, "nothing", tooltip="Painted pixels are left out of the fit.")
        self.protect = LayerBox(labels, "nothing", tooltip="Painted pixels are never rejected.")
        self.region = LayerBox(
            self._layers(Shapes), "the view", tooltip="Preview the last rectangle of this layer."
        )
        self.new_mask = _button("New", "Add a layer on which to paint pixels to ignore.")
        self.new_protect = _button("New", "Add a layer on which to paint what is real.")
        self.new_region = _button("New", "Add a layer on which to draw a rectangle.")
        self.file_mask = CheckBox(
            value=True,
            text="Use the file's quality mask",
            tooltip="Ignore the pixels that the image's file marks as bad.",
        )

        self.axes = LineEdit(tooltip=PARAMETERS["axes"].help)
        self.scope = ComboBox(
            choices=(EVERYTHING, THIS_VIEW),
            tooltip="All time points and channels, or only those at the sliders.",
        )
        self.match_pixels = CheckBox(
            value=True,
            text="Match the PSF's pixel size",
            tooltip="Resample the PSF if its layer's scale differs from the image's.",
        )
        self.parts = PartList(images)

        self.keep = CheckBox(
            text="Keep earlier results", tooltip="Add new layers in place of updating the last."
        )
        self.max_memory = LineEdit(tooltip="Such as 2GB. A larger job is cut into tiles.")
        self.max_memory.native.setPlaceholderText("a safe share")
        self.output = FileEdit(
            mode=FileDialogMode.OPTIONAL_FILE,
            filter="*.zarr",
            tooltip="For results larger than memory: a new .zarr store.",
        )
        self.output.line_edit.native.setPlaceholderText("memory")
        self.output.choose_btn.text = "…"
        self.save_button = _button("Save settings", "Write the settings to a small file.")
        self.load_button = _button("Load settings", "Read a settings file, or a saved result's.")
        self.python_button = _button("Copy as Python", "Code for napari's console.")
        self.command_button = _button("Copy as command", "The same run for a terminal.")

        self.folder, self.target = (_folder(text) for text in ("a folder", "its folder 'restored'"))
        self.format = ComboBox(choices=list(_FORMATS.items()), tooltip="The results' format.")
        self.folder_button = _button("Run on the folder", "With this PSF and these settings.")

        self.widgets = [w for w in vars(self).values() if isinstance(w, Widget)]
        for name, widget in vars(self).items():
            if isinstance(widget, Widget):
                widget.name = name

    @staticmethod
    def _choice(name: str) -> ComboBox:
        return ComboBox(choices=PARAMETERS[name].choices, tooltip=PARAMETERS[name].help)

    def _layers(self, kind: type) -> Callable[[], list[Any]]:
        layers = self._viewer.layers
        return lambda: [x for x in layers if isinstance(x, kind) and not is_preview(x)]

    def suggest_layers(self, active: Any = None) -> None:
        """Pick the likely image and PSF, where the user has not picked."""
        layers = self._layers(Image)()
        layers = [
            layer
            for layer in layers
            if layer not in (self.variance.value, *self._masters().values())
        ]
        taken = [self.psf.value] * self.psf.chosen + self.parts.layers()
        self.image.suggest(likely_image([x for x in layers if x not in taken], active))
        self.psf.suggest(
            likely_psf([x for x in layers if x not in self.parts.layers()], self.image.value)
        )

    def find_channels(self) -> bool:
        """Offer the layers that could be the image's other channels; True if they have changed."""
        image, taken = (
            self.image.value,
            [*self._psf_layers(), self.variance.value, *self._masters().values()],
        )
        others = [layer for layer in self._layers(Image)() if layer not in taken]
        alone = self.parts.frames() or self.bayer.value not in (None, "none")
        found = [] if alone or image not in others else fellows(image, others)
        changed, self._fellows = found != self._fellows, found
        if changed:
            with self.together.changed.blocked():
                self.together.value = look_like_channels(found)
        self.together.text = f"Restore {len(found)} layers as channels"
        self.together.visible = bool(found)
        return changed

    def channels(self) -> list[Any]:
        return self._fellows if self.together.value else []

    def originals(self) -> list[Any]:
        """The layers that each get a restored one."""
        return self.channels() or self._frames()[:1]

    def ask(self, lacking: Lacking | None) -> str | None:
        """The question for the values that the automatic PSF lacks."""
        if lacking is None or self.psf.value is not None or self.image.value is None:
            return None
        return self.optics.ask(lacking)

    def _masters(self) -> dict[str, Any]:
        return {kind: layer for kind in KINDS if (layer := getattr(self, kind).value) is not None}

    def _completed(self, request: Request) -> Request:
        """With the calibration frames and, for the automatic PSF, the optics."""
        masters = {kind: [as_image(layer)] for kind, layer in self._masters().items()}
        request = replace(request, masters=masters)
        if self.psf.value is not None:
            return request
        return replace(
            request, psfs=[self.optics.model()], optics=self.optics.given(), guess_kind=False
        )

    def options(self) -> dict[str, Any]:
        """What the command needs besides the settings, as far as files hold it."""
        layers = {"psf": self._psf_layers(), **{k: [x] for k, x in self._masters().items()}}
        paths = {name: [Origin.of(x).path for x in each] for name, each in layers.items()}
        options: dict[str, Any] = {name: each for name, each in paths.items() if each and all(each)}
        if self.psf.value is None:
            options |= {"psf": [self.optics.model()], **self.optics.given().options()}
        if (image := self.image.value) is not None:
            if part := re.search(r"\[([1-9]\d*)\]$", Origin.of(image).path or ""):
                options["hdu"] = part[1]
            own, stated = as_image(image), file_facts(image).get("scale", ())
            sizes = [size for size in voxel_in_microns(own) if size]
            if len(sizes) > 1 and not all(
                any(s and abs(s / z - 1) < 1e-6 for s in stated) for z in sizes
            ):
                options["pixel_size"] = "x".join(f"{size:.9g}" for size in sizes)
        return options

    def _psf_layers(self) -> list[Any]:
        return [layer for layer in self.parts.psfs(self.psf.value) if layer is not None]

    def input_layers(self) -> list[Any]:
        boxes = (self.image, self.psf, self.mask, self.protect, self.variance, self.positions)
        chosen = [box.value for box in boxes if box.value is not None] + self.parts.layers()
        return list(dict.fromkeys(chosen + self.channels() + list(self._masters().values())))

    def hide_psfs(self) -> None:
        """A PSF layer lies on the image's corner, where it would hide it or pass for a star."""
        psfs = [layer for layer in self._psf_layers() if layer not in self._frames()]
        for layer in psfs:
            layer.visible = False
        keep_sliders_off(self._viewer, psfs)

    def current_axes(self) -> str:
        return self._typed_axes() or likely_axes(self.image.value, self.psf.value)

    def _typed_axes(self) -> str:
        return self.axes.value.strip().upper()

    def show_what_layers_say(self) -> None:
        """Forget earlier estimates; show the axes and the header's values."""
        self.find_channels()
        image = self.image.value
        axes = "" if image is None else self.current_axes()
        self.split_button.visible = image is not None and channel_axis(image, axes) is not None
        self.axes.native.setPlaceholderText(axes)
        images = [as_frame(layer, axes) for layer in self._frames()]
        header = with_header_values(Settings(), images)
        self.use_header.enabled = bool(header.read_from)
        for name in CALIBRATION:
            value = getattr(header, name) if self.use_header.value else None
            getattr(self, name).show_found(value, f"from {header.read_from.get(name)}")
        parts = [as_frame(layer, self._typed_axes()) for layer in self.originals()]
        whole = joined(parts) if self.channels() else next(iter(parts), None)
        self.optics.show_image(whole, automatic=self.psf.value is None)
        self.lam.show_found(None)
        self.resolution.show_found(None)
        names = []
        if images and images[0].axes == axes:
            channels, frames = images[0].channel_count, count_of("F", axes, images[0].data.shape)
            if min(channels, frames) == 1 and not self.parts.frames():
                noun = "Frame" if frames > 1 else "Channel"
                names = [f"{noun} {index} PSF" for index in range(1, max(channels, frames))]
        self.parts.offer_psfs([f"{layer.name[-14:]} PSF" for layer in self.channels()] or names)
        for layer, row in zip(self.channels(), self.parts.psf_rows, strict=False):
            own = [x for x in self._layers(Image)() if x.name == f"{layer.name} PSF"]
            with row.psf.changed.blocked():
                row.psf.suggest(own[0] if own and self.psf.value is not None else None)
        self.file_mask.enabled = any(image.mask is not None for image in images)
        self.file_variance.enabled = any(image.variance is not None for image in images)

    def settings(self) -> Settings:
        """What the user gave."""
        numbers = (*CALIBRATION, "lam", "beta", "psf_error")
        given = {name: getattr(self, name).given for name in numbers}
        estimated = [n for n in CALIBRATION if given[n] is None and not self.use_header.value]
        # Without a PSF layer to go by, the pipeline decides the axes as it does for the command.
        automatic = self.image.value is None or self.psf.value is None
        return Settings(
            **{name: value for name, value in given.items() if value is not None},
            method=self.method.value,
            boundary=self.boundary.value,
            bayer=self.bayer.value,
            refine_psf=self.refine_psf.value,
            sources=self.sources.value,
            resolution=self.resolution.setting,
            axes=self._typed_axes() or None if automatic else self.current_axes(),
            read_from=dict.fromkeys(estimated, FROM_DATA),
        )

    def load(self, settings: Settings) -> None:
        self.use_header.value = FROM_DATA not in settings.read_from.values()
        for name in (name for name in PARAMETERS if name != "axes"):
            # A value read from one file's header does not hold for the next: it is read again.
            reread = name in settings.read_from
            getattr(self, name).value = None if reread else getattr(settings, name)
        self.axes.value = ""
        if settings.axes and (self.image.value is None or settings.axes != self.current_axes()):
            self.axes.value = settings.axes

    def extras(self) -> tuple[str, ...]:
        return tuple(name for name in ("photometric", "cleaned") if getattr(self, name).value)

    def memory_limit(self) -> str | None:
        return self.max_memory.value.strip() or None

    def store(self) -> Path | None:
        return path_in(self.output)

    def hint(self) -> str:
        """What is missing before a run can start; empty if nothing is."""
        if self.image.value is None:
            if self._layers(Image)():
                return "Choose the image to restore."
            return "Open an image, or try File > Open Sample > Robust Deconvolution."
        return ""

    def job(self, position: tuple[int, ...]) -> Job:
        """The job as it stands, for the sliders at `position`."""
        if None in self.parts.frames():
            raise ValueError("Choose a layer for each added frame, or remove its row.")
        job = make_job(
            self._frames(),
            self.channels(),
            self._psfs(),
            self.settings(),
            {"mask": self.mask.value, "protect": self.protect.value},
            use_file_mask=self.file_mask.value,
            match_pixels=self.match_pixels.value,
        )
        job.set_variance(self.variance.value, self.variance_kind.value, self.file_variance.value)
        if (points := self.positions.value) is not None:
            job.set_positions(points, points_in(self._viewer, points, self.image.value))
        job.request = self._completed(job.request)
        job.masters = {kind: Origin.of(layer) for kind, layer in self._masters().items()}
        if self.psf.value is None or job.masters:
            job.measured = self.measured
        job.position = position if self.scope.value == THIS_VIEW else None
        return job

    def requester(self) -> Callable[[ImageFile], Request]:
        """What is asked for any other image: the PSF and the settings, but no painted mask."""
        if self.parts.frames():
            raise ValueError("A folder's images are restored one by one; remove the added frames.")
        psfs = [psf if isinstance(psf, str) else as_image(psf) for psf in self._psfs()]
        settings = replace(self.settings(), axes=self._typed_axes() or None)
        pixels: PsfPixels = "stated" if self.match_pixels.value else "same"
        keeps_mask = self.file_mask.value or not self.file_mask.enabled
        keeps_variance = self.file_variance.value or not self.file_variance.enabled
        if self.variance.value is not None:
            raise ValueError("A variance map is for one image; unset it.")
        common = self._completed(Request([], psfs, settings, psf_pixels=pixels))
        if self.positions.value is not None:
            first = self.job(()).request
            common = replace(common, positions=first.positions, first=reference(lambda: first))

        def request(image: ImageFile) -> Request:
            image = image if keeps_variance else replace(image, variance=None)
            frames = [image if keeps_mask else replace(image, mask=None)]
            return replace(common, frames=frames)

        return request

    def psf_files(self) -> list[Path]:
        return [Path(path) for x in self._psf_layers() if (path := file_facts(x).get("path"))]

    def _psfs(self) -> list[Any]:
        psfs = self.parts.psfs(self.psf.value, row_for_first=bool(self.channels()))
        if None in psfs and len(psfs) > 1:
            raise ValueError("The PSF is Automatic for all channels and frames, or for none.")
        return [psf or "auto" for psf in psfs]

    def _frames(self) -> list[Any]:
        return [x for x in (self.image.value, *self.parts.frames()) if x is not None]
