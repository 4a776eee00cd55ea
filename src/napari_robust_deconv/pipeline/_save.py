"""A run's result as a file, for the command and the dock alike."""

from __future__ import annotations

import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..data._result import Progress, Steps
from ..io._atomic import check_destination, writing
from ..io._image_file import ImageFile
from ..io._record import make_record, outcome_of
from ..io._settings_file import settings_to_dict
from ..io._write import output_format, with_companions, write_images
from ._extras import extra_images
from ._lock import claimed
from ._prepare import Inputs
from ._run import ResultTooLarge, Run

#: A run on this many pixels takes long enough to be worth resuming, so it works in a Zarr store.
_STORED_FROM_PIXELS = 2**21


@dataclass(frozen=True)
class Destination:
    path: Path
    overwrite: bool = False
    #: The restored image alone, as a hyperstack that plain ImageJ opens.
    imagej: bool = False
    #: Any of `EXTRAS`. FITS and Zarr always hold the PSF and the catalogue.
    extras: tuple[str, ...] = ()
    #: What shaped the result besides the settings, for its record.
    options: Mapping[str, Any] = field(default_factory=dict)


def restore_to_file(inputs: Inputs, to: Destination, **limits: Any) -> Steps[Run]:
    """Run and save. `limits` are keywords of `Run`."""
    with writing(to.path):
        to.path.parent.mkdir(parents=True, exist_ok=True)
    if output_format(to.path) == "zarr":
        extras = (*to.extras, "psf")
        run = Run(inputs, output=to.path, overwrite=to.overwrite, extras=extras, **limits)
        yield from run.steps()
        return run
    image, work = inputs.frames[0], to.path.with_name(f"{to.path.name}.work.zarr")
    with claimed(to.path):
        if image.data.size < _STORED_FROM_PIXELS or len(set(image.axes)) < len(image.axes):
            with suppress(ResultTooLarge):
                return (yield from _run_and_save(Run(inputs, **limits), to))
        check_destination(work, _paths(inputs), overwrite=True)
        run = Run(inputs, output=work, overwrite=True, extras=None, **limits)
        yield from _run_and_save(run, to)
        shutil.rmtree(work)
    return run


def _run_and_save(run: Run, to: Destination) -> Steps[Run]:
    yield from run.steps()
    yield Progress("Saving", 1)
    save(run, to)
    return run


def save(run: Run, to: Destination) -> None:
    """Write the result of a run that has ended, as FITS or TIFF."""
    inputs, result = run.inputs, run.so_far()
    check_destination(to.path, _paths(inputs), overwrite=True)
    image, settings = inputs.restored(result.image), inputs.settings
    assert run.products is not None
    is_fits = output_format(to.path) == "fits"
    parts = with_companions(image, result.outliers, result.residuals)
    parts += extra_images(run.products, (*to.extras, *["psf"] * is_fits))
    for part in parts:
        part.scale = tuple(s if u else None for s, u in zip(part.scale, part.units, strict=True))
    if inputs.request.channels_last:
        parts = [_channels_before_space(part) for part in parts]
        settings = replace(settings, axes=parts[0].axes)
    values = {**settings_to_dict(settings), "read_from": dict(settings.read_from)}
    record = make_record(values, outcome_of(result), to.options)
    sources = result.sources if is_fits else None
    write_images(to.path, parts, record, overwrite=to.overwrite, sources=sources, imagej=to.imagej)


def _paths(inputs: Inputs) -> list[Path]:
    files = (*inputs.frames, *inputs.request.psfs)
    return [file.path for file in files if isinstance(file, ImageFile) and file.path]


def _channels_before_space(part: ImageFile) -> ImageFile:
    if not part.axes.endswith("C"):
        return part
    order = list(range(len(part.axes) - 1))
    order.insert(len(part.axes) - len(part.axes.lstrip("FT")), len(order))
    facts: tuple[Any, ...] = (part.axes, part.scale, part.units)
    axes, scale, units = (tuple(values[axis] for axis in order) for values in facts)
    data = np.transpose(part.data, order)
    return replace(part, data=data, axes="".join(axes), scale=scale, units=units)
