"""Every parameter's name, default, range, unit and help, written once."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ._axes import of_channel
from ._bayer import PATTERNS

#: One number, or one for each frame or channel.
Numbers = float | tuple[float, ...]
#: In `Settings.read_from`: the value was found on the first image of a series.
FIRST_IMAGE = "the first image"
#: There, for `refine_psf`: the image has been searched for points of light, in vain.
NO_POINTS = "the lack of point sources"


@dataclass(frozen=True)
class Parameter:
    """What the function, the dock, the command line and the settings file know of a setting."""

    help: str
    unit: str = ""
    minimum: float = -math.inf
    above_minimum: bool = False
    allow_inf: bool = False
    numeric: bool = True
    #: It is on or off.
    switch: bool = False
    #: A list has a value for each frame or channel, or for each blurred axis.
    per_part: bool = False
    per_axis: bool = False
    choices: tuple[str, ...] = ()


def _setting(default: Any, help: str, **facts: Any) -> Any:
    return field(default=default, metadata={"parameter": Parameter(help, **facts)})


@dataclass(frozen=True)
class Settings:
    """The checked settings of a run. None means estimated, or absent."""

    sigma: Numbers | None = _setting(
        None,
        "Read noise: larger is smoother in faint parts. Without an offset, whatever further noise "
        "the darkest parts show counts as that of their photons.",
        unit="electrons",
        minimum=0,
        per_part=True,
    )
    gain: Numbers | None = _setting(
        None,
        "Electrons per image unit.",
        unit="electrons per image unit",
        minimum=0,
        above_minimum=True,
        per_part=True,
    )
    offset: Numbers | None = _setting(
        None, "Image value at zero light.", unit="image units", per_part=True
    )
    background: Numbers | None = _setting(
        None, "Level of the background, offset included.", unit="image units", per_part=True
    )
    lam: Numbers | str = _setting(
        "gcv",
        "Regularisation weight: larger is smoother. 'gcv' chooses it from the data.",
        minimum=0,
        per_part=True,
        choices=("gcv",),
    )
    beta: float = _setting(
        2.795,
        "Outlier threshold: smaller rejects more, inf rejects nothing.",
        unit="noise standard deviations",
        minimum=0,
        above_minimum=True,
        allow_inf=True,
    )
    method: str = _setting(
        "auto",
        "'auto' is made for real frames; 'talwar' is the method of Kubínová and Nagy.",
        numeric=False,
        choices=("auto", "talwar"),
    )
    boundary: str = _setting(
        "open",
        "'open': the scene goes on past the frame. 'periodic': it wraps round.",
        numeric=False,
        choices=("open", "periodic"),
    )
    saturation: Numbers | None = _setting(
        None,
        "Image value from which a pixel is only a lower bound.",
        unit="image units",
        allow_inf=True,
        per_part=True,
    )
    axes: str | None = _setting(
        None,
        "One letter an axis: Z Y X are blurred, T C independent, F frames of one scene.",
        numeric=False,
    )
    bayer: str | None = _setting(
        None,
        "A raw colour frame's filter pattern, from its first pixel. 'none' takes it as grey.",
        numeric=False,
        choices=(*PATTERNS, "none"),
    )
    sources: str = _setting(
        "auto",
        "'auto' finds point sources, fits them apart from the rest and lists them.",
        numeric=False,
        choices=("auto", "none"),
    )
    resolution: Numbers | str | None = _setting(
        "auto",
        "FWHM of a Gaussian to which the result is brought: one value, or one for each blurred "
        "axis. 'auto' takes the finest that the data support; none leaves it as sharp as the fit.",
        unit="pixels",
        minimum=1,
        per_axis=True,
        choices=("auto",),
    )
    refine_psf: bool = _setting(
        False,
        "Improve the PSF from the data. One that was calculated from optics or seeing always is.",
        numeric=False,
        switch=True,
    )
    psf_error: float | None = _setting(
        None,
        "The PSF's relative error: larger is calmer. 0 takes it as exact, and never narrows it.",
        minimum=0,
    )
    #: Setting name -> the header keyword it was read from.
    read_from: Mapping[str, str] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        for name, parameter in PARAMETERS.items():
            value = getattr(self, name)
            if value is not None or not (DEFAULTS[name] is None or parameter.per_axis):
                object.__setattr__(self, name, _checked(name, parameter, value))

    def lists(self) -> dict[str, tuple[float, ...]]:
        """The settings that have a value for each frame or channel."""
        values = {name: getattr(self, name) for name, each in PARAMETERS.items() if each.per_part}
        return {name: value for name, value in values.items() if isinstance(value, tuple)}

    def for_channel(self, channel: int, channels: int, frames: int) -> Settings:
        """One channel's settings; a tuple left in them has one value for each frame."""
        changes: dict[str, Any] = {}
        for name, values in self.lists().items():
            own = of_channel(name, values, channel, channels, 1 if name == "lam" else frames)
            changes[name] = own if len(own) > 1 else own[0]
        return replace(self, **changes)

    def for_part(self, index: int, count: int) -> Settings:
        """The settings of one of `count` frames or channels: a single number in each field."""
        return self.for_channel(index, count, 1)


PARAMETERS: dict[str, Parameter] = {
    f.name: f.metadata["parameter"] for f in fields(Settings) if f.metadata
}
DEFAULTS: dict[str, Any] = {f.name: f.default for f in fields(Settings) if f.metadata}


def _checked(name: str, parameter: Parameter, value: Any) -> Any:
    for choice in parameter.choices if isinstance(value, str) else ():
        if choice in (value, value.upper()):
            return choice
    if parameter.switch:
        if isinstance(value, bool | np.bool_):
            return bool(value)
        raise ValueError(f"{name} must be true or false, but it is {value!r}.")
    if not parameter.numeric:
        if isinstance(value, str) and not parameter.choices:
            return value
        raise _refusal(name, parameter, value)
    if isinstance(value, list | tuple) and any(isinstance(item, list | tuple) for item in value):
        raise _refusal(name, parameter, value)
    listed = parameter.per_part or parameter.per_axis
    if listed and isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1:
        if len(value) == 0:
            raise _refusal(name, parameter, value)
        return tuple(_checked_number(name, parameter, item) for item in value)
    return _checked_number(name, parameter, value)


def _checked_number(name: str, parameter: Parameter, value: Any) -> float:
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise _refusal(name, parameter, value)
    number = float(value)
    low = parameter.minimum
    in_range = number > low if parameter.above_minimum else number >= low
    if not in_range or not (math.isfinite(number) or (parameter.allow_inf and number > 0)):
        raise _refusal(name, parameter, number)
    return number


def _refusal(name: str, parameter: Parameter, value: Any) -> ValueError:
    allowed = [repr(choice) for choice in parameter.choices]
    if parameter.numeric:
        number = "a number" if parameter.allow_inf else "a finite number"
        if math.isfinite(parameter.minimum):
            number += f" {'above' if parameter.above_minimum else 'of at least'}"
            number += f" {parameter.minimum:g}"
        allowed.append(number)
    return ValueError(f"{name} must be {' or '.join(allowed) or 'text'}, but it is {value!r}.")
