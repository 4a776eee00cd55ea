"""A result as a picture to show: a neutral sky, an asinh stretch, and the stars' colours kept.

All colours of a pixel are scaled by the stretch of their mean (Lupton and others 2004).
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..calibration._camera import background_variance
from ..data._arrays import load
from ..data._points import Flag
from ..data._result import Noise, Result, each
from ..io._atomic import replacing
from ..io._image_file import FileError, ImageFile

#: The sky's grey, and the share of the pixels that is darker than it.
_SKY_GREY, _DARKER = 0.07, 0.3
#: The stretch bends at the light that this share of the pixels lies below, unless that is noise.
_BEND = 0.9
_UNSATURATED, _STAR_SIDE = 0.9997, 5
_TINTS = ("#00ff00", "#ff00ff", "#00ffff", "#ffff00", "#ff0000", "#0000ff")


def check_picture_name(path: Path) -> None:
    if path.suffix.lower() != ".png":
        raise FileError(path, "a picture's name must end in .png")


def save_picture(path: Path, result: Result, like: ImageFile, overwrite: bool) -> None:
    from PIL import Image

    check_picture_name(path)
    with replacing(path, overwrite=overwrite) as file:
        Image.fromarray(picture(result, like)).save(file, "PNG")


def picture(result: Result, like: ImageFile) -> np.ndarray:
    """8-bit RGB. Of a series it shows the first time point, and of a stack the brightest voxels."""
    planes = _planes(result.image, like.axes)
    light = planes - np.nanquantile(planes, _DARKER, axis=(1, 2), keepdims=True)
    light, models = np.nan_to_num(light), each(result.noise)
    variances = list(map(background_variance, models))
    frames = len(models) // len(planes)
    noise = np.sqrt(np.reshape(variances, (len(planes), -1)).mean(axis=1) / frames)
    if like.in_colour and len(planes) == 3:
        balance = _white_balance(result.sources)
        shown = _stretched(light / balance[:, None, None], float(np.mean(noise / balance)))
    else:
        tints = like.channel_colours if len(like.channel_colours) == len(planes) else _TINTS
        tints = ("#ffffff",) if len(planes) == 1 else tints * len(planes)
        shown = np.sum(
            [
                np.multiply.outer(
                    np.array(list(bytes.fromhex(tint[1:]))) / 255, _stretched(plane[None], sd)[0]
                )
                for plane, sd, tint in zip(light, noise, tints, strict=False)
            ],
            axis=0,
        )
    rows = np.moveaxis(_SKY_GREY + (1 - _SKY_GREY) * shown, 0, -1)
    # FITS counts its rows from the bottom.
    upwards = like.header is not None and "TOP" not in str(like.header.get("ROWORDER"))
    is_fits = like.path is None or like.path.suffix.lower() != ".xisf"
    return np.asarray(np.rint(255 * rows[:: -1 if upwards and is_fits else 1].clip(0, 1)), np.uint8)


def sky_stretch(
    image: np.ndarray, noise: Noise, bright: float, rgb: bool
) -> tuple[float, float, float] | None:
    """For a viewer: black, a white of at least `bright`, and gamma. Only stars burn out."""
    sky, scatter = float(np.nanmedian(image)), background_variance(noise) ** 0.5
    # This removes the stars, and leaves a galaxy's core.
    plane = (-3, -2) if rgb else (-2, -1)
    core = float(ndimage.minimum_filter(np.nan_to_num(image), _STAR_SIDE, axes=plane).max())
    black, white = sky - 2 * scatter, sky + max(3 * (core - sky), bright - sky, 30 * scatter)
    if not white > sky > black:
        return None
    gamma = np.log(2 * _SKY_GREY) / np.log((sky - black) / (white - black))
    return black, white, float(np.clip(gamma, 0.2, 1))


def _planes(image: Any, axes: str) -> np.ndarray:
    """Of shape (channels, y, x)."""
    if not {"Y", "X"} <= set(axes):
        raise ValueError(f"A picture needs rows and columns, but the axes are {axes}.")
    image, axes = image[tuple(0 if a == "T" else slice(None) for a in axes)], axes.replace("T", "")
    if "Z" in axes:
        image, axes = image.max(axis=axes.index("Z")), axes.replace("Z", "")
    planes = np.moveaxis(np.asarray(load(image)), [axes.index("Y"), axes.index("X")], [-2, -1])
    return planes.reshape(-1, *planes.shape[-2:])


def _white_balance(sources: Any) -> np.ndarray:
    """The colour of the usual bright star, which is to be white."""
    if not len(sources) or len(sources) % 3 or "time" in sources.colnames:
        return np.ones(3)
    flux, error, flags = (np.reshape(sources[k], (3, -1)) for k in ("flux", "flux_err", "flags"))
    flux = flux[:, np.all((flux > 10 * error) & (flags & Flag.SATURATED == 0), axis=0)]
    return np.median(flux / flux[1], axis=1) if flux.shape[1] >= 5 else np.ones(3)


def _stretched(light: np.ndarray, noise: float) -> np.ndarray:
    mean = light.mean(axis=0)
    bend = max(float(np.quantile(mean, _BEND)), noise)
    white = max(float(np.quantile(mean, _UNSATURATED)), 10 * bend)
    scaled = np.where(mean == 0, 1e-9, mean / bend)
    shown = light / bend * np.arcsinh(scaled) / scaled / np.arcsinh(white / bend)
    return np.asarray(shown / np.maximum(shown.max(axis=0), 1))
