"""Writing a file so that a kill or a full disk loses nothing."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ._image_file import FileError


def check_destination(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse an output that would harm an input, replace a file unasked, or fail in the end."""
    target, exists = path.resolve(), path.exists()
    for source in map(Path.resolve, inputs):
        same = exists and source.exists() and path.samefile(source)
        if same or target.is_relative_to(source) or source.is_relative_to(target):
            raise FileError(path, "this would overwrite an input; choose another name")
    if os.path.lexists(path) and not overwrite:
        raise FileError(path, "the file already exists; choose another name, or use --overwrite")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise FileError(path, f"cannot be written: {folder} is not a folder that you may write to")


@contextmanager
def replacing(path: Path, *, overwrite: bool = True) -> Iterator[BinaryIO]:
    """A new file that takes the name `path` only once it is complete and on the disk."""
    if path.exists() and not path.is_file():
        raise FileError(path, "cannot be written: it exists, and is not a regular file")
    draft = path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if not overwrite and os.path.lexists(path):
                raise FileError(path, "another program made this file during the run")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk and the like into one line that names the file."""
    try:
        yield
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror or error}") from error
