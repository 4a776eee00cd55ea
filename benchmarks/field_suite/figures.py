"""What each figure means, when it is a fault, and when it has got worse."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    meaning: str
    style: str = ".3f"
    badness: Callable[[float], float] | None = None  # 0 is perfect; None if no value is better
    slack: float = 0.0  # a rise in badness within this, plus 3%, is not reported
    limit: float = float("inf")  # a badness beyond this is a fault


def _low(value):
    return value


def _near_one(value):
    return abs(value - 1)


FIGURES = {
    "error": Figure("distance from the truth, over the truth above background", ".3f", _low, 0.002),
    "input": Figure("the input's error"),
    "RL20": Figure("the error of 20 Richardson-Lucy steps, on the data without hits"),
    "over RL": Figure("error over Richardson-Lucy's at its best step", ".2f", _low, 0.02, 1.15),
    "over best": Figure("error over that of the best fixed lambda", ".2f", _near_one, 0.02, 0.12),
    "rejected": Figure("inliers rejected", ".2%", _low, 0.001, 0.01),
    "peaks lost": Figure("stars or bright peaks rejected", ".1%", _low, 0.005, 0.02),
    "hits found": Figure("pixels of hits rejected", ".0%", _near_one, 0.02, 0.2),
    "light": Figure("light above background, over the truth's or input's", ".2f", _near_one, 0.02),
    "flux": Figure("median star flux over the true one", ".3f", _near_one, 0.005, 0.05),
    "worst flux": Figure("the same, for the star that is furthest off", ".2f", _near_one, 0.03),
    "spread": Figure("robust s.d. of the residuals kept; ideally a little under 1", ".2f"),
    "lambda": Figure("the weight chosen", ".2g"),
    "resolution": Figure("the FWHM chosen, in pixels along x", ".2f"),
    "ffts": Figure("Fourier transforms; the command does not record them", ".0f"),
    "seconds": Figure("processor time", ".0f"),
    "advice": Figure("sentences of advice; notes and warnings do not count", ".0f"),
    # The figures below apply to few cases, and share the last column.
    "best lambda": Figure("the best of a ladder of fixed lambdas", ".2g"),
    "masked": Figure("pixels rejected, where the real hits are not known", ".2%"),
    "hits left": Figure("real hits that come back as sources", ".1%", _low, 0.01, 0.08),
    "stars lost": Figure("added stars rejected", ".1%", _low, 0.005, 0.04),
    "track left": Figure("the track's light that remains", ".1%", abs, 0.01, 0.1),
    "correlation": Figure("Pearson's r with the truth", ".3f", _near_one, 0.002),
    "dark lines": Figure("background pixels 35% below their surroundings", ".0f", _low, 5, 15),
    "core": Figure(
        "least ratio of a saturated star's centre to its peak", ".2f", _near_one, 0.1, 0.9
    ),
}
COLUMNS = list(FIGURES)[: list(FIGURES).index("advice") + 1]


def text(name, value):
    return format(value, FIGURES[name].style)


def faults(figures):
    """The names of the figures that are beyond their limits."""
    names = {
        name
        for name, value in figures.items()
        if FIGURES[name].badness and FIGURES[name].badness(value) > FIGURES[name].limit
    }
    if "error" in figures and figures["error"] > min(figures["input"], figures["RL20"]):
        names.add("error")
    return names


def worse(figures, earlier):
    """The names of the figures that are clearly worse than in `earlier`."""
    return {
        name
        for name, figure in FIGURES.items()
        if figure.badness and name in figures and name in earlier
        if figure.badness(figures[name]) > 1.03 * figure.badness(earlier[name]) + figure.slack
    }
