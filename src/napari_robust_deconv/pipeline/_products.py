"""What is made from a fit only when it is asked for."""

from __future__ import annotations

import operator
import uuid
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..calibration._calibration import Calibration
from ..calibration._camera import background_variance
from ..calibration._defects import Defects
from ..data._arrays import is_lazy, load
from ..data._dataset import DataSet, Scene
from ..data._observation import Region
from ..data._points import Points
from ..data._regions import all_of, around, blocks
from ..io._image_file import ImageFile
from ..methods._resolution import supported_resolution
from ..methods._scene import tuning_shape
from ._catalogue import catalogue
from ._colour import Shared, fellows, listed
from ._photometric import left_over
from ._resolution import Sharp, at_resolution

#: The piece that is made at a time, by the number of blurred axes.
_BLOCK = {1: (2**18,), 2: (512, 512), 3: (16, 128, 128)}

Widths = Mapping[int, tuple[float, ...]]


@dataclass(frozen=True, eq=False)
class Products:
    """`arrays` are the result's, each with a frame axis; they may be lazy."""

    dataset: DataSet
    arrays: Mapping[str, Any]
    points: Mapping[Scene, Points]
    calibrations: Mapping[Scene, Calibration]
    #: The restored image's description.
    like: ImageFile
    #: Of the input, when it was fitted.
    checksum: int | None = None
    #: For each scene that is one colour of three.
    common: Mapping[Scene, Shared] = field(default_factory=dict)
    #: The PSFs' descriptions and the optics.
    used: Mapping[str, Any] = field(default_factory=dict)
    #: The FWHM on each blurred axis that the image was brought to, by channel.
    widths: Widths = field(default_factory=dict)
    #: The catalogue, once made. Copies at other resolutions share it.
    _table: list[Any] = field(default_factory=list)
    _made: dict[str, Any] = field(default_factory=dict, init=False)

    @property
    def sources(self) -> Any:
        if not self._table:
            self._table.append(catalogue(self.dataset, listed(self.points, self.common), self.like))
        return self._table[0]

    @property
    def psfs(self) -> list[Any]:
        """For each frame of each channel, with their axes in the image's order."""
        dataset = self.dataset
        used = {scene.channel: known.field_psfs for scene, known in self.calibrations.items()}
        order = np.argsort(dataset.space_axes).tolist()
        rows = (used.get(channel, given) for channel, given in enumerate(dataset.psfs))
        return [psf.transpose(order) for row in rows for psf in row]

    @property
    def psf(self) -> Any:
        psfs = self.psfs
        return psfs[0] if len(psfs) == 1 and not self.dataset.has_frames else tuple(psfs)

    def image(self, name: str) -> Any:
        """As `make`, kept for the next time; lazy only if the result is."""
        if name not in self._made:
            self._made[name] = self.make(name, is_lazy(self.arrays["image"]))
        return self._made[name]

    def make(self, name: str, lazy: bool) -> Any:
        """The image "photometric", "photometric_err" or "cleaned"."""
        if self.checksum is not None and self.checksum != checksum_of(self.dataset):
            raise ValueError(
                f"{name} is made from the input on first use, and the input has been changed "
                "since the run. Use it before changing the input, or restore a copy."
            )
        if name == "cleaned":
            return self._cleaned(lazy)
        return self._by_blocks(self._photometric if name == "photometric" else self._error, lazy)

    @property
    def resolution(self) -> Any:
        """`widths`, as `Result.resolution` gives them."""
        order = np.argsort(self.dataset.space_axes)
        each = [tuple(own[a] for a in order) for own in self.widths.values()]
        plain: list[Any] = each if any(len(set(own)) > 1 for own in each) else [w[0] for w in each]
        return tuple(plain) if len(set(plain)) > 1 else next(iter(plain), None)

    def wanted_widths(self, typical: Sequence[Scene], box: Region, tuned: Widths) -> Widths:
        """For the channel of each `typical` scene. The image is the part `box` of the whole.

        `tuned` are those that were chosen together with lambda.
        """
        given = self.dataset.resolution
        idle = dict.fromkeys(self.dataset.idle, (0.0,) * len(self.dataset.space))
        if not isinstance(given, str):
            return {s.channel: idle.get(s.channel, given) for s in typical if given}
        widths = {
            s.channel: idle.get(s.channel) or tuned.get(s.channel) or self._supported(s, box)
            for s in typical
            if s in self.calibrations
        }
        if widths and self.like.in_colour and not idle:
            # Colours of unlike sharpness would give every star a fringe.
            return dict.fromkeys(widths, tuple(np.max(list(widths.values()), axis=0).tolist()))
        return widths

    def _supported(self, scene: Scene, box: Region) -> tuple[float, ...]:
        known, corner = self.calibrations[scene], self._corner(box)
        sharp = self._plane(self.arrays["image"], scene, box)
        middle = tuple(np.subtract(known.busiest[0], corner).tolist())
        region = around(middle, tuning_shape(sharp.shape, known), sharp.shape)
        points = self.points[scene].shifted(-corner - [part.start for part in region])
        return supported_resolution(np.asarray(load(sharp[region])), points, known)

    def _sharp(self, scene: Scene, box: Region) -> Sharp:
        corner, known = self._corner(box), self.calibrations.get(scene)
        points = self.points[scene].shifted(-corner)
        places = self.common[scene].position - corner if scene in self.common else points.position
        plane = self._plane(self.arrays["image"], scene, box)
        if known is None:
            return Sharp(plane, points, places, Defects(), (0, 1))
        noise = (background_variance(known.noise[0]) / len(known.noise)) ** 0.5
        return Sharp(plane, points, places, known.defects[0], (known.noise[0].background, noise))

    def _together(self, scene: Scene) -> list[Scene]:
        """The scenes that are brought to a resolution as one."""
        if self.like.in_colour and self.dataset.channel_count == 3 and not self.dataset.idle:
            colours = fellows(self.dataset, scene)
            if all(colour in self.calibrations for colour in colours):
                return colours
        return [scene]

    def _corner(self, box: Region) -> np.ndarray:
        return np.array([box[axis].start for axis in self.dataset.space_axes])

    def _plane(self, image: Any, scene: Scene, box: Region) -> Any:
        starts = (box[axis].start for axis in self.dataset.independent_axes)
        within = replace(scene, index=tuple(map(operator.sub, scene.index, starts)))
        return self.dataset.part(image, within)[0]

    def at_resolution(self, widths: Widths, box: Region) -> Products:
        """With the image, which is the part `box` of the whole, brought to these widths."""
        if not widths:
            return self
        smooth = self.arrays["image"].copy()
        for scene in (scene for scene in self.points if scene.channel in widths):
            if (scenes := self._together(scene))[0] != scene:
                continue
            sharp = [self._sharp(each, box) for each in scenes]
            for region in blocks(sharp[0].scene.shape, _BLOCK[sharp[0].scene.ndim]):
                pieces = at_resolution(sharp, widths[scene.channel], region)
                for each, piece in zip(scenes, pieces, strict=True):
                    self._plane(smooth, each, box)[region] = piece
        return replace(self, arrays={**self.arrays, "image": smooth}, widths=widths)

    def lazily_at_resolution(self, widths: Widths) -> Any:
        def piece(scene: Scene, region: Region) -> np.ndarray:
            scenes, whole = self._together(scene), all_of(self.dataset.shape)
            sharp = [self._sharp(each, whole) for each in scenes]
            return at_resolution(sharp, widths[scene.channel], region)[scenes.index(scene)]

        return self._by_blocks(piece, lazy=True)

    def _photometric(self, scene: Scene, region: Region) -> np.ndarray:
        image = load(self.dataset.part(self.arrays["image"], scene)[0, *region])
        return np.asarray(image + self._left_over(scene, region)[0])

    def _error(self, scene: Scene, region: Region) -> np.ndarray:
        return np.asarray(np.sqrt(self._left_over(scene, region)[1]))

    def _left_over(self, scene: Scene, region: Region) -> tuple[np.ndarray, np.ndarray]:
        dataset = self.dataset
        if scene not in self.calibrations:  # the run was stopped before it
            blank = np.zeros([part.stop - part.start for part in region])
            return blank, blank + np.nan
        fit = {r: dataset.part(self.arrays[r], scene) for r in ("model", "residuals", "outliers")}
        observation, colour = dataset.observation(scene), dataset.colour_of(scene)
        return left_over(observation, self.calibrations[scene], fit, region, colour)

    def _cleaned(self, lazy: bool) -> Any:
        dataset = self.dataset
        data, model, outliers = (
            dataset.planes["frames"],
            self.arrays["model"],
            self.arrays["outliers"],
        )
        if lazy:
            import dask.array as da

            data, model, outliers = (
                a if is_lazy(a) else da.from_array(a, "auto", name=False, asarray=True)
                for a in (data, model, outliers)
            )
        else:
            data = np.ma.getdata(load(data))
        if dataset.colour_axis is not None:  # each pixel of the raw frame is one colour's
            axis = 1 + dataset.colour_axis
            data = data[(*[slice(None)] * axis, 0)]
            model, outliers = np.where(outliers, model, 0).sum(axis), outliers.any(axis)
        cleaned = np.where(outliers, model, data)
        return cleaned if dataset.has_frames else cleaned[0]

    def _by_blocks(self, piece: Callable[[Scene, Region], np.ndarray], lazy: bool) -> Any:
        dataset, block = self.dataset, _BLOCK[len(self.dataset.space)]

        def placed(scene: Scene, region: Region) -> Any:
            return dataset.in_image_order(piece(scene, region).astype(np.float32)[None])[0]

        if not lazy:
            whole = np.empty(dataset.shape, np.float32)
            for scene in dataset.scenes:
                for region in blocks(dataset.space, block):
                    whole[dataset.locate(scene, region)] = placed(scene, region)
            return whole
        import dask.array as da

        def chunk(block_info: Any) -> Any:
            spans = block_info[None]["array-location"]
            scene = dataset.scene_at([spans[axis][0] for axis in dataset.independent_axes])
            return placed(scene, tuple(slice(*spans[axis]) for axis in dataset.space_axes))

        sizes = dict(zip(dataset.space_axes, block, strict=True))
        sides = tuple(sizes.get(axis, 1) for axis in range(len(dataset.shape)))
        chunks = da.core.normalize_chunks(sides, dataset.shape)
        meta = np.empty((0,) * len(sides), np.float32)
        # Named, or Dask would hash all the pixels that `chunk` can reach.
        return da.map_blocks(chunk, chunks=chunks, meta=meta, name=f"product-{uuid.uuid4().hex}")


def checksum_of(dataset: DataSet) -> int:
    """Of the input that is in memory, where its owner may change it."""
    checksum = 0
    for array in dataset.planes.values():
        if not is_lazy(array):
            flags: Any = ("external_loop", "buffered")
            with np.nditer(np.ma.getdata(array), flags, order="C", buffersize=2**18) as pieces:
                for piece in pieces:
                    checksum = zlib.crc32(np.asarray(piece).tobytes(), checksum)
    return checksum
