"""Calibrating one frame, a block at a time: fill, noise, lines, background and saturation."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from ..backend._filters import smoothed
from ..backend._parallel import each
from ..data._observation import Observation, Region
from ..data._regions import blocks, patch_shape, spread
from ..data._result import Noise, Progress, Steps
from ..data._settings import FIRST_IMAGE, Settings
from ..data._warnings import note, warn
from ._background import BackgroundMesh
from ._background_fit import (
    cell_means,
    cell_medians,
    cell_minima,
    deepest_dip,
    fit_background,
    floor_depth,
)
from ._calibration import Calibration
from ._camera import NAMES, Camera, settle_camera
from ._defects import Box, Defects, find_lines
from ._fill import FillSurvey
from ._noise import measure_noise
from ._noise_curve import NoiseCurve
from ._saturation import BRIGHTEST, SIDE, clipping_level, patches_around
from ._variance_map import VarianceMap, measure_map, read_map

_NOISE_PIXELS, _CHECK_PIXELS = 400_000, 20_000
_BLOCK_SIDE, _BLOCK_PIXELS = 600, 1 << 19
#: More would need more memory than a small budget leaves.
_BLOCKS_AT_ONCE = 2
_MOST_CELLS = 70_000
#: Noise alone takes a smoothed image no more than so many standard deviations below its level.
_DIP = 2.5

Place = tuple[int, ...]


class NoUsablePixel(ValueError):
    pass


class FrameCalibrator:
    """`settings` hold single numbers. What is `known` from another time point is kept."""

    def __init__(
        self, frame: Observation, settings: Settings, psf: np.ndarray, known: Calibration | None
    ) -> None:
        self.frame, self.settings, self.psf, self.known = frame, settings, psf, known
        self.stated = {
            name: value
            for name in (*NAMES, "background", "saturation")
            if isinstance(value := getattr(settings, name), float)
        }
        self.keywords = {k: v for k, v in settings.read_from.items() if k in self.stated}
        self.defects = Defects()
        self.curve: NoiseCurve | None = None
        self.map: VarianceMap | None = None
        self.cell = patch_shape(frame.space, max(64, math.prod(frame.space) // _MOST_CELLS))
        self.grid = tuple(-(-n // c) for n, c in zip(frame.space, self.cell, strict=True))
        # Blocks of whole cells, as wide and high as they can be: lines are found plane by plane.
        pairs = zip(frame.space, self.grid, strict=True)
        shape = [math.ceil(cells / math.ceil(n / _BLOCK_SIDE)) for n, cells in pairs]
        shape[0] = max(_BLOCK_PIXELS // math.prod(shape[1:]) // math.prod(self.cell), 1)
        shape[0] = math.ceil(self.grid[0] / math.ceil(self.grid[0] / shape[0]))
        self.parts = list(blocks(self.grid, shape))

    def steps(self, rough: bool) -> Steps[Calibration]:
        fullest = yield from self._survey()
        if self.known is None:
            camera = yield from self._measure_camera(fullest, _NOISE_PIXELS // (8 if rough else 1))
        else:
            camera, self.map = Camera.of(self.known.noise[0]), next(iter(self.known.maps), None)
            self.defects = replace(self.defects, clip=self.known.defects[0].clip)
        means, errors, lowest = yield from self._measure_cells(camera)
        source = {name: self._source(name) for name in (*NAMES, "background")}
        if self.map is not None:
            name = self.settings.read_from.get("variance")
            source |= dict.fromkeys(NAMES, f"read from {name or 'the variance map'}")
        if self.frame.background is not None:
            source["background"] = "given"
            background = BackgroundMesh.flat(self._given_background(), means.ndim)
        elif "background" in self.stated:
            background = BackgroundMesh.flat(self.stated["background"], means.ndim)
        else:
            background = fit_background(means, errors, self.cell, self.psf, camera.offset)
        sigma, gain, offset = map(float, camera)
        noise = Noise(sigma, gain, offset, float(np.median(background.levels)), source)
        seen = np.isfinite(errors)
        saturation = self._saturation(np.where(seen, means, -np.inf), camera, noise.background)
        unseen = self._unseen_noise(camera)
        under = self._under_cells(background)
        lit = noise.background if self.curve and self.curve.lowest >= 0 else np.inf
        dip = deepest_dip((under - means)[seen], errors[seen], (under - lowest)[seen])
        depth = floor_depth(
            gain * dip, gain**2 * camera.variance(noise.background), gain * lit, self.psf
        )
        return Calibration(
            (noise,),
            (background,),
            (self.psf,),
            (saturation,),
            self._busiest(means, seen),
            unseen,
            (self.defects,),
            (self.map,) if self.map else (),
            widest=(self.curve.psf_width if self.curve else 1,),
            depth=depth,
            processing=self.curve.processing if self.curve else "",
        )

    def _region(self, part: Region) -> Region:
        return tuple(slice(p.start * c, p.stop * c) for p, c in zip(part, self.cell, strict=True))

    def _place(self, index: tuple[np.intp, ...]) -> Place:
        return tuple(int(i * c + c // 2) for i, c in zip(index, self.cell, strict=True))

    def _read(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """The pixels, and those that measure light."""
        values, valid = (array[0] for array in self.frame.crop(region).read())
        valid &= ~self.defects.filled(values, valid)
        if self.map is not None:
            valid &= self.map.usable(self._read_map(region), values)
        self.defects.unclip(values, valid)
        return values, valid & (values < self.stated.get("saturation", np.inf))

    def _read_map(self, region: Region) -> np.ndarray:
        return np.asarray(read_map(self.frame.crop(region))[0])

    def _source(self, name: str) -> str:
        if name not in self.stated:
            return "estimated"
        return f"read from {self.keywords[name]}" if name in self.keywords else "given"

    def _survey(self) -> Steps[list[Region]]:
        """Find the fill and check the saturation level. If data are scarce, say where they are."""
        survey, level = FillSurvey(), self.stated.get("saturation", np.inf)
        tallies = []
        for part in self.parts:
            values, valid = (array[0] for array in self.frame.crop(self._region(part)).read())
            uneven = survey.add(values, valid)
            if self.frame.variance is not None:
                weighted = self._read_map(self._region(part)) > 0
                valid, uneven = valid & weighted, uneven & weighted
            kinds = (valid, uneven, valid & (values >= level), valid & (values > 2 * abs(level)))
            tallies.append([np.count_nonzero(kind) for kind in kinds])
            yield Progress("Looking for missing data", 0.1)
        usable, uneven_count, above, far_above = np.sum(tallies, axis=0)
        if not usable and self.known is None:
            more = "" if self.frame.variance is None else ", or have no positive, finite variance"
            raise NoUsablePixel(
                f"image has no usable pixel: all are NaN, infinite or masked{more}."
            )
        self.defects = Defects(survey.fills())
        for value in self.defects.fills:
            note(
                f"Whole areas hold the one value {value:.6g}, without noise. They were taken for "
                "missing data, and kept as they are."
            )
        if "saturation" in self.keywords and (above > usable / 2 or far_above > 20 + above / 4):
            note(
                f"The header's saturation={level:g} ({self.keywords['saturation']}) lies far below "
                "many of the image's values, and was not used."
            )
            del self.stated["saturation"]
        elif usable and above == usable:
            raise ValueError(f"saturation={level:g} lies below all of the image's values.")
        elif above > usable / 2:
            warn(f"saturation={level:g} lies below {above / usable:.0%} of the image's values.")
        if uneven_count > math.prod(self.frame.space) / 5:
            return []
        order = np.argsort([-tally[1] for tally in tallies])
        return [self._region(self.parts[index]) for index in order[:2]]

    def _measure_camera(self, scarce: list[Region], most: int) -> Steps[Camera]:
        stated = {name: self.stated.pop(name) for name in NAMES if name in self.stated}
        carried = "gain" in stated and self.keywords.get("gain") == FIRST_IMAGE
        trusted = carried or len(stated.keys() - self.keywords.keys()) == len(NAMES)
        patches, pixels = [], _CHECK_PIXELS if trusted else most
        for region in (regions := scarce or list(spread(self.frame.space, pixels))):
            patches.append(self._read(region))
            yield Progress("Measuring the noise", 0.2)
        if self.frame.variance is None:
            self.curve = measure_noise(patches, self.psf, judge_psf=self.settings.method == "auto")
            camera, kept = settle_camera(self.curve, stated, self.keywords)
            self.stated |= {name: stated[name] for name in kept}
            if carried and "gain" not in kept:  # another camera, to be measured in full
                return (yield from self._measure_camera(scarce, most))
        else:
            mapped = [(*p, self._read_map(r)) for p, r in zip(patches, regions, strict=True)]
            gain = {name: value for name, value in stated.items() if name == "gain"}
            relative = self.frame.variance_from_weights
            self.map, self.curve = measure_map(mapped, self.psf, gain, self.keywords, relative)
            camera = self.map.camera
        self.defects = replace(self.defects, clip=self.curve.clip)
        return camera

    def _measure_cells(self, camera: Camera) -> Steps[tuple[np.ndarray, ...]]:
        """Each cell's mean, its standard error and its lowest level, without lines and stripes."""
        means, counts, mapped, lowest = np.zeros((4, *self.grid))
        lines, stripes = list[Box](), list[tuple[Box, np.ndarray]]()

        def measure(block: tuple[Region, np.ndarray, np.ndarray]) -> Defects:
            (part, values, valid), found = block, Defects()
            region = self._region(part)
            level = smoothed(values * valid) / np.maximum(smoothed(valid * np.float32(1)), 0.01)
            variance, in_cells = camera.variance(level.astype(float)), camera.variance
            if self.map is not None and valid.any():
                variance = self.map.at(level, self._read_map(region), values, valid, -np.inf)
                mapped[part] = cell_medians(variance, valid, self.cell)
                in_cells = partial(np.full_like, fill_value=mapped[part][..., None])
            if self.settings.method == "auto" and not (self.curve and self.curve.noiseless):
                noise = np.sqrt(variance + camera.gain**-2)
                found = find_lines(
                    values, valid, noise, self.psf, math.isfinite(self.settings.beta)
                )
                values -= found.offsets(values.shape)
                valid &= ~found.on_lines(values.shape)
            cells = cell_means(values, valid, self.cell, in_cells, 1 / camera.gain)
            means[part], counts[part] = cells
            lowest[part] = cell_minima(values, valid, self.cell) + _DIP * np.sqrt(
                in_cells(means[part][..., None])[..., 0]
            )
            return found.moved([side.start for side in region])

        for first in range(0, len(self.parts), _BLOCKS_AT_ONCE):
            parts = self.parts[first : first + _BLOCKS_AT_ONCE]
            pixels = [(part, *self._read(self._region(part))) for part in parts]
            for found in each(measure, pixels, math.prod(self.frame.space)):
                lines += found.lines
                stripes += found.stripes
            yield Progress("Measuring the background", 0.5)
        self.defects = replace(self.defects, lines=tuple(lines), stripes=tuple(stripes))
        if stripes:
            note("Rows or columns have offsets of their own. These stripes were taken out.")
        variance = np.where(mapped > 0, mapped, camera.variance(ndimage.uniform_filter(means, 3)))
        with np.errstate(divide="ignore"):
            return means, np.sqrt(variance / counts), lowest

    def _under_cells(self, mesh: BackgroundMesh) -> np.ndarray:
        """The background in each cell."""
        if self.frame.background is None:
            return mesh.at(
                [(np.arange(n) + 0.5) * c - 0.5 for n, c in zip(self.grid, self.cell, strict=True)]
            )
        under = np.zeros(self.grid)
        for part in self.parts:
            given = np.asarray(self.frame.crop(self._region(part)).background, float)[0]
            under[part] = cell_minima(given, np.isfinite(given), self.cell)
        return under

    def _given_background(self) -> float:
        medians = []
        for part in self.parts:
            background = np.asarray(self.frame.crop(self._region(part)).background)
            if not np.isfinite(background).all():
                raise ValueError("background has NaN or infinite values; fill them in.")
            medians.append(np.median(background))
        return float(np.median(medians))

    def _saturation(self, means: np.ndarray, camera: Camera, background: float) -> float:
        """A header may state the converter's limit where the detector clips sooner."""
        stated = self.stated.get("saturation", np.inf)
        if self._source("saturation") == "given" or self.settings.method != "auto":
            return stated
        apart = tuple(max(SIDE // side // 2, 1) for side in self.cell)
        places = map(self._place, _peaks(means, apart, BRIGHTEST))
        patches = patches_around(self._read, places, self.frame.space)
        variance = None if self.curve and self.curve.noiseless else camera.variance
        level = clipping_level(patches, background, variance, self.psf)
        if level >= 0.9 * stated:
            return stated
        warn(
            f"The brightest source is clipped, so values from {level:.6g} up were taken as lower "
            "bounds. Set saturation to choose the level, or to inf for none."
        )
        return level

    def _unseen_noise(self, camera: Camera) -> float:
        curve = self.curve
        if curve is None or not curve.unseen:
            return 0.0
        if curve.clip is not None:
            note(
                f"{curve.clip.share:.0%} of the pixels are clipped at {curve.clip.level:g}. That "
                "was allowed for, but faint light is less sure: use the unclipped image if you can."
            )
        if curve.correlation is not None:
            note(
                "Neighbouring pixels share their noise, as after resampling or filtering. That was "
                "allowed for, but outliers that were resampled too may stay."
            )
        if self.map is not None:
            return curve.unseen
        level, variance = curve.typical
        return max(1 - (1 - curve.unseen) * variance / float(camera.variance(level)), 0.0)

    def _busiest(self, means: np.ndarray, seen: np.ndarray) -> tuple[Place, ...]:
        """Pixel positions, far apart, round which the scene has most structure."""
        root = np.sqrt(np.where(seen, means - means[seen].min(), 0)) if seen.any() else means
        detail = np.abs(root - ndimage.uniform_filter(root, 3)) * ndimage.minimum_filter(seen, 3)
        size = patch_shape(means.shape, max(60_000 // math.prod(self.cell), 1))
        score = ndimage.uniform_filter(detail, size, mode="constant")
        return tuple(map(self._place, _peaks(score, size, 4)))


def _peaks(score: np.ndarray, apart: tuple[int, ...], most: int) -> list[tuple[np.intp, ...]]:
    """The indices of the highest finite scores that lie at least `apart` on some axis."""
    score, peaks = score.copy(), list[tuple[np.intp, ...]]()
    while len(peaks) < most and score.max() > -np.inf:
        peaks.append(peak := np.unravel_index(np.argmax(score), score.shape))
        score[
            tuple(slice(max(p - s + 1, 0), p + s) for p, s in zip(peak, apart, strict=True))
        ] = -np.inf
    return peaks
