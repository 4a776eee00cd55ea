"""What to change when a fit does not explain its data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..calibration._camera import NAMES
from ..data._dataset import DataSet, Scene
from ..data._result import GcvCurve, Noise
from ..data._settings import Settings
from ..optics._check import NARROWEST_FWHM
from ._evidence import FAR, Evidence

#: Shares of the pixels: more than this far from the model, or rejected, is worth a word.
_MOST_FAR, _MOST_REJECTED = 0.005, 0.07
#: The method allows for a fit that misses up to this share of the image's detail, or pixels.
_MOST_MISFIT = 0.15
#: A mask that hides more than this is more likely a mistake.
MOST_IGNORED = 0.95
#: The share of the light that the model may miss or add.
_MOST_LOST = 0.1


def advise(dataset: DataSet, findings: Mapping[Scene, Mapping[str, str]]) -> tuple[str, ...]:
    """A sentence for each cause and channel; of several time points, the first that shows it."""
    places: dict[tuple[int, str], list[Scene]] = {}
    for scene, causes in findings.items():
        for cause in causes:
            places.setdefault((scene.channel, cause), []).append(scene)
    sentences = []
    for (_, cause), (first, *others) in places.items():
        more = f" (and {len(others)} more like it)" if others else ""
        label = dataset.label(first)
        lead = f"{label[0].upper()}{label[1:]}{more}: " if label else ""
        sentences.append(lead + findings[first][cause])
    return tuple(sentences)


def on_ignored(ignored: int, used: int) -> tuple[str, ...]:
    if ignored <= MOST_IGNORED * (ignored + used):
        return ()
    return (
        f"Nearly everything was ignored: {ignored / (ignored + used):.0%} of the pixels. A mask "
        "marks the bad pixels; check that it is not a weight map, which marks the good ones.",
    )


def judge(
    found: Evidence, settings: Settings, noise: Noise, converged: bool, widths: Sequence[float] = ()
) -> dict[str, str]:
    """What to change in one scene, by the name of the cause. The likeliest cause comes first.

    `widths` are the PSF's FWHM.
    """
    advice: dict[str, str] = {}
    if not found.kept:
        return advice
    if found.width < 0.8:
        advice["psf_wide"] = (
            f"The PSF is too wide: the brightest sources are about {1 - found.width:.0%} narrower "
            "than it. Use a narrower PSF, or have one measured from this image. If the image was "
            "already deconvolved, use the raw one."
        )
    elif found.round_hits and (
        2 * found.round_hits > found.hits + 1 or found.round_flux > max(found.flux_model, 0) / 2
    ):
        narrower = 1 - found.round_widths / found.round_hits
        if narrower > 0.15:
            advice["psf_wide"] = (
                f"The PSF is too wide: round objects about {narrower:.0%} narrower than it were "
                "rejected as hits. If they are sources, use a narrower PSF, or have one measured."
            )
    advice |= _on_residuals(found, settings, noise, widths, explained=bool(advice))
    advice |= _on_outliers(found, settings)
    lost, light = found.flux_in - found.flux_model, max(abs(found.flux_in), 1e-30)
    if abs(lost) > max(_MOST_LOST * light, FAR * math.sqrt(found.flux_variance)):
        advice["light"] = (
            f"Light was {'lost' if lost > 0 else 'added'}: blurred again, the result has "
            f"{max(1 - lost / light, 0):.0%} of the image's light above the background. Lower "
            "lambda, and check the gain, the offset and the background."
        )
    if not converged:
        advice["unconverged"] = (
            "The fit ran out of steps before it settled. A higher lambda settles sooner."
        )
    return advice


def _on_residuals(
    found: Evidence, settings: Settings, noise: Noise, widths: Sequence[float], explained: bool
) -> dict[str, str]:
    spread, far = found.spread, found.far / found.kept
    scatter = f"{spread:.2g} times as much as the noise allows"
    given = any(noise.source.get(name) != "estimated" for name in ("sigma", "gain"))
    # A handful of pixels scatter widely by chance.
    doubt = 3 / math.sqrt(found.kept)
    if given and found.correlation <= 0.2 and spread > 1.25 + doubt:
        remedy = _noise_remedy(noise, "Raise sigma, lower the gain")
        return {"noise_low": f"The noise is set too low: the residuals scatter {scatter}. {remedy}"}
    if given and found.squares < max(0.7 - doubt, 0) ** 2 * found.expected and spread > 0.01:
        return {
            "noise_high": f"The noise is set too high: the residuals scatter only {scatter}, so "
            f"detail is smoothed away. {_noise_remedy(noise, 'Lower sigma, raise the gain')}"
        }
    if settings.beta > 6 and found.spikes >= 5:
        return {
            "beta_high": "Beta is so high that spikes stay in the residuals and turn into false "
            "sources. Lower it towards 2.8."
        }
    if settings.lam != "gcv" and found.correlation > 0.2 and spread > 1.1 + doubt and not explained:
        return {
            "lam_high": "Lambda is too high, or the PSF too wide: real structure is left in the "
            "residuals. Lower lambda, or have it chosen."
        }
    poor = (far > _MOST_FAR and found.far >= 20) or spread > 1.4 + doubt
    if poor and max(found.misfit, far) > _MOST_MISFIT and not explained:
        return _on_misfit(found.misfit, widths)
    return {}


def _on_misfit(share: float, widths: Sequence[float]) -> dict[str, str]:
    """`widths` are the PSF's FWHM."""
    sign = f"The residuals go beyond the noise: the fit misses {share:.0%} of the image's detail"
    if (across := max(widths[-2:], default=math.inf)) < NARROWEST_FWHM:
        return {
            "undersampled": f"{sign}. It is undersampled, as the PSF is only {across:.1f} pixels "
            "wide. Record it with smaller pixels, or give several shifted frames."
        }
    if len(widths) == 3 and widths[0] < NARROWEST_FWHM:
        return {
            "coarse_z": f"{sign}. Its z step is too coarse, as the PSF is only {widths[0]:.1f} "
            "planes deep. Record it with a finer step, or restore each plane with a 2-D PSF."
        }
    return {
        "misfit": f"{sign}. If the image was already deconvolved or sharpened, use the raw one. "
        "Otherwise the PSF has another width or shape: have it measured or refined."
    }


