"""Simulations in which the seed draws everything: the optics, the light, the PSF's error and hits.

They reach corners that the chosen cases miss, such as a bright planet under an undersampled PSF.
"""

from functools import partial

from napari_robust_deconv import psf

from . import objects
from .case import Case
from .detectors import CCD, COSMIC_RAYS, SCMOS, hot_pixels
from .simulation import Simulation, telescope

SKY = ("stars", "crowded", "galaxies", "spiral", "planet")
CELLS = ("filaments", "nuclei", "dots", "cell")
#: Cases of each subject.
COUNT = 24


def _problem(subject, rng):
    def one_of(*options):
        return options[rng.integers(len(options))]

    in_sky = subject in SKY
    typed = psf.moffat if in_sky else psf.gaussian
    model, fwhm = one_of(psf.airy, psf.gaussian, typed), one_of(1.4, 1.8, 2.3, 3, 4.5, 7, 10)
    size, photons = 2 * int(4 * fwhm + 3) + 1, one_of(30, 300, 3000, 30_000, 200_000)
    return Simulation(
        getattr(objects, subject),
        partial(telescope, model, fwhm, size),
        photons,
        photons * one_of(0.001, 0.01, 0.1, 0.5),
        camera=CCD if in_sky else SCMOS,
        hits=one_of((), COSMIC_RAYS if in_sky else (hot_pixels,)),
        psf_scale=one_of(1, 1, 0.87, 1.15),
        assumed_optics=partial(telescope, one_of(model, model, typed), fwhm, size),
    )(rng)


CASES = [
    Case(f"mixed-{subject}-{n:02}", "drawn at random", partial(_problem, subject))
    for subject in SKY + CELLS
    for n in range(COUNT)
]
