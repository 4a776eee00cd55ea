"""Tying the backgrounds of several frames together.

Each frame's background is estimated alone, as a floor under the scene. Frames share one scene, so
their floors must leave the same light above them, or the fit would reject the difference.
"""

from __future__ import annotations

import operator
from dataclasses import replace

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from ..backend._interpolation import core_offset
from ..calibration._background import BackgroundMesh
from ..calibration._background_fit import as_mesh, cell_medians
from ..calibration._calibration import Calibration
from ..calibration._camera import background_variance
from ..calibration._spline import Surface
from ..data._observation import Observation
from ..data._regions import blocks, patch_shape
from ..data._result import Progress, Steps
from ..data._warp import Warp
from ..operators._convolution import Blur
from ._light import Light, read_light

_BLOCK_PIXELS = 1 << 18
_CELL_PIXELS, _MOST_CELLS = 64, 20_000
#: Beyond a plane, backgrounds differ no faster than over this many pixels.
_KNOT_SPACING = 128
#: In noise standard deviations: a smaller difference is left alone.
_HARMLESS = 0.1
#: The share of the PSF that must fall on known pixels.
_SEEN = 0.8

Positions = tuple[np.ndarray, ...]


def match_backgrounds(observation: Observation, calibration: Calibration) -> Steps[Calibration]:
    """Move estimated backgrounds so that all frames agree with the middling one."""
    noise, layout, grids = calibration.noise, calibration.layout, observation.frame_grids
    space = grids[0].shape if layout else tuple(np.min([g.shape for g in grids], axis=0).tolist())
    if any(n.source["background"] != "estimated" for n in noise):
        return calibration
    # From the first frame's image units to each frame's.
    psfs = [p * noise[0].gain / n.gain for p, n in zip(calibration.scene_psfs, noise, strict=True)]
    cell = patch_shape(space, max(_CELL_PIXELS, int(np.prod(space)) // _MOST_CELLS))
    grid = tuple(-(-n // c) for n, c in zip(space, cell, strict=True))
    cells = np.full((len(noise) - 1, *grid), np.nan)
    for part in blocks(grid, patch_shape(grid, max(_BLOCK_PIXELS // int(np.prod(cell)), 1))):
        ends = zip(part, cell, space, strict=True)
        region = tuple(slice(p.start * c, min(p.stop * c, n)) for p, c, n in ends)
        first = read_light(observation, calibration, 0, region)
        for f in range(1, len(noise)):
            warp = layout.warps[f] if layout else None
            other = read_light(observation, calibration, f, region, warp)
            excess = _blurred(other, psfs[0]) - _blurred(first, psfs[f])
            medians = cell_medians(excess / psfs[f].sum(), np.isfinite(excess), cell)
            cells[f - 1][part] = np.where(medians, medians, np.nan)
            yield Progress("Matching the frames' backgrounds", 1)

    knots = _knots(space)
    shifts = [core_offset(psf) - core_offset(psfs[0]) for psf in psfs]
    excesses = np.zeros((len(noise), *map(len, knots)))
    for f in range(1, len(noise)):
        excesses[f] = _smooth(cells[f - 1], cell).moved(-shifts[f]).at(knots)
    excesses -= np.median(excesses, axis=0)
    changes = [excess * psf.sum() for excess, psf in zip(excesses, psfs, strict=True)]
    pairs = zip(changes, map(background_variance, noise), strict=True)
    if all(abs(change).max() < _HARMLESS * variance**0.5 for change, variance in pairs):
        return calibration
    meshes = [BackgroundMesh(c, knots).moved(by) for c, by in zip(changes, shifts, strict=True)]
    if layout is not None:
        frames = zip(changes, layout.warps, grids, strict=True)
        meshes = [_on_frame(change, knots, warp, own.shape) for change, warp, own in frames]
    backgrounds = tuple(map(operator.add, calibration.background, meshes))
    levels = (float(np.median(background.levels)) for background in backgrounds)
    noise = tuple(replace(n, background=level) for n, level in zip(noise, levels, strict=True))
    return replace(calibration, noise=noise, background=backgrounds)


def _blurred(light: Light, psf: np.ndarray) -> np.ndarray:
    """NaN where too much of the PSF falls on unknown pixels."""
    known, blur = light.covered & (light.uncertainty == 0), Blur([psf], light.values.shape, "open")
    seen, total = (
        blur.forward(blur.grid.embed(a))[0] for a in (known / psf.sum(), light.values * known)
    )
    return np.where(seen > _SEEN, total / np.maximum(seen, _SEEN), np.nan)


def _on_frame(
    change: np.ndarray, knots: Positions, warp: Warp, shape: tuple[int, ...]
) -> BackgroundMesh:
    """A change of level at the scene's `knots`, as a mesh on a frame's own pixels."""
    own = _knots(shape)
    places = warp.inverse(np.stack(np.meshgrid(*own, indexing="ij"), axis=-1).reshape(-1, 2))
    levels = RegularGridInterpolator(knots, change, bounds_error=False, fill_value=None)(places)
    return BackgroundMesh(levels.reshape([len(k) for k in own]) / warp.scale**2, own)


def _knots(space: tuple[int, ...]) -> Positions:
    return tuple(np.linspace(0, n - 1, min(n, 2 + n // _KNOT_SPACING, 33)) for n in space)


def _smooth(cells: np.ndarray, cell: tuple[int, ...]) -> BackgroundMesh:
    """A surface through the `cells` that are not NaN, which follows no trail."""
    if not (seen := np.isfinite(cells)).any():
        return BackgroundMesh.flat(0, cells.ndim)
    sides = zip(cells.shape, cell, strict=True)
    surface = Surface(
        [1 if n < 4 else 2 + n * c // (2 * _KNOT_SPACING) for n, c in sides], cells.shape
    )
    fitted, cells = np.median(cells[seen]), np.nan_to_num(cells)
    for _ in range(10):
        rest = np.abs(cells - fitted)
        weight = np.square(np.maximum(1 - (rest / (7 * np.median(rest[seen]) + 1e-30)) ** 2, 0))
        fitted = surface.values(spline := surface.fit(cells, weight * seen))
    return as_mesh(spline, cells.shape, cell)
