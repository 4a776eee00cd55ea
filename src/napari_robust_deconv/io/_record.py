"""The record of a run that a result file carries: the settings, and what came of them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

from ..data._result import Result, each
from ._settings_file import plain, settings_document

#: With more frames or channels than this, their noise models would swamp a header.
_MOST_NOISE_MODELS = 16


def outcome_of(result: Result) -> dict[str, Any]:
    noise = [asdict(model) for model in each(result.noise)]
    facts: dict[str, Any] = {"lam": result.lam, "converged": result.converged, "noise": noise}
    facts |= result._products.used if result._products else {}
    return facts | {"advice": list(result.advice), "resolution": result.resolution}


def make_record(
    settings: Mapping[str, Any],
    outcome: Mapping[str, Any],
    options: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """A settings document, so that a result can stand in for a settings file."""
    values = dict(settings)
    read_from = values.pop("read_from", None)
    kept = ("lam", "converged", "noise", "advice", "resolution", "psf_description", "optics")
    facts = {key: outcome[key] for key in kept if key in outcome}
    if len(facts.get("noise", ())) > _MOST_NOISE_MODELS:
        del facts["noise"]
    stated = {"release": version("napari-robust-deconv"), **plain(facts)}
    return settings_document(values, read_from, options) | {"outcome": stated}


def record_text(record: Mapping[str, Any]) -> str:
    """One line of ASCII, without the characters that FITS strings give a meaning to."""
    text = json.dumps(record, separators=(",", ":"))
    for character in "'& \x7f":
        text = text.replace(character, f"\\u{ord(character):04x}")
    return text


def parse_record(text: str | None) -> dict[str, Any] | None:
    try:
        record = json.loads(text or "")
    except ValueError:
        return None
    parts = ("settings", "outcome")
    is_ours = isinstance(record, dict) and all(isinstance(record.get(p), dict) for p in parts)
    return record if is_ours else None
