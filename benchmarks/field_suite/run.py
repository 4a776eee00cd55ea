"""Choosing cases, and taking one from its input to its record and pictures."""

import traceback
import warnings
from fnmatch import fnmatch

from . import frames, mixed, pairs, real_cells, real_sky, simulated, sweep
from .case import Unavailable
from .measure import best_lambda, measure
from .pictures import arranged, panels
from .restore import Outcome, restore, richardson_lucy

CASES = [*simulated.CASES, *frames.CASES, *real_sky.CASES, *real_cells.CASES, *pairs.CASES]


def select(patterns=(), quick=False):
    """The cases whose names hold any of the patterns, in which * and ? are wild.

    The many random cases come only when a pattern starts with "sweep", "aside" or "mixed".
    """
    swept = any(pattern.startswith(("sweep", "aside", "mixed")) for pattern in patterns)
    return [
        case
        for case in CASES + (sweep.CASES + mixed.CASES) * swept
        if (case.quick or not quick)
        and (not patterns or any(fnmatch(case.name, f"*{pattern}*") for pattern in patterns))
    ]


def run_case(case, folder, seed=0, ladder=False, resume=False):
    """The case's record. Its pictures and arrays go into `folder`."""
    record = {"name": case.name, "about": case.about, "figures": {}}
    try:
        return record | _results(case, folder, seed, ladder, resume)
    except Unavailable as reason:
        return record | {"skipped": str(reason)}
    except Exception:
        return record | {"failed": traceback.format_exc()}


def _results(case, folder, seed, ladder, resume):
    def file(kind, ending):
        (folder / kind).mkdir(parents=True, exist_ok=True)
        return folder / kind / f"{case.name}.{ending}"

    with warnings.catch_warnings(action="ignore"):
        problem = case.problem(seed)
    arrays, fingerprint = file("arrays", "npz"), problem.fingerprint()
    outcome = (resume and Outcome.load(arrays, fingerprint)) or restore(problem)
    outcome.save(arrays, fingerprint)
    baseline = richardson_lucy(problem)
    figures = measure(problem, outcome, baseline)
    shown = panels(problem, outcome, baseline)
    arranged(shown, 6).save(file("strips", "png"))
    arranged(shown, 3).save(file("cases", "png"))
    if ladder and problem.truth is not None:
        figures |= best_lambda(problem, outcome)
    said = {"advice": outcome.advice, "summary": outcome.summary}
    return {"figures": figures, "fingerprint": fingerprint, **said}
