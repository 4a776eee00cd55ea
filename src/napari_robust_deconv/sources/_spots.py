"""Compact sources as elliptical spots, for where no PSF is known or none is trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data._robust import quantile_of
from ..data._rows import Rows
from ..optics._grid import pixel_offsets
from ..optics._spot import axis_widths, spot, stretch
from ._stamps import cut

#: 1 / beta of the Moffat spot that is fitted, between seeing and a Gaussian.
_WINGS = 0.2
#: The share of a spot's height by which a pixel may miss it and still count in full.
_TOLERANCE = 0.1
_STEPS, _LONGEST_STEP, _SETTLED = 10, 0.3, 0.01


@dataclass(frozen=True, eq=False)
class Spots(Rows):
    """`form` is defined in `optics/_spot.py`."""

    position: np.ndarray
    form: np.ndarray
    #: The central value above the background, before the pixels average it.
    height: np.ndarray
    snr: np.ndarray
    #: What the spot leaves unexplained beyond the noise, as a share of it; inf if the fit failed.
    misfit: np.ndarray
    #: The share of its light that falls on known pixels.
    seen: np.ndarray

    @property
    def widths(self) -> np.ndarray:
        """The FWHM along each axis, without the pixels' own width."""
        return axis_widths(self.form, self.position.shape[1])

    @property
    def fwhm(self) -> np.ndarray:
        """Across y and x."""
        ndim = self.position.shape[1]
        return np.asarray(np.exp(self.form[:, ndim - 2 : ndim].mean(axis=1)))

    @property
    def log_shape(self) -> np.ndarray:
        """The logarithm of the ellipse: differences are relative changes of width."""
        _, values, vectors = np.linalg.svd(stretch(self.form, self.position.shape[1]))
        return np.asarray((vectors.swapaxes(1, 2) * np.log(2 / values)[:, None]) @ vectors)

    @property
    def ellipse(self) -> np.ndarray:
        """The least and the greatest FWHM across y and x, as two rows."""
        return np.asarray(np.exp(np.linalg.eigvalsh(self.log_shape[:, -2:, -2:])).T)


def fit_spots(
    light: np.ndarray, variance: np.ndarray, peaks: np.ndarray, widths: np.ndarray
) -> Spots:
    """Fit a spot of about these `widths`, and a constant, round each of the `peaks`.

    A pixel is unknown where its `variance` is zero. Hits get little weight.
    """
    ndim, reach = len(widths), np.rint(1.3 * widths + 1.5).astype(int)
    offsets = pixel_offsets(2 * reach + 1)
    used = np.linalg.norm(offsets.T / (reach + 0.5), axis=1) < 1
    stride = np.maximum(widths // 4, 1)
    used &= np.all(offsets.T % stride == 0, axis=1)
    values, noise2 = (cut(a, peaks, reach)[:, used].astype(float) for a in (light, variance))
    offsets, known = offsets[:, used], noise2 > 0
    values = (values - quantile_of(values, known, 0.2)) * known
    # The median of the central pixels ignores a hit among them.
    central = np.argsort(np.linalg.norm(offsets.T / widths, axis=1))[: 2 * ndim + 1]
    noise = np.sqrt(np.median(noise2, axis=1)) + 1e-30
    unit = np.maximum(np.median(values[:, central], axis=1), noise)[:, None]
    values, noise2 = values / unit, noise2 / unit**2
    # The background's slope is taken out beforehand, as the rim shows it.
    rim = known & (np.linalg.norm(offsets.T / widths, axis=1) > 1)
    weighted = offsets * (rim / (1 + np.square(values / 0.5)))[:, None]
    slope = np.linalg.pinv(weighted @ offsets.T) @ weighted @ values[..., None]
    values -= (slope[..., 0] @ offsets) * rim.all(axis=1, where=np.any(rim, axis=0))[:, None]
    start = [1.5, 0, *np.zeros(ndim), *np.log(widths), *np.zeros(ndim * (ndim - 1) // 2)]
    p, moving = np.tile(start, (len(peaks), 1)), np.arange(len(peaks))
    converging, nodes = np.ones(len(peaks), bool), 2 if widths[-1] < 4 else 1
    for step in range(_STEPS):
        own = p[moving]
        model, slopes = _spots_and_slopes(offsets, own, nodes)
        error = values[moving] - model - own[:, 1:2]
        # One noise for all pixels makes the width the same for bright and faint stars.
        scale = np.hypot(2.5 * noise[moving] / unit[moving, 0], _TOLERANCE * model.max(axis=1))
        weight = known[moving] / (1 + (error / scale[:, None]) ** 2) ** (0.6 if step < 4 else 1.3)
        weighted = slopes * weight[:, None]
        normal = weighted @ slopes.swapaxes(1, 2) + 1e-7 * np.eye(len(start))
        change = np.linalg.solve(normal, weighted @ error[..., None])[..., 0]
        units = np.ones_like(own)
        units[:, :2], units[:, 2 : 2 + ndim] = own[:, :1], widths
        size = np.abs(change / units).max(axis=1)
        p[moving] = own = own + change / np.maximum(size / _LONGEST_STEP, 1)[:, None]
        strayed = np.any(np.abs(own[:, 2 : 2 + ndim]) > widths / 2 + 1, axis=1)
        converging[moving] = ~strayed & np.all(np.abs(own - start)[:, 2 + ndim :] < 2, axis=1)
        if not len(moving := moving[converging[moving] & ((size > _SETTLED) | (step < 4))]):
            break
    model = _spots_and_slopes(offsets, p, nodes)[0]
    power = np.sum(known * model**2, axis=1) + 1e-30
    # The few largest errors may be hits, which spoil a pixel but not the source.
    errors = np.sort(known * (model + p[:, 1:2] - values) ** 2 - noise2, axis=1)
    excess = errors[:, : -max(2, len(offsets.T) // 12)].sum(axis=1).clip(0)
    return Spots(
        position=peaks + p[:, 2 : 2 + ndim] * converging[:, None],
        form=p[:, 2 + ndim :],
        height=p[:, 0] * unit[:, 0],
        snr=power / np.sqrt(np.sum(noise2 * model**2, axis=1) / stride.prod() + 1e-30),
        misfit=np.where(converging, np.sqrt(excess / power), np.inf),
        seen=np.sum(known * model, axis=1) / (model.sum(axis=1) + 1e-30),
    )


def _spots_and_slopes(
    offsets: np.ndarray, p: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each spot, and its derivatives by its row of `p`: height, background, centre and form."""
    ndim = len(offsets)
    rows = spot(offsets - p[:, 2 : 2 + ndim, None], p[:, 2 + ndim :], _WINGS, nodes, slopes=True)
    light = rows[:, :1]
    slopes = np.hstack([light, np.ones_like(light), p[:, :1, None] * rows[:, 1:-1]])
    return p[:, :1] * light[:, 0], slopes
