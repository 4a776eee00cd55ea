"""The simulated cases. Add one with a line here."""

from functools import partial

from psf_fields import poor_corners, tilted_focus

from . import detectors
from .case import Case
from .detectors import CALIBRATED, CCD, COSMIC_RAYS, COUNTER, EMCCD, hot_columns, hot_pixels
from .objects import cell, crowded, dots, filaments, galaxies, nuclei, planet, spiral, stars
from .simulation import (
    ABERRATED,
    CONFOCAL,
    DEEP_HAZE,
    LENS,
    POOR_SEEING,
    SEEING,
    UNDERSAMPLED,
    WIDEFIELD,
    Simulation,
    varying_stars,
)

CASES = []


def add(name, *scene, quick=False, **details):
    """`scene` is the subject, the optics, the peak's photons and the background's."""
    simulation = Simulation(*scene, **details)
    CASES.append(Case(f"sim-{name}", str(simulation), simulation, quick))


sky = partial(add, camera=CCD)
hit = partial(sky, hits=COSMIC_RAYS)
given = {"camera_given": True}

hit("stars-hits", stars, SEEING, 30000, 200, quick=True)
sky("stars-faint", stars, SEEING, 300, 200, **given)
sky("stars-dark", stars, SEEING, 3000, 2)
sky("stars-psf-wide", stars, SEEING, 30000, 200, psf_scale=1.1, quick=True)
hit("stars-psf-narrow-hits", stars, SEEING, 30000, 200, psf_scale=0.88)
hit("stars-undersampled-hits", stars, UNDERSAMPLED, 10000, 30, **given, quick=True)
sky("stars-undersampled", stars, UNDERSAMPLED, 10000, 30)
hit("crowded-hits", crowded, SEEING, 10000, 100, **given, quick=True)
sky("crowded-undersampled-psf-wide", crowded, UNDERSAMPLED, 10000, 30, psf_scale=1.15)
hit("galaxies-3000-hits", galaxies, SEEING, 3000, 100, quick=True)
sky("galaxies-100-bright-sky", galaxies, SEEING, 100, 1000, **given)
hit("spiral-hits", spiral, SEEING, 10000, 200, camera=CALIBRATED, quick=True)
sky("planet-psf-wide", planet, POOR_SEEING, 30000, 50, psf_scale=1.1)
hit("psf-refined-stars-hits", stars, SEEING, 30000, 200, psf_scale=1.2, refined=True)
sky("psf-refined-planet", planet, POOR_SEEING, 30000, 50, psf_scale=1.15, refined=True)
CASES += [
    Case("sim-psf-grid", "FWHM 2.8 to 4.4, given", partial(varying_stars, tilted_focus, False)),
    Case("sim-psf-corners", "25% wider, measured", partial(varying_stars, poor_corners, True)),
]

add("filaments-3", filaments, LENS, 3, 0.1, **given, quick=True)
add("filaments-30", filaments, LENS, 30, 0.5, quick=True)
add("filaments-300", filaments, LENS, 300, 5, **given)
add("filaments-3000", filaments, LENS, 3000, 30, quick=True)
add("filaments-300-bright", filaments, LENS, 300, 1000)
add("nuclei-10", nuclei, LENS, 10, 0.2, quick=True)
add("nuclei-1000", nuclei, LENS, 1000, 10, **given)
add("dots-30", dots, LENS, 30, 1, **given)
add("dots-1000-psf-narrow", dots, LENS, 1000, 10, psf_scale=0.85)
add("cell-300-hot-pixels", cell, LENS, 300, 10, hits=(hot_pixels,), quick=True)
add("cell-30000", cell, LENS, 30000, 300)

add("3d-confocal-cell-10", cell, CONFOCAL, 10, 0.2, **given, quick=True)
add("3d-confocal-filaments-3", filaments, CONFOCAL, 3, 0.02, camera=COUNTER)
add("3d-confocal-dots-300-hits", dots, CONFOCAL, 300, 5, hits=COSMIC_RAYS)
add("3d-widefield-dots-100", dots, WIDEFIELD, 100, 2, quick=True)
add("3d-widefield-nuclei-10", nuclei, WIDEFIELD, 10, 0.2)
add("3d-widefield-nuclei-5000", nuclei, DEEP_HAZE, 5000, 40, refined=True)
add("3d-widefield-filaments-3000", filaments, WIDEFIELD, 3000, 300, **given)
add("3d-widefield-cell-aberrated", cell, ABERRATED, 2000, 40, assumed_optics=WIDEFIELD)
add("psf-refined-3d-cell", cell, ABERRATED, 2000, 40, assumed_optics=WIDEFIELD, refined=True)

add("detector-photon-counts", cell, LENS, 6, 0.01, camera=COUNTER, quick=True)
add("detector-emccd-5", cell, LENS, 5, 0.05, camera=EMCCD, quick=True)
add("detector-emccd-100", cell, LENS, 100, 2, camera=EMCCD)
add("detector-clipped", filaments, LENS, 200, 20, then=detectors.clip_at_zero, quick=True)
add("detector-stripes", cell, LENS, 200, 10, then=detectors.stripes, quick=True)
add("detector-wedges-3d", cell, CONFOCAL, 200, 20, then=detectors.wedge_fill)
sky("detector-mosaic", spiral, SEEING, 5000, 200, then=detectors.mosaic_fill, quick=True)
sky("detector-hot-columns", spiral, SEEING, 5000, 200, hits=(hot_columns,), quick=True)
sky("detector-debayered", spiral, POOR_SEEING, 3000, 150, then=detectors.debayer, quick=True)
sky("detector-saturated", stars, SEEING, 300000, 200, then=detectors.saturate, quick=True)
sky("detector-unit-range", spiral, SEEING, 30000, 2000, then=detectors.unit_range)
hit(
    "detector-variance-map",
    spiral,
    SEEING,
    10000,
    200,
    camera=CALIBRATED,
    then=detectors.uneven_noise,
)
