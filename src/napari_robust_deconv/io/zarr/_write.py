"""Writing a result as OME-Zarr 0.5, a piece at a time.

Work goes to a folder beside the output. It gets its OME metadata last and is then renamed, so
no reader can take an unfinished store for an image.
"""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import BloscCodec

from ...data._regions import blocks
from .._atomic import writing
from .._image_file import FileError, ImageFile
from .._lazy import in_memory
from .._opening import is_store
from ._ome import KEY, UNFINISHED_SUFFIX, VERSION, channel_metadata, group_names, image_metadata

_OME_ORDER = "TCZYX"
_CHUNK = {"Z": 16, "Y": 512, "X": 512}
#: The pyramid goes on until a plane is no larger than this.
_COARSEST = 256
_LAZY_PIXELS = 2**20
_OF_FRAMES = ("outliers", "residuals", "model")
_ALL = slice(None)


@dataclass(frozen=True)
class ZarrOutput:
    """Where and how to store a result. `scale` and `units` have an entry for each image axis."""

    path: Path
    scale: Sequence[float | None] | None = None
    units: Sequence[str | None] | None = None
    name: str | None = None
    rgb: bool = False
    overwrite: bool = False
    #: Plain JSON values to keep with the result.
    record: Mapping[str, Any] | None = None
    #: The input, whose position, channel names and alpha the result keeps.
    like: ImageFile | None = None


