"""PSFEx models: as the program writes them, or with the header's cards as the table's columns."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .._image_file import ImageFile
from ._pixels import open_fits


@dataclass(frozen=True, eq=False)
class PsfexModel:
    """Σ basis[t] · Πᵢ ((vᵢ − zero[i]) / scale[i]) ** powers[t, i], for the variables v in `names`.

    The images hold the PSF as the pixels see it, `step` pixels apart.
    """

    basis: np.ndarray
    names: tuple[str, ...]
    zero: np.ndarray
    scale: np.ndarray
    powers: np.ndarray
    step: float
    #: The detector and the exposure that it describes, where the file says.
    chip: str
    exposure: int | None

    @property
    def axes(self) -> list[int | None]:
        """For each variable, 0 if it is the row, 1 if the column, and else None."""
        found = (re.fullmatch(r"([YX])[A-Z]*_IMAGE(_DBL)?", name) for name in self.names)
        return ["YX".index(match[1]) if match else None for match in found]

    def at(self, position: np.ndarray) -> np.ndarray:
        """At (y, x), counted from 0. Any other variable is at the middle of its range."""
        values = [
            0 if axis is None else (position[axis] + 1 - zero) / scale
            for axis, zero, scale in zip(self.axes, self.zero, self.scale, strict=True)
        ]
        return np.tensordot(np.prod(np.array(values) ** self.powers, axis=1), self.basis, 1)


class PsfexFile:
    """The models of a file, numbered from 1: one for each detector of a mosaic."""

    def __init__(self, models: list[PsfexModel]) -> None:
        self._models = dict(enumerate(models, 1))
        self.images = list(self._models)

    def label(self, index: int) -> str:
        return self._models[index].chip

    def find(self, choice: str) -> int | None:
        wanted = choice.strip().upper()
        return next((i for i in self.images if wanted in (str(i), self.label(i).upper())), None)

    def record(self) -> None:
        return None

    def size(self, index: int) -> int:
        return int(self._models[index].basis.nbytes)

    def read(self, index: int, lazy: bool, bare: bool) -> ImageFile:
        model = self._models[index]
        return ImageFile(model.basis[0], "YX", variation=(model,))


def psfex_models(path: Path) -> list[PsfexModel]:
    """Empty for a file of another kind."""
    models = []
    with open_fits(path) as hdus:
        for hdu in (hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU)):
            columns = [name.upper() for name in hdu.columns.names]
            for row in hdu.data if "PSF_MASK" in columns else ():
                try:
                    models.append(_model({**hdu.header, **dict(zip(columns, row, strict=True))}))
                except KeyError as error:
                    raise ValueError(f"the PSFEx model lacks {error.args[0]}") from None
    return models


def _model(cards: Mapping[str, Any]) -> PsfexModel:
    variables = range(1, int(cards["POLNAXIS"]) + 1)
    groups = np.array([int(cards[f"POLGRP{i}"]) for i in variables], int)
    degrees = [int(cards[f"POLDEG{group}"]) for group in groups]
    if len(degrees) > 4 or not all(0 <= degree <= 20 for degree in degrees):
        raise ValueError(f"the PSFEx model has the degrees {degrees[:8]}, which no real one has")
    # The first variable's power changes fastest. Each group's powers sum to at most its degree.
    every = (p[::-1] for p in itertools.product(*(range(d + 1) for d in reversed(degrees))))
    powers = [p for p in every if all((groups[:, None] == groups) @ np.array(p, int) <= degrees)]
    height, width = (int(cards[f"PSFAXIS{axis}"]) for axis in (2, 1))
    values, step = np.asarray(cards["PSF_MASK"], float), float(cards["PSF_SAMP"])
    # In a table of several models, the smaller ones are padded to the largest.
    stored = values if values.ndim == 3 else values.reshape(-1, height, width)
    if len(stored) < len(powers) or int(cards.get("PSFAXIS3", len(powers))) != len(powers):
        raise ValueError(
            f"the PSFEx model has {len(stored)} images, but its polynomial {len(powers)} terms"
        )
    basis = stored[: len(powers), :height, :width]
    zero, scale = (
        np.array([float(cards[f"{card}{i}"]) for i in variables]) for card in ("POLZERO", "POLSCAL")
    )
    if not (np.isfinite([*basis.flat, *zero]).all() and basis[0].sum() > 0 < step and all(scale)):
        raise ValueError("the PSFEx model is empty; PSFEx may have found no usable star")
    return PsfexModel(
        basis,
        tuple(str(cards[f"POLNAME{i}"]).strip().upper() for i in variables),
        zero,
        scale,
        np.array(powers, int).reshape(len(powers), len(groups)),
        step,
        str(cards.get("CCDNAME", "")).strip(),
        int(cards["EXPNUM"]) if "EXPNUM" in cards else None,
    )
