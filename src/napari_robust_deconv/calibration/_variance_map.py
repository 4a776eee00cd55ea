"""A variance map V in place of the camera model.

V holds at the level v that each pixel happens to have. If it was made from the data, it is raised
at each hit, and follows the noise. So the fit takes the variance at its own level m,

    variance = V + s (m − v),

where the slope s is how fast the map rises with the light. A map without a slope leaves out the
sources' photon noise, which is then added from the gain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..backend._filters import despeckled
from ..data._observation import Observation
from ..data._warnings import note
from ..objective._counts import VARIANCE_FLOOR
from ._camera import Camera, settle_camera
from ._lattice import lattices
from ._noise import measure_noise
from ._noise_curve import NoiseCurve

#: The slope is read where pixels two apart differ by this many standard deviations.
_CLEAR_STEP = 4.0
#: A map that is off by less than this factor, beyond the error of measuring it, is taken as it is.
_TOLERANCE = 1.3


def read_map(observation: Observation) -> np.ndarray:
    """Each frame's map, NaN where it is masked or infinite."""
    raw = observation.variance
    raw = raw.compute() if hasattr(raw, "compute") else raw
    plane = np.ma.filled(np.ma.asarray(raw).astype(np.float64), np.nan)
    return np.where(np.isfinite(plane), plane, np.nan)


@dataclass(frozen=True)
class VarianceMap:
    """How to read one frame's map: times `scale`, it has this `slope`, which may be zero.

    `camera` has the gain of the fit, and the noise of the map's quietest part. A map without a
    slope holds at the background, but not below the image's `darkest` level.
    """

    camera: Camera
    slope: float
    scale: float
    darkest: float

    def usable(self, plane: np.ndarray, values: np.ndarray) -> np.ndarray:
        """No positive variance marks a bad pixel, unless it only says that no photon came."""
        empty = self.camera.variance(values) * self.camera.gain**2 < 2 * VARIANCE_FLOOR
        return np.asarray((plane > 0) | ((plane <= 0) & empty & (self.slope > 0)))

    def at(
        self,
        level: np.ndarray,
        plane: np.ndarray,
        values: np.ndarray,
        valid: np.ndarray,
        background: np.ndarray | float,
    ) -> np.ndarray:
        """Each pixel's variance if its mean is `level`."""
        least = self.camera.variance(level)
        plane = np.where(valid, self.scale * plane, least)
        if not self.slope:
            photon_noise = (level - np.maximum(background, self.darkest)) / self.camera.gain
            return np.asarray(np.maximum(plane + photon_noise, plane / 2))
        values = np.where(valid, values, level)
        around = despeckled(values, values.ndim)
        own = _from_the_data(plane - despeckled(plane, plane.ndim), values - around, self.slope)
        return np.asarray(np.maximum(plane - own + self.slope * (level - around), least / 2))


def _from_the_data(in_map: np.ndarray, in_values: np.ndarray, slope: float) -> np.ndarray:
    """The part of the map's fine structure that only repeats the pixels' noise and hits."""
    # A flat field makes the slope vary, and each pixel's noise shows what it is there.
    ratios = np.divide(in_map, in_values, np.zeros_like(in_map), where=in_values != 0)
    local = np.maximum(despeckled(ratios, ratios.ndim, (1, 2, 4)), slope)
    return np.asarray(np.clip(local * in_values, np.minimum(in_map, 0), np.maximum(in_map, 0)))


def measure_map(
    patches: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]],
    psf: np.ndarray,
    gain: dict[str, float],
    keywords: dict[str, str],
    relative: bool,
) -> tuple[VarianceMap, NoiseCurve]:
    """From (values, valid, map) patches. The curve is that of a pixel of middling variance.

    `gain` holds the stated one, if any. A `relative` map is scaled to the noise that shows.
    """
    patches = [(v, ok & (plane > 0), plane) for v, ok, plane in patches]
    values, variances = (np.concatenate([p[i][p[1]] for p in patches]) for i in (0, 2))
    middling, slope = float(np.median(variances)), _slope(patches, psf)
    curve = measure_noise([p[:2] for p in patches], psf, [p[2] / middling for p in patches])
    # The darker half has the least of the scene in it.
    dark = curve.levels <= curve.typical[0]
    level, shown = float(np.median(curve.levels[dark])), float(np.median(curve.variances[dark]))
    scale = shown / middling
    error = 1.25 / np.sqrt(np.sum(curve.errors[dark] ** -2.0))
    off = not curve.noiseless and abs(np.log(scale)) > np.log(_TOLERANCE) + 3 * error
    if off and relative:
        note(f"The weights are only relative: their variance was scaled by {scale:.3g}.")
    elif not (off and curve.correlation and scale > 1):
        scale = 1.0
    variances, darkest = scale * variances, float(curve.levels.min())
    if slope:
        slope = max(scale * slope, curve.line(0).slope)
        intercept = float(np.quantile(variances - slope * values, 0.05))
        camera = Camera.of_line(slope, intercept)
    else:
        # The gain shows best among pixels that are equally quiet and include bright ones.
        groups = (variances[values >= np.quantile(values, 0.9)], variances)
        quiets = sorted({np.quantile(group, 0.25, method="lower") / scale for group in groups})
        curves = [
            measure_noise([(v, ok & (abs(plane / q - 1) < 0.4)) for v, ok, plane in patches], psf)
            for q in quiets
        ]
        quiet, among = min(zip(quiets, curves, strict=True), key=lambda pair: pair[1].fit()[2])
        per_count = settle_camera(among, gain, keywords)[0].gain
        if among.span / per_count > scale * quiet / 2:
            note("The variance does not rise at sources, so their photon noise was added to it.")
        camera = Camera.of_line(1 / per_count, np.quantile(variances, 0.05) - level / per_count)
    unseen = max(1 - (1 - curve.unseen) * shown / (scale * middling), 0) if curve.unseen else 0.0
    return VarianceMap(camera, slope, scale, darkest), replace(curve, unseen=unseen)


def _slope(patches: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]], psf: np.ndarray) -> float:
    """From near pixels, between which the map's own steps and gradients hardly count."""
    steps = []
    for values, valid, plane in patches:
        for at, _ in lattices(valid, psf):
            v, variance = (
                despeckled(np.where(valid, a, np.nan)[at], a.ndim) for a in (values, plane)
            )
            rise, step = (a[..., 2:] - a[..., :-2] for a in (variance, v))
            z = np.abs(step) / np.sqrt(variance[..., 2:] + variance[..., :-2])
            steps.append([rise[z > 0] / step[z > 0], z[z > 0]])
    ratios, z = np.hstack(steps)
    if z.size < 20:
        return 0.0
    # In units of the usual step, since the map may be only relative.
    clear = z >= min(_CLEAR_STEP * np.median(z) / 0.4, np.quantile(z, 1 - max(0.01, 10 / z.size)))
    low, middle = np.quantile(ratios[clear], [0.25, 0.5])
    # Where the slope varies, the lower one is safe: what it leaves of the light stays in the map.
    return float(max(min(middle, 1.5 * low), 0))
