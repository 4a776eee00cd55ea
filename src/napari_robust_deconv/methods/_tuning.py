"""What a method chooses once for all of a scene."""

from __future__ import annotations

from dataclasses import dataclass

from ..data._result import GcvCurve, Result
from ..priors._texture import Texture


@dataclass(frozen=True)
class Tuning:
    """Lambda and the choice of prior, which must be alike in every part of a scene."""

    lam: float
    gcv: GcvCurve | None = None
    texture: Texture | None = None
    ffts: int = 0
    #: The restored scene, if it was asked for and the choice was made on all of it.
    result: Result | None = None
