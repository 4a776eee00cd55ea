"""Point-spread functions: models, measurement from stars or beads, and resampling."""

from .data._varying_psf import VaryingPsf
from .measure._measure import MeasuredPsf, measure
from .optics._interpolate import grid
from .optics._models import airy, gaussian, moffat, tilted_gaussian
from .optics._optics import confocal, light_sheet, spinning_disk, two_photon, widefield
from .optics._resample import resample

__all__ = [
    "MeasuredPsf",
    "VaryingPsf",
    "airy",
    "confocal",
    "gaussian",
    "grid",
    "light_sheet",
    "measure",
    "moffat",
    "resample",
    "spinning_disk",
    "tilted_gaussian",
    "two_photon",
    "widefield",
]
