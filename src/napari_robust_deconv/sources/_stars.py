"""The point sources of a fit while it works on them. "Star" stands for a dot or a bead too."""

from __future__ import annotations

from functools import cache

import numpy as np


class _Column:
    """One field of the records; `rank` is the number of its axes that count the scene's."""

    def __init__(self, kind: type = float, rank: int = 0, start: float = 0) -> None:
        self.kind, self.rank, self.start = kind, rank, start

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, stars: Stars, owner: type) -> np.ndarray:
        return stars.records[self.name]

    def __set__(self, stars: Stars, values: np.ndarray | float) -> None:
        stars.records[self.name] = values


class Stars:
    """n sources, in the scene's pixels and in electrons.

    Attributes
    ----------
    position, position_err
        (n, ndim).
    shape
        (n, ndim, ndim): the covariance that a source has beyond the PSF's, with each axis in units
        of the PSF's standard deviation. It takes up a small size of its own, or the PSF's error.
    own_shape, shape_err
        The shape that its pixels alone give, and the error of each element.
    strength
        The flux over the error that noise alone would give it.
    misfit
        The residuals beyond the noise, as a share of the source.
    pedestal
        The share of its flux that a curved background would take: large for a galaxy's core.
    uneven
        True where its background has structure.
    spike
        True if a free fit of the extended scene made a spike of it.
    judged
        True if its shape has passed for a point's since it last changed.
    blur
        Further shape, alike in y and x, by which the PSF itself is blurred for it.
    aperture, aperture_err
        Its flux as an aperture shows it.
    zoom
        The factor by which a saturated source's stamp is enlarged.
    given
        The user's position for it, or NaN.
    """

    position, position_err = _Column(rank=1), _Column(rank=1)
    flux, flux_err = _Column(), _Column(start=np.inf)
    shape, own_shape, shape_err = _Column(rank=2), _Column(rank=2), _Column(rank=2, start=1e3)
    strength, misfit, pedestal = _Column(), _Column(), _Column()
    aperture, aperture_err = _Column(start=np.nan), _Column(start=np.nan)
    uneven, spike, judged, blur = _Column(bool), _Column(bool), _Column(bool), _Column()
    zoom = _Column(int, start=1)
    given = _Column(rank=1, start=np.nan)

    def __init__(self, records: np.ndarray) -> None:
        self.records = records

    @classmethod
    def at(cls, position: np.ndarray, flux: np.ndarray | float = 0.0) -> Stars:
        stars = cls(_new_record(position.shape[1]).repeat(len(position)))
        stars.position, stars.flux = position, flux
        return stars

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, which: np.ndarray | slice) -> Stars:
        return Stars(self._bytes[which].view(self.records.dtype))

    def __setitem__(self, which: np.ndarray, other: Stars) -> None:
        self._bytes[which] = other._bytes

    def __add__(self, other: Stars) -> Stars:
        return Stars(np.concatenate([self._bytes, other._bytes]).view(self.records.dtype))

    @property
    def _bytes(self) -> np.ndarray:
        """NumPy copies records field by field, but these whole."""
        return self.records.view(f"V{self.records.itemsize}")

    @property
    def pinned(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.given[:, 0]))

    @property
    def scale(self) -> np.ndarray:
        """The factor by which its stamp is enlarged."""
        return np.asarray(self.zoom * np.sqrt(1 + self.blur))

    @property
    def significance(self) -> np.ndarray:
        return np.asarray(self.flux / self.flux_err)


@cache
def _new_record(ndim: int) -> np.ndarray:
    columns = [column for column in vars(Stars).values() if isinstance(column, _Column)]
    record = np.zeros(
        1, np.dtype([(c.name, c.kind, (ndim,) * c.rank) for c in columns], align=True)
    )
    for column in columns:
        record[column.name] = column.start
    return record
