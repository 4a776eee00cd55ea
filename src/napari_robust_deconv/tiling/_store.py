"""A result that streams to a Zarr store, and the bookkeeping that lets a run resume.

The unfinished store has a folder of JSON files: one for the job, and one for each finished tile,
written after the tile's pixels and its rim.
"""

from __future__ import annotations

import hashlib
import json
import shutil
import threading
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..data._arrays import load
from ..data._dataset import DataSet
from ..data._points import Points
from ..data._regions import blocks
from ..data._result import GcvCurve, Progress, Result, Steps
from ..data._varying_psf import fingerprint
from ..data._warnings import warn
from ..data._warp import mesh
from ..io._atomic import writing
from ..io._image_file import FileError, ImageFile
from ..io._record import outcome_of
from ..io._settings_file import plain, settings_to_dict
from ..io.zarr._extras import add_to_store
from ..io.zarr._write import ResultWriter, ZarrOutput
from ._canvas import Record, with_band
from ._pieces import Piece, pieces, places
from ._plan import Plan
from ._task import ROLES, Task, TileResult

_BOOK = "resume"
#: Where the image waits, if it is yet to be brought to a resolution.
_SHARP = f"{_BOOK}/sharp"
#: What the job's note calls the arrays whose own names would mislead.
_PLANES = {"frames": "image", "background": "background array"}
#: The input is hashed in blocks of this shape, by the number of blurred axes.
_HASH_BLOCK = {1: (2**22,), 2: (2048, 2048), 3: (16, 512, 512)}


class Store:
    """The result on disk. `finished` holds a record for the number of each finished tile."""

    def __init__(self, output: ZarrOutput, dataset: DataSet) -> None:
        roles = dict.fromkeys(ROLES, dataset.frame_count) | {"image": 1}
        #: The name under which each part of the fit is stored.
        self._names = {role: role for role in ROLES}
        if dataset.resolution:
            self._names["image"], roles[_SHARP] = _SHARP, 1
        self._writer = ResultWriter(output, dataset.axes, dataset.shape, roles, dataset.frame_shape)
        self._lock = threading.Lock()
        self._dataset = dataset
        self._book = self._writer.folder / _BOOK
        self._job: dict[str, Any] = {}
        self.finished: dict[int, Record] = {}
        #: The tile shape of the earlier run that this one goes on with.
        self.core: tuple[int, ...] | None = None

    def look_for_earlier_work(self) -> Steps[None]:
        dataset = self._dataset
        psfs = hashlib.sha256()
        for psf in (psf for row in dataset.psfs for psf in row):
            psfs.update(fingerprint(psf))
        self._job = settings_to_dict(dataset.settings) | {
            "axes": dataset.axes,
            "shape": [dataset.frame_count, *dataset.shape],
            "PSF": psfs.hexdigest(),
            "release": version("napari-robust-deconv"),
        }
        if dataset.positions is not None:
            self._job["positions"] = hashlib.sha256(dataset.positions.tobytes()).hexdigest()
        self._job["kind of variance"] = dataset.variance_from_weights
        if warps := [warp for grid in dataset.grids if (warp := grid.warp)]:
            self._job["WCS"] = [warp(mesh(warp.box, 3)).round(3).tolist() for warp in warps]
        self._job |= yield from _digests(dataset)
        earlier = _read_json(self._book / "job.json")
        if earlier is None or not any(self._book.glob("tile-*.json")):
            return
        names = self._job | earlier["job"]
        changed = [name for name in names if earlier["job"].get(name) != self._job.get(name)]
        if not changed:
            self.core = tuple(earlier["core"])
            return
        cause = f"holds an unfinished run, and since then these have changed: {', '.join(changed)}"
        if not self._writer.output.overwrite:
            advice = "Change them back to go on; to start afresh, delete it or ask to overwrite"
            raise FileError(self._writer.folder, f"{cause}. {advice}")
        warn(f"{self._writer.folder} {cause}. Starting afresh.")

    def open(self, plan: Plan, tasks: Sequence[Task]) -> Steps[None]:
        """Start a store, or take over those of the earlier run's tiles that are intact."""
        if self.core is not None:
            try:
                self._writer.reopen()
            except (OSError, ValueError):
                self.core = None
        if self.core is None:
            tile = self._dataset.locate(self._dataset.scenes[0], plan.cores()[0])
            self._writer.start([part.stop - part.start for part in tile])
            self._note("job.json", {"job": self._job, "core": plan.core})
            return
        for task in tasks:
            entry = _read_json(self._book / f"tile-{task.number}.json")
            if entry is not None and entry.pop("checksum") == self._stored_checksum(task):
                self.finished[task.number] = _record(len(task.core), **entry)
            yield Progress("Checking the finished tiles", task.number / len(tasks))

    def keep(self, task: Task, result: TileResult) -> None:
        parts = list(pieces(self._dataset, task, result))
        self.put(parts)
        with writing(self._writer.path):
            (self._book / f"rim-{task.number}").write_bytes(result.rim.astype("<f4").tobytes())
        record = Record.of(task, result)
        checksum = self._checksum(task, parts, result.rim)
        self._note(f"tile-{task.number}.json", asdict(record) | {"checksum": checksum})
        self.finished[task.number] = record

    def put(self, parts: Iterable[Piece]) -> None:
        for (role, frames, region, mask), values in parts:
            name = self._names[role]
            if mask is None:
                self._writer.write(name, region, values, frames)
            elif mask.any():
                with self._lock:  # other tiles share these chunks
                    earlier = self._writer.read(name, region, frames)
                    self._writer.write(name, region, np.where(mask, values, earlier), frames)

    def rim(self, task: Task) -> np.ndarray:
        return np.fromfile(self._book / f"rim-{task.number}", "<f4")

    def replace_band(self, task: Task, blended: np.ndarray) -> None:
        place = self._dataset.locate(task.scene, task.core)
        name = self._names["image"]
        piece = with_band(self._dataset, task, self._writer.read(name, place), blended)
        self._writer.write(name, place, piece)

    def replace_image(self, image: Any) -> Steps[None]:
        """Store the lazy `image`, which is made of the sharp one, as the result's."""
        places = list(blocks(image.shape, image.chunksize))
        for done, place in enumerate(places):
            self._writer.write("image", place, load(image[place])[None])
            yield Progress("Setting the resolution", done / len(places))
        self._names["image"] = "image"
        self._writer.forget(_SHARP)

    def arrays(self) -> dict[str, Any]:
        return {role: self._writer.lazy(name) for role, name in self._names.items()}

    def arrays_so_far(self, *_: object) -> dict[str, Any]:
        """Tiles that are not finished read as NaN."""
        return self.arrays()

    def finish(self, result: Result, extras: list[ImageFile], sources: Any) -> Steps[None]:
        settings = settings_to_dict(self._dataset.settings)
        facts = {"settings": settings, "outcome": plain(outcome_of(result))}
        for share in self._writer.finish(facts):
            yield Progress("Building the pyramid", share)
        add_to_store(self._writer.folder, extras, sources)
        self._writer.publish()
        shutil.rmtree(self._writer.path / _BOOK, ignore_errors=True)

    def _stored_checksum(self, task: Task) -> int | None:
        """A power cut can lose pixels that were written before their tile's note."""
        try:
            own = places(self._dataset, task)
            parts = ((p, self._writer.read(self._names[p.role], p.region, p.frames)) for p in own)
            return self._checksum(task, parts, self.rim(task))
        except (OSError, ValueError, RuntimeError):
            return None

    def _checksum(self, task: Task, parts: Iterable[Piece], rim: np.ndarray) -> int:
        """Without the image's band, which may or may not have been blended yet."""
        blank = np.zeros((1,) * len(task.core), np.float32)
        checksum = zlib.crc32(rim.astype("<f4").data)
        for place, values in parts:
            if place.role == "image":
                values = with_band(self._dataset, task, values, blank)
            own = values if place.mask is None else values[place.mask]
            checksum = zlib.crc32(np.ascontiguousarray(own, ROLES[place.role]).data, checksum)
        return checksum

    def _note(self, name: str, content: dict[str, Any]) -> None:
        with writing(self._writer.path):
            self._book.mkdir(exist_ok=True)
            (self._book / name).write_text(json.dumps(content, default=lambda a: a.tolist()))


