"""How long a run will take and how much memory it needs, said before it starts."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtCore import QObject

from ...data._result import Progress, Steps
from ...pipeline._run import Plan, Run, format_size
from .._runner import Outcome, Runner, single_shot
from . import _work
from ._controls import Controls
from ._job import Job
from ._report import Report, duration

#: Seconds for a million padded pixels, by method and by whether the blur is 3-D, until a run has
#: shown this machine's pace.
_PACE = {("auto", False): 3.0, ("auto", True): 2.5, ("talwar", False): 12.0, ("talwar", True): 80.0}
#: A channel's lambda costs as much as fitting this many padded pixels, or five times the image.
_SEARCH_PIXELS = 600_000
#: Shorter runs need no warning, and say little about the pace.
_LONG = 5.0


class Forecast(QObject):
    #: Once in a process is enough.
    _warm = False

    def __init__(
        self, parent: Any, controls: Controls, report: Report, job: Callable[[], Job]
    ) -> None:
        super().__init__(parent)
        self._controls, self._report, self._job = controls, report, job
        self._pace = dict(_PACE)
        self._kind, self._work = ("auto", False), 0.0
        self.runner = Runner(self)
        self.runner.ended.connect(self._on_end)
        self._timer = single_shot(self, self._request)

    @property
    def busy(self) -> bool:
        return self.runner.busy or self._timer.isActive()

    def refresh(self) -> None:
        self._timer.start(250)

    def stop(self) -> None:
        self._timer.stop()
        self.runner.drop()

    def learn(self, seconds: float) -> None:
        """The run last forecast took this long, and is over."""
        if self._work and seconds > _LONG:
            self._pace[self._kind] = seconds / self._work
        self._report.estimate.say("")

    def _request(self) -> None:
        try:
            job = self._job()
        except ValueError:
            job = None  # Run says why
        self._work = 0
        if job is None:
            self._report.estimate.say("")
        if job is not None or not self._warm:
            controls = self._controls
            self.runner.start(self._plan(job, controls.memory_limit(), controls.store()))

    def _plan(
        self, job: Job | None, max_memory: str | None, store: Path | None
    ) -> Steps[tuple[Job, int, Plan] | None]:
        if not self._warm:
            yield from _work.warm_up()
            Forecast._warm = True
        if job is None:
            return None
        yield Progress("Planning", 0)
        run = Run(job.inputs, max_memory=max_memory, output=store)
        return job, run.dataset.channel_count, run.plan()

    def _on_end(self, outcome: Outcome) -> None:
        if outcome.value is None:
            # Other refusals wait for Run: the user may be half-way through choosing layers.
            too_large = outcome.error and "memory" in outcome.error
            self._report.estimate.say(outcome.error or "" if too_large else "", alert=True)
            return
        job, channels, plan = outcome.value
        searched = channels if job.settings.lam == "gcv" else 0
        search = min(searched * _SEARCH_PIXELS, 5 * plan.padded_pixels)
        self._kind = job.settings.method, len(plan.space) > 2
        self._work = (plan.padded_pixels / plan.workers + search) / 1e6
        seconds = self._pace[self._kind] * self._work
        text = f"A run will take about {duration(float(f'{seconds:.1g}'))} and "
        text += f"{format_size(plan.peak_bytes)}"
        text += f", in {plan.tile_count} tiles." if plan.tiled else "."
        self._report.estimate.say(text if seconds > _LONG else "")
