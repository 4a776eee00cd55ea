"""One scene, from its files to its saved result."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..data._settings import Settings
from ..data._warnings import warn
from ..pipeline._extras import EXTRAS
from ..pipeline._following import Reference
from ..pipeline._picture import save_picture
from ..pipeline._request import prepare
from ..pipeline._save import Destination, restore_to_file
from ..pipeline._wcs import celestial_wcs
from ._console import Console
from ._inputs import read_request
from ._options import Options
from ._summary import summary


def run_job(
    names: list[str],
    output: Path,
    settings: Settings,
    options: Options,
    arguments: Namespace,
    first: Reference | None,
) -> tuple[tuple[str, ...], Any]:
    """Restore the scene whose frames are `names`; return the advice, and any catalogue wanted."""
    subject = ", ".join(names)
    console = Console(subject, arguments.quiet)
    limits = {"max_memory": arguments.max_memory, "scheduler": arguments.scheduler}
    imagej = arguments.format == "imagej"
    stored = options.to_store(output.parent)
    to = Destination(output, arguments.overwrite, imagej, extras_of(arguments), stored)
    with console.catching_warnings():
        request = read_request(names, settings, options, True if any(limits.values()) else None)
        if "ra" not in (request.positions or {}) or celestial_wcs(request.frames[0]) is None:
            request = replace(request, first=first)
        with console.doing("Finding the PSF"):
            inputs = prepare(request)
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
    return advice, run.so_far().sources if arguments.catalogue else None


def extras_of(arguments: Namespace) -> tuple[str, ...]:
    names = [name.strip().lower() for text in arguments.save or () for name in text.split(",")]
    if unknown := [name for name in names if name not in EXTRAS]:
        raise ValueError(f"--save has {unknown[0]!r}; the choices are {', '.join(EXTRAS)}")
    if names and arguments.format == "imagej":
        raise ValueError("An ImageJ hyperstack holds one image; --save needs another format")
    return tuple(names)