class ResultWriter:
    """Pieces go in, and arrays come out, with shape (frames, *image); `roles` says which exist.

    `frame_shape` is that of the parts on the frames' pixels, if it is not `shape`.
    """

    def __init__(
        self,
        output: ZarrOutput,
        axes: str,
        shape: Sequence[int],
        roles: Mapping[str, int],
        frame_shape: Sequence[int] | None = None,
    ) -> None:
        self.output = output
        self.path = Path(output.path).absolute()
        self.folder = self.path.with_name(self.path.name + UNFINISHED_SUFFIX)
        self._axes, self._roles = _distinct_letters(axes, self.path), roles
        self._order = sorted(range(len(axes)), key=lambda a: _OME_ORDER.index(self._axes[a]))
        self._letters = "".join(self._axes[a] for a in self._order)
        shapes = {role: frame_shape or shape if role in _OF_FRAMES else shape for role in roles}
        self._shapes = {r: tuple(int(own[a]) for a in self._order) for r, own in shapes.items()}
        self._arrays: dict[str, list[Any]] = {}
        self._check_target()

    def start(self, tile: Sequence[int]) -> None:
        """Begin afresh, with chunks that no two tiles of shape `tile` share."""
        chunks = tuple(
            _chunk_length(tile[a], length, _CHUNK.get(letter, 1))
            for a, length, letter in zip(
                self._order, self._shapes["image"], self._letters, strict=True
            )
        )
        with writing(self.path):
            if self.folder.exists():
                shutil.rmtree(self.folder)
            mark = {KEY: {"version": VERSION, "finished": False}}
            root = zarr.create_group(self.folder, zarr_format=3, attributes=mark)
            for role, frames in self._roles.items():
                for name in group_names(role, frames):
                    self._create(root, f"{name}/0", role, self._shapes[role], chunks)
        self.reopen()

    def reopen(self) -> None:
        self._open(self.folder, "r+")

    def _open(self, folder: Path, mode: Literal["r", "r+"]) -> None:
        self._arrays = {
            role: [zarr.open_array(folder / n / "0", mode=mode) for n in group_names(role, frames)]
            for role, frames in self._roles.items()
        }

    def write(
        self, role: str, place: Sequence[slice], piece: np.ndarray, frames: slice = _ALL
    ) -> None:
        index = tuple(place[a] for a in self._order)
        with writing(self.path):
            for array, frame in zip(self._arrays[role][frames], piece, strict=True):
                array[index] = frame.transpose(self._order)

    def read(self, role: str, place: Sequence[slice], frames: slice = _ALL) -> np.ndarray:
        index = tuple(place[a] for a in self._order)
        order = np.argsort(self._order)
        return np.stack([array[index].transpose(order) for array in self._arrays[role][frames]])

    def lazy(self, role: str) -> Any:
        order = np.argsort(self._order).tolist()
        frames = [da.from_array(a, chunks=_grouped(a), name=False) for a in self._arrays[role]]
        stacked = da.stack([frame.transpose(order) for frame in frames])
        return stacked.astype(bool) if role == "outliers" else stacked

    def forget(self, role: str) -> None:
        """Leave a role's arrays out of the finished store's description."""
        self._roles = {name: frames for name, frames in self._roles.items() if name != role}

    def finish(self, facts: Mapping[str, Any]) -> Iterator[float]:
        """Build the pyramids, yielding the share done, and then the metadata."""
        root = zarr.open_group(self.folder, mode="r+")
        depth = 1
        while max(self._shapes["image"][-2:]) > _COARSEST << (depth - 1):
            depth += 1
        parts = [(r, name) for r, frames in self._roles.items() for name in group_names(r, frames)]
        levels = {role: 1 if role == "model" else depth for role in self._roles}
        with writing(self.path):
            for count, (role, name) in enumerate(parts):
                finer: Any = root[f"{name}/0"]
                for level in range(1, levels[role]):
                    shape = (*finer.shape[:-2], *(math.ceil(n / 2) for n in finer.shape[-2:]))
                    coarser = self._create(root, f"{name}/{level}", role, shape, finer.chunks)
                    for block in blocks(coarser.shape, coarser.chunks):
                        source = (
                            *block[:-2],
                            *(slice(2 * s.start, 2 * s.stop) for s in block[-2:]),
                        )
                        coarser[block] = _halved(finer[source], role)
                        yield count / len(parts)
                    finer = coarser
            for role, name in parts[1:]:
                root[name].update_attributes({"ome": self._metadata(role, name, levels[role])})
            if "outliers" in self._roles:
                names = [Path(n).name for n in group_names("outliers", self._roles["outliers"])]
                root["labels"].update_attributes({"ome": {"version": "0.5", "labels": names}})
            ours = {
                "version": VERSION,
                "finished": True,
                "axes": self._axes,
                "rgb": self.output.rgb,
                "units": list(self.output.units or ()),
                "frames": max(self._roles.values()),
                "record": dict(self.output.record or {}),
                **facts,
            }
            if self.output.like is not None and (alpha := self.output.like.alpha) is not None:
                root.create_array("alpha", data=in_memory(alpha), overwrite=True)
            title = self.output.name or self.path.name
            root.update_attributes({"ome": self._metadata("image", title, depth), KEY: ours})

    def publish(self) -> None:
        """Give the finished store its name; an older one is removed only after that."""
        self._check_target()
        with writing(self.path):
            old = self.path.with_name(f"{self.path.name}.replaced-{os.getpid()}")
            if self.path.exists():
                self.path.rename(old)
            self.folder.rename(self.path)
            if old.is_symlink():
                old.unlink()
            shutil.rmtree(old, ignore_errors=True)
        self._open(self.path, "r")

    def _check_target(self) -> None:
        if not self.path.parent.is_dir():
            raise FileError(self.path, "its folder does not exist")
        if self.path.exists() and not self.output.overwrite:
            raise FileError(self.path, "exists already; choose another name, or ask to overwrite")
        for path in (self.path, self.folder):
            empty = path.is_dir() and not any(path.iterdir())
            if path.exists() and not (is_store(path) or empty):
                raise FileError(path, "is in the way and is not a Zarr store, so it is left alone")

    def _create(
        self, root: Any, name: str, role: str, shape: tuple[int, ...], chunks: tuple[int, ...]
    ) -> Any:
        flags, custom = role == "outliers", self.output.like.custom_axes if self.output.like else {}
        return root.create_array(
            name.lstrip("/"),
            shape=shape,
            chunks=tuple(min(pair) for pair in zip(chunks, shape, strict=True)),
            dtype="uint8" if flags else "float32",
            fill_value=0 if flags else np.nan,
            compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
            dimension_names=[custom.get(letter, letter.lower()) for letter in self._letters],
            overwrite=True,
        )

    def _metadata(self, role: str, name: str, levels: int) -> dict[str, Any]:
        scale: Any
        units: Any
        scale, units = (
            [given[a] if given else None for a in self._order]
            for given in (self.output.scale, self.output.units)
        )
        like = self.output.like or ImageFile(None, self._letters)
        like = replace(like, axes=self._letters, scale=tuple(scale), units=tuple(units))
        metadata = image_metadata(role, name, self._letters, like, levels)
        if role == "image" and (like.channel_names or like.channel_colours):
            coarsest = zarr.open_array(self.folder / str(levels - 1), mode="r")
            metadata |= channel_metadata(like, coarsest, self._letters)
        return metadata


