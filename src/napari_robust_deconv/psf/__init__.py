"""Point-spread functions: models, measurement from stars or beads, and resampling."""

from ._measure import MeasuredPsf, measure
from ._models import airy, gaussian, moffat, tilted_gaussian
from ._optics import confocal, widefield
from ._resample import resample

__all__ = [
    "MeasuredPsf",
    "airy",
    "confocal",
    "gaussian",
    "measure",
    "moffat",
    "resample",
    "tilted_gaussian",
    "widefield",
]