def _noise_remedy(noise: Noise, change: str) -> str:
    if noise.source["gain"].startswith("read from") and len(set(map(noise.source.get, NAMES))) == 1:
        return "Check the PSF and the variance map, or do without the map."
    return f"{change}, or have the noise estimated."


def _on_outliers(found: Evidence, settings: Settings) -> dict[str, str]:
    share = found.rejected_share
    # Hits fall anywhere, so bright parts should not lose many more pixels than the rest.
    parts = ((found.cores_rejected, found.cores), (found.bright_rejected, found.bright))
    if any(lost >= 8 and lost > (0.12 + 2 * share) * count for lost, count in parts):
        remedy = "Use the auto method" if settings.method == "talwar" else "Raise beta"
        return {
            "outliers_on_structure": "Pixels were rejected on real structure, which loses light. "
            f"{remedy}, set the saturation level if cores are clipped, or protect the region."
        }
    if settings.beta < 2.5 and share > 0.02 and found.spread < 1.1:
        return {
            "beta_low": f"Beta is low: {share:.0%} of the pixels were rejected, and plain noise "
            f"passes {settings.beta:g} standard deviations often. Raise it towards 2.8."
        }
    if share > _MOST_REJECTED:
        return {
            "much_rejected": f"Much was rejected: {share:.0%} of the pixels. Look at the outlier "
            "mask. If it covers more than hits and bad pixels, check the PSF or raise beta."
        }
    return {}


def gcv_remark(curve: GcvCurve | None) -> str:
    """What to know before trusting the curve's minimum; empty if it is a clear one."""
    if curve is None or not curve.lams:
        return ""
    if curve.at_edge:
        lowest = int(np.argmin(curve.scores))
        end = "low" if lowest < len(curve.lams) / 2 else "high"
        return f"The minimum lies at the {end} end of the range searched: check lambda by eye."
    if curve.flat:
        return "The minimum is flat: nearby lambdas fit as well, so you may choose by eye."
    return ""