def write_zarr(
    output: ZarrOutput,
    image: Any,
    axes: str,
    *,
    outliers: Any = None,
    residuals: Any = None,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Store arrays that exist already; `outliers` and `residuals` may have a leading frame axis."""
    given = {"image": image, "outliers": outliers, "residuals": residuals}
    arrays = {r: a[None] if a.ndim == image.ndim else a for r, a in given.items() if a is not None}
    frame_shape, *unlike = {a.shape[1:] for r, a in arrays.items() if r != "image"} or {image.shape}
    if (
        unlike
        or len(axes) != image.ndim
        or len(frame_shape) != image.ndim
        or any(np.less(frame_shape, image.shape))
    ):
        shapes = ", ".join(str(a.shape) for a in given.values() if a is not None)
        raise FileError(output.path, f"arrays of shapes {shapes} do not share the axes {axes!r}")
    writer = ResultWriter(
        output, axes, image.shape, {r: len(a) for r, a in arrays.items()}, frame_shape
    )
    block = [{"Z": 16, "Y": 1024, "X": 1024}.get(letter, 1) for letter in axes]
    writer.start(block)
    for role, array in arrays.items():
        for place in blocks(array.shape[1:], block):
            writer.write(role, place, in_memory(array[:, *place]))
    for _ in writer.finish({"settings": settings and dict(settings)}):
        pass
    writer.publish()


def _distinct_letters(axes: str, path: Path) -> str:
    """`axes` with none twice: unnamed independent axes take the letters that are free."""
    if not ("Y" in axes and "X" in axes and len(axes) <= len(_OME_ORDER)):
        raise FileError(path, f"OME-Zarr holds Y, X and at most three more axes, not {axes!r}")
    letters = list(axes)
    for position, letter in enumerate(letters):
        if letter in letters[position + 1 :]:
            letters[position] = next(free for free in "TZC" if free not in letters)
    return "".join(letters)


def _grouped(array: Any) -> tuple[int, ...]:
    """The stored chunks, joined in Y and X: a graph of many small ones outgrows the budget."""
    side = max(math.isqrt(_LAZY_PIXELS // math.prod(array.chunks)), 1)
    return (*array.chunks[:-2], *(side * n for n in array.chunks[-2:]))


def _chunk_length(tile: int, length: int, most: int) -> int:
    if tile >= length:
        return min(length, most)
    while tile > most and tile % 2 == 0:
        tile //= 2
    return tile


def _halved(block: np.ndarray, role: str) -> np.ndarray:
    """Half the size in Y and X. Flags must not fade, and residuals must keep their spread."""
    if role == "residuals":
        return block[..., ::2, ::2]
    block = np.pad(
        block, [(0, 0)] * (block.ndim - 2) + [(0, n % 2) for n in block.shape[-2:]], "edge"
    )
    corners = [block[..., y::2, x::2] for y in (0, 1) for x in (0, 1)]
    return np.asarray((np.max if role == "outliers" else np.mean)(corners, axis=0))
