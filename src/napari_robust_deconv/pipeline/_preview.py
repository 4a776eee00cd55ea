"""Running a small region again and again as the settings move."""

from __future__ import annotations

import math
import time
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from ..data._dataset import DataSet, Scene
from ..data._observation import Region
from ..data._result import GcvCurve, Noise, Progress, Result, Steps, within
from ._cutout import Cutout
from ._estimates import Estimates
from ._prepare import Inputs

#: Seconds until the first early iterate is shown, and at least between later ones.
_FIRST_DRAFT, _NEXT_DRAFT = 0.05, 0.3
#: A warm start is followed for this long.
_WARM_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class Found:
    """The noise model and lambda that a run with `inputs` would use for one scene."""

    inputs: Inputs
    noise: tuple[Noise, ...]
    lam: float
    gcv: GcvCurve | None


class Previewer:
    """Remembers what does not change between previews of the same pixels. One worker at a time."""

    def __init__(self) -> None:
        self._estimates: dict[str, Estimates] = {}
        #: What the last fits depended on, but for lambda, and what they left to start from.
        self._basis: tuple[Any, ...] = ()
        self._memos: dict[Scene, dict[str, object]] = {}

    def find(self, inputs: Inputs, dataset: DataSet, scene: Scene) -> Steps[Found]:
        estimates = self._estimates.setdefault(repr(inputs.cut), Estimates())
        calibration = yield from within(estimates.calibration(dataset, scene), 0, 0.2)
        tuning = yield from within(estimates.tuning(dataset, scene.channel), 0.2, 1)
        return Found(inputs, calibration.noise, tuning.lam, tuning.gcv)

    def preview(
        self, inputs: Inputs, dataset: DataSet, scenes: Sequence[Scene], core: Region
    ) -> Generator[Progress | Found | Result, None, Result]:
        """Yields drafts of the region `core` of `scenes`, and returns what a run would give."""
        estimates = self._estimates.setdefault(repr(inputs.cut), Estimates())
        basis = (inputs.cut, scenes, core, replace(inputs.settings, lam=1, resolution=None))
        if basis != self._basis:
            self._basis, self._memos = basis, {scene: {} for scene in scenes}
        # A quick answer comes first: from the last fit, or with the last lambda and prior.
        warm = all(self._memos.values())
        quick = warm or estimates.is_outdated(dataset, scenes[0].channel)
        if quick:
            run = Cutout(inputs, core, self._memos, estimates, rough=True)
            yield (yield from _follow(run, True, _WARM_SECONDS if warm else math.inf))
        yield (yield from self.find(inputs, dataset, scenes[0]))
        # Neither objective is convex: what a higher lambda erased does not grow back. So the last
        # picture starts as a run does.
        memos: dict[Scene, dict[str, object]] = {scene: {} for scene in scenes}
        result = yield from _follow(Cutout(inputs, core, memos, estimates), not quick)
        self._memos = memos
        return result


def _follow(
    run: Cutout, drafts: bool, seconds: float = math.inf
) -> Generator[Progress | Result, None, Result]:
    """Step `run` until it has fitted for `seconds`, with its result so far now and then."""
    started, due = math.inf, _FIRST_DRAFT
    with closing(run.steps()) as steps:
        for step in steps:
            yield Progress("Previewing", step.fraction)
            if step.snapshot is None:
                continue
            started = min(started, time.monotonic())
            if time.monotonic() > started + seconds:
                return step.snapshot()
            if drafts and time.monotonic() > started + due:
                yield step.snapshot()
                # Drawing takes time from the fit, whose later iterates differ little.
                elapsed = time.monotonic() - started
                due = elapsed + max(_NEXT_DRAFT, elapsed / 2)
    return run.so_far()
