"""One scene, from its files to its saved result."""

from __future__ import annotations

import uuid
from argparse import Namespace
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..data._settings import Settings
from ..data._warnings import warn
from ..io._atomic import check_destination
from ..pipeline._extras import EXTRAS
from ..pipeline._following import Reference, carried
from ..pipeline._picture import save_picture
from ..pipeline._prepare import Inputs, prepare, reference
from ..pipeline._save import Destination, restore_to_file
from ..pipeline._wcs import celestial_wcs
from ._console import Console, complain
from ._inputs import read_request
from ._options import Options
from ._summary import summary

_references: dict[uuid.UUID, Reference] = {}


class Outcome(NamedTuple):
    failed: bool = False
    advised: bool = False
    #: If one is wanted.
    catalogue: Any = None
    #: What the images that follow this one's positions take over from it.
    carried: Settings | None = None
    #: How many jobs like it may run at once.
    at_once: int = 1


@dataclass(frozen=True, eq=False)
class Jobs:
    """What the jobs of one command share. No output may take the place of one of the `inputs`."""

    settings: Settings
    options: Options
    arguments: Namespace
    inputs: list[Path]
    #: The frames of the first scene. Given positions are in its pixels.
    first: list[str]
    #: The later scenes' settings. The first is read with its own, in every process alike.
    carried: Settings | None = None
    #: Tells a process that this command's first scene is the one that it has read.
    key: uuid.UUID = field(default_factory=uuid.uuid4)

    def reference(self, inputs: Inputs | None = None) -> Reference:
        """The first scene, which is read again unless this process has had its `inputs`."""
        if self.key not in _references:
            _references.clear()
            request = partial(read_request, self.first, self.settings, self.options, None)
            _references[self.key] = reference(request, inputs)
        return _references[self.key]

    def run(self, names: list[str], output: Path) -> Outcome:
        """Restore the scene whose frames are `names`, or say why that fails."""
        try:
            check_destination(output, self.inputs, self.arguments.overwrite)
            return _run(self, names, output)
        except Exception as error:
            if self.arguments.traceback:
                raise
            complain(error, ", ".join(names))
            return Outcome(failed=True)


def _run(jobs: Jobs, names: list[str], output: Path) -> Outcome:
    settings, options, arguments = jobs.carried or jobs.settings, jobs.options, jobs.arguments
    subject = ", ".join(names)
    console = Console(subject, arguments.quiet)
    limits = {"max_memory": arguments.max_memory, "scheduler": arguments.scheduler}
    imagej = arguments.format == "imagej"
    stored = options.to_store(output.parent)
    to = Destination(output, arguments.overwrite, imagej, extras_of(arguments), stored)
    with console.catching_warnings(frugal=arguments.max_memory is not None):
        request = read_request(names, settings, options, True if any(limits.values()) else None)
        follows = request.positions is not None and (
            "ra" not in request.positions or celestial_wcs(request.frames[0]) is None
        )
        if follows and names != jobs.first:
            request = replace(request, first=jobs.reference())
        with console.doing("Finding the PSF"):
            inputs = prepare(request)
        if follows and names == jobs.first:
            jobs.reference(inputs)
        run = console.follow(restore_to_file(inputs, to, own_process=True, **limits))
        if arguments.picture:
            save_picture(
                arguments.picture, run.so_far(), inputs.restored(None), arguments.overwrite
            )
        advice = run.so_far().advice
        for sentence in advice if console.quiet else ():
            warn(sentence)
    title = f"{subject} -> {output} ({console.seconds:.1f} s)"
    console.summarise(title, summary(run, console.notes))
    return Outcome(
        advised=bool(advice),
        catalogue=run.so_far().sources if arguments.catalogue else None,
        carried=carried(settings, run.so_far()) if follows else None,
        at_once=run.last_plan.at_once() if run.last_plan else 1,
    )


def extras_of(arguments: Namespace) -> tuple[str, ...]:
    names = [name.strip().lower() for text in arguments.save or () for name in text.split(",")]
    if unknown := [name for name in names if name not in EXTRAS]:
        raise ValueError(f"--save has {unknown[0]!r}; the choices are {', '.join(EXTRAS)}")
    if names and arguments.format == "imagej":
        raise ValueError("An ImageJ hyperstack holds one image; --save needs another format")
    return tuple(names)
