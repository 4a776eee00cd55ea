"""The twins of `backend/_transforms.py`: `_fft`, shared among threads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from .._arrays import empty
from .._compiled import as_volume, plain
from .._parallel import in_parts, in_ranges
from . import _fft
from ._lanes import LANES

#: Give and take a part of an array along its first axis.
Read = Callable[[slice], np.ndarray]
Write = Callable[[slice, np.ndarray], None]


def to_spectrum(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    spectrum = _transformed_planes(array, shape)
    _along_first(_fft.FORWARD, spectrum, spectrum)
    return spectrum


def from_spectrum(spectrum: np.ndarray, shape: Sequence[int], first: Sequence[int]) -> np.ndarray:
    spectrum = plain(spectrum, np.complex64)
    _along_first(_fft.INVERSE, spectrum, spectrum)
    return _restored_planes(spectrum, shape, first)


def filtered(
    array: np.ndarray,
    response: np.ndarray,
    shape: Sequence[int],
    first: Sequence[int],
    conjugate: bool,
) -> np.ndarray:
    spectrum = _transformed_planes(array, shape)
    _filter_along_first(spectrum, response, conjugate)
    return _restored_planes(spectrum, shape, first)


def filter_parts(read: Read, write: Write, response: np.ndarray, shape: Sequence[int]) -> None:
    spectrum = _empty_spectrum(shape)

    def there(part: slice) -> None:
        _planes(_fft.TRANSFORM_PLANES, plain(read(part)), spectrum[part], shape)

    def back(part: slice) -> None:
        planes = np.empty((part.stop - part.start, *shape[1:]), np.float32)
        _planes(_fft.RESTORE_PLANES, planes, spectrum[part], shape)
        write(part, planes)

    in_parts(there, shape[0], prod(shape), _least_part(shape))
    _filter_along_first(spectrum, response, False)
    in_parts(back, shape[0], prod(shape), _least_part(shape))


def suits(shape: Sequence[int], part: Sequence[int]) -> bool:
    """Whether `_fft` takes this `part` of a grid: not with short sides or large prime factors."""
    if any(n > most for n, most in zip(part, shape, strict=True)):  # `_fft` checks no index.
        raise ValueError(f"An array of shape {tuple(part)} does not fit a grid of {tuple(shape)}.")
    return len(shape) > 1 and min(part[-2:]) >= _fft.ROWS and all(map(_fft.radices_of, shape))


def _least_part(shape: Sequence[int]) -> int:
    return _fft.ROWS if len(shape) == 2 else 1


def _empty_spectrum(shape: Sequence[int]) -> np.ndarray:
    return empty((*shape[:-1], (shape[-1] // 2 + 1) * 2)).view(np.complex64)


def _transformed_planes(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The transform along all axes but the first."""
    spectrum = _empty_spectrum(shape)
    spectrum[len(array) :] = 0
    _all_planes(_fft.TRANSFORM_PLANES, plain(array), spectrum, shape)
    return spectrum


def _restored_planes(
    spectrum: np.ndarray, shape: Sequence[int], first: Sequence[int]
) -> np.ndarray:
    _all_planes(_fft.RESTORE_PLANES, out := empty(first), spectrum, shape)
    return out


def _all_planes(job: int, array: np.ndarray, spectrum: np.ndarray, shape: Sequence[int]) -> None:
    def work(first: int, stop: int) -> None:
        _planes(job, array[first:stop], spectrum[first:stop], shape)

    in_ranges(work, len(array), prod(shape), _least_part(shape))


def _planes(job: int, array: np.ndarray, spectrum: np.ndarray, shape: Sequence[int]) -> None:
    plan = _fft.plan(shape[-1], shape[1] if len(shape) == 3 else 1)
    _fft.run(job, as_volume(spectrum), as_volume(array), 0, 0, 1 / prod(shape), *plan)


def _filter_along_first(spectrum: np.ndarray, response: np.ndarray, conjugate: bool) -> None:
    real = np.isrealobj(response)
    job = _fft.REAL_FILTER if real else _fft.CONJUGATE_FILTER if conjugate else _fft.FILTER
    if response.shape != spectrum.shape:
        response = np.broadcast_to(response, spectrum.shape)
    _along_first(job, spectrum, plain(response, np.float32 if real else np.complex64))


def _along_first(job: int, spectrum: np.ndarray, response: np.ndarray) -> None:
    columns, factors = (a.reshape(1, len(a), -1) for a in (spectrum, response))

    def work(first: int, stop: int) -> None:
        plan = _fft.plan(1, len(spectrum))
        _fft.run(job, columns, factors.view(np.float32), first, stop, 1.0, *plan)

    in_ranges(work, columns.shape[2], 2 * spectrum.size, LANES)
