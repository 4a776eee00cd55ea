"""Projected Newton for an objective under x ≥ 0."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..backend._compiled import dot
from ..data._result import mapped
from ..objective._objective import Iterate, Objective
from ._pcg import LinearMap, projected_pcg
from ._preconditioner import scaled_circulant

_HALVINGS = 20


def paper_preconditioner(
    objective: Objective, x: np.ndarray, D: np.ndarray, free: np.ndarray
) -> LinearMap:
    held = 1 - float(free.mean())
    return scaled_circulant(objective.operator, D, objective.prior.curvature(x), held)


@dataclass
class Newton:
    """A run of projected Newton. `point` is the best iterate, and `history` J at each.

    It ends when a step moves x by less than `tolerance` of its norm, and lowers J by less than
    `tolerance`² / 4 for each pixel: x creeps while rejected pixels are coming back, but J does not.
    """

    objective: Objective
    point: Iterate
    tolerance: float = 0.02
    max_steps: int = 60
    cg_tolerance: float = 0.3
    max_cg_steps: int = 100
    preconditioner: Callable[[Objective, np.ndarray, np.ndarray, np.ndarray], LinearMap] = (
        paper_preconditioner
    )
    converged: bool = False
    cg_steps: int = 0
    history: list[float] = field(default_factory=list)

    def run(self) -> Generator[None, None, None]:
        """Minimise, yielding after each CG step."""
        while not self.converged and len(self.history) < self.max_steps:
            before = self.point
            self._backtrack((yield from self._direction()))
            self.history.append(self.point.value)
            change = self.point.x - before.x
            settled = before.value - self.point.value <= self.tolerance**2 / 4 * change.size
            still = dot(change, change) <= self.tolerance**2 * dot(before.x, before.x)
            self.converged = settled and still
            del change

    def _direction(self) -> Generator[None, None, np.ndarray]:
        objective, point = self.objective, self.point
        gradient = objective.gradient(point)
        # Only pixels that press against the bound are held; the others may leave it.
        free = ((point.x > 0) | (gradient < 0)).astype(np.float32)
        D = objective.likelihood.curvature(point.m)
        solve = projected_pcg(
            partial(objective.hessian_times, D),
            np.negative(gradient, out=gradient),
            free,
            self.preconditioner(objective, point.x, D, free),
            self.cg_tolerance,
            self.max_cg_steps,
        )
        return mapped(solve, self._count_step)

    def _count_step(self, _: None) -> None:
        self.cg_steps += 1

    def _backtrack(self, step: np.ndarray) -> None:
        for _ in range(_HALVINGS):
            trial = self.objective.at(np.maximum(self.point.x + step, 0))
            if trial.value < self.point.value:
                self.point = trial
                return
            step *= 0.5
