"""The part of the dock that speaks: progress, messages, the GCV curve and the diagnostics."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

from qtpy.QtWidgets import QPlainTextEdit, QProgressBar

from ...data._result import GcvCurve, Progress, each
from ...pipeline._advice import gcv_remark
from ...pipeline._evidence import HISTOGRAM_EDGES
from ...pipeline._run import Run
from .._fields import Message, Notes
from .._plots import ConvergencePlot, GcvPlot, ResidualPlot
from ._counts import CountsTable
from ._curves import LightCurves
from ._table import SourceTable
from ._work import Finished

_BEFORE_A_RUN = "Figures on the fit appear here after a run."
_REGAINED = "More comes out where the blur had spread light beyond the edges."


class Report:
    def __init__(self, viewer: Any) -> None:
        self.table = SourceTable(viewer)
        self.progress = QProgressBar()
        self.progress.setTextVisible(False)
        self.progress.setFixedHeight(6)
        # Each step redraws the whole window, which without a GPU takes the time of the fit.
        self.progress.setRange(0, 50)
        policy = self.progress.sizePolicy()
        policy.setRetainSizeWhenHidden(True)  # so that nothing jumps when work starts
        self.progress.setSizePolicy(policy)
        self.estimate, self.status, self.advice = (Message() for _ in range(3))
        self.notes, self.curves, self.counts = Notes(), LightCurves(), CountsTable(viewer)
        self.table.chosen.connect(self.curves.show_source)
        self.gcv_plot, self.gcv_remark = GcvPlot(), Message()
        #: A line for each image of a folder.
        self.files = QPlainTextEdit()
        self.files.setReadOnly(True)
        self.files.setFixedHeight(320)
        self.files.hide()
        self.figures = Message(_BEFORE_A_RUN)
        self.residual_plot, self.convergence_plot = ResidualPlot(), ConvergencePlot()
        self.forget()

    def use_theme(self, name: str) -> None:
        for plot in (self.gcv_plot, self.residual_plot, self.convergence_plot, self.curves.plot):
            plot.use_theme(name)

    def forget(self) -> None:
        """Clear what was said of other layers."""
        self.say("")
        self.show_curve(None)
        self.forget_figures()

    def forget_figures(self) -> None:
        self.figures.say(_BEFORE_A_RUN)
        self.residual_plot.hide()
        self.convergence_plot.hide()

    def say(self, status: str, notes: Sequence[str] = (), *, alert: bool = False) -> None:
        self.status.say(status, alert=alert)
        self.advice.say("")
        self.notes.say("\n\n".join(dict.fromkeys(notes)))

    def show_busy(self, busy: bool) -> None:
        self.progress.setVisible(busy)
        if not busy:
            self.progress.setValue(0)

    def show_progress(self, step: Progress | str) -> None:
        if isinstance(step, str):
            self.files.appendPlainText(step)
            self.files.show()
            return
        self.progress.setValue(round(self.progress.maximum() * step.fraction))
        self.status.say(f"{step.stage}…")
        if step.gcv is not None:
            self.gcv_plot.show_curve(step.gcv)
            self.gcv_remark.say("")

    def show_curve(self, curve: GcvCurve | None) -> None:
        self.gcv_plot.show_curve(curve)
        self.gcv_remark.say(gcv_remark(curve))

    def show_finished(self, finished: Finished, notes: Sequence[str]) -> None:
        if finished.run is None:
            self.say("This is the result so far; it has not converged.", notes)
            return
        scenes = finished.run.evidence.values()
        rejected = _share(sum(s.rejected for s in scenes), sum(s.kept for s in scenes))
        status = f"Done in {duration(finished.seconds)}. Rejected: {rejected}."
        if ignored := finished.run.ignored:
            status += f" Ignored: {ignored:,} pixels."
        if count := len(finished.result.sources):
            status += f" Point sources: {count:,}."
        self.say(status, [_named(note, finished.run) for note in notes])
        advice = (_named(sentence, finished.run) for sentence in finished.result.advice)
        self.advice.say("\n\n".join(advice), alert=True)

    def show_figures(self, finished: Finished, position: Sequence[int], layer: int) -> None:
        """The diagnostics of the channel and time point at `position` in the input `layer`."""
        if finished.run is None:
            return
        dataset, result = finished.run.dataset, finished.result
        scene = finished.job.scenes_at(dataset, position)[layer]
        if (found := finished.run.evidence.get(scene)) is None:
            return
        if result.gcv is not None:
            self.show_curve(each(result.gcv)[scene.channel])
        flux = f"Flux of the sources: {found.flux_in:.4g} in, {found.flux_out:.4g} out"
        if found.flux_in > 0:
            flux += f" ({found.flux_out / found.flux_in:.1%})"
        lines = [
            _named(f"For {label}:", finished.run) if (label := dataset.label(scene)) else "",
            "Converged." if result.converged else "Not converged.",
            f"Rejected: {_share(found.rejected, found.kept)}.",
            f"Residual scatter: {found.spread:.2f} (1 is ideal).",
            f"{flux}.",
            _REGAINED if found.flux_out > 1.05 * found.flux_in > 0 else "",
        ]
        self.figures.say("\n".join(filter(None, lines)))
        self.residual_plot.show_histogram(HISTOGRAM_EDGES, found.density)
        self.convergence_plot.show_history(result.history)
        self.residual_plot.show()
        self.convergence_plot.setVisible(len(result.history) > 2)


def _named(text: str, run: Run) -> str:
    """With each channel's name beside its number, since the layers go by their names."""
    names = run.inputs.frames[0].channel_names
    if len(names) != run.dataset.channel_count:
        return text
    known = {str(number): f" ({name})" for number, name in enumerate(names) if name}
    known = {n: name for n, name in known.items() if not name.endswith(f"channel {n})")}
    return re.sub(r"\b[Cc]hannel (\d+)", lambda found: found[0] + known.get(found[1], ""), text)


def _share(rejected: int, kept: int) -> str:
    if not rejected:
        return "none"
    percent = 100 * rejected / (rejected + kept)
    return f"{percent:.{max(1 - math.floor(math.log10(percent)), 0)}f}% of the pixels"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.{1 if seconds < 3 else 0}f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
