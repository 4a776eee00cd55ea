"""Running the dock's settings on every image of a folder."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ...data._axes import checked_axes
from ...data._result import Progress, Result, Steps, mapped
from ...io._catalogue import of_all
from ...io._image_file import FileError, ImageFile
from ...io._opening import reading
from ...io._read import is_image_name, open_container
from ...pipeline._following import carried
from ...pipeline._open import open_image, restored_name
from ...pipeline._prepare import prepare
from ...pipeline._request import Request
from ...pipeline._run import Run
from ...pipeline._save import Destination, restore_to_file
from .._runner import describe

#: What the dock makes of one image.
Requester = Callable[[ImageFile], Request]


class FolderDone(NamedTuple):
    sentence: str
    #: Of all the images, if positions were given.
    catalogue: Any


def images_in(folder: Path | None, others: list[Path]) -> list[Path]:
    """But for `others`, hidden files and our results."""
    if folder is None or not folder.is_dir():
        raise ValueError("Choose the folder whose images are to be restored.")
    left_out = {path.resolve() for path in others}
    files = [
        path
        for path in sorted(folder.iterdir())
        if is_image_name(path) and path.resolve() not in left_out
        if not path.name.startswith(".") and "_restored." not in path.name
    ]
    if not files:
        raise ValueError(f"{folder} holds no image of a format that can be read.")
    return files


def run_folder(
    files: list[Path],
    target: Path,
    kind: str | None,
    extras: tuple[str, ...],
    request: Requester,
    max_memory: str | None,
) -> Generator[Progress | str, None, FolderDone]:
    """Yields a line for each image."""
    names = [name for file in files for name in _parts(file)]
    taken, tables = set[str](), {}
    restored = advised = failed = 0
    first: Result | None = None
    for done, name in enumerate(names):
        label, result, copy = Path(name).name, restored_name(name, kind), 1
        while result.lower() in taken:
            copy += 1
            result = restored_name(name, kind, f"_{copy}")
        taken.add(result.lower())
        if (target / result).exists():
            yield f"{label}: skipped, since {result} exists."
            continue

        def shown(step: Progress, done: int = done, label: str = label) -> Progress:
            stage = f"{label} ({done + 1} of {len(names)}): {step.stage}"
            return Progress(stage, (done + step.fraction) / len(names))

        to = Destination(target / result, imagej=kind == "imagej", extras=extras)
        try:
            run = yield from mapped(_restore(name, request, to, max_memory, first), shown)
        except Exception as error:
            failed += 1
            yield f"{label}: not restored: {describe(error).removeprefix(f'{name}: ')}"
            continue
        advice = run.so_far().advice
        if run.inputs.request.positions is not None:
            tables[label], first = run.so_far().sources, first or run.so_far()
        restored, advised = restored + 1, advised + bool(advice)
        yield " ".join([f"{label}: restored.", *advice])
    counts = {"with advice": advised, "failed": failed, "skipped": len(names) - restored - failed}
    more = "".join(f", {count} {what}" for what, count in counts.items() if count)
    sentence = f"Done: {restored} of {len(names)} restored{more}. The results are in {target}."
    return FolderDone(sentence, of_all(tables) if tables else None)


def _parts(file: Path) -> list[str]:
    """Each scene or chip of a file that has several."""
    try:
        with reading(file):
            images = [] if file.is_dir() else list(open_container(file).images)
    except FileError:
        images = []  # Its own line says why.
    return [f"{file}[{index}]" for index in images] if len(images) > 1 else [str(file)]


def _restore(
    name: str, request: Requester, to: Destination, max_memory: str | None, first: Result | None
) -> Steps[Run]:
    """`first` is the result of the first image of a series."""
    yield Progress("Finding the PSF", 0)
    asked = request(open_image(name, lazy=None))
    if first is not None:
        asked = replace(asked, settings=carried(asked.settings, first))
    if asked.settings.axes:
        (image,) = asked.frames
        axes = checked_axes(asked.settings.axes, image.data.shape, listed=False)
        asked = replace(asked, frames=[replace(image, axes=axes, axes_guessed=False)])
    return (yield from restore_to_file(prepare(asked), to, max_memory=max_memory))
