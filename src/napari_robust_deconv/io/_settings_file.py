"""Settings as a small, versioned JSON file."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..data._settings import PARAMETERS, Settings
from ._atomic import replacing
from ._image_file import FileError
from ._opening import reading
from ._read import format_of, open_container

FORMAT = "napari-robust-deconv settings"
VERSION = 1
#: In `read_from`, marks a setting that is to be estimated even where a header has it.
FROM_DATA = "data"
_LARGEST_FILE = 2**20


def settings_to_dict(settings: Settings) -> dict[str, Any]:
    """Plain values that any JSON reader accepts: infinity is the text "inf"."""
    return {name: plain(getattr(settings, name)) for name in PARAMETERS}


def plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if isinstance(value, str | int | float | list | None) else str(value)


def settings_document(
    values: Mapping[str, Any], read_from: Any, options: Mapping[str, Any] | None
) -> dict[str, Any]:
    """`options` are those of the command line that are not settings, such as the PSF."""
    parts = {"settings": values, "read_from": read_from, "options": options}
    kept = {key: plain(part) for key, part in parts.items() if part or key == "settings"}
    return {"format": FORMAT, "version": VERSION, **kept}


def save_settings(
    path: str | os.PathLike[str], settings: Settings, options: Mapping[str, Any] | None = None
) -> None:
    document = settings_document(settings_to_dict(settings), settings.read_from, options)
    with replacing(Path(path)) as file:
        file.write(json.dumps(document, indent=2).encode() + b"\n")


def load_settings(path: str | os.PathLike[str]) -> Settings:
    """The settings in a settings file, or those recorded in a FITS or TIFF result."""
    return load_with_options(path)[0]


def load_with_options(path: str | os.PathLike[str]) -> tuple[Settings, dict[str, Any]]:
    file = Path(path)
    with reading(file):
        text: str | bytes | None
        if format_of(file) in ("fits", "tiff"):
            text = open_container(file).record()
            if text is None:
                raise ValueError("this image is not a result, so it records no settings")
        elif file.stat().st_size > _LARGEST_FILE or not file.is_file():
            raise ValueError("not a settings file, which is a few lines of JSON")
        else:
            text = file.read_bytes()
        try:
            # From bytes, json tells UTF-8, -16 and -32 apart and skips a byte-order mark.
            document = json.loads(text, object_pairs_hook=_without_repeats)
        except json.JSONDecodeError as error:
            where = f"line {error.lineno}, column {error.colno}"
            raise FileError(file, f"not valid JSON at {where}: {error.msg}") from error
        except UnicodeDecodeError as error:
            raise FileError(file, "the text is not Unicode; save the file as UTF-8") from error
        return _parsed(document)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise ValueError(f"{key!r} is given twice")
        result[key] = value
    return result


def _parsed(document: Any) -> tuple[Settings, dict[str, Any]]:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'not a settings file: it lacks "format": "{FORMAT}"')
    version = document.get("version")
    if isinstance(version, bool) or _as_typed(version) != VERSION:
        raise ValueError(
            f"its version is {version!r}, but this release reads version {VERSION}; "
            "a later version needs a later napari-robust-deconv"
        )
    _refuse_unknown(document, ("format", "version", "settings", "read_from", "options", "outcome"))
    values = document.get("settings")
    read_from, options = (document.get(key) or {} for key in ("read_from", "options"))
    if not (isinstance(values, dict) and isinstance(read_from, dict) and isinstance(options, dict)):
        raise ValueError('"settings", and any "read_from" or "options", must be a JSON object')
    _refuse_unknown(values, tuple(PARAMETERS))
    numbers = {
        name: value if name == "axes" else _as_typed(value) for name, value in values.items()
    }
    return Settings(**numbers, read_from={k: str(v) for k, v in read_from.items()}), options


def _refuse_unknown(entries: dict[str, Any], known: tuple[str, ...]) -> None:
    for key in entries:
        if key not in known:
            raise ValueError(f"{key!r} is unknown here; the choices are {', '.join(known)}")


def _as_typed(value: Any) -> Any:
    """A number may be in quotes, as infinity has to be; case and spaces round a word are free."""
    if isinstance(value, list):
        return [_as_typed(item) for item in value]
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        word = value.strip().lower()
        return {"true": True, "false": False}.get(word, word)
