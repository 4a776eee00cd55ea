"""Which pixels to reject.

An outlier is an object: pixels that are too bright or too dark, and show that they were not made by
light through the optics, with the wings round them. The evidence is that they are sharper than the
PSF allows, or that other frames lack them. A large residual alone is a sign of a poor model.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from ..backend._filters import box_mean, despeckled, extreme, smoothed
from ..backend._parallel import each, groups_of_planes
from ..data._parameters import METHOD
from ..objective._counts import Counts
from ..objective._psf_error import USUAL_PSF_ERROR
from ..operators._base import Operator
from ..operators._varying import sharpest_psf
from ._passing import excesses
from ._sharpness import Sharpness, labelled
from ._wings import add_wings, along_tracks

#: A frame, and some of its planes.
Planes = tuple[int, slice]

#: The paper's β. At this value the data alone set the threshold.
USUAL_BETA = 2.795
#: Medians over these reaches ignore hits and tracks up to five pixels wide.
BROAD = (3, 5)
#: An object's core ends where its light falls to one of these shares of a neighbour's.
_CORES = (0.2, 0.45)
#: Below this share of the least halo, an object is a hit on any frame.
_NO_HALO = 0.6
_SCATTER_SIDE = 15


class OutlierSearch:
    """Weights for `counts`: each pixel's probability of being an inlier.

    `width` is the PSF's FWHM in a plane, `psf_error` its relative error, and `beta` moves the
    threshold. Each frame's `sharpest` light is like that of a PSF so many times as wide.
    """

    def __init__(
        self,
        counts: Counts,
        operator: Operator,
        width: float,
        beta: float,
        psf_error: float = USUAL_PSF_ERROR,
        sharpest: Sequence[float] = (),
    ) -> None:
        self._psf_error = psf_error
        self.counts, self.operator, self.beta = counts, operator, beta
        self._ndim, self._radius = min(counts.data.ndim - 1, 2), int(np.clip(round(width), 3, 8))
        self._sharpness = [
            Sharpness(sharpest_psf(operator, f), width, share)
            for f, share in enumerate(sharpest or [1] * len(counts.data))
        ]
        self._haloless, self._width = np.zeros_like(counts.valid), width
        #: What the last search kept. Where two trails cross, neither may vouch for the other.
        self._lasting = counts.valid

    def before_fit(self) -> np.ndarray:
        """From the data alone. A fit that saw a hit's wings would make a star of them."""
        data = self.counts.filled()

        def weights(at: Planes) -> np.ndarray:
            base, valid, ndim = self.counts.base[at], self.counts.valid[at], self._ndim
            light = data[at] - base
            around = np.maximum(despeckled(light, ndim, BROAD), 0) + base
            excess = (data[at] - around) * valid
            # A diffraction ring is sharp and has no halo, but is faint beside its star.
            brightest = extreme(excess, np.maximum, self._radius + 1, ndim)
            excess[(excess > 0) & (excess < METHOD.airy_ring * brightest)] = 0
            peak = extreme(excess, np.maximum, 1, ndim)
            self._haloless[at] = self._lacks_halo(at, light, around, excess, peak)
            spikes = self._spikes(at, light, excess, peak)
            return self._plane_weights(at, around, None, spikes=spikes)

        return self._trusting(self._gathered(weights))

    def _spikes(
        self, at: Planes, light: np.ndarray, excess: np.ndarray, peak: np.ndarray
    ) -> np.ndarray:
        """Hits on bright structure, which passes for their halo. Only the pilot leaves them out."""
        counts, ndim = self.counts[at], self._ndim
        valid, fine = counts.valid, light - despeckled(light, ndim)
        variance = np.maximum(light, 0) + counts.base
        variance *= local_scatter(fine * valid / np.sqrt(variance), valid, ndim)
        # The foot of a star falls steeply too.
        tops = excess > max(_CORES) * peak
        tops &= (excess > self._least_z * np.sqrt(variance)) & ~counts.trusted
        sharpness = self._sharpness[at[0]].of_data(light, variance, valid, tops)
        return along_tracks(sharpness > METHOD.spike * self.beta / USUAL_BETA, excess, tops)

    def _lacks_halo(
        self,
        at: Planes,
        light: np.ndarray,
        around: np.ndarray,
        excess: np.ndarray,
        peak: np.ndarray,
    ) -> np.ndarray:
        """`peak` is the highest `excess` among each pixel and its neighbours."""
        ndim, valid, base = self._ndim, self.counts.valid[at], self.counts.base[at]
        scatter = local_scatter(excess / np.sqrt(around), valid, ndim)
        bright = excess > self._least_z * np.sqrt(_tail_variance(around, excess, scatter))
        # The darkest level near an object is its own halo, so the floor is sought far off.
        darkest = extreme(smoothed(light, ndim), np.minimum, 3 + 2 * self._radius, ndim)
        floor = np.maximum(darkest, 0)
        variance = scatter * (np.maximum(light, floor) + base)
        known = valid & ~self.counts.saturated[at]

        cores = [bright & (excess > level * peak) for level in _CORES]
        halo = self._sharpness[at[0]].halo_shares
        shares = np.minimum(*(halo(light, variance, floor, labelled(c, known)) for c in cores))
        maxima = bright & (excess == peak) & (np.square(excess) > 25 * variance)
        hits = np.count_nonzero(maxima & (shares < _NO_HALO)) / (np.count_nonzero(maxima) + 10)
        # The more of the bright objects are sure hits, the likelier a doubtful one is a hit too.
        limit = 1 - (1 - _NO_HALO) / (1 + (hits / METHOD.many_hits) ** 2)
        return along_tracks(shares < limit, excess, cores[-1])

    def after_fit(self, m: np.ndarray, misfit: np.ndarray | float = 0.0) -> np.ndarray:
        """Given the model m, which frees the pixels that it explains and shows fainter hits.

        The PSF's error is known to explain an excess of up to `misfit`.
        """
        misfits = np.broadcast_to(misfit, m.shape)

        def weights(at: Planes) -> np.ndarray:
            rise = m[at] - self.counts.base[at]
            rise -= extreme(rise, np.minimum, self._radius, self._ndim)
            # The PSF is no better known at the foot of a star than on its flank.
            np.maximum(rise, smoothed(rise, self._ndim), out=rise)
            return self._plane_weights(at, m[at], rise, misfits[at])

        found = self._gathered(weights)
        if np.isfinite(self.beta) and len(m) > 1:
            self._drop_passing(m, found)
        return self._trusting(found)

    def finish(self) -> None:
        """Let go of the images that only searching needs."""
        self._haloless = self._lasting = self.counts.valid

    @property
    def _least_z(self) -> float:
        return min(self.beta, USUAL_BETA)

    def _gathered(self, weights: Callable[[Planes], np.ndarray]) -> np.ndarray:
        found = self.counts.valid.astype(np.float32)

        def fill(at: Planes) -> None:
            found[at] *= weights(at)

        if np.isfinite(self.beta):
            each(
                fill,
                list(product(range(len(found)), groups_of_planes(found.shape[1:]))),
                found.size,
            )
        return found

    def _trusting(self, weights: np.ndarray) -> np.ndarray:
        np.copyto(weights, self.counts.valid, where=self.counts.trusted)
        return weights

    def _plane_weights(
        self,
        at: Planes,
        m: np.ndarray,
        rise: np.ndarray | None,
        misfit: np.ndarray | float = 0.0,
        spikes: np.ndarray | bool = False,
    ) -> np.ndarray:
        """`rise` is the height of a fitted m above its surroundings. `spikes` are sure hits."""
        counts, ndim = self.counts[at], self._ndim
        valid, excess = counts.valid, counts.excess(m)
        variance = _tail_variance(m, excess, local_scatter(excess / np.sqrt(m), valid, ndim))
        z = excess / np.sqrt(variance) * ~counts.trusted
        suspect = z > self._least_z
        hit, beyond_fit = suspect & self._haloless[at], z
        if rise is not None:
            known = np.where(valid & (suspect | ~counts.saturated), variance, np.float32(-1))
            suspect &= excess > misfit
            hit |= self._sharpness[at[0]].of_excess(excess, known, rise, suspect) > METHOD.too_sharp
            # Wings are judged by the fit alone, so a wrong PSF is allowed for.
            beyond_fit = z * np.sqrt(variance / (variance + np.square(2 * self._psf_error * rise)))
        z = z[hit]
        threshold = _threshold(z, int(valid.sum()), self.beta)
        odds = (np.square(np.clip(z, 0, 1e6)) - np.float32(threshold**2)) / 2
        weights = np.ones_like(excess)
        weights[hit] = 1 / (1 + np.exp(np.clip(odds, -20, 20)))
        sure = (weights < 0.01) | spikes
        add_wings(sure, hit, excess, beyond_fit, self.beta, 1 if rise is None else 2)
        weights[sure | self._cold(counts, -beyond_fit, variance)] = 0
        return weights

    def _cold(self, counts: Counts, deficit: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Pixels far below the model, in a dip that is narrower than any that the optics pass."""
        threshold = METHOD.clean_threshold * self.beta / USUAL_BETA
        cold = deficit > threshold
        if cold.any():
            light = counts.data - counts.base
            closed = extreme(extreme(light, np.maximum, 1, self._ndim), np.minimum, 1, self._ndim)
            cold &= closed - light > threshold * np.sqrt(variance)
        return cold

    def _drop_passing(self, m: np.ndarray, weights: np.ndarray) -> None:
        """Zero the weights of what the other frames lack."""
        counts = self.counts
        found = excesses(
            counts, self.operator, m, weights * self._lasting, self._width, self._psf_error
        )
        for frame, valid, excess in zip(weights, counts.valid, found, strict=True):
            frame[excess.z > _threshold(excess.z, int(valid.sum()), self.beta)] = 0
            frame[excess.broad(frame >= 0.5, self.beta / USUAL_BETA)] = 0
        self._lasting = weights > 0


def _tail_variance(m: np.ndarray, excess: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """At low counts a Poisson tail is far longer than a normal one; excess / 3 allows for it."""
    return np.asarray(scatter * (m + np.maximum(excess, 0) / 3))


def local_scatter(z: np.ndarray, valid: np.ndarray, ndim: int) -> np.ndarray:
    """The factor, at least 1, by which the pixels round each one vary more than the model says.

    It is read from the negative z, which hits do not cause.
    """
    roots = box_mean(np.sqrt(np.maximum(-z, 0)), _SCATTER_SIDE, ndim)
    roots /= (1 if valid.all() else box_mean(valid, _SCATTER_SIDE, ndim)) + np.float32(0.01)
    # The mean is 0.41 for normal noise, and chance raises it by up to a seventh.
    return np.asarray(np.square(np.square(np.maximum(roots / np.float32(0.47), 1))))


def _threshold(z: np.ndarray, count: int, beta: float) -> float:
    """The z at which a pixel is as likely a hit as not, moved by β.

    Hits are taken to be as dense at the threshold as they are just beyond the noise.
    """
    density = np.count_nonzero((z > 4.5) & (z < 8.5)) / (4 * max(count, 1))
    threshold = METHOD.clean_threshold
    if density > 0:
        even = np.sqrt(max(-2 * np.log(density * np.sqrt(2 * np.pi)), 0))
        threshold = float(np.clip(even, USUAL_BETA, threshold))
    if beta < USUAL_BETA:
        return threshold * beta / USUAL_BETA
    return float(np.sqrt(threshold**2 + min(beta, 1e6) ** 2 - USUAL_BETA**2))
