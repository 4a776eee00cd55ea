"""What every reader needs to open a file or a store."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ._image_file import FileError


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one line that names it."""
    try:
        yield
    except FileError:
        raise
    except EOFError as error:
        raise FileError(file, "the file is truncated") from error
    except FileNotFoundError as error:
        raise FileError(file, "no such file") from error
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if type(error) is not ValueError and not getattr(error, "strerror", None):
            # Some errors give only a number, which would tell the user nothing.
            detail = f" ({cause})" if re.search("[a-z]{3}", cause) else ""
            cause = f"the file is truncated or damaged{detail}"
        raise FileError(file, cause) from error


def is_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))
