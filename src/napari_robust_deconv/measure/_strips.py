"""The pixels in which sources are sought: all of an image, or strips that span a large one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_MOST_PIXELS = {2: 2**21, 3: 2**23}  # by the number of axes


def sampled_indices(shape: tuple[int, ...], points: np.ndarray | None) -> list[np.ndarray]:
    """The indices to read on each axis. With `points`, those round them."""
    indices = [np.arange(n) for n in shape]
    if math.prod(shape) <= _MOST_PIXELS[len(shape)]:
        return indices
    area = _MOST_PIXELS[len(shape)] // math.prod(shape[:-2])
    side = max(math.isqrt(area), area // min(shape[-2:]), 256)
    for axis in (-2, -1):
        if points is not None:
            low, high = int(points[:, axis].min()), int(points[:, axis].max())
            indices[axis] = indices[axis][max(low - 200, 0) : high + 200]
        elif shape[axis] > 1.25 * side:
            strips = min(side // 200, 4)
            starts = np.linspace(0, shape[axis] - side // strips, strips).astype(int)
            starts += (shape[axis] - side) // 2 * (strips == 1)
            indices[axis] = (starts[:, None] + np.arange(side // strips)).ravel()
    return indices


def sampled_pixels(
    data: Any, mask: ArrayLike | None, indices: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels at `indices`, and which to ignore: no source may reach across a seam."""
    seams = [np.flatnonzero(np.diff(line) > 1) + 1 for line in indices[-2:]]
    rows, columns = (
        [slice(strip[0], strip[-1] + 1) for strip in np.split(line, cuts)]
        for line, cuts in zip(indices[-2:], seams, strict=True)
    )

    def read(array: Any, part: Callable[[Any], np.ndarray] = np.asarray) -> np.ndarray:
        return np.block([[part(array[..., y, x]) for x in columns] for y in rows])

    raw = read(data)
    ignore = ~np.isfinite(raw)
    if np.ma.isMaskedArray(data):
        ignore |= read(data, np.ma.getmaskarray)
    if mask is not None:
        if np.shape(mask) not in (tuple(data.shape), tuple(data.shape[-2:])):
            raise ValueError(
                f"mask has shape {np.shape(mask)}, but the image has shape {tuple(data.shape)}."
            )
        ignore |= read(mask if hasattr(mask, "shape") else np.asarray(mask)) != 0
    if ignore.all():
        raise ValueError("Every pixel of image is masked, NaN or infinite.")
    band = np.arange(-8, 8)[:, None]
    ignore[..., seams[0] + band, :] = ignore[..., seams[1] + band] = True
    return raw, ignore
