"""A run on a small region, for the preview."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..data._dataset import Scene
from ..data._observation import Region
from ..data._regions import inside, with_halo
from ..data._result import Result, Steps, within
from ..tiling._canvas import Canvas
from ._estimates import Estimates
from ._prepare import Inputs
from ._restoring import Restoring
from ._run import CALIBRATED, TUNED, Run

#: Pixels round a cutout whose light a resolution brings into it.
_MARGIN = 4


class Cutout(Run):
    """The region `core` of neighbouring scenes: one tile in each, and too small to need a plan.

    `memos` has what each scene's last fit left to start from, and is filled in. If `rough`, lambda
    may be one that was chosen under other settings.
    """

    def __init__(
        self,
        inputs: Inputs,
        core: Region,
        memos: Mapping[Scene, dict[str, object]],
        estimates: Estimates,
        rough: bool = False,
    ) -> None:
        super().__init__(inputs)
        self._core, self._memos, self._estimates, self._rough = core, memos, estimates, rough
        tile = with_halo(core, [_MARGIN] * len(core), self.dataset.space)
        self._tiles = [(scene, tile) for scene in memos]

    def _stages(self) -> Steps[Result]:
        yield from within(self._calibrate(), 0, CALIBRATED)
        yield from within(self._tune(self._rough), CALIBRATED, TUNED)
        tasks = yield from within(self._tasks(), TUNED, TUNED)
        tasks = [replace(t, memo=self._memos[t.scene], weigh=None, on_core=True) for t in tasks]
        canvas = Canvas(self.dataset, self._box())
        self._work = Restoring(self.dataset, tasks, canvas, self.so_far)
        yield from within(self._work.steps(len(tasks), frugal=False), TUNED, 1)
        products = self._resolved(self._products(canvas.arrays(), canvas.finished))
        return self._gather(products, canvas.finished, finished=True)

    def _typical_scenes(self) -> list[Scene]:
        return list(self._memos)

    def _shown(self, array: Any) -> Any:
        sides = inside(self._core, self._tiles[0][1])
        cuts = dict(zip(self.dataset.space_axes, sides, strict=True))
        return array[:, *(cuts.get(axis, slice(None)) for axis in range(len(self.dataset.shape)))]
