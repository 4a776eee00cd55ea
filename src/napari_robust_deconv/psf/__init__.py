"""Point-spread functions: models, measurement from stars or beads, and resampling."""

from ._models import airy, gaussian, moffat, tilted_gaussian
from ._optics import confocal, widefield
from ._resample import resample

__all__ = ["airy", "confocal", "gaussian", "moffat", "resample", "tilted_gaussian", "widefield"]
