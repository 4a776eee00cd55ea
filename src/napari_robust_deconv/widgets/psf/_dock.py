"""The PSF dock."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, PushButton

from ...pipeline._headers import in_pixels, voxel_in_microns
from ...pipeline._psfs import pixel_ratios
from .._dock import Dock, viewer_for
from .._fields import LayerBox, Message
from .._inputs import as_image, likely_image, likely_psf, pixels
from .._placement import geometry
from .._runner import Outcome, describe
from .._sliders import keep_sliders_off
from .._view import position_in
from . import _layers as layers
from . import _work as work
from ._fields import MEASURE, METHODS, RESAMPLE, arrange, model_arguments, number_boxes
from ._plot import ProfilePlot, PsfPicture

if TYPE_CHECKING:
    import napari

_NO_IMAGE = "Open an image of stars or beads to measure a PSF from, or choose a model."
_FROM_LAYERS = (
    *("na", "wavelength", "excitation", "pinhole", "immersion_index", "sample_index"),
    *("z_step", "pixel", "ratio", "ratio_z"),
)


class PsfWidget(Dock):
    """Makes a PSF layer: measured from an image, from a model, or from another PSF."""

    def __init__(self, napari_viewer: napari.viewer.Viewer | None = None) -> None:
        from napari.layers import Image, Points

        self._viewer = viewer_for("PSF", napari_viewer)
        self._source: Any = None
        self._boxes = number_boxes()
        choices = [(title, method) for method, (title, _) in METHODS.items()]
        super().__init__(
            self._viewer,
            [
                LayerBox(lambda: self._layers(Image), "none", name="image", label="Image"),
                ComboBox(choices=choices, name="method", label="PSF from"),
                LayerBox(lambda: self._layers(Points), "find them", name="points", label="Sources"),
                PushButton(name="click_button", text="Click sources myself"),
                CheckBox(value=True, name="volume", text="The planes form one 3-D volume"),
                CheckBox(value=True, name="vary", text="Let it vary over the field"),
                LayerBox(lambda: self._layers(Image), "none", name="psf", label="PSF"),
                *self._boxes.values(),
                PushButton(name="make_button", text="Make PSF"),
                PushButton(name="cancel_button", text="Cancel", visible=False),
            ],
        )
        self.volume.tooltip = "Untick to measure a 2-D PSF in the plane on show."
        self.status, self.notes = Message(), Message()
        self.picture, self.profile = PsfPicture(), ProfilePlot()
        self._captions = arrange(self, (self.status, self.notes, self.picture, self.profile))

        watcher = self._watcher
        self.image.changed.connect(self._on_image)
        self.psf.changed.connect(self._fill_in)
        self.method.changed.connect(self._on_method)
        self.click_button.changed.connect(self._start_clicking)
        self.make_button.changed.connect(self._make)
        self.cancel_button.changed.connect(self._cancel)
        self._runner.ended.connect(self._on_end)
        self._runner.idle.connect(self._update_buttons)
        watcher.layer_list_changed.connect(self._on_layer_list)
        watcher.geometry_changed.connect(self._on_image)
        watcher.view_changed.connect(self._fill_in)
        watcher.theme_changed.connect(self.profile.use_theme)
        self._on_parent(self)

    @property
    def busy(self) -> bool:
        return self._runner.busy

    def _layers(self, kind: type) -> list[Any]:
        return [layer for layer in self._viewer.layers if isinstance(layer, kind)]

    # What changes

    def _on_open(self) -> None:
        self._on_layer_list(None)

    def _on_layer_list(self, changed: Any) -> None:
        if self.busy and self._source is not None and self._source not in self._viewer.layers:
            self._runner.drop()
            self.status.say("The image was removed, so no PSF was made.", alert=True)
        self.reset_choices()
        images = [layer for layer in self.image.choices if layer is not None]
        # A layer that has just arrived is not selected yet; our own must not change the choice.
        if changed is None or layers.PSF_KEY not in changed.metadata:
            active = changed if changed in images else self.image.value
            self.image.suggest(likely_image(images, active or self._viewer.layers.selection.active))
        foreign = [layer for layer in images if layers.PSF_KEY not in layer.metadata]
        self.psf.suggest(likely_psf(foreign, self.image.value))
        self._on_image()

    def _on_image(self) -> None:
        self._watcher.watch([] if self.image.value is None else [self.image.value], None)
        self._fill_in()
        self._show_fields()

    def _on_method(self) -> None:
        # An Airy pattern takes its width from the optics where the layer knows them.
        from_optics = all(self._boxes[name].value for name in ("na", "wavelength", "pixel"))
        self.fwhm.suggest(None if self.method.value == "airy" and from_optics else 3)
        self._show_fields()

    def _show_fields(self) -> None:
        image, method = self.image.value, self.method.value
        wanted = set(METHODS[method][1])
        if image is None or layers.z_axis(image) is None:
            wanted -= {"volume", "ratio_z"}
        for name in {name for _, names in METHODS.values() for name in names}:
            self[name].visible = name in wanted
            if name in self._captions:
                self._captions[name].setVisible(name in wanted)
        if image is None and method == MEASURE and not self.status.text():
            self.status.say(_NO_IMAGE)
        elif self.status.text() == _NO_IMAGE and (image is not None or method != MEASURE):
            self.status.say("")
        self._update_buttons()

    def _fill_in(self) -> None:
        """Show what the layers know, in the boxes that the user has not typed in."""
        image, psf = self.image.value, self.psf.value
        known: dict[str, Any] = {}
        if image is not None and image in self._viewer.layers:
            known = dict(layers.optics_of(image, position_in(self._viewer, image)))
            known["z_step"], _, known["pixel"] = voxel_in_microns(as_image(image))
            if psf is not None:
                ratios = pixel_ratios(as_image(psf), as_image(image), range(psf.ndim))
                known["ratio"] = ratios[-1]
                known["ratio_z"] = ratios[0] if psf.ndim == 3 else None
        for name in _FROM_LAYERS:
            self._boxes[name].suggest(known.get(name))

    def _update_buttons(self) -> None:
        self.make_button.enabled = not self.busy
        self.cancel_button.visible = self.busy
        self.click_button.enabled = self.image.value is not None

    # What the user asks for

    def _start_clicking(self) -> None:
        image = self.image.value
        if self.points.value is None or layers.PSF_KEY in self.points.value.metadata:
            self.points.value = self._viewer.add_points(
                ndim=image.ndim,
                name=f"{image.name} clicks",
                face_color="transparent",
                border_color="cyan",
                **geometry(image),
            )
        self._viewer.layers.selection.active = self.points.value
        self.points.value.mode = "add"
        self.status.say("Click on lone, unsaturated stars or beads, then press Make PSF.")

    def _make(self) -> None:
        self.notes.say("")
        try:
            making = self._work()
        except ValueError as error:
            self._fail(describe(error))
            return
        self._source = self.image.value
        self.status.say("Measuring…" if self.method.value == MEASURE else "Computing…")
        self._runner.start(making)
        self._update_buttons()

    def _work(self) -> work.Making:
        image, method = self.image.value, self.method.value
        if method == MEASURE:
            return self._measuring(image)
        if method == RESAMPLE:
            if self.psf.value is None or self.ratio.number is None:
                raise ValueError("Choose a PSF layer, and fill in its pixel size in image pixels.")
            data = pixels(self.psf.value)
            return work.resampled(data, self.ratio.number, self.ratio_z.number or 1.0)
        aspect, shape = 1.0, None
        if image is not None:
            _, height, width = voxel_in_microns(as_image(image))
            aspect = height / width if height and width else 1.0
            shape = [pixels(image).shape[a] for a in layers.Axes.of(image, volume=True).blurred]
        arguments = model_arguments(method, self._boxes, aspect, shape is None or len(shape) == 3)
        return work.modelled(method, arguments, shape)

    def _measuring(self, image: Any) -> work.Making:
        if image is None:
            raise ValueError(_NO_IMAGE)
        axes, facts = layers.Axes.of(image, self.volume.value), as_image(image)
        parts = axes.indices(image, position_in(self._viewer, image))
        points = self.points.value
        level = self.saturation.number
        if level is None:
            level = facts.calibration.get("saturation")
        levels = list(level) if np.shape(level) == (len(parts),) else [np.min(level)] * len(parts)
        return work.measured(
            pixels(image),
            bool(image.rgb),
            parts,
            None if points is None else layers.clicked_pixels(points, image, axes),
            levels,
            facts.mask,
            self.vary.value,
            in_pixels(self.bead.number, facts),
        )

    def _cancel(self) -> None:
        self._runner.drop()
        self.status.say("Cancelled.")

    def _on_end(self, outcome: Outcome) -> None:
        if outcome.value is None:
            self._fail(outcome.error or "Cancelled.")
            return
        made: work.Made = outcome.value
        image, position = self._source, self._viewer.dims.point
        keep_sliders_off(self._viewer, [layers.show_psf(self._viewer, image, made)])
        if image is not None:
            layers.show_sources(self._viewer, image, made)
            layers.show_variation(self._viewer, image, made)
            self._viewer.layers.selection.active = image
            if len(position) == self._viewer.dims.ndim:
                self._viewer.dims.point = position
            layers.focus_on_sources(self._viewer, image, made)
        self.status.say("\n".join(made.lines))
        self.notes.say("\n".join(outcome.warnings), alert=True)
        for part in (self.picture, self.profile):
            part.show_psf(made.psfs[0])
            part.show()

    def _fail(self, message: str) -> None:
        self.status.say(message, alert=True)
        self.picture.hide()
        self.profile.hide()
