"""A microscope's PSF through a stack, in a sample whose index is not the immersion's."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..data._varying_psf import Psf, VaryingPsf, node_count
from ._grid import finite
from ._lens import Lens

#: From one node to the next, the focus is spread by at most this share of the axial FWHM more.
_STEP = 0.5
#: A stack over which it spreads by less than this share has one PSF.
_SLIGHT = 0.3


def through_stack(
    model: Callable[..., np.ndarray], given: Mapping[str, Any], planes: int, outwards: bool = False
) -> Psf:
    """`given["depth"]` is that of the middle plane, or of the first and the last.

    Without it, the first plane is at the coverslip; or the last, if the stack runs `outwards`.
    """
    depths = np.ravel(given.get("depth", 0.0))
    if len(depths) > 2:
        raise ValueError(
            f"depth is one number, or the first and last plane's; found {len(depths)}."
        )

    def lens_at(depth: float) -> Lens:
        indices = given["immersion_index"], given.get("sample_index")
        return Lens.checked(given["na"], *indices, depth, False)

    lens, *_ = (lens_at(depth) for depth in depths.tolist())
    if len(depths) == 1:
        # The focus moves through the sample by less than the stage does, if its index is lower.
        travel = (planes - 1) * finite("voxel", given["voxel"][0]) * lens.sample / lens.immersion
        first = depths[0] - travel / 2 if "depth" in given else 0.0
        depths = np.array([first, first + travel])[:: -1 if outwards else 1]
    # The tail of the aberration points the other way in a stack that runs towards the coverslip.
    step = -1 if depths[1] < depths[0] else 1

    def kernel_at(position: np.ndarray) -> np.ndarray:
        depth = max(float(np.interp(position[0], [0, planes - 1], depths)), 0.0)
        return model(**{**given, "depth": depth})[::step]

    middle = kernel_at(np.array([(planes - 1) / 2]))
    light = given.get("wavelength") or given["excitation"]
    change = lens_at(float(np.ptp(np.maximum(depths, 0)))).focal_spread() / lens.axial_fwhm(light)
    if change < _SLIGHT:
        return middle
    count = min(math.ceil(change / _STEP) + 1, node_count(middle.size, 1), planes)
    nodes = [np.linspace(0, planes - 1, count), np.zeros(1), np.zeros(1)]
    return VaryingPsf.on_lattice(kernel_at, nodes)
