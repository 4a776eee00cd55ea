"""Trying PSFs on a patch of a frame.

Each trial fits a non-negative scene, hardly smoothed, and is judged by the structure left in its
residuals. Their plain χ² would favour a narrow PSF, which lets the scene follow the noise.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import ndimage

from ..backend._parallel import side_by_side
from ..calibration._calibrate import calibrate_each
from ..data._observation import Observation
from ..data._regions import around, patch_shape
from ..data._result import finish
from ..data._settings import Settings
from ..data._varying_psf import Psf, VaryingPsf, each_kernel, typical
from ..data._warnings import collected
from ..objective._objective import RootObjective
from ..objective._poisson import PoissonLikelihood
from ..operators._haze import HazyBlur
from ..operators._varying import blur_for
from ..optics._grid import centred_box, normalised
from ..optics._profile import widths
from ..priors._hessian import HessianPrior
from ..solvers._descent import Descent
from ..solvers._local_hessian import diagonal_preconditioner, preconditioner
from ._problem import Problem
from ._start import first_root

T = TypeVar("T")
Work = Generator[None, None, T]

_PATCH_PIXELS = {2: 256**2, 3: 38**3}
#: A PSF is cut to this size. The scene and its border take up the haze from further off.
_LARGEST = {2: (129, 129), 3: (49, 65, 65)}
_LAM, _STEPS = 0.004, 20
#: Residuals with less structure than this are noise; a fit takes some of the noise's away.
_STRUCTURED = 0.8
#: The structure must fall to this share for each step, and to this one for a change to be kept.
_STEP_GAIN, _GAIN = 0.92, 0.85
#: And by at least this much: in an image without noise, any share of nothing may be gained.
_LEAST_GAIN = 0.05


@dataclass(frozen=True, eq=False)
class Trial:
    psf: Psf
    u: np.ndarray
    m: np.ndarray
    #: The mean square of the residuals after smoothing, which is 1 for noise, and before.
    structure: float
    chi_square: float

    @property
    def is_structured(self) -> bool:
        return self.structure > _STRUCTURED * self.chi_square


class Trials:
    """Fits of the frame's busiest patch. `best` is the last one that was adopted."""

    def __init__(self, frame: Observation, psf: Psf, settings: Settings) -> None:
        with collected():
            frame = replace(frame, psfs=(self.within_reach(psf),))
            calibration = finish(calibrate_each(frame, settings, rough=True))
        shape = patch_shape(frame.space, _PATCH_PIXELS[len(frame.space)])
        region = around(calibration.busiest[0], shape, frame.space)
        self._offset = [-part.start for part in region]
        problem = Problem(frame.crop(region), calibration.crop(region), "open", auto=True)
        self._compact = isinstance(problem.blur, HazyBlur)
        self._counts, self._grid = counts, grid = problem.counts, problem.blur.grid
        width = max(widths(typical(psf))[1][-2:])
        self._outliers = problem.outlier_search(width, settings.beta)
        self._likelihood = PoissonLikelihood(counts)
        self._likelihood.w = self._outliers.before_fit()
        self._prior = HessianPrior(grid, 1.0, _LAM)
        u = first_root(problem.blur, counts, self._likelihood.w, counts.base)
        self.best = Trial(psf, u, counts.base, np.inf, np.inf)

    @staticmethod
    def within_reach(psf: Psf) -> Psf:
        shape = tuple(map(min, psf.shape, _LARGEST[psf.ndim]))
        return each_kernel(psf, lambda kernel: normalised(centred_box(kernel, shape)))

    def cost(self, psf: Psf, trial: Trial) -> float:
        """The objective for the scene of `trial`, seen through `psf`."""
        return self._objective(psf)(trial.u)[0]

    def _objective(self, psf: Psf) -> RootObjective:
        own = self.within_reach(psf)
        own = own.moved(self._offset) if isinstance(own, VaryingPsf) else own
        blur = blur_for([own], self._grid.space, "open", self._grid, self._compact)
        return RootObjective(blur, self._likelihood, self._prior)

    def fit(self, psf: Psf, start: Trial, rounds: int = 1) -> Work[Trial]:
        descent = Descent(self._objective(psf), start.u)
        if np.isinf(start.structure):
            yield from descent.round(8, diagonal_preconditioner)
        for _ in range(rounds):
            if (yield from descent.round(_STEPS, preconditioner)):
                break
        m, w = descent.objective.m, self._likelihood.w[0]
        r = (self._counts.excess(m) / np.sqrt(m))[0] * w
        smooth = ndimage.gaussian_filter(r, 1, mode="constant")
        count = max(float(w.sum()), 1)
        # A Gaussian of σ = 1 leaves 1 / 2√π of white noise's variance, on each axis.
        structure = float(np.square(smooth).sum()) * (4 * np.pi) ** (r.ndim / 2) / count
        return Trial(psf, descent.u, m, structure, float(np.square(r).sum()) / count)

    def fit_each(self, psfs: Sequence[Psf], start: Trial, rounds: int) -> Work[list[Trial]]:
        works = [self.fit(psf, start, rounds) for psf in psfs]
        return (yield from side_by_side(works, start.u.size))

    def settle(self) -> Work[None]:
        self.best = yield from self.fit(self.best.psf, self.best)
        self._likelihood.w = self._outliers.after_fit(self.best.m)
        self.best = yield from self.fit(self.best.psf, self.best, 2)

    def follow(self, successor: Callable[[Trial], Psf | None], most: int) -> Work[list[Trial]]:
        """Go from PSF to PSF for as long as there is a successor, and each removes structure."""
        path = [self.best]
        while len(path) <= most and (psf := successor(path[-1])) is not None:
            trial = yield from self.fit(psf, path[-1], 2)
            if trial.structure > _STEP_GAIN * path[-1].structure:
                break
            path.append(trial)
        return path[1:]

    def adopts(self, trial: Trial) -> Work[bool]:
        """A close rival gets more steps too, for a fit that has not converged gains by those."""
        rival = self.best
        if 4 * trial.structure > rival.structure:
            rival = yield from self.fit(rival.psf, rival, 2)
        better = trial.structure < min(_GAIN * rival.structure, rival.structure - _LEAST_GAIN)
        self.best = trial if better else rival
        return better
