"""`robust-deconv run`: which inputs go to which outputs."""

from __future__ import annotations

import glob
import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from ..io._atomic import check_destination
from ..io._catalogue import catalogue_format, of_all, write_catalogue
from ..io._image_file import FileError
from ..io._opening import reading
from ..io._read import format_of, open_container, split_choice
from ..io._settings_file import save_settings
from ..io._write import output_format
from ..pipeline._open import restored_name
from ..pipeline._picture import check_picture_name
from ..pipeline._run import parse_size
from ._batch import run_all
from ._console import say
from ._job import Jobs, extras_of
from ._options import read_options


def run(arguments: Namespace) -> int:
    settings, options = read_options(arguments)
    if not options.psf:
        raise ValueError("--psf is needed: a file, auto, gaussian:FWHM or moffat:FWHM")
    if arguments.max_memory is not None:
        parse_size(arguments.max_memory)
    names = [each for name in arguments.inputs for each in _expanded(name, options.hdu)]
    if (
        len(names) > 1
        and (settings.axes or "").upper().startswith("F")
        and _is_file(arguments.output)
    ):
        options = replace(options, frames=True)
    groups = [names] if options.frames else [[name] for name in names]
    outputs = _outputs(groups, arguments.output, arguments.format)

    inputs = [split_choice(name)[0] for name in names] + options.files()
    if saved := arguments.save_settings:
        check_destination(saved, inputs + outputs, arguments.overwrite)
    if arguments.settings:
        inputs.append(arguments.settings)
    extras_of(arguments)
    if listing := arguments.catalogue:
        catalogue_format(listing)
        check_destination(listing, inputs + outputs + [saved] * bool(saved), arguments.overwrite)

    if picture := arguments.picture:
        check_picture_name(picture)
        check_destination(picture, inputs + outputs, arguments.overwrite)
        if len(groups) > 1:
            raise ValueError("--picture is for one result: give one input, or add --frames")
    jobs = Jobs(settings, options, arguments, inputs, groups[0])
    outcomes = run_all(jobs, list(zip(groups, outputs, strict=True)))
    failures, advised = (sum(getattr(o, name) for o in outcomes) for name in ("failed", "advised"))
    pairs = zip(groups, outcomes, strict=True)
    tables = {group[0]: outcome.catalogue for group, outcome in pairs if not outcome.failed}
    if listing and tables:
        table = of_all(tables) if len(groups) > 1 else tables[groups[0][0]]
        write_catalogue(listing, table, overwrite=arguments.overwrite)
    if saved and failures < len(groups):
        save_settings(saved, settings, options.to_store(saved.parent))
    if len(groups) > 1 and not arguments.quiet:
        doubts = f", {advised} with advice" if advised else ""
        say(f"{len(groups) - failures} of {len(groups)} inputs restored{doubts}.")
    return 1 if failures else 3 if advised and arguments.strict else 0


def _expanded(name: str, hdu: str) -> list[str]:
    """The images that an argument stands for. Windows shells leave wildcards to the program."""
    if "*" in name and not os.path.lexists(name) and (matches := sorted(glob.glob(name))):
        return [each for match in matches for each in _expanded(match, hdu)]
    file, choice = split_choice(name)
    if not hdu or choice is not None or file.is_dir():
        return [name]
    if hdu.lower() != "all":
        return [f"{name}[{hdu}]"]
    try:
        with reading(file):
            return [f"{name}[{index}]" for index in open_container(file).images]
    except FileError:
        return [name]  # Its own job reports it, and the others go on.


def _is_file(output: str) -> bool:
    """Whether -o names one result, rather than a folder for many."""
    path = Path(output)
    if format_of(path) == "zarr":
        return True
    return not (path.is_dir() or output.endswith(("/", os.sep))) and bool(path.suffix)


def _outputs(groups: list[list[str]], output: str, kind: str | None) -> list[Path]:
    path = Path(output)
    if _is_file(output) and (len(groups) == 1 or format_of(path)):
        if len(groups) > 1:
            raise FileError(
                path,
                f"{len(groups)} inputs cannot go to one result; name a folder, or add --frames "
                "if they are exposures of one scene",
            )
        if kind and output_format(path) != kind.replace("imagej", "tiff"):
            raise FileError(path, f"the name does not go with --format {kind}")
        if kind == "imagej" and ".ome." in path.name.lower():
            raise FileError(path, "an ImageJ hyperstack is no OME-TIFF; end its name in .tif")
        return [path]
    if path.exists() and not path.is_dir():
        raise FileError(path, "this is a file, but the results need a folder")

    outputs: dict[str, Path] = {}
    for group in groups:
        name, copy = restored_name(group[0], kind), 1
        # Inputs from several folders may share a name, and some disks ignore letter case.
        while name.lower() in outputs:
            copy += 1
            name = restored_name(group[0], kind, f"_{copy}")
        outputs[name.lower()] = path / name
    return list(outputs.values())
