"""How well a fit explains its data, as sums that are taken tile by tile and then added."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
from scipy import ndimage

from ..backend._filters import box_mean, extreme, places_of, smoothed
from ..calibration._calibration import Calibration
from ..data._observation import Observation, Region
from ..data._regions import all_of
from ..data._result import Result
from ..objective._counts import VARIANCE_FLOOR
from ..optics._profile import half_maximum_widths
from ..outliers._sharpness import THICKEST_HIT, peak_widths

HISTOGRAM_EDGES = np.linspace(-5, 5, 51)
#: A residual beyond this many noise standard deviations is not noise.
FAR = 5

#: A source this many noise standard deviations above the background is beyond doubt.
_BRIGHT = 10
#: Flux is summed near pixels this far above the background.
_FAINT = 2
_MOST_SOURCES = 10
#: A trail is more than this many times as long as wide.
_TRAIL = 4


@dataclass(eq=False)
class Evidence:
    """Of one tile or one scene. Sources and fluxes are judged on the first frame."""

    kept: int = 0
    rejected: int = 0
    #: Pixels of bad rows and columns, which are outliers too but were never in the fit.
    on_bad_lines: int = 0
    #: Of the kept pixels' residuals: how many lie beyond `FAR`, and how many of those stand
    #: alone; the sum of their squares, capped; and the sum of products over pairs of neighbours.
    far: int = 0
    spikes: int = 0
    squares: float = 0.0
    #: What noise alone would make of `squares`.
    expected: float = 0.0
    #: Sums of squares, in noise standard deviations: of the model's detail, and of what it missed.
    detail: float = 0.0
    missed: float = 0.0
    pairs: int = 0
    products: float = 0.0
    histogram: list[int] = field(default_factory=lambda: [0] * (len(HISTOGRAM_EDGES) - 1))
    #: The pixels with data, and those of them rejected, on bright parts and on the highest peaks.
    bright: int = 0
    bright_rejected: int = 0
    cores: int = 0
    cores_rejected: int = 0
    #: Light above the background, in image units: in the data, with the model in the place of
    #: rejected and ignored pixels; in the model; and in the restored image.
    flux_in: float = 0.0
    flux_model: float = 0.0
    flux_out: float = 0.0
    flux_variance: float = 0.0
    #: Bright rejected objects; those as round as a star; and the sums of their widths as shares of
    #: the PSF's, and of their light.
    hits: int = 0
    round_hits: int = 0
    round_widths: float = 0.0
    round_flux: float = 0.0
    #: The brightest peaks' width as a share of the PSF's, which is known before the fit.
    width: float = 1.0
    #: Of each frame's largest rejected patch that is no trail: the frame, its light and its place.
    patches: list[list[float]] = field(default_factory=list)

    @classmethod
    def total(cls, tiles: Iterable[dict[str, Any]]) -> Evidence:
        whole = cls()
        for tile in tiles:
            for name in (f.name for f in fields(cls) if f.name in tile):
                if name == "histogram":
                    whole.histogram = np.add(whole.histogram, tile[name]).tolist()
                else:
                    setattr(whole, name, getattr(whole, name) + tile[name])
        return whole

    @property
    def spread(self) -> float:
        """The root mean square of the residuals that were kept; 1 is ideal."""
        return math.sqrt(self.squares / max(self.kept, 1))

    @property
    def correlation(self) -> float:
        """Of neighbouring residuals: near 0 for noise, near 1 for structure that was missed."""
        return self.products / max(self.pairs, 1) / max(self.spread**2, 1e-12)

    @property
    def misfit(self) -> float:
        """The residuals beyond the noise, as a share of the image's detail."""
        return math.sqrt(max(self.missed, 0) / max(self.detail, 1))

    @property
    def rejected_share(self) -> float:
        return self.rejected / max(self.kept + self.rejected, 1)

    @property
    def density(self) -> np.ndarray:
        """Of the residuals, between `HISTOGRAM_EDGES`."""
        return np.asarray(np.array(self.histogram) / max(self.kept, 1) / np.diff(HISTOGRAM_EDGES))


