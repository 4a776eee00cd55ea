"""Real FFTs. Arrays are float32, and spectra complex64, laid out as by `scipy.fft.rfftn`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from ._twins import twinned
from .accelerated import _transforms as fast
from .accelerated._transforms import Read as Read
from .accelerated._transforms import Write as Write

Shape = Sequence[int]


def to_spectrum(array: np.ndarray, shape: Shape) -> np.ndarray:
    """The transform of `array`, which zeros complete to `shape`."""
    return np.asarray(_for(_to_spectrum, shape, array.shape)(array, shape))


def from_spectrum(spectrum: np.ndarray, shape: Shape, first: Shape) -> np.ndarray:
    """The `first` pixels on each axis of the inverse transform. It may overwrite `spectrum`."""
    return np.asarray(_for(_from_spectrum, shape, first)(spectrum, shape, first))


def filtered(
    array: np.ndarray, response: np.ndarray, shape: Shape, first: Shape, conjugate: bool
) -> np.ndarray:
    """`from_spectrum` of the spectrum of `array` times `response`, or times its conjugate."""
    apply = _for(_filtered, shape, array.shape, first)
    return np.asarray(apply(array, response, shape, first, conjugate))


def filter_parts(read: Read, write: Write, response: np.ndarray, shape: Shape) -> None:
    """`filtered` for an array that is never whole. All is read before any is written."""
    _for(_filter_parts, shape, shape)(read, write, response, shape)


def _for(function: Any, shape: Shape, *parts: Shape) -> Any:
    return function if all(fast.suits(shape, part) for part in parts) else function.__wrapped__


@twinned(fast.to_spectrum)
def _to_spectrum(array: np.ndarray, shape: Shape) -> np.ndarray:
    return np.asarray(fft.rfftn(np.asarray(array, np.float32), shape))


@twinned(fast.from_spectrum)
def _from_spectrum(spectrum: np.ndarray, shape: Shape, first: Shape) -> np.ndarray:
    whole = fft.irfftn(np.asarray(spectrum, np.complex64), shape)
    return np.ascontiguousarray(whole[tuple(map(slice, first))])


@twinned(fast.filtered)
def _filtered(
    array: np.ndarray, response: np.ndarray, shape: Shape, first: Shape, conjugate: bool
) -> np.ndarray:
    spectrum = to_spectrum(array, shape)
    spectrum *= response.conj() if conjugate else response
    return from_spectrum(spectrum, shape, first)


@twinned(fast.filter_parts)
def _filter_parts(read: Read, write: Write, response: np.ndarray, shape: Shape) -> None:
    write(slice(None), filtered(read(slice(None)), response, shape, shape, False))
