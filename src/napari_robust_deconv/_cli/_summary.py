"""The closing summary of a run: what was used, where it came from, and what was rejected."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..data._result import each
from ..pipeline._estimates import REFINED
from ..pipeline._run import Run

_NOISE = (
    ("gain", "gain", " electrons per unit"),
    ("sigma", "read noise", " electrons"),
    ("offset", "offset", ""),
    ("background", "background", ""),
)
_MOST_LISTED = 6


def summary(run: Run, notes: list[str]) -> list[tuple[str, str]]:
    """Rows of a label and its text."""
    inputs, result = run.inputs, run.so_far()
    frames, settings, image = inputs.frames, inputs.settings, inputs.frames[0]
    psf_lines = list(dict.fromkeys(psf.description for psf in inputs.psfs))
    text = f"{' x '.join(map(str, image.data.shape))} ({image.axes})"
    text += f", {len(frames)} frames" * (len(frames) > 1)
    text += "; the file does not name its axes, see --axes" * image.axes_guessed
    rows = [("image", text)]
    if len(names := image.channel_names) > 1 and all(names):
        listed = [f"{number}: {name}" for number, name in enumerate(names[:_MOST_LISTED])]
        rows.append(("channels", ", ".join(listed) + ", ..." * (len(names) > _MOST_LISTED)))
    steps = zip(image.axes, image.scale, image.units, strict=True)
    if sizes := [f"{a} {size:.4g} {unit}" for a, size, unit in steps if size and unit]:
        source = image.read_from.get("scale")
        rows.append(("pixel size", ", ".join(sizes) + (f" (from {source})" if source else "")))
    rows += [("PSF", line) for line in psf_lines[:_MOST_LISTED]]
    if len(psf_lines) > _MOST_LISTED:
        rows.append(("PSF", f"and {len(psf_lines) - _MOST_LISTED} more"))
    changes = [note for note in notes if note.startswith(REFINED)]
    if settings.refine_psf:
        rows += [("PSF", text) for text in changes or ["Refining found nothing to change."]]

    models = each(result.noise)
    for name, label, unit in _NOISE:
        sources = ", ".join(dict.fromkeys(model.source.get(name, "estimated") for model in models))
        rows.append((label, f"{_listed([getattr(m, name) for m in models])}{unit} ({sources})"))
    if settings.saturation is not None:
        keyword = settings.read_from.get("saturation")
        source = f"read from {keyword}" if keyword else "given"
        rows.append(("saturation", f"{_listed(settings.saturation)} ({source})"))
    how = "chosen by cross-validation" if settings.lam == "gcv" else "given"
    how = f"from {source}" if (source := settings.read_from.get("lam")) else how
    rows.append(("lambda", f"{_listed(result.lam)} ({how})"))
    found = run.evidence.values()
    rejected = sum(f.rejected + f.on_bad_lines for f in found)
    used = rejected + sum(f.kept for f in found)
    rows.append(("outliers", f"{rejected / max(used, 1):.2%} of pixels ({rejected:,})"))
    if ignored := run.ignored:
        share = ignored / (used + ignored)
        cause = "masked, not finite or fill" + ", or off the first frame" * run.has_own_grids
        rows.append(("ignored", f"{share:.2%} of pixels ({ignored:,}): {cause}"))
    if result.resolution is not None:
        how = "the finest that the data support" if settings.resolution == "auto" else "given"
        widths = np.ravel(result.resolution).round(2).tolist()
        rows.append(("resolution", f"FWHM {_listed(widths)} px ({how})"))
    if count := run.products and sum(map(len, run.products.points.values())):
        how = "found" if run.dataset.positions is None else "measurements at given positions"
        rows.append(("sources", f"{count:,} {how}"))
    rows += [("note", note) for note in inputs.notes + notes if note not in changes]
    return rows + [("advice", sentence) for sentence in result.advice]


def _listed(values: float | Sequence[float]) -> str:
    values = values if isinstance(values, Sequence) else [values]
    if len(set(values)) == 1:
        values = values[:1]
    values = [value + 0.0 for value in values]  # no "-0"
    if len(values) > _MOST_LISTED:
        return f"{min(values):.5g} to {max(values):.5g}"
    return ", ".join(f"{value:.5g}" for value in values)
