"""The Deconvolve dock."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...data._result import Noise, each
from ...data._settings import Settings
from ...pipeline._preview import Found
from .._dock import Dock, viewer_for
from .._runner import Outcome, describe, single_shot
from .._view import position_in
from . import _work
from ._actions import Actions, ask_for_picture, ask_where_to_save
from ._compare import Blink
from ._controls import CALIBRATION, Controls, path_in
from ._folder import FolderDone, images_in, run_folder
from ._forecast import Forecast
from ._job import Job, Measured
from ._layout import arrange
from ._output import is_ours, layers_from, show_catalogue, show_result, split_with_results
from ._preview import Preview
from ._preview_work import find
from ._report import Report
from ._split import SplitView
from ._work import Finished

if TYPE_CHECKING:
    import napari


class DeconvolveWidget(Dock):
    """Restores an Image layer with a PSF layer, or with an automatic PSF.

    Its fields are `image`, `psf`, `sigma`, `beta`, `lam` and `preview`. Setting the `value` of
    `sigma` or `lam` turns the automatic choice off, and setting it to None turns it on again.
    """

    def __init__(self, napari_viewer: napari.viewer.Viewer | None = None) -> None:
        viewer = viewer_for("Deconvolve", napari_viewer)
        self._controls = c = Controls(viewer)
        super().__init__(viewer, c.widgets)
        self.report = Report(viewer)
        self.sections = arrange(self.native, c, self.report)

        self._preview = Preview(self.native, self._viewer, c, self.report)
        self._forecast = Forecast(self.native, c, self.report, self._job)
        self._actions = Actions(self._viewer, c, self.report, self._job)
        self._blink = Blink(viewer, c.blink_button, c.originals)
        self._split = SplitView(viewer)
        self._sources: list[Any] = []
        self._so_far: Finished | None = None
        self._finished: Finished | None = None
        self._warnings: list[str] = []
        #: The options of the run under way, and of the last result.
        self._asked: dict[str, Any] = {}
        self._options = self._asked
        #: The last resolution and further images that were tried on this result.
        self._tried: tuple[Any, ...] = ()
        self._showing: Iterator[None] | None = None
        self._show_timer = single_shot(self.native, self._show_next_layer)
        self._connect()
        self._on_parent(self)

    @property
    def busy(self) -> bool:
        """Whether any work is running or about to start."""
        return self._running or self._preview.busy or self._forecast.busy

    @property
    def _running(self) -> bool:
        return self._runner.busy or self._showing is not None

    def _connect(self) -> None:
        c, watcher = self._controls, self._watcher
        field: Any
        c.run_button.changed.connect(self._run)
        c.gcv_button.changed.connect(self._find_lambda)
        c.cancel_button.changed.connect(self._cancel)
        c.so_far_button.changed.connect(self._show_so_far)
        c.preview.changed.connect(self._preview.toggle)
        c.region.changed.connect(self._on_region)
        c.result_button.changed.connect(self._save_result)
        c.picture_button.changed.connect(self._save_picture)
        c.preview.changed.connect(self._show_figures)
        for field in (c.left, c.right, c.divide):
            field.changed.connect(self._compare)
        c.labels.changed.connect(self._count)
        self.report.table.refreshed.connect(self._count)
        c.split_button.changed.connect(self._show_channels)
        c.folder_button.changed.connect(self._run_folder)
        c.optics.answered.connect(self._run)
        c.optics.changed.connect(self._on_pixels)
        c.image.changed.connect(c.optics.clear)
        c.image.changed.connect(self._suggest)
        c.variance.changed.connect(self._suggest)
        layers = (c.image, c.psf, c.parts, c.together, c.variance)
        for field in (*layers, c.axes, c.match_pixels, c.use_header, c.bayer, c.refine_psf):
            field.changed.connect(self._on_layers)
        maps = (c.mask, c.protect, c.file_mask, c.variance_kind, c.file_variance)
        for field in (*maps, c.positions, c.scope, c.bias, c.dark, c.flat):
            field.changed.connect(self._on_pixels)
        for field in (c.resolution, c.photometric, c.cleaned):
            field.changed.connect(self._restyle)
        c.resolution.changed.connect(self._preview.refresh)
        for name in (*CALIBRATION, "beta", "lam", "resolution", "psf_error"):
            getattr(c, name).refused.connect(self._refuse)
        for name in (*CALIBRATION, "beta", "lam", "method", "boundary", "sources", "psf_error"):
            getattr(c, name).changed.connect(self._on_setting)
        for name in ("gain", "offset", "method"):
            getattr(c, name).changed.connect(self._forget_lambda)
        for field in (c.max_memory, c.output):
            field.changed.connect(self._forecast.refresh)

        self.report.gcv_plot.picked.connect(c.lam.set_value)
        self._runner.stepped.connect(self.report.show_progress)
        self._runner.ended.connect(self._on_end)
        self._runner.idle.connect(self._restyle)
        self._preview.found.connect(self._show_found)
        for signal in (self._preview.busy_changed, self._preview.runner.idle, self._runner.idle):
            signal.connect(self._update_buttons)

        watcher.layer_list_changed.connect(self._on_layer_list)
        watcher.pixels_changed.connect(self._on_pixels)
        watcher.geometry_changed.connect(self._on_layers)
        watcher.view_changed.connect(self._preview.follow_view)
        watcher.sliders_moved.connect(self._show_figures)
        watcher.theme_changed.connect(self.report.use_theme)

    def _on_open(self) -> None:
        self._blink.bind()
        for layer in self._viewer.layers:
            self.report.table.follow(layer)
        self.reset_choices()
        self._controls.suggest_layers(self._viewer.layers.selection.active)
        self._on_layers()
        self._update_buttons()

    def _on_close(self) -> None:
        self._showing = None
        self._blink.unbind()
        self._controls.preview.value = False
        self._forecast.stop()
        self._update_buttons()

    # What changes

    def _on_layer_list(self, layer: Any) -> None:
        gone = layer is not None and layer not in self._viewer.layers
        if gone and layer in self._preview.layers.layers.values():
            self._controls.preview.value = False
        lost_input = gone and layer in self._sources
        self.reset_choices()
        self.report.table.follow(layer)
        if layer is not None and not is_ours(layer):
            self._suggest()
            if not self._running and self._controls.find_channels():
                self._on_layers()
        if lost_input:
            self._sources, self._so_far, self._finished = [], None, None
            if self._running:
                self._runner.drop()
                self._showing = None
                self.report.say(
                    f"Stopped, because the layer {layer.name!r} was deleted.", alert=True
                )
            self._update_buttons()

    def _suggest(self) -> None:
        # A run keeps its layers on show, whatever is opened meanwhile.
        if not self._running or self._controls.image.value is None:
            self._controls.suggest_layers()

    def _on_layers(self) -> None:
        self._controls.show_what_layers_say()
        if not self._running and not self._runner.busy:
            self._finished = None
            self._blink.reset()
            self.report.forget()
            self.report.say(self._controls.hint())
            self._update_buttons()
        self._on_pixels()

    def _on_pixels(self) -> None:
        self._controls.measured = Measured()
        self._on_region()
        self._preview.forget()
        self._on_setting()

    def _on_region(self) -> None:
        self._watcher.watch(self._controls.input_layers(), self._controls.region.value)
        self._preview.follow_view()

    def _on_setting(self) -> None:
        self._mark_lambda()
        self._preview.refresh()
        if self._open:
            self._forecast.refresh()

    def _forget_lambda(self) -> None:
        """Lambda's scale depends on the method and on the electrons in a pixel."""
        self._controls.lam.show_found(None)
        self.report.show_curve(None)
        self._mark_lambda()

    def _mark_lambda(self) -> None:
        lam = self._controls.lam
        self.report.gcv_plot.show_lambda(lam.value if lam.is_known_number else None)

    def _refuse(self, message: str) -> None:
        self.report.say(message, alert=True)

    def _update_buttons(self) -> None:
        c, running = self._controls, self._running
        for button in (c.run_button, c.gcv_button, c.split_button, c.folder_button):
            button.enabled = not running
        c.result_button.enabled = not running and bool(self._finished and self._finished.run)
        c.picture_button.enabled = c.result_button.enabled
        c.blink_button.enabled = bool(layers_from(self._viewer, c.originals()))
        c.cancel_button.enabled = self._runner.busy or self._preview.runner.busy
        c.so_far_button.visible = self._so_far is not None
        self.report.show_busy(running or self._preview.runner.busy)
        if self._preview.paused and not running:
            self._preview.pause(False)

    # Work

    def _position(self) -> tuple[int, ...]:
        return position_in(self._viewer, self._controls.image.value)

    def _job(self) -> Job:
        if hint := self._controls.hint():
            raise ValueError(hint)
        return self._controls.job(self._position())

    def _run(self) -> None:
        c = self._controls
        if job := self._begin():
            self._runner.start(_work.run(job, c.memory_limit(), c.store(), c.extras()))
        self._update_buttons()

    def _restyle(self) -> None:
        """Draw the last fit again as the fields now ask; if there is other work, after that."""
        c, last = self._controls, self._finished
        if self._running or last is None or last.run is None:
            return
        style = (c.resolution.chosen, c.extras())
        if style == (last.run.inputs.settings.resolution, last.extras):
            return
        if self._tried == style:
            return
        self._tried = style
        if last.run.sharp is None or not self._sources:
            self.report.status.say("Press Run to apply this.")
            return
        self._blink.reset()
        self._runner.start(_work.restyled(last, *style))
        self._update_buttons()

    def _find_lambda(self) -> None:
        self._controls.lam.value = None
        if job := self._begin():
            self.sections["GCV curve"].header.setChecked(True)
            self._runner.start(find(self._preview.memory, job, self._position()))
            self._preview.refresh()
        self._update_buttons()

    def _begin(self) -> Job | None:
        if self._running:
            return None
        self._so_far = None
        try:
            job = self._job()
        except ValueError as error:
            self._refuse(str(error))
            return None
        if self._sources != self._controls.originals():
            self._sources, self._finished = self._controls.originals(), None
        self._blink.reset()
        self._asked = self._controls.options()
        self._controls.hide_psfs()
        self._preview.pause(True)
        self.report.say("Starting…")
        return job

    def _save_result(self) -> None:
        run = self._finished.run if self._finished else None
        if run is not None and (to := ask_where_to_save(self.native, run.inputs.frames[0])):
            self._runner.start(
                _work.saving(
                    run, replace(to, extras=self._controls.extras(), options=self._options)
                )
            )
        self._update_buttons()

    def _save_picture(self) -> None:
        run = self._finished.run if self._finished else None
        if run is not None and (to := ask_for_picture(self.native)):
            self._runner.start(_work.picturing(run, *to))
        self._update_buttons()

    def _compare(self) -> None:
        c = self._controls
        try:
            self._split.show(c.left.value, c.right.value, c.divide.value)
        except ValueError as error:
            self.report.status.say(str(error), alert=True)

    def _count(self) -> None:
        self.report.counts.count(self.report.table.layer, self._controls.labels.value)

    def _run_folder(self) -> None:
        c = self._controls
        try:
            files = images_in(path_in(c.folder), c.psf_files())
            target = path_in(c.target) or files[0].parent / "restored"
            how = (c.format.value, c.extras(), c.requester(), c.memory_limit())
            work = run_folder(files, target, *how)
        except (ValueError, OSError) as error:
            self._refuse(describe(error))
            return
        self._sources = []  # The run needs no layer, and outlasts them.
        self._preview.pause(True)
        self.report.files.clear()
        self.report.say("Starting…")
        self._runner.start(work)
        self._update_buttons()

    def _show_channels(self) -> None:
        c, finished = self._controls, self._finished
        source, axes = c.image.value, c.current_axes()
        c.preview.value = False
        self._blink.reset()
        c.axes.value = ""
        with c.optics.kept():
            c.image.value = split_with_results(self._viewer, source, axes)[0]
        self._on_layers()
        if finished is not None:
            self._finished, result = finished, finished.result
            self._show_estimates(each(result.noise), finished.job.settings, result.lam)
            self.report.show_finished(finished, finished.job.notes + self._warnings)
        self._update_buttons()

    def _cancel(self) -> None:
        if self._runner.busy:
            self._runner.stop()
        elif self._preview.busy:
            self._controls.preview.value = False
            self.report.say("Cancelled.")

    def _on_end(self, outcome: Outcome) -> None:
        value = outcome.value
        if outcome.error:
            question = self._controls.ask(outcome.lacking)
            self.report.say(question or outcome.error, outcome.warnings, alert=True)
        elif outcome.stopped:
            self._so_far = value if isinstance(value, Finished) else None
            resume = " Run again to go on from the finished tiles." * bool(self._controls.store())
            self.report.say(f"Cancelled.{resume}")
            self._preview.settle_for_what_is_shown()
        elif isinstance(value, str):
            self.report.status.say(value)
        elif isinstance(value, FolderDone):
            if value.catalogue is not None and (image := self._controls.image.value) is not None:
                show_catalogue(self._viewer, value.catalogue, image, "light curves")
                self.sections["Point sources and measuring"].header.setChecked(True)
            self.report.status.say(value.sentence)
        elif isinstance(value, Found):
            self._show_found(value)
            self.report.say(f"GCV chose lambda = {value.lam:.3g}.", outcome.warnings)
        elif self._finished is not None and value.run is self._finished.run:
            self._show(value, self._warnings, keep=False)
        else:
            self._forecast.learn(value.seconds)
            self._options = self._asked
            self._show(value, outcome.warnings, self._controls.keep.value)

    def _show_so_far(self) -> None:
        finished, self._so_far = self._so_far, None
        if finished is not None:
            self._show(finished, [], self._controls.keep.value)

    def _show(self, finished: Finished, warnings: list[str], keep: bool) -> None:
        def steps() -> Iterator[None]:
            yield from show_result(self._viewer, self._sources, finished, keep)
            chosen = self._controls.image.value in self._sources
            if finished.complete and chosen:
                result = finished.result
                self._show_estimates(each(result.noise), finished.job.settings, result.lam)
                widths = tuple(np.ravel(result.resolution or ()).tolist())
                if widths and finished.job.inputs.settings.resolution == "auto":
                    self._controls.resolution.show_found(widths if widths[1:] else widths[0])
            self.report.show_finished(finished, finished.job.notes + warnings)
            self._finished, self._warnings, self._tried = finished, warnings, ()
            self._show_figures()

        self._showing = steps()
        self._show_next_layer()

    def _show_figures(self) -> None:
        """They follow the sliders from channel to channel."""
        self.report.table.follow(self._viewer.layers.selection.active)
        if self._controls.preview.value:
            self.report.forget_figures()  # They are of the last run, and not of what is on show.
        elif self._finished and self._sources and self._sources[0] in self._viewer.layers:
            position = position_in(self._viewer, self._sources[0])
            active = self._viewer.layers.selection.active
            on_view = [
                x is active or active in layers_from(self._viewer, [x]) for x in self._sources
            ]
            self.report.show_figures(self._finished, position, on_view.index(max(on_view)))

    def _show_next_layer(self) -> None:
        try:
            if self._showing is not None:
                next(self._showing)
                self._show_timer.start(10)
        except StopIteration:
            self._showing = None
            self._restyle()
        except Exception as error:
            self._showing = None
            self._refuse(describe(error))
        self._update_buttons()

    def _show_found(self, found: Found) -> None:
        self._show_estimates(found.noise, found.inputs.settings, found.lam)
        if found.gcv is not None:
            self.report.show_curve(found.gcv)

    def _show_estimates(self, noise: tuple[Noise, ...], settings: Settings, lam: Any) -> None:
        for name in ("sigma", "gain", "offset", "background"):
            if getattr(settings, name) is None:
                values = tuple(getattr(model, name) for model in noise)
                shown = values if len(values) > 1 else values[0]
                getattr(self._controls, name).show_found(shown, "estimated")
        if settings.lam == "gcv":
            self._controls.lam.show_found(lam, "estimated by GCV")
        self._mark_lambda()
