"""One simulated exposure: an object, through optics, onto a detector."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from psf_fields import samples_of, varying_field
from scenes import blur

from napari_robust_deconv import psf

from .case import Problem
from .detectors import SCMOS, Camera
from .objects import deposit

FINE = 5  # stars are placed to a fifth of a pixel


def _microscope(model, shape, scale=1.0, **aberration):
    optics = {"na": 1.3, "wavelength": 0.52 * scale, "immersion_index": 1.515}
    return model(voxel=(0.25, 0.1, 0.1), shape=shape, **optics, **aberration)


def telescope(model, fwhm, size, scale=1.0, fine=1):
    return model(fwhm * scale * fine, shape=(size * fine,) * 2)


# Optics are functions that give the PSF, `scale` times as wide as it truly is.
SEEING = partial(telescope, psf.moffat, 3.2, 25)
POOR_SEEING = partial(telescope, psf.moffat, 5.0, 35)
UNDERSAMPLED = partial(telescope, psf.airy, 1.5, 17)
LENS = partial(telescope, psf.airy, 3.4, 25)
WIDEFIELD = partial(_microscope, psf.widefield, (21, 33, 33))
DEEP_HAZE = partial(_microscope, psf.widefield, (31, 49, 49))
ABERRATED = partial(WIDEFIELD, sample_index=1.44, depth=3.0)
CONFOCAL = partial(_microscope, psf.confocal, (11, 15, 15))


def varying_stars(optics, measured, rng):
    """Stars through optics that vary, with the PSF given as a grid or measured from them."""
    image, places, fluxes = varying_field(optics, int(rng.integers(2**31)), flux=(3e3, 3e5))
    field = psf.grid(*samples_of(optics, len(image), 3))
    return Problem(
        image,
        field.middle,
        settings={"psf": psf.measure(image, vary=True).psf if measured else field},
        truth=deposit(image.shape, places, fluxes) + 200,
        background=200,
        clean=image,
        stars=places,
    )


@dataclass(frozen=True)
class Simulation:
    subject: Callable  # from objects.py
    optics: Callable
    photons: float  # in the brightest pixel, above the background
    background: float  # photons a pixel
    camera: Camera = SCMOS
    hits: tuple = ()  # from detectors.py, as is `then`
    then: Callable | None = None
    camera_given: bool = False
    psf_scale: float = 1.0  # the width of the user's PSF over the true one
    assumed_optics: Callable | None = None
    refined: bool = False

    def __call__(self, rng):
        kernel = self.optics().astype(float)
        shape, margin = ((128, 128), (8, 8)) if kernel.ndim == 2 else ((20, 64, 64), (2, 6, 6))
        # The scene goes on past the frame.
        frame = tuple(slice(m, m + n) for m, n in zip(margin, shape, strict=True))
        light = self.subject(rng, tuple(np.add(shape, 2 * np.array(margin))))
        truth, blurred, stars = light.extended, blur(light.extended, kernel), None
        if light.stars is not None:
            stars = np.round(light.stars * FINE) / FINE
            truth = truth + deposit(truth.shape, stars, light.fluxes)
            blurred += self._star_images(truth.shape, stars, light.fluxes)
            stars = stars - margin
        scale = self.photons / blurred[frame].max()
        problem = Problem(
            self.camera.expose(rng, scale * blurred[frame] + self.background),
            (self.assumed_optics or self.optics)(scale=self.psf_scale),
            offset=self.camera.offset,
            truth=self.camera.counts(scale * truth[frame] + self.background),
            background=self.camera.counts(self.background),
            stars=stars,
        )
        if self.camera_given:
            problem.settings = {k: getattr(self.camera, k) for k in ("gain", "sigma", "offset")}
        if self.refined:
            problem.settings["refine_psf"] = True
        if self.then:
            self.then(rng, problem)
        problem.clean = problem.image
        if self.hits:
            self._add_hits(rng, problem)
        return problem

    def _star_images(self, shape, stars, fluxes):
        fine_shape = tuple(FINE * n for n in shape)
        points = deposit(fine_shape, np.round(stars * FINE) + FINE // 2, fluxes)
        fine = blur(points, self.optics(fine=FINE), "constant")
        return fine.reshape(shape[0], FINE, shape[1], FINE).sum((1, 3))

    def _add_hits(self, rng, problem):
        camera, shape = self.camera, problem.image.shape
        charge = np.zeros(shape)
        for plane in charge.reshape(-1, *shape[-2:]):
            plane += sum(kind(rng, shape[-2:]) for kind in self.hits)
        charge *= np.sqrt(self.background + camera.sigma**2 + 1)
        added = rng.poisson(charge) / camera.gain
        problem.image = problem.clean + (added.round() if camera.whole_counts else added)
        electrons = (problem.clean - camera.offset).clip(0) * camera.gain
        problem.hits = charge > 5 * np.sqrt(electrons + camera.sigma**2 + 1)
        problem.has_hits = True

    def __str__(self):
        parts = [f"{self.photons:g} photons on {self.background:g}"]
        parts.append("camera given" if self.camera_given else "camera not given")
        if self.psf_scale != 1:
            parts.append(f"PSF {self.psf_scale:.0%} of the true width")
        elif self.assumed_optics:
            parts.append("PSF lacks the aberration")
        parts += ["then refined"] * self.refined
        steps = [*self.hits, *([self.then] if self.then else [])]
        return ", ".join(parts + [step.__name__.replace("_", " ") for step in steps])
