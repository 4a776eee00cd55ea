"""What a fit minimises: a likelihood of the frames plus a prior on the scene.

    m = Ax + base,    J(x) = L(m) + R(x)    or    F(u) = L(m) + P(x) + R(u) with x = u²

x ≥ 0 is the scene's light above the background, A the operator that takes it to the frames, and
base the background plus σ², all in electrons. L is the likelihood, P the PSF's error and R the
prior. The paper's method minimises J. The default method minimises F: u has the same noise at
every brightness.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backend._arrays import empty
from ..backend._compiled import kernel
from ..backend._parallel import in_pieces
from ..operators._base import Operator
from ..priors._base import Prior
from ._base import Likelihood
from ._psf_error import PsfError


@dataclass(frozen=True, eq=False)
class Iterate:
    """J at x, and the expected counts m."""

    x: np.ndarray
    value: float
    m: np.ndarray


@dataclass(eq=False)
class Objective:
    """J, with the second derivatives that Newton's method needs. The prior must be quadratic."""

    operator: Operator
    likelihood: Likelihood
    prior: Prior

    def at(self, x: np.ndarray) -> Iterate:
        m = self.likelihood.counts.expected(self.operator.forward(x))
        return Iterate(x, self.likelihood.evaluate(m)[0] + self.prior.add(x, np.zeros_like(x)), m)

    def gradient(self, point: Iterate) -> np.ndarray:
        gradient = self.operator.adjoint(self.likelihood.evaluate(point.m)[1])
        self.prior.add(point.x, gradient)
        return gradient

    def hessian_times(self, D: np.ndarray, v: np.ndarray) -> np.ndarray:
        """(AᵀDA + ∇²R) v, where D is the likelihood's curvature."""
        blurred = self.operator.forward(v)
        blurred *= D
        product = self.operator.adjoint(blurred)
        del blurred
        self.prior.add(v, product)
        return product


@kernel
def _square(u: np.ndarray, x: np.ndarray) -> None:
    for i in range(u.size):
        x[i] = u[i] * u[i]


@kernel
def _chain(gradient: np.ndarray, u: np.ndarray) -> None:
    for i in range(u.size):
        gradient[i] *= np.float32(2) * u[i]


class RootObjective:
    """F and its gradient. `m` belongs to the u evaluated last; never change a u in place."""

    def __init__(
        self,
        operator: Operator,
        likelihood: Likelihood,
        prior: Prior,
        psf_error: PsfError | None = None,
    ) -> None:
        self.operator, self.likelihood, self.prior = operator, likelihood, prior
        self.psf_error = psf_error
        self.m = likelihood.counts.base
        self._u: np.ndarray | None = None

    def with_likelihood(self, likelihood: Likelihood) -> RootObjective:
        return RootObjective(self.operator, likelihood, self.prior, self.psf_error)

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        return self.completed(u, *self.data_term(u))

    def data_term(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """L + P, and its gradient by x."""
        if u is not self._u:  # Often only the weights or the prior have changed.
            del self.m, self._u  # before their successors take room
            x = empty(u.shape)
            in_pieces(_square, u, x)
            self.m = self.likelihood.counts.expected(self.operator.forward(x))
            del x
            self._u = u
        value, z = self.likelihood.evaluate(self.m)
        if not self.psf_error:
            return value, self.operator.adjoint(z)
        more, force = self.psf_error.evaluate(u, self.m[0], self.likelihood.counts.base[0], z[0])
        self.psf_error.add(force, gradient := self.operator.adjoint(z))
        return value + more, gradient

    def completed(
        self, u: np.ndarray, value: float, gradient: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """F and its gradient, in place of those of the `data_term`."""
        in_pieces(_chain, gradient, u)
        return value + self.prior.add(u, gradient), gradient
