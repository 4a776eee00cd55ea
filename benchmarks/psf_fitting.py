"""Varying and refined PSFs: python benchmarks/psf_fitting.py [varying] [refining] [time]."""

import sys
import time
import warnings

import numpy as np
import psf_fields as fields
from scipy import ndimage

from napari_robust_deconv import DeconvolutionWarning, deconvolve, psf

SEEDS = (100, 101, 102)
OPTICS = {"FWHM 2.8 to 4.4": fields.tilted_focus, "Corners 25% wider": fields.poor_corners}


def varying():
    print("| Field | PSF | Worst flux error within 3 px | Stars split |\n|---|---|---|---|")
    for name, optics in OPTICS.items():
        sources = {
            "The middle's": lambda _, optics=optics: fields.moffat_at(**optics(0.5, 0.5)),
            "3 × 3 grid": lambda _, optics=optics: psf.grid(*fields.samples_of(optics, 192, 3)),
            "Measured": lambda image: psf.measure(image, vary=True),
        }
        for source, make in sources.items():
            errors, split = [], []
            for seed in SEEDS:
                image, places, fluxes = fields.varying_field(optics, seed, flux=(1e5, 1e6))
                light, (y, x) = deconvolve(image, make(image)).image - 200, np.indices(image.shape)
                tops = ndimage.maximum_filter(light, 3) == light
                for place, flux in zip(places, fluxes, strict=True):
                    radius = np.hypot(y - place[0], x - place[1])
                    errors.append(light[radius < 3].sum() / flux - 1)
                    split.append((light[tops & (radius < 6)] > 0.02 * flux).sum() > 1)
            worst = max(errors, key=abs)
            print(
                f"| {name} | {source} | {worst:+.1%} | {sum(split)} of {len(split)} |", flush=True
            )


def core_error(found, true):
    return np.abs(fields.centre_box(found, 6) - fields.centre_box(true, 6)).max() / true.max()


def refining():
    shape = {"fwhm": 3.4, "ratio": 0.8, "angle": 0.5}
    true, wide = fields.moffat_at(**shape), psf.moffat(1.2 * 3.4)

    def stars(**options):
        return lambda seed: fields.varying_field(lambda y, x: shape, seed, **options)[0]

    scenes = {
        "36 stars": stars(),
        "36 faint stars": stars(flux=(1e3, 5e3)),
        "4 stars": stars(size=64),
        "Planet, 50,000 photons": lambda seed: fields.planet(true, seed)[0],
        "Planet, 2,000 photons": lambda seed: fields.planet(true, seed, peak=2e3)[0],
    }
    print(f"| Scene | Core error, from {core_error(wide, true):.0%} | From the true PSF |")
    print("|---|---|---|")
    for name, make in scenes.items():
        worst = (
            max(core_error(deconvolve(make(s), p, lam=1, refine_psf=True).psf, true) for s in SEEDS)
            for p in (wide, true)
        )
        print(f"| {name} | {' | '.join(f'{error:.1%}' for error in worst)} |", flush=True)
    print("\n| Waves | PSF | Error | Hollow dots of 12 |\n|---|---|---|---|")
    for waves in (0.07, -0.07):
        true, plain = fields.aberrated_psf(waves), fields.aberrated_psf(0)
        stack, scene, dots = fields.dotted_cell(true, SEEDS[0])
        for name, given in {"True": true, "Unaberrated": plain, "Refined": plain}.items():
            image = deconvolve(stack, given, refine_psf=name == "Refined", resolution=None).image
            error = np.linalg.norm(image - scene) / np.linalg.norm(scene)
            hollow = fields.hollow_dots(image, dots)
            print(f"| {waves:+} | {name} | {error:.3f} | {hollow} |", flush=True)


def time_():
    print("| Field, 2048² | Processor time over that with one PSF |\n|---|---|")
    for name, optics in OPTICS.items():
        image = fields.varying_field(optics, size=2048, step=48, flux=(2e3, 3e5))[0]
        field, seconds = psf.grid(*fields.samples_of(optics, 2048, 5)), []
        deconvolve(image[:100, :100], field)  # loads the compiled code
        # The fixed PSF gets an image that it fits, for a misfit takes a different number of steps.
        even = fields.varying_field(lambda y, x: {"fwhm": 3.4}, size=2048, step=48, flux=(2e3, 3e5))
        for data, given in ((even[0], fields.moffat_at(fwhm=3.4)), (image, field)):
            start = time.process_time()
            deconvolve(data, given)
            seconds.append(time.process_time() - start)
        print(f"| {name} | {seconds[1] / seconds[0]:.2f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeconvolutionWarning)
    parts = {"varying": varying, "refining": refining, "time": time_}
    for part in sys.argv[1:] or parts:
        parts[part]()
        print()
