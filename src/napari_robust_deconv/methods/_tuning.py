"""What a method chooses once for all of a scene."""

from __future__ import annotations

from dataclasses import dataclass

from ..data._result import GcvCurve, Result


@dataclass(frozen=True)
class Tuning:
    """Lambda, which must be alike in every part of a scene."""

    lam: float
    gcv: GcvCurve | None = None
    ffts: int = 0
    #: The restored scene, if it was asked for and the choice was made on all of it.
    result: Result | None = None
    #: The resolution that the data support; none for a stack whose lambda is given.
    widths: tuple[float, ...] = ()
