"""Argument checks, and the pixels of a PSF's array."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

MAX_VALUES = 2**26

Shape = int | Sequence[int] | None


def positive(name: str, value: object) -> float:
    number = finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be above zero; found {value!r}.")
    return number


def finite(name: str, value: object) -> float:
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number; found {value!r}.")
    return number


def per_axis(name: str, value: float | Sequence[float], ndim: int) -> tuple[float, ...]:
    """One positive number an axis, from either that or a single number."""
    values = list(value) if np.ndim(value) else [value] * ndim  # type: ignore[arg-type]
    if len(values) != ndim:
        raise ValueError(f"{name} must be one number or {ndim}, one an axis; found {value!r}.")
    return tuple(positive(name, each) for each in values)


def array_shape(shape: Shape, half_widths: Sequence[float]) -> tuple[int, ...]:
    """The shape asked for, or else the odd one that reaches `half_widths` from its centre."""
    if shape is None:
        sizes = tuple(2 * math.ceil(min(half, MAX_VALUES)) + 1 for half in half_widths)
    else:
        given = per_axis("shape", shape, len(half_widths))
        if not all(size.is_integer() for size in given):
            raise ValueError(f"shape must hold whole numbers; found {shape!r}.")
        sizes = tuple(int(size) for size in given)
    if math.prod(sizes) > MAX_VALUES:
        raise ValueError(
            f"This PSF would have shape {sizes}, more than {MAX_VALUES:,} values. "
            "Check the units of its width and pixel size, or give a smaller shape."
        )
    return sizes


def offsets(size: int) -> np.ndarray:
    """Each pixel's distance from the centre, which is index `size // 2`."""
    return np.arange(size, dtype=float) - size // 2


def pixel_offsets(shape: Sequence[int]) -> np.ndarray:
    """Of every pixel from the centre, one row an axis."""
    return np.array([axis.ravel() for axis in np.meshgrid(*map(offsets, shape), indexing="ij")])


def monomials(x: np.ndarray, degree: int) -> np.ndarray:
    """Every product of up to `degree` rows of `x`, one a row, by rising order."""
    terms: dict[tuple[int, ...], np.ndarray] = {(): np.ones_like(x[0])}
    for order in range(1, degree + 1):
        for rows in itertools.combinations_with_replacement(range(len(x)), order):
            terms[rows] = terms[rows[:-1]] * x[rows[-1]]
    return np.array(list(terms.values()))


def centred_box(psf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """`psf` cut or padded to `shape`, with its centre kept."""
    sides = list(zip(shape, psf.shape, strict=True))
    psf = psf[tuple(slice(max(m // 2 - n // 2, 0), m // 2 - n // 2 + n) for n, m in sides)]
    starts = [max(n // 2 - m // 2, 0) for n, m in sides]
    box = np.zeros(shape, psf.dtype)
    box[tuple(map(slice, starts, np.add(starts, psf.shape)))] = psf
    return box


def pixel_nodes(fwhm: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights across one pixel, enough for a profile this narrow."""
    nodes, weights = np.polynomial.legendre.leggauss(int(np.clip(2 + math.ceil(6 / fwhm), 3, 33)))
    return nodes / 2, weights / 2


def integrate(
    profile: Callable[[np.ndarray, np.ndarray], np.ndarray], shape: Sequence[int], fwhm: float
) -> np.ndarray:
    """`profile(y, x)` integrated over each pixel."""
    y, x = offsets(shape[0])[:, None], offsets(shape[1])[None, :]
    nodes, weights = pixel_nodes(fwhm)
    total = np.zeros(tuple(shape))
    for dy, weight_y in zip(nodes, weights, strict=True):
        for dx, weight_x in zip(nodes, weights, strict=True):
            total += weight_y * weight_x * profile(y + dy, x + dx)
    return total


def normalised(psf: np.ndarray) -> np.ndarray:
    total = psf.sum()
    if not total > 0:
        raise ValueError("This PSF is too narrow to compute. Check the units of its width.")
    return np.asarray((psf / total).astype(np.float32))