def weigh(
    observation: Observation, calibration: Calibration, result: Result, core: Region
) -> dict[str, Any]:
    """The evidence from the part `core` of a tile, as values that JSON can hold."""
    pixels = calibration.read(observation)
    valid = pixels.valid
    noise, model, outliers = calibration.noise[0], result.model[0], result.outliers & valid
    owned = calibration.within(core, all_of(model.shape))
    kept, own = valid & ~outliers, owned[0]
    deviations = np.sqrt(calibration.variance(observation, result.model, pixels))
    deviation = deviations[0]
    strength = (model - np.float32(noise.background)) / deviation
    bright = (strength > _BRIGHT) & valid[0]

    found = Evidence(
        kept=int((kept & owned).sum()),
        rejected=int((outliers & owned).sum()),
        on_bad_lines=int((result.outliers & ~valid & owned).sum()),
        bright=int((bright & own).sum()),
        bright_rejected=int((bright & own & outliers[0]).sum()),
    )
    for f, camera in enumerate(calibration.noise):
        electrons = np.float32(camera.gain) * deviations[f]
        _add_residuals(found, result.residuals[f], kept[f] & owned[f], electrons)
        noisy = kept[f] & owned[f] & (electrons**2 > 2 * VARIANCE_FLOOR)
        found.expected += (1 - calibration.unseen_noise) * int(noisy.sum())

    psf = calibration.psfs[0]
    fwhm = max(half_maximum_widths(psf)[-2:])
    side = 2 * round(2 * fwhm) + 1
    if len(kept) > 1:
        for f, rejected in enumerate(outliers & owned):
            found.patches += [[f, *p] for p in _largest_patch(rejected, result.residuals[f], fwhm)]
    detail = (model - box_mean(model, side, min(model.ndim, 2))) / deviation
    found.detail = float(np.square(detail).sum(dtype=float, where=kept[0] & own)) * len(kept)
    del detail
    # Unlike the data, the residuals allow for saturation, clipping and stripes.
    seen = model + result.residuals[0] * deviation
    excess = np.where(kept[0], seen - model, 0)
    _add_hits(found, (seen - model) * outliers[0], seen - model, deviation, own, psf)
    # Summed over a wide empty background, a slight error in its level would outweigh the sources.
    missed = smoothed(excess / deviation) * math.sqrt(3**model.ndim) > 2 * FAR
    lit = (
        extreme((strength > _FAINT) | missed, np.maximum, np.array(psf.shape) // 2, psf.ndim) & own
    )
    level = noise.background * int(lit.sum())
    found.flux_model = float(model.sum(dtype=float, where=lit)) - level
    found.flux_out = float(result.image.sum(dtype=float, where=lit)) - level
    found.flux_in = found.flux_model + float(excess.sum(dtype=float, where=lit))
    found.flux_variance = float(np.square(deviation).sum(dtype=float, where=lit & kept[0]))

    # The model, unlike the data, has no hits.
    tops = (strength > _BRIGHT) & own & (model == extreme(model, np.maximum, 2, model.ndim))
    for centre in places_of(tops)[np.argsort(-model[tops])[:_MOST_SOURCES]]:
        top = tuple(slice(max(at - 1, 0), at + 2) for at in centre)
        found.cores += int(valid[0][top].sum())
        found.cores_rejected += int(outliers[0][top].sum())
    return asdict(found)


def _largest_patch(rejected: np.ndarray, residuals: np.ndarray, fwhm: float) -> list[list[float]]:
    """Hits are thinner than the PSF, even where they cross, and trails are long."""
    thick = ndimage.binary_erosion(rejected, iterations=max(round(fwhm / 2), 1))
    labels, patches = ndimage.label(thick)[0], []
    for n, box in enumerate(ndimage.find_objects(labels), 1):
        places = np.argwhere(labels[box] == n) + [side.start for side in box]
        spread = np.linalg.eigvalsh(np.atleast_2d(np.cov(places.T, bias=True))) + fwhm
        compact = len(places) > fwhm**2 and spread[-1] < _TRAIL**2 * spread[0]
        if compact and (z := residuals[*places.T].clip(0)).any():
            patches.append([float(z.sum()), *np.average(places, 0, z).tolist()])
    return sorted(patches)[-1:]


def _add_residuals(
    found: Evidence, residuals: np.ndarray, kept: np.ndarray, noise: np.ndarray
) -> None:
    """`noise` is each pixel's standard deviation in electrons."""
    # Counts of a few photons have a long upper tail: the square root takes it out.
    high = kept & (residuals > FAR)
    high[high] = 2 * (np.sqrt(noise[high] * (noise + residuals)[high]) - noise[high]) > FAR
    found.far += int(high.sum() + (kept & (residuals < -FAR)).sum())
    # What the model has missed of the scene is at least as wide as the PSF.
    alone = residuals > 2 * np.maximum(np.roll(residuals, 1, -1), np.roll(residuals, -1, -1))
    found.spikes += int((high & alone).sum())
    counts = np.histogram(residuals[kept], len(found.histogram), range=(-5, 5))[0]
    found.histogram = np.add(found.histogram, counts).tolist()
    # The cap keeps a few bright cores from passing for noise everywhere.
    capped = np.where(kept, np.clip(residuals, -4, 4), 0)
    found.squares += float(np.square(capped).sum(dtype=float))
    found.missed += float(np.square(residuals).sum(dtype=float, where=kept)) - int(kept.sum())
    # The pixels of one colour of a Bayer frame lie two apart.
    step = 1 if (kept[..., 1:] & kept[..., :-1]).any() else 2
    found.pairs += int((kept[..., step:] & kept[..., :-step]).sum())
    found.products += float((capped[..., step:] * capped[..., :-step]).sum(dtype=float))


def _add_hits(
    found: Evidence,
    rejected: np.ndarray,
    excess: np.ndarray,
    deviation: np.ndarray,
    own: np.ndarray,
    psf: np.ndarray,
) -> None:
    """A hit is thin in some direction. A star under too wide a PSF is rejected too, but round."""
    if excess.ndim < 2:
        return
    highest = extreme(excess, np.maximum, 2, 2)
    tops = places_of(own & (rejected > _BRIGHT * deviation) & (excess == highest))
    peak, widths = excess[tuple(tops.T)], peak_widths(excess, tops)
    is_round = widths.min(axis=0) > np.maximum(THICKEST_HIT, widths.max(axis=0) / 1.5)
    width = widths.mean(axis=0)[is_round]
    found.hits, found.round_hits = len(tops), int(is_round.sum())
    found.round_widths = float(width.sum() / np.mean(half_maximum_widths(psf)[-2:]))
    found.round_flux = float(np.sum(1.13 * width**2 * peak[is_round]))
