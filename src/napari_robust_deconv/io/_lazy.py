"""Images on disk as arrays that are read a piece at a time, here or on a cluster's workers."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..data._regions import all_of
from ._image_file import FileError
from ._limits import check_fits_in_memory

Region = tuple[slice, ...]

_CHUNK_PIXELS = 2**20


class Pieces:
    """A stored image. It holds no open file, so that it can be sent to another process."""

    def __init__(self, path: Path, part: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path, self.part = path.resolve(), part
        self.shape, self.ndim = shape, len(shape)
        self.dtype = dtype.newbyteorder("=")
        self.nbytes = math.prod(shape) * dtype.itemsize
        status = path.stat()
        self.stamp = (status.st_size, status.st_mtime_ns)

    def read(self, region: Region) -> np.ndarray:
        raise NotImplementedError

    def read_whole(self) -> np.ndarray:
        return self.read(all_of(self.shape))

    def __getitem__(self, index: tuple[slice | int, ...]) -> np.ndarray:
        spans = [range(n)[i] for n, i in zip(self.shape, index, strict=True)]
        shape = [len(span) for span in spans if isinstance(span, range)]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        ranges = [span if isinstance(span, range) else range(span, span + 1) for span in spans]
        box = tuple(slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1) for r in ranges)
        try:
            status = self.path.stat()
            if (status.st_size, status.st_mtime_ns) != self.stamp:
                raise ValueError("the file has changed since it was opened")
            piece = self.read(box)
        except Exception as error:
            raise FileError(self.path, f"cannot be read: {error}") from error
        piece = piece[tuple(slice(None, None, r.step) for r in ranges)]
        return piece.astype(self.dtype, copy=False).reshape(shape)

    def as_array(self, lazy: bool, y_axis: int, stored_chunks: tuple[int, ...] = ()) -> Any:
        """A NumPy array, or a Dask array whose chunks hold whole `stored_chunks`."""
        if not lazy:
            check_fits_in_memory(self)
            return self.read_whole().astype(self.dtype, copy=False)
        import dask.array as da
        from dask.base import tokenize

        stored = stored_chunks or (1,) * self.ndim
        chunks = [*stored[: y_axis + 2], *self.shape[y_axis + 2 :]]
        width = min(
            self.shape[y_axis + 1], math.ceil(1024 / stored[y_axis + 1]) * chunks[y_axis + 1]
        )
        height = min(1024, _CHUNK_PIXELS // width)
        chunks[y_axis : y_axis + 2] = max(1, height // stored[y_axis]) * stored[y_axis], width
        return da.from_array(
            self,
            chunks=tuple(chunks),
            name="file-" + tokenize(str(self.path), self.part, self.stamp),
            fancy=False,
            meta=np.empty((0,) * self.ndim, self.dtype),
        )


def read_raw(
    path: Path, start: int, shape: tuple[int, ...], dtype: Any, region: Region
) -> np.ndarray:
    """A region of an uncompressed array. The map is closed at once, so it holds no memory."""
    if all(part == slice(0, n) for part, n in zip(region, shape, strict=True)):
        return np.fromfile(path, dtype, math.prod(shape), offset=start).reshape(shape)
    return np.array(np.memmap(path, dtype, "r", start, shape)[region])


def in_memory(piece: Any) -> np.ndarray:
    """Read in this thread: a writer must neither race ahead of the disk nor use a cluster."""
    return np.asarray(piece.compute(scheduler="synchronous") if hasattr(piece, "dask") else piece)
