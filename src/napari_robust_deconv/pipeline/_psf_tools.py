"""What the docks and the command may use of the PSF's own packages."""

from ..measure._measure import measure_steps
from ..optics._grid import finite
from ..optics._profile import half_maximum_contour, radial_profile, variation, widths
from ..optics._spec import SPEC_HELP, build_model, is_spec, needed_by, psf_from_spec

__all__ = [
    "SPEC_HELP",
    "build_model",
    "finite",
    "half_maximum_contour",
    "is_spec",
    "measure_steps",
    "needed_by",
    "psf_from_spec",
    "radial_profile",
    "variation",
    "widths",
]
