"""Where a fit's arrays are made and transformed.

Arrays are float32, and spectra complex64, laid out as by `scipy.fft.rfftn`. SciPy transforms the
shapes that `_fft` cannot: short sides, and lengths with a large prime factor.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from math import prod

import numpy as np
from scipy import fft

from . import _fft
from ._compiled import as_volume
from ._parallel import each

#: A thread takes about this many elements at a time.
_PART = 1 << 18


def empty(shape: Sequence[int]) -> np.ndarray:
    return np.empty(shape, np.float32)


def zeros(shape: Sequence[int]) -> np.ndarray:
    return np.zeros(shape, np.float32)


def to_spectrum(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The transform of `array`, which zeros complete to `shape`."""
    if not _is_compiled(shape, array.shape):
        return np.asarray(fft.rfftn(np.asarray(array, np.float32), shape))
    spectrum = _transformed_planes(array, shape)
    _along_first(_fft.FORWARD, spectrum, spectrum)
    return spectrum


def from_spectrum(spectrum: np.ndarray, shape: Sequence[int], out: np.ndarray) -> np.ndarray:
    """Fill `out` with the start of the inverse transform. It may overwrite `spectrum`."""
    spectrum = np.require(spectrum, np.complex64, "CW")
    if not _is_compiled(shape, out.shape):
        out[...] = fft.irfftn(spectrum, shape, overwrite_x=True)[tuple(map(slice, out.shape))]
        return out
    _along_first(_fft.INVERSE, spectrum, spectrum)
    _planes(_fft.RESTORE_PLANES, out, spectrum, shape)
    return out


def filtered(
    array: np.ndarray, response: np.ndarray, shape: Sequence[int], out: np.ndarray, conjugate: bool
) -> np.ndarray:
    """`from_spectrum` of the spectrum of `array` times `response`, or times its conjugate."""
    if not (_is_compiled(shape, array.shape) and _is_compiled(shape, out.shape)):
        spectrum = to_spectrum(array, shape)
        spectrum *= response.conj() if conjugate else response
        return from_spectrum(spectrum, shape, out)
    spectrum, real = _transformed_planes(array, shape), np.isrealobj(response)
    job = _fft.REAL_FILTER if real else _fft.CONJUGATE_FILTER if conjugate else _fft.FILTER
    if response.shape != spectrum.shape:
        response = np.broadcast_to(response, spectrum.shape)
    _along_first(job, spectrum, np.require(response, np.float32 if real else np.complex64, "CW"))
    _planes(_fft.RESTORE_PLANES, out, spectrum, shape)
    return out


def _is_compiled(shape: Sequence[int], part: Sequence[int]) -> bool:
    return len(shape) > 1 and min(part[-2:]) >= _fft.ROWS and all(map(_fft.radices_of, shape))


def _parts(length: int, least: int, elements: int) -> list[tuple[int, int]]:
    """Ranges that cover `length`. All but the last are a multiple of `least` long."""
    units = length // least
    count = min(2 * (elements // (2 * _PART)) or 1, units)
    return list(pairwise([*(i * units // count * least for i in range(count)), length]))


def _transformed_planes(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The transform along all axes but the first."""
    spectrum = np.empty((*shape[:-1], shape[-1] // 2 + 1), np.complex64)
    spectrum[len(array) :] = 0
    _planes(_fft.TRANSFORM_PLANES, np.require(array, np.float32, "CW"), spectrum, shape)
    return spectrum


def _planes(job: int, array: np.ndarray, spectrum: np.ndarray, shape: Sequence[int]) -> None:
    lengths, scale = (shape[-1], shape[1] if len(shape) == 3 else 1), 1 / prod(shape)

    def work(part: tuple[int, int]) -> None:
        real, transformed = (as_volume(a[slice(*part)]) for a in (array, spectrum))
        _fft.run(job, transformed, real, 0, 0, scale, *_fft.plan(*lengths))

    least = _fft.ROWS if array.ndim == 2 else 1
    each(work, _parts(len(array), least, array.size), array.size)


def _along_first(job: int, spectrum: np.ndarray, response: np.ndarray) -> None:
    columns, factors = (a.reshape(1, len(a), -1) for a in (spectrum, response))

    def work(part: tuple[int, int]) -> None:
        _fft.run(job, columns, factors.view(np.float32), *part, 1.0, *_fft.plan(1, len(spectrum)))

    each(work, _parts(columns.shape[2], _fft.LANES, 2 * spectrum.size), 2 * spectrum.size)
