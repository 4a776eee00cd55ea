"""What the finished tiles come to: the advice, and one result."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..calibration._calibration import Calibration
from ..data._dataset import DataSet, Scene
from ..data._result import Noise, Result
from ..methods._tuning import Tuning
from ..optics._profile import half_maximum_widths
from ..tiling._canvas import Record
from ..tiling._task import Task
from ._advice import advise, judge
from ._causes import causes
from ._estimates import Estimates
from ._evidence import Evidence
from ._products import Products

_UNKNOWN_NOISE = Noise(math.nan, math.nan, math.nan, math.nan, {})


def review(
    dataset: DataSet, tasks: list[Task], records: Mapping[int, Record], estimates: Estimates
) -> tuple[dict[Scene, Evidence], tuple[str, ...]]:
    """How well each scene was fitted, and the advice."""
    calibrations = {task.scene: task.calibration for task in tasks}
    evidence, findings, seen = {}, {}, dict[int, dict[str, str]]()
    for scene, group in itertools.groupby(tasks, key=lambda task: task.scene):
        tiles = list(group)
        own, known = [records[task.number] for task in tiles], calibrations[scene]
        if tiles[0].idle:
            continue
        evidence[scene] = Evidence.total(record.evidence for record in own)
        evidence[scene].width = known.peak_width
        if scene.channel not in seen:
            typical = estimates.typical(dataset, scene.channel)
            seen[scene.channel] = causes(dataset.observation(typical), calibrations[typical])
        # A fault of the exposure would pass for one of the PSF, the noise or the settings.
        findings[scene] = seen[scene.channel] or judge(
            evidence[scene],
            dataset.settings_for(scene.channel),
            known.noise[0],
            all(record.converged for record in own),
            half_maximum_widths(known.psfs[0]),
        )
        findings[scene] = _on_moving(dataset, tiles, own) or findings[scene]
    return evidence, advise(dataset, findings)


def _on_moving(dataset: DataSet, tiles: list[Task], records: list[Record]) -> dict[str, str]:
    """What was rejected in one frame alone only passed by; what was in several has moved."""
    seen = sorted(
        (
            (
                light,
                int(f),
                np.add(place, [part.start for part in task.windows[min(int(f), len(task.others))]]),
            )
            for task, record in zip(tiles, records, strict=True)
            for f, light, *place in record.evidence.get("patches", ())
        ),
        key=lambda patch: patch[0],
    )
    places = dict(sorted({f: place for light, f, place in seen if light > seen[-1][0] / 4}.items()))
    if len(places) < 2:
        return {}
    ends = [
        f"({', '.join(f'{p:.0f}' for p in places[f])}) in {dataset.grids[f].name}"
        for f in (min(places), max(places))
    ]
    return {
        "moved": f"Something moved between the frames, from pixel {ends[0]} to {ends[1]}, and much "
        "of its light was rejected. To keep a comet or an asteroid, restore the frames one by one."
    }


def gather(
    products: Products,
    arrays: Mapping[str, Any],
    records: Sequence[Record],
    tunings: Mapping[int, Tuning],
    calibrations: Mapping[int, Calibration],
) -> Result:
    """`tunings` and `calibrations` are by channel, as far as they are known."""
    dataset, by_channel = products.dataset, {record.channel: record for record in records}
    lams, curves, noise = [], [], list[Noise]()
    for channel in range(dataset.channel_count):
        given = dataset.settings_for(channel).lam
        known = tunings.get(channel) or by_channel.get(channel)
        lams.append(given if isinstance(given, float) else known.lam if known else math.nan)
        curves.append(known.gcv if known else None)
        calibration = calibrations.get(channel)
        noise += calibration.noise if calibration else [_UNKNOWN_NOISE] * dataset.frame_count
    gcv = tuple(curve for curve in curves if curve is not None)
    frames = slice(None) if dataset.has_frames else 0
    return Result(
        **{role: array[0 if role == "image" else frames] for role, array in arrays.items()},
        lam=lams[0] if len(lams) == 1 else tuple(lams),
        noise=noise[0] if len(noise) == 1 and not dataset.has_frames else tuple(noise),
        converged=all(record.converged for record in records),
        ffts=sum(record.ffts for record in records),
        gcv=None if len(gcv) < len(curves) else gcv[0] if len(gcv) == 1 else gcv,
        history=records[-1].history if records else (),
        resolution=products.resolution,
        _products=products,
    )
