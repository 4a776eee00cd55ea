"""What a run reports: its progress and its result."""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from ._points import Points


@dataclass(frozen=True)
class Noise:
    """The noise model of one frame or channel.

    A pixel of value v holds e = (v − offset) · gain electrons, with variance e + sigma².
    `background` is the median background level in image units. `source` says for each of these four
    whether it was "given", "read from KEYWORD" or "estimated".
    """

    sigma: float
    gain: float
    offset: float
    background: float
    source: Mapping[str, str]


@dataclass(frozen=True)
class GcvCurve:
    """The cross-validation score at each lambda tried, in order of rising lambda."""

    lams: tuple[float, ...] = ()
    scores: tuple[float, ...] = ()
    #: The score hardly tells the lambdas round its minimum apart.
    flat: bool = False
    #: The lowest score lies at an end of the range searched.
    at_edge: bool = False


class _Products(Protocol):
    """What is made of a fit on first use."""

    @property
    def sources(self) -> Any: ...
    @property
    def psf(self) -> Any: ...
    @property
    def used(self) -> Mapping[str, Any]: ...
    def image(self, name: str) -> Any: ...


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `deconvolve`.

    Attributes
    ----------
    image
        The restored scene: float32, in the input's units and at its background level.
    outliers
        True where a pixel was rejected.
    residuals
        (data − model) / noise standard deviation; zero where a pixel was ignored.
    model
        The restored scene blurred again, in image units.
    lam
        The regularisation weight used; with several channels, one for each.
    noise
        The noise model used; with several frames or channels, one for each.
    converged
        False if the run was stopped, or ran out of steps.
    ffts
        The number of Fourier transforms done, forward and inverse, one per frame.
    gcv
        The curve from which lambda was chosen (one for each channel), or None if it was given.
    history
        The objective after each step of the last fit.
    advice
        What the fit's own checks found, as sentences that say what to do. Empty if all is well.
    resolution
        The FWHM in pixels to which `image` was brought, or None. It is one number, or one for each
        blurred axis where they differ. Where the channels differ, it is one such for each.
    """

    image: np.ndarray
    outliers: np.ndarray
    residuals: np.ndarray
    model: np.ndarray
    lam: float | tuple[float, ...]
    noise: Noise | tuple[Noise, ...]
    converged: bool
    ffts: int
    gcv: GcvCurve | tuple[GcvCurve, ...] | None = None
    history: tuple[float, ...] = field(default=(), repr=False)
    advice: tuple[str, ...] = ()
    resolution: Any = field(default=None, kw_only=True)
    _points: Points | None = field(default=None, repr=False)
    _products: _Products | None = field(default=None, repr=False)

    @property
    def sources(self) -> Any:
        """An astropy Table of the point sources, with their positions, fluxes and errors."""
        return self._made().sources

    @property
    def photometric(self) -> np.ndarray:
        """`image` plus (data − model) on the pixels kept, to measure as a raw frame is measured."""
        return cast(np.ndarray, self._made().image("photometric"))

    @property
    def photometric_err(self) -> np.ndarray:
        """The standard deviation of each pixel of `photometric`."""
        return cast(np.ndarray, self._made().image("photometric_err"))

    @property
    def cleaned(self) -> np.ndarray:
        """The input, with only the rejected pixels replaced by the model."""
        return cast(np.ndarray, self._made().image("cleaned"))

    @property
    def psf(self) -> Any:
        """The PSF that was used; with several frames or channels, a tuple of one for each."""
        return self._made().psf

    def _made(self) -> _Products:
        if self._products is None:
            raise AttributeError("Only the result of a run has this.")
        return self._products


@dataclass(frozen=True)
class Progress:
    """One step of a run.

    Attributes
    ----------
    stage
        What is being done, in words.
    fraction
        A rough share of the whole run that is done, from 0 to 1.
    gcv
        The cross-validation curve so far.
    snapshot
        Builds the result so far; None until there is one. Call it before the run goes on.
    """

    stage: str
    fraction: float
    gcv: GcvCurve | None = None
    snapshot: Callable[[], Result] | None = field(default=None, repr=False)


T = TypeVar("T")
S = TypeVar("S")
U = TypeVar("U")
#: Work that yields after each step and returns a T. The caller cancels by not going on.
Steps = Generator[Progress, None, T]


def finish(steps: Generator[object, None, T]) -> T:
    """Run stepped work to its end."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return cast(T, end.value)


def mapped(steps: Generator[S, None, T], change: Callable[[S], U]) -> Generator[U, None, T]:
    """The same work, with `change` applied to each step."""
    with closing(steps):
        while True:
            try:
                step = next(steps)
            except StopIteration as end:
                return cast(T, end.value)
            yield change(step)


def within(steps: Steps[T], start: float, end: float) -> Steps[T]:
    """Pass on `steps` as the part of a longer run that lies between two fractions."""
    return mapped(steps, lambda step: replace(step, fraction=start + (end - start) * step.fraction))


def each(value: T | tuple[T, ...]) -> tuple[T, ...]:
    """A result's noise, lambda or curve as a tuple, even if there is only one."""
    return value if isinstance(value, tuple) else (value,)
