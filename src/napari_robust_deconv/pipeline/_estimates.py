"""What is estimated once for a channel or a time point: its calibration, and lambda."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..calibration._calibration import Calibration
from ..calibration._frame import NoUsablePixel
from ..data._dataset import DataSet, Scene
from ..data._result import GcvCurve, Steps, T, within
from ..data._settings import Settings
from ..data._varying_psf import Psf
from ..data._warnings import note, warn
from ..methods._refine import refine
from ..methods._scene import tune
from ..methods._tuning import Tuning
from ..registration._frames import calibrate

#: How many time points are looked at to find a typical one, and how many pixels of each.
_SAMPLED_SCENES = 7
_SAMPLED_PIXELS = 2**19
#: Estimates are kept for this many choices of the settings.
_REMEMBERED = 6
#: How the note on a PSF that was changed begins.
REFINED = "The PSF was refined"


class Estimates:
    """Each is made when first asked for. The pixels must stay the same; the settings may change."""

    def __init__(self) -> None:
        self.ffts = 0
        self._typical: dict[int, Scene] = {}
        self._calibrations: dict[Scene, dict[Settings, Calibration]] = defaultdict(dict)
        self._psfs: dict[Scene, dict[Settings, tuple[Psf, ...]]] = defaultdict(dict)
        self._tunings: dict[int, dict[Settings, Tuning]] = defaultdict(dict)

    def typical(self, dataset: DataSet, channel: int) -> Scene:
        """The time point from which the others take their noise model and lambda."""
        if channel not in self._typical:
            self._typical[channel] = _typical_scene(dataset, channel)
        return self._typical[channel]

    def calibration(self, dataset: DataSet, scene: Scene) -> Steps[Calibration]:
        if scene.channel not in dataset.idle:
            try:
                return (yield from self._calibration(dataset, scene))
            except NoUsablePixel:
                if len(dataset.idle) + 1 == dataset.channel_count:
                    raise
                warn(f"Channel {scene.channel} has no usable pixel, and is left as it is.")
                dataset.idle.add(scene.channel)
        return Calibration.idle(dataset.frame_count, len(dataset.space))

    def _calibration(self, dataset: DataSet, scene: Scene) -> Steps[Calibration]:
        settings, known = dataset.settings_for(scene.channel), self._calibrations[scene]
        # Of lambda and beta, it matters only whether anything is rejected.
        beta = 1 if math.isfinite(settings.beta) else math.inf
        key = replace(settings, lam=1, beta=beta, sources="auto")
        if key not in known:
            typical = self.typical(dataset, scene.channel)
            like = None if scene == typical else (yield from self.calibration(dataset, typical))
            observation = dataset.observation(scene)
            if settings.refine_psf:
                psfs = yield from within(self._refined(dataset, typical, key), 0, 0.8)
                observation = replace(observation, psfs=psfs)
            steps = calibrate(observation, settings, like)
            _remember(known, key, (yield from within(steps, 0.8 * settings.refine_psf, 1)))
        return known[key]

    def _refined(self, dataset: DataSet, scene: Scene, key: Settings) -> Steps[tuple[Psf, ...]]:
        """Each frame's PSF, as refined on the channel's typical `scene`."""
        known, settings = self._psfs[scene], dataset.settings_for(scene.channel)
        if key not in known:
            observation, count, psfs = dataset.observation(scene), dataset.frame_count, []
            for f in range(count):
                steps = refine(observation.frame(f), settings.for_part(f, count))
                psf, change = yield from within(steps, f / count, (f + 1) / count)
                psfs.append(psf)
                owner = [f"channel {scene.channel}"] * (dataset.channel_count > 1)
                owner += [f"frame {f}"] * (count > 1)
                if change:
                    note(f"{REFINED}{' for ' * bool(owner)}{', '.join(owner)}. It was {change}.")
            _remember(known, key, tuple(psfs))
        return known[key]

    def tuning(
        self, dataset: DataSet, channel: int, rough: bool = False, finish: bool = False
    ) -> Steps[Tuning]:
        """With `rough`, the method's last one will do, whatever settings it was made for.

        With `finish`, it may hold the result of the `typical` scene.
        """
        settings = dataset.settings_for(channel)
        if channel in dataset.idle:
            return Tuning(0.0, GcvCurve())
        if known := self._known_tuning(settings, channel, rough):
            return known
        scene = self.typical(dataset, channel)
        calibration = yield from within(self.calibration(dataset, scene), 0, 0)
        found = yield from tune(dataset.observation(scene), settings, calibration, finish)
        self.ffts += found.ffts
        key = settings if settings.lam == "gcv" else replace(settings, lam=1)
        _remember(self._tunings[channel], key, found)
        return found

    def is_outdated(self, dataset: DataSet, channel: int) -> bool:
        """Whether there is a rough tuning, but none for these settings."""
        settings = dataset.settings_for(channel)
        exact, rough = (self._known_tuning(settings, channel, each) for each in (False, True))
        return exact is not rough

    def _known_tuning(self, settings: Settings, channel: int, rough: bool) -> Tuning | None:
        known = self._tunings[channel]
        # One that was made for the automatic lambda serves for any given one too.
        keys = [replace(settings, lam="gcv")] + [replace(settings, lam=1)] * (settings.lam != "gcv")
        keys += [old for old in reversed(known) if old.method == settings.method] * rough
        return next((known[key] for key in keys if key in known), None)


def _remember(known: dict[Settings, T], key: Settings, value: T) -> None:
    known[key] = value
    if len(known) > _REMEMBERED:
        del known[next(iter(known))]


def _typical_scene(dataset: DataSet, channel: int) -> Scene:
    """The time point of middling contrast: the first may be blank, and the last bleached."""
    scenes = [scene for scene in dataset.scenes if scene.channel == channel]
    if len(scenes) == 1:
        return scenes[0]
    picks = np.unique(np.linspace(0, len(scenes) - 1, _SAMPLED_SCENES).round().astype(int))
    side = int(_SAMPLED_PIXELS ** (1 / len(dataset.space)))
    middle = tuple(slice(max((n - side) // 2, 0), (n + side) // 2) for n in dataset.space)
    contrasts = []
    for pick in picks:
        values, valid = dataset.observation(scenes[pick]).crop(middle).read()
        if valid.any() and (contrast := np.ptp(np.percentile(values[valid], [5, 95]))) > 0:
            contrasts.append((float(contrast), int(pick)))
    return scenes[sorted(contrasts)[len(contrasts) // 2][1] if contrasts else 0]
