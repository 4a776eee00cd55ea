"""Minimising the default method's objective: rounds of L-BFGS, and when to stop."""

from __future__ import annotations

from collections.abc import Callable, Generator

import numpy as np

from ..backend._arrays import Recycler
from ..backend._compiled import dot, kernel
from ..backend._parallel import in_pieces
from ..objective._objective import RootObjective
from ._lbfgs import Lbfgs
from ._pcg import LinearMap

#: From the objective, u, and the gradient of its data term.
Preconditioner = Callable[[RootObjective, np.ndarray, np.ndarray], LinearMap]

#: The bound on u. At zero the data would have no gradient on it.
LOWEST_U = 0.02
#: A fit has converged when the log-likelihood gains less than this for each pixel and step; by
#: number of axes. In a stack the last gains come from haze outside it, and leave the image alone.
_TOLERANCE = {1: 3e-5, 2: 3e-5, 3: 2e-4}
#: Or when the model moves by less than this share of that.
_SEEN_SHARE = 0.3
#: A pixel's model is at rest if it has moved by less than this share of its noise.
_AT_REST = 0.4


def _sample(frames: np.ndarray) -> np.ndarray:
    return frames.reshape(-1)[:: 3 if frames.size < 1 << 21 else 17].copy()


@kernel
def _restless(m: np.ndarray, before: np.ndarray) -> int:
    count = 0
    for i in range(m.size):
        count += (m[i] - before[i]) ** 2 > np.float32(_AT_REST**2) * m[i]
    return count


def is_at_rest(m: np.ndarray, before: np.ndarray) -> bool:
    """Whether no pixel of the model m has moved by much of its noise."""
    return not in_pieces(_restless, m, before)


class Descent:
    """The estimate u, which only ever moves downhill. `history` gathers the objective's values."""

    def __init__(self, objective: RootObjective, u: np.ndarray) -> None:
        self.objective, self.u = objective, u
        self.history: list[float] = []

    def round(
        self, steps: int, precondition: Preconditioner, rough: bool = False, slack: float = 1
    ) -> Generator[None, None, bool]:
        """Take up to `steps` steps under one preconditioner, and say whether that was enough.

        For a `rough` fit it is enough that the model is at rest in every pixel. `slack` multiplies
        the tolerance.
        """
        objective = self.objective
        value, gradient = objective.data_term(self.u)
        yield
        solve = precondition(objective, self.u, gradient)
        solver = Lbfgs(objective, self.u, LOWEST_U, objective.completed(self.u, value, gradient))
        solver.precondition = solve
        del gradient
        # Data that fit far worse than their noise allows are not held to that noise.
        pixels = max(objective.operator.grid.crop(self.u).size, solver.value / len(objective.m))
        goal = 4 * slack * _TOLERANCE[self.u.ndim] * pixels
        falls, earlier = [], _sample(objective.m)
        recycler = Recycler(self.u.shape)
        for step in range(1, steps + 1):
            if rough and step % 2:
                before = objective.m
            with recycler:
                falls.append(solver.step())
            self.u = solver.u
            self.history.append(solver.value)
            yield
            if rough and not step % 2 and is_at_rest(objective.m, before):
                return True
            if step >= 6 and sum(falls[-4:]) <= goal:
                return True
            # What is left to gain may all lie in smoothing an empty sky or the unseen border.
            if step % 4 == 0:
                with recycler:
                    if step > 4 and self._moved(earlier) <= _SEEN_SHARE * goal:
                        return True
                earlier = _sample(objective.m)
        return False

    def _moved(self, earlier: np.ndarray) -> float:
        """The log-likelihood by which the data could tell the model from an `earlier` one."""
        m = self.objective.m
        curvature = _sample(self.objective.likelihood.curvature(m))
        return 0.5 * m.size / earlier.size * dot(np.square(_sample(m) - earlier), curvature)
