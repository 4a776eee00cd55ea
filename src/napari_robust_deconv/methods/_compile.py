"""Run as a program, this compiles the kernels that a first run needs last, on another core."""

import numpy as np

from ..backend._compiled import dot
from ..objective._counts import Counts
from ..objective._objective import RootObjective
from ..objective._poisson import PoissonLikelihood
from ..objective._psf_error import PsfError
from ..operators._convolution import Blur
from ..optics._models import gaussian
from ..outliers._search import USUAL_BETA, OutlierSearch
from ..priors._hessian import HessianPrior
from ..solvers._descent import is_at_rest
from ..solvers._lbfgs import Lbfgs
from ..solvers._local_hessian import preconditioner
from ..sources._equations import Equations
from ..sources._level import above_level, unevenness


def compile_solver() -> None:
    # Too few rows for our own FFT, which the run needs before this could have compiled it.
    blur = Blur([gaussian(2)], shape := (12, 32), "periodic")
    base, none = np.ones((1, *shape), np.float32), np.zeros((1, *shape), bool)
    light = blur.forward(1000 * np.eye(*shape, dtype="f4"))
    counts = Counts(base + light, base, ~none, none, none)
    equations = Equations(np.array([2]))
    equations.add(base[:, :1], base[0, :1], base[:, :0], base[0, :1], base[0, :1], np.arange(2))
    equations.solve(np.array([[0, 1]]), np.array([[2]]), np.ones((1, 2), bool))
    OutlierSearch(counts, blur, 2, USUAL_BETA).before_fit()
    level = above_level(counts, light, base, fwhm := np.full(2, 2.0), None)[2]
    unevenness(level, base[0], fwhm)
    # By now the run is compiling the objective, so this takes what comes after that.
    solver = Lbfgs(lambda u: (dot(u, u), 2 * u), base[0], 0.1)
    solver.step()
    solver.step()
    is_at_rest(base, base)
    objective = RootObjective(blur, PoissonLikelihood(counts), HessianPrior(blur.grid, 1.0, 1.0))
    preconditioner(objective, base[0], base[0])(light[0])
    PsfError(blur, 0.1, base).evaluate(base[0], base[0], base[0], light[0])


if __name__ == "__main__":
    compile_solver()
