"""What the user asked for: the settings file, overruled by the command line."""

from __future__ import annotations

import glob
import os
import re
from argparse import Namespace
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from ..data._settings import DEFAULTS, PARAMETERS, Settings
from ..io._image_file import FileError
from ..io._read import split_choice
from ..io._settings_file import FROM_DATA, load_with_options
from ..pipeline._masters import KINDS
from ..pipeline._psf_tools import is_spec


@dataclass(frozen=True)
class Options:
    """What shapes a result besides the settings. A settings file keeps these under "options"."""

    psf: list[str] = field(default_factory=list)
    mask: list[str] = field(default_factory=list)
    protect: list[str] = field(default_factory=list)
    background: list[str] = field(default_factory=list)
    variance: list[str] = field(default_factory=list)
    weight: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    bias: list[str] = field(default_factory=list)
    dark: list[str] = field(default_factory=list)
    flat: list[str] = field(default_factory=list)
    #: The table of positions.
    sources: list[str] = field(default_factory=list)
    optics: list[str] = field(default_factory=list)
    assume: list[str] = field(default_factory=list)
    frames: bool = False
    hdu: str = ""
    pixel_size: str = ""
    psf_pixel_size: str = ""

    def files(self) -> list[Path]:
        lists = [(name, getattr(self, name)) for name in _FILE_OPTIONS]
        return [split_choice(t)[0] for name, texts in lists for t in texts if _is_file(name, t)]

    def to_store(self, folder: Path) -> dict[str, Any]:
        """Paths start from the folder of the file that holds them, so both can be moved."""
        stored = {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name)}
        for name in set(stored) & set(_FILE_OPTIONS):
            stored[name] = [_relative(t, folder) if _is_file(name, t) else t for t in stored[name]]
        return stored


_FILE_OPTIONS = (
    "psf",
    "mask",
    "protect",
    "background",
    "variance",
    "weight",
    "sources",
    "labels",
    *KINDS,
)


def _is_file(name: str, text: str) -> bool:
    if name == "psf":
        return text not in ("auto", "none") and not is_spec(text)
    return text != "none" or name not in ("mask", "variance")


def _relative(text: str, folder: Path) -> str:
    full = Path(text).parent.resolve() / Path(text).name
    try:
        relative = Path(os.path.relpath(full, folder.resolve())).as_posix()
    except ValueError:  # on another Windows drive
        return str(full)
    return relative if "/" in relative else f"./{relative}"


def read_options(arguments: Namespace) -> tuple[Settings, Options]:
    """In the settings, `read_from` marks only the values to estimate whatever a header says."""
    settings, options = Settings(), Options()
    if file := getattr(arguments, "settings", None):
        settings, options = _from_file(file)
    given = {k: v for k, v in vars(arguments).items() if v is not None}
    chosen = {f.name: given[f.name] for f in fields(Options) if f.name in given}
    for kind in set(KINDS) & set(chosen):
        chosen[kind] = [name for text in chosen[kind] for name in sorted(glob.glob(text)) or [text]]
    if "psf" in chosen:
        chosen["psf"] = [t.lower() if t.lower() in ("auto", "none") else t for t in chosen["psf"]]
    values: dict[str, Any] = {}
    estimated = dict(settings.read_from)
    for name in (name for name in PARAMETERS if name in given):
        values[name] = given[name] if PARAMETERS[name].switch else _value(name, given[name])
        estimated.pop(name, None)
        if values[name] is None and PARAMETERS[name].per_part:
            estimated[name] = FROM_DATA
    for name in {"background", "sources"} & set(values):
        is_file = isinstance(values[name], str) and values[name] not in PARAMETERS[name].choices
        chosen[name] = [values[name]] if is_file else []
        if is_file:
            values[name] = DEFAULTS[name]
    if {"variance", "weight"} & set(chosen):
        chosen = {"variance": [], "weight": [], **chosen}
        chosen["variance"] = ["none" if t.lower() == "none" else t for t in chosen["variance"]]
    return replace(settings, **values, read_from=estimated), replace(options, **chosen)


def _value(name: str, text: str) -> Any:
    """Text that is no number is passed on, for `Settings` to refuse in its own words."""
    parameter, word = PARAMETERS[name], text.strip().lower()
    if word in parameter.choices:
        return word
    if word == "none" and parameter.per_axis:
        return None
    if word == "auto":
        return DEFAULTS[name]
    if not parameter.numeric:
        return text.strip()
    signs = "[,x]" if parameter.per_axis else ","
    try:
        numbers = tuple(float(part) for part in re.split(signs, text))
    except ValueError:
        return text
    return numbers if len(numbers) > 1 else numbers[0]


def _from_file(file: Path) -> tuple[Settings, Options]:
    settings, stored = load_with_options(file)
    # A value read from one file's header does not hold for the next: it is read again.
    reread: dict[str, Any] = {
        name: DEFAULTS[name] for name in settings.read_from if name in DEFAULTS
    }
    estimated = {name: how for name, how in settings.read_from.items() if how == FROM_DATA}
    blank = vars(Options())
    for name, value in stored.items():
        if name not in blank:
            raise FileError(file, f"{name!r} is not an option; the choices are {', '.join(blank)}")
        if name in _FILE_OPTIONS and isinstance(value, str):
            value = [value]
        if type(value) is not type(blank[name]) or (
            isinstance(value, list) and not all(isinstance(text, str) for text in value)
        ):
            wanted = "true or false" if name == "frames" else "text in quotes"
            raise FileError(file, f"the option {name!r} must be {wanted}, but it is {value!r}")
        if name in _FILE_OPTIONS:
            stored[name] = [str(file.parent / t) if _is_file(name, t) else t for t in value]
    return replace(settings, **reread, read_from=estimated), Options(**stored)
