"""The PSF that a file implies: from the seeing in its header, or from its optics."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data._varying_psf import Psf
from ..data._warnings import collected
from ..io._image_file import ImageFile
from ..io._units import positive
from ..optics._models import FWHM_PER_SIGMA, moffat
from ..optics._spec import build_model, needed_by
from ._headers import optics_of, voxel_in_microns
from ._optics import TYPED

#: Cards that hold the stars' FWHM, and their unit where their comment names none. A site's seeing
#: monitor is left out: it knows nothing of the telescope's own blur.
_SEEING_CARDS = {
    "FWHM": "pixels",
    "FWHMPIX": "pixels",
    "PSF_FWHM": "pixels",
    "L1FWHM": "arcsec",
    "SEEING": "arcsec",
}
_CREDIBLE_FWHM = (1, 40)  # pixels
_QUANTITIES = {
    "modality": "kind of microscope",
    "na": "numerical aperture",
    "wavelength": "emission wavelength",
    "excitation": "laser wavelength",
    "thickness": "sheet's thickness",
    "voxel": "pixel size",
}


@dataclass(frozen=True)
class StatedPsf:
    psf: Psf
    description: str
    #: What had to be assumed, to be said if the PSF is used.
    assumed: tuple[str, ...] = ()


@dataclass(frozen=True)
class Lacking:
    """The values that the file lacks for a PSF, by their names in `model`."""

    model: str
    names: tuple[str, ...]

    def __str__(self) -> str:
        if self.model == "moffat":
            return "The header has no seeing. Give the stars' FWHM in pixels, as in moffat:3"
        words = " or ".join(_QUANTITIES[name] for name in self.names)
        values = ",".join(f"{name}=..." for name in self.names)
        return f"The file does not state the {words}. Give {self.model}:{values} in µm"


def stated_psf(
    image: ImageFile, channel: int, shape: Sequence[int], guess_kind: bool = True
) -> StatedPsf | Lacking:
    """`shape` is that of the blurred axes. With `guess_kind`, an unnamed kind is widefield."""
    optics = optics_of(image, channel)
    if image.header is not None and not optics and len(shape) == 2:
        return _from_seeing(image) or Lacking("moffat", ("fwhm",))
    model = optics.get("modality") or ("confocal" if "pinhole" in optics else "widefield")
    voxel = voxel_in_microns(image)[-len(shape) :]
    known = [*optics, *["voxel"] * (None not in voxel)]
    needed = ("modality",) * (not guess_kind and "pinhole" not in optics) + needed_by(model)
    if missing := tuple(name for name in needed if name not in known):
        return Lacking(model, missing)
    with collected() as assumed:
        psf = build_model(model, {}, voxel, optics, shape)
    if not {"modality", "pinhole"} & optics.keys():
        assumed.append(
            "The file does not say what kind of microscope took it, so the PSF is a widefield's. "
            "For another, name its model as the PSF, such as confocal."
        )
    elif model in ("confocal", "spinning_disk") and "pinhole" not in optics:
        assumed.append("The file does not state the pinhole, so 1 Airy unit is assumed.")
    light = optics["excitation" if model == "two_photon" else "wavelength"]
    values = f"NA {optics['na']:g}, {1000 * light:.0f} nm"
    whose = "the given" if image.read_from.get(TYPED) else "the file's"
    text = f"{model.replace('_', ' ')} model from {whose} optics ({values})"
    return StatedPsf(psf, text, tuple(assumed))


def seeing(widths: Sequence[float]) -> np.ndarray:
    """A Moffat PSF that has these FWHM in the image, where the pixels have added their own."""
    return moffat([math.sqrt(max(w**2 - FWHM_PER_SIGMA**2 / 12, 0.5)) for w in widths])


def _from_seeing(image: ImageFile) -> StatedPsf | None:
    sizes = [s for s, u in zip(image.scale[-2:], image.units[-2:], strict=True) if u == "arcsec"]
    for card, unit in _SEEING_CARDS.items():
        if not (value := positive(image.header.get(card))):
            continue
        comment = image.header.comments[card].lower()
        if named := re.search(r'(pix|\bpx\b)|arc ?s|asec|"', comment):
            unit = "pixels" if named[1] else "arcsec"
        if unit == "arcsec" and len(sizes) < 2:
            continue
        fwhm = value / math.sqrt(np.prod(np.array(sizes))) if unit == "arcsec" else value
        if _CREDIBLE_FWHM[0] <= fwhm <= _CREDIBLE_FWHM[1]:
            text = f"Moffat of FWHM {fwhm:.2f} px, from the header's {card} = {value:.3g} {unit}"
            assumed = (
                () if named else (f"The header's {card} names no unit, and is taken as {unit}.",)
            )
            return StatedPsf(seeing([fwhm, fwhm]), text, assumed)
    return None
