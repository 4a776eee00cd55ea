"""An image and what its file says about it, in the same form for every format."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..data._bayer import COLOURS

#: Rows and columns of a plane.
Box = tuple[slice, slice]


class FileError(ValueError):
    """A file cannot be read or written. The message is one line: the file, then the cause."""

    def __init__(self, path: object, cause: object) -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        return f"{self.args[0]}: {' '.join(str(self.args[1]).split())}"


@dataclass(eq=False)
class ImageFile:
    """One image of a file."""

    #: A NumPy array, or a Dask array if read lazily.
    data: Any
    #: One of TCZYX for each axis; T and C may repeat. Colour is a last "C", with `rgb` set.
    axes: str
    #: Pixel size and its unit ("um", "arcsec", "s") on each axis; None on an axis that has none.
    scale: tuple[float | None, ...] = ()
    units: tuple[str | None, ...] = ()
    #: True where a pixel is to be ignored; it has the shape of `data`, and may be lazy with it.
    mask: Any = None
    #: The variance in the file's own error plane, in image units squared, shaped as `data` is.
    variance: Any = None
    #: That plane holds weights, which may leave out the sources' own noise or be only relative.
    variance_from_weights: bool = False
    #: Opacity, shaped as `data` without its colours. It is not restored, only saved again.
    alpha: Any = None
    #: Header keyword -> an area that saw light, or one read out beyond the chip. `exposed` is
    #: empty if the file names no area, and None if the image is no exposure, as a result is not.
    exposed: dict[str, Box] | None = None
    overscan: dict[str, Box] = field(default_factory=dict)
    #: Setting name -> value, and setting name -> the keyword that gave it.
    calibration: dict[str, float] = field(default_factory=dict)
    read_from: dict[str, str] = field(default_factory=dict)
    #: Any of modality, wavelength and excitation (µm), na, immersion_index and pinhole (Airy
    #: units). Where channels differ, the value is a tuple, with None for one that is unknown.
    optics: dict[str, Any] = field(default_factory=dict)
    #: Of a PSF: how it varies, or each channel's or frame's does. `data` is then only a picture.
    variation: tuple[Any, ...] = ()
    #: An astropy Header, for FITS.
    header: Any = None
    #: An astropy WCS that was given in place of the header's.
    wcs: Any = None
    name: str = ""
    rgb: bool = False
    #: The colour filters of data[..., :2, :2], such as "RGGB".
    bayer: str | None = None
    #: The file does not name the axes before Y and X, so the PSF may overrule `axes`.
    axes_guessed: bool = False
    #: The TIFF's own axis letters, where they differ from `axes` (R for stage positions).
    stored_axes: str | None = None
    channel_names: tuple[str, ...] = ()
    #: As "#rrggbb".
    channel_colours: tuple[str, ...] = ()
    #: Axis letter -> the first pixel's position, in that axis's unit.
    origin: dict[str, float] = field(default_factory=dict)
    #: Axis letter -> the file's name for an axis that is neither space, time nor channel.
    custom_axes: dict[str, str] = field(default_factory=dict)
    #: In seconds, and the middle of each time point's exposure as a modified Julian date.
    exposure: float | None = None
    mjd: tuple[float, ...] = ()
    #: Sentences on what the reader decided, to show to the user.
    notes: list[str] = field(default_factory=list)
    path: Path | None = None

    def __post_init__(self) -> None:
        unknown = (None,) * len(self.axes)
        self.scale = tuple(self.scale or unknown)
        self.units = tuple(self.units or unknown)

    @property
    def channel_count(self) -> int:
        return math.prod(n for a, n in zip(self.axes, self.data.shape, strict=True) if a == "C")

    @property
    def in_colour(self) -> bool:
        """Whether its channels are the red, green and blue of one scene."""
        return self.rgb or (self.channel_names == COLOURS and not self.optics)

    def without_alpha(self) -> ImageFile:
        """With the fourth sample of a colour image moved from `data` to `alpha`."""
        if not (self.rgb and self.data.shape[-1] == 4):
            return self
        mask = None if self.mask is None else self.mask[..., :3]
        return replace(self, data=self.data[..., :3], alpha=self.data[..., 3], mask=mask)

    def with_alpha(self) -> ImageFile:
        """The reverse of `without_alpha`."""
        if not self.rgb or self.alpha is None or self.alpha.shape != self.data.shape[:-1]:
            return self
        mask = None if self.mask is None else self.mask[..., [0, 1, 2, 0]]
        data = np.concatenate([self.data, self.alpha[..., None].astype(self.data.dtype)], axis=-1)
        return replace(self, data=data, alpha=None, mask=mask)

    def with_leading_axis(self, letter: str, **changes: Any) -> ImageFile:
        """A copy that describes data with one more axis in front."""
        facts: dict[str, Any] = {
            "axes": letter + self.axes,
            "stored_axes": self.stored_axes and letter + self.stored_axes,
            "scale": (None, *self.scale),
            "units": (None, *self.units),
        }
        return replace(self, **facts | changes)

    def set_variance(self, values: Any, power: int, source: str) -> None:
        """From standard deviations (`power` 2), variances (1) or weights (-1)."""
        # In double precision, since the square of a flux in physical units can be below 1e-38.
        values = values.astype(np.float64)
        if power > 0:
            variance = np.where(values < 0, np.nan, values**power)
        else:
            variance = np.where(values > 0, np.where(values > 0, values, 1) ** power, np.inf)
        self.variance = np.broadcast_to(variance, self.data.shape)
        self.variance_from_weights = power < 0
        self.read_from = self.read_from | {"variance": source}

    def add_mask(self, mask: Any) -> None:
        mask = np.broadcast_to(mask, self.data.shape)
        self.mask = mask if self.mask is None else self.mask | mask
