"""What the dock's workers do: a run with its diagnosis, and the warm-up."""

from __future__ import annotations

import importlib
import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data._arrays import is_lazy, load
from ...data._regions import middle
from ...data._result import Progress, Result, Steps, each, mapped
from ...data._settings import Numbers, Settings
from ...io._image_file import ImageFile
from ...pipeline._picture import save_picture, sky_stretch
from ...pipeline._prepare import prepare
from ...pipeline._request import Request
from ...pipeline._run import Run
from ...pipeline._save import Destination, save
from .._sources import covered_share
from ._job import Job

ROLES = ("image", "outliers", "residuals")
#: An image's lowest value, the one to show as white, and its highest.
Levels = tuple[float, float, float]
#: The least and the most of a result's pixels that may be shown as white.
_LEAST_WHITE, _MOST_WHITE = 1e-4, 0.005
_MOST_POINTS = 0.05


@dataclass(eq=False)
class Finished:
    """A run's result, ready to show."""

    job: Job
    result: Result
    #: Role -> the layer's data: an array, or a pyramid of them.
    maps: dict[str, Any]
    #: For each layer of the restored image.
    levels: list[Levels]
    seconds: float = 0.0
    #: A run that has ended, for its figures on each scene.
    run: Run | None = None
    #: The further images that were asked for.
    extras: tuple[str, ...] = ()
    #: For the sky: black, white and gamma, for the input and the result alike.
    stretch: tuple[float, float, float] | None = None

    @property
    def complete(self) -> bool:
        return self.run is not None


def run(
    job: Job, max_memory: str | None, output: Path | None, extras: tuple[str, ...]
) -> Steps[Finished]:
    started = time.monotonic()
    yield Progress("Finding the PSF", 0)
    run = Run(job.inputs, max_memory=max_memory, output=output, extras=(*extras, "psf"))

    def showable(step: Progress) -> Progress:
        so_far: Any = lambda: _ready(job, run.so_far())  # noqa: E731
        return replace(step, snapshot=so_far if step.snapshot and output is None else None)

    result = yield from mapped(run.steps(), showable)
    finished = _ready(job, result, output, extras)
    return replace(finished, run=run, seconds=time.monotonic() - started)


def restyled(
    last: Finished, resolution: Numbers | str | None, extras: tuple[str, ...]
) -> Steps[Finished]:
    """The same fit at another resolution, or with other further images."""
    assert last.run is not None
    yield Progress("Drawing", 0)
    result = last.run.set_resolution(resolution)
    last.job.inputs = replace(last.job.inputs, settings=last.run.inputs.settings)
    return replace(_ready(last.job, result, None, extras), run=last.run, seconds=last.seconds)


def saving(run: Run, to: Destination) -> Steps[str]:
    yield Progress("Saving", 0)
    save(run, to)
    return f"Saved the result to {to.path}."


def picturing(run: Run, path: Path, overwrite: bool) -> Steps[str]:
    yield Progress("Saving", 0)
    save_picture(path, run.so_far(), run.inputs.restored(None), overwrite)
    return f"Saved the picture to {path}."


def warm_up() -> Steps[None]:
    """Load, or on first use compile, the solver's kernels, so that the first click is quick."""
    # napari would do all this for its first Labels layer, in the window's thread.
    with suppress(ImportError, AttributeError):
        importlib.import_module("pandas")
        importlib.import_module("skimage.color.colorconv")
        importlib.import_module("vispy.visuals.line.dash_atlas").DashAtlas()
    stars = np.tile(np.pad(np.outer(*[np.hanning(9)[1:-1]] * 2), 7), (2, 2))
    image = ImageFile(np.random.default_rng(0).poisson(50 + 900 * stars).astype(np.float32), "YX")
    yield Progress("Starting", 0)
    for step in Run(prepare(Request([image], ["auto"], Settings()))).steps():
        yield replace(step, snapshot=None)


def levels_of(job: Job, image: Any, points: float = 0) -> list[Levels]:
    """A result burns out no more than its input does, which is often so with a sky frame."""
    levels = []
    recorded = job.placement.parts(job.request.frames[0].data)
    for part, source, white in zip(job.placement.parts(image), recorded, job.whites, strict=True):
        # A stack's few planes in focus hold all of its brightest pixels.
        share = np.mean(_sample(source) > white) if job.inputs.psfs[0].ndim < 3 else 0
        levels.append(levels_in(part, min(float(share), _MOST_WHITE), points))
    return levels


def levels_in(image: Any, white: float = 0, points: float = 0) -> Levels:
    """`white` is the share of the pixels that may be shown as white, besides that of the `points`.

    Point sources are so much brighter than the rest that they would leave it black.
    """
    white += min(points, _MOST_POINTS)
    image = _sample(image) if is_lazy(image) else image
    bright = np.nanquantile(_sample(image).astype(np.float32), 1 - max(white, _LEAST_WHITE))
    return float(np.nanmin(image)), float(bright), float(np.nanmax(image))


def _sample(image: Any) -> np.ndarray:
    if not isinstance(image, np.ndarray):
        return np.asarray(load(image[middle(image.shape, 2**20)]))
    step = math.ceil((image.size / 2**20) ** 0.5)
    return image[..., ::step, ::step] if image.ndim > 1 else image


def _ready(
    job: Job, result: Result, store: Path | None = None, extras: tuple[str, ...] = ()
) -> Finished:
    arrays = {role: getattr(result, role) for role in (*ROLES, *extras)}
    if "photometric" in extras:
        arrays["err"] = result.photometric_err
    maps = {role: job.placement.arrange(role, array) for role, array in arrays.items()}
    if store is not None and job.placement.frame_axis is None and not job.channels:
        from ...io.zarr._read import read_zarr_pyramids

        # Coarser levels let napari show a store that is larger than memory.
        for pyramid in read_zarr_pyramids(store):
            shape = getattr(maps.get(pyramid.role), "shape", None)
            if len(pyramid.levels) > 1 and pyramid.levels[0].shape == shape:
                maps[pyramid.role] = list(pyramid.levels)
    points = covered_share(result.sources, result.image.size, result.resolution)
    finished = Finished(job, result, maps, levels_of(job, result.image, points), extras=extras)
    like = job.inputs.frames[0]
    if like.header is not None and not like.optics and len(finished.levels) == 1:
        finished.stretch = sky_stretch(
            _sample(result.image),
            each(result.noise)[0],
            levels_in(result.image, 0, points)[1],
            like.rgb,
        )
    return finished