def blank_arrays(dataset: DataSet) -> dict[str, Any]:
    """What a store would hold before its first tile."""
    import dask.array as da

    shapes = dict.fromkeys(ROLES, dataset.frame_shape) | {"image": dataset.shape}
    return {
        role: da.full(
            (dataset.frame_count, *shapes[role]), False if dtype is bool else np.nan, dtype=dtype
        )
        for role, dtype in ROLES.items()
    }


def _digests(dataset: DataSet) -> Steps[dict[str, str]]:
    """A hash of every pixel given: a file's date and size can both survive an edit."""
    hashes = {name: hashlib.sha256() for name in dataset.planes}
    parts = list(blocks(dataset.frame_space, _HASH_BLOCK[len(dataset.space)]))
    for done, scene in enumerate(dataset.scenes):
        whole = dataset.observation(scene)
        for count, block in enumerate(parts):
            for name, array in whole.crop(block).planes.items():
                digest = hashes[name]
                for frame in range(len(array)):
                    values = load(array[frame])
                    digest.update(np.ascontiguousarray(np.ma.getdata(values)).view(np.uint8).data)
                    if np.ma.is_masked(values):
                        digest.update(np.packbits(values.mask).tobytes())
            yield Progress("Reading the input", (done + count / len(parts)) / len(dataset.scenes))
    return {_PLANES.get(name, name): digest.hexdigest() for name, digest in hashes.items()}


def _read_json(path: Path) -> Any:
    """None if the file is absent, or was cut short by a kill."""
    try:
        return json.loads(path.read_text())
    except (OSError, ValueError):
        return None


def _record(
    ndim: int, gcv: dict[str, Any] | None, history: list[float], points: dict[str, Any], **rest: Any
) -> Record:
    curve = None
    if gcv is not None:
        lams, scores = tuple(gcv["lams"]), tuple(gcv["scores"])
        curve = GcvCurve(lams, scores, bool(gcv["flat"]), bool(gcv["at_edge"]))
    columns = {
        name: np.array(points[name], like.dtype).reshape(-1, *like.shape[1:])
        for name, like in vars(Points.none(ndim)).items()
        if name in points
    }
    return Record(gcv=curve, history=tuple(history), points=Points(**columns), **rest)
