"""Opening an image file of any supported format."""

from __future__ import annotations

import importlib
import os
import re
from pathlib import Path
from typing import Protocol, cast

from ._image_file import FileError, ImageFile
from ._limits import LAZY_FROM_BYTES
from ._opening import is_store, reading
from ._unreadable import refuse_if_known

FITS_ENDINGS = r"\.(fits?|fts)(\.(gz|bz2|fz))?|\.fz"
TIFF_ENDINGS = r"(\.ome)?\.(tiff?|btf|tf8)"
ZARR_ENDINGS = r"(\.ome)?\.zarr"
#: Of formats that are only read.
OTHER_ENDINGS = r"\.(czi|nd2|lif|lsm|dv|r3d|xisf|png|jpe?g)"
#: How a file begins -> its reader. Each is imported when it is first needed.
_READERS = {
    rb"SIMPLE|\x1f\x8b|BZh": "fits._read.open_fits_file",
    rb"II[*+]\0|MM\0[*+]": "tiff._read.TiffFile",
    rb"ZISRAWFILE": "vendor._czi.CziFile",
    rb"\xda\xce\xbe\x0a": "vendor._nd2.Nd2File",
    rb"\x70\0\0\0.{4}\x2a": "vendor._lif.LifFile",
    rb"XISF0100": "vendor._xisf.XisfFile",
    rb"\x89PNG|\xff\xd8\xff": "vendor._pictures.PictureFile",
    rb".{96}(\xa0\xc0|\xc0\xa0)": "vendor._deltavision.DeltaVisionFile",
}
#: Old ND2 files begin as any JPEG 2000 file does.
_OLD_ND2 = b"\0\0\0\x0cjP  "


class Container(Protocol):
    """A file of one or more numbered images."""

    #: The numbers of the images proper, without masks, errors and the like.
    images: list[int]

    def label(self, index: int) -> str: ...
    def find(self, choice: str) -> int | None: ...
    def record(self) -> str | None: ...
    def size(self, index: int) -> int: ...
    def read(self, index: int, lazy: bool, bare: bool) -> ImageFile: ...


def read_image(
    path: str | os.PathLike[str], *, lazy: bool | None = False, bare: bool = False
) -> ImageFile:
    """Read the first image of a file, or the one chosen as `file.fits[2]`.

    With `lazy=None`, only a large image is left on disk. Zarr always is. With `bare`, no mask or
    calibration is sought. Any fault of the file raises `FileError`, a ValueError.
    """
    file, choice = split_choice(path)
    with reading(file):
        if file.is_dir():
            return _read_store(file, bare)
        container = open_container(file)
        index = container.images[0] if choice is None else container.find(choice)
        if index is None:
            raise ValueError(f"it has no image [{choice}]; it has {_listed(container)}")
        image = read_part(container, file, index, lazy, bare)
    if choice is None and len(container.images) > 1:
        if image.variation and not container.record():
            choices = f"{_listed(container)}. Choose the image's, as in {file.name}[1]"
            raise FileError(file, f"it holds a PSF for each of several detectors: {choices}")
        image.notes.insert(
            0,
            f"The file has {len(container.images)} images: {_listed(container)}. This is the "
            f"first; choose another as {file.name}[{container.images[1]}].",
        )
    return image


def read_part(
    container: Container, file: Path, index: int, lazy: bool | None, bare: bool = False
) -> ImageFile:
    lazy = container.size(index) >= LAZY_FROM_BYTES if lazy is None else lazy
    image = container.read(index, lazy, bare).without_alpha()
    image.path, image.name = file.resolve(), stem(file)
    if len(container.images) > 1:
        image.name += f"[{index}]"
    return image


def open_container(file: Path) -> Container:
    """The format is told by the content, so a file's name does not matter."""
    if file.exists() and not file.is_file():
        raise ValueError("not a regular file")
    with file.open("rb") as stream:
        start = stream.read(128)
    if not start:
        raise ValueError("the file is empty")
    reader = next((r for sign, r in _READERS.items() if re.match(sign, start, re.DOTALL)), None)
    if start.startswith(_OLD_ND2) and file.suffix.lower() == ".nd2":
        reader = "vendor._nd2.Nd2File"
    if reader in (None, "tiff._read.TiffFile"):
        # Raw camera files and slide scans are TIFF files whose first image is only a preview.
        refuse_if_known(file)
    if reader is None:
        raise ValueError("not a FITS, TIFF, CZI, ND2, LIF, DeltaVision, XISF, PNG or JPEG file")
    module, _, name = reader.rpartition(".")
    return cast(Container, getattr(importlib.import_module(f".{module}", __package__), name)(file))


def split_choice(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """A path and the text in brackets at its end, unless those are part of the file's name."""
    text = os.fspath(path)
    chosen = re.fullmatch(r"(.+)\[([^\[\]]+)\]", text)
    if chosen and not os.path.lexists(text):
        return Path(chosen[1]), chosen[2]
    return Path(text), None


def format_of(path: Path) -> str | None:
    """The format that a name's ending stands for, if it is one that we write."""
    endings = {"fits": FITS_ENDINGS, "tiff": TIFF_ENDINGS, "zarr": ZARR_ENDINGS}
    return next((k for k, end in endings.items() if re.search(f"({end})$", path.name, re.I)), None)


def is_image_name(path: Path) -> bool:
    """Whether the name's ending is that of a format that we read."""
    return bool(format_of(path) or re.search(f"{OTHER_ENDINGS}$", path.name, re.IGNORECASE))


def result_format(source: Path) -> str:
    """The format that suits the result of this input: its own, or the nearest that we write."""
    if source.is_dir():
        return "zarr"
    is_microscopy = is_image_name(source) and source.suffix.lower() != ".xisf"
    return format_of(source) or ("tiff" if is_microscopy else "fits")


def stem(path: Path) -> str:
    endings = f"({FITS_ENDINGS}|{TIFF_ENDINGS}|{ZARR_ENDINGS}|{OTHER_ENDINGS})$"
    return re.sub(endings, "", path.name, flags=re.IGNORECASE) or path.name


def _read_store(folder: Path, bare: bool) -> ImageFile:
    if not is_store(folder) and format_of(folder) != "zarr":
        raise ValueError("a folder, but not a Zarr store; name the files in it")
    from .zarr._read import read_zarr

    image = read_zarr(folder)
    image.name = image.name or stem(folder)
    if "YX" in image.axes and not bare:
        image.exposed = {}
    return image.without_alpha()


def _listed(container: Container, most: int = 6) -> str:
    names = [f"[{i}] {container.label(i)}".strip() for i in container.images[:most]]
    return ", ".join(names) + (", ..." if len(container.images) > most else "")
