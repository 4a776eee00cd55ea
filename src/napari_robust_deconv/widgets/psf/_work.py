"""The PSF dock's work, which runs off the window's thread and touches no layer."""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...data._varying_psf import Psf, VaryingPsf, stacked, typical
from ...data._warnings import warn
from ...pipeline._psf_tools import build_model, measure_steps, variation, widths
from ...psf import MeasuredPsf, resample

USED = "used"
Index = tuple[int | slice, ...]


@dataclass
class Made:
    """One PSF, or one for each channel or frame. Sources are in the image layer's pixels."""

    fields: list[Psf]
    lines: list[str]
    record: dict[str, Any]
    sources: list[np.ndarray] = field(default_factory=list)
    verdicts: list[str] = field(default_factory=list)

    @property
    def psfs(self) -> np.ndarray:
        """Of one that varies, that in the middle."""
        return stacked([typical(psf) for psf in self.fields])


Making = Generator[None, None, Made]


def modelled(name: str, arguments: Mapping[str, Any], stack_shape: Sequence[int] | None) -> Making:
    yield
    psf = build_model(name, arguments, image_shape=stack_shape)
    return Made([psf], [_width_line(psf)], {"model": name, **arguments})


def resampled(data: Any, ratio: float, ratio_z: float) -> Making:
    yield
    if data.ndim not in (2, 3):
        raise ValueError(f"The PSF must be a plane or a stack; its shape is {data.shape}.")
    pixel = (ratio_z, ratio, ratio)[-data.ndim :]
    psf = resample(np.asarray(data), pixel, 1)
    if not psf.max() > 0:
        raise ValueError("The PSF holds no light.")
    return Made([psf], [f"Resampled with its sum kept. {_width_line(psf)}"], {"pixel": pixel})


def measured(
    data: Any,
    rgb: bool,
    parts: Mapping[str, Index],
    points: np.ndarray | None,
    levels: Sequence[float | None],
    mask: Any,
    vary: bool,
    bead: list[float] | None = None,
) -> Making:
    """Measure each of `parts`, which maps a label to an index of the layer."""
    made = Made([], [], {"model": None})
    for (label, index), level in zip(parts.items(), levels, strict=True):
        image, ignore = data[index], None if mask is None else mask[index]
        if rgb:
            image, ignore = _grey(np.asarray(image), ignore)
        try:
            found = yield from measure_steps(
                image, points, level, ignore, vary=vary, bead_diameter=bead and bead[-image.ndim :]
            )
        except ValueError as error:
            raise ValueError(f"{label}{error}") from None
        made.fields.append(found.psf)
        made.lines.append(f"{label}{found.summary()}")
        _add_sources(made, found, index)
    return made


def _grey(colours: np.ndarray, mask: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The brightest colour alone: a mean would hide that one of them is clipped."""
    colour = int(np.nanmean(colours[..., :3].reshape(-1, 3), axis=0).argmax())
    warn(f"The PSF was measured in the {('red', 'green', 'blue')[colour]} channel only.")
    return colours[..., colour], None if mask is None else np.asarray(mask)[..., colour]


def _add_sources(made: Made, found: MeasuredPsf, index: Index) -> None:
    for verdict, places in {USED: found.sources, **found.rejected}.items():
        for place in places:
            own = iter(place)
            made.sources.append(np.array([next(own) if i == slice(None) else i for i in index]))
            made.verdicts.append(verdict)


def _width_line(psf: Psf) -> str:
    across, axes = widths(typical(psf))
    along = f" across, {axes[0]:.2f} planes along z" if psf.ndim == 3 else ""
    varying = f"; {variation(psf)}" if isinstance(psf, VaryingPsf) else ""
    return f"FWHM {across:.2f} px{along}, in {' × '.join(map(str, psf.shape))} pixels{varying}."
