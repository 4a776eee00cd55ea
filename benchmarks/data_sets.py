"""Accuracy on whole data sets: tiled against untiled, and three dithered frames against one.

python benchmarks/data_sets.py [seams] [frames] [grids] [--pictures FOLDER]
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from exposures import CAMERA, Exposure, Sky
from field_suite.detectors import COSMIC_RAYS
from scenes import blur, error, filaments, galaxies, gaussian, moffat, observe, picture
from scipy import ndimage
from skimage.io import imsave

from napari_robust_deconv import DeconvolutionWarning, deconvolve
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.pipeline._prepare import prepare
from napari_robust_deconv.pipeline._request import Request
from napari_robust_deconv.pipeline._run import Run
from napari_robust_deconv.psf import widefield


def random_stars(rng, size, count):
    truth = np.zeros((size, size))
    truth[tuple(rng.integers(0, size, (2, count)))] = 10 ** rng.uniform(3, 5.3, count)
    return truth


def save(folder, name, panels):
    if folder:
        imsave(folder / f"{name}.png", (255 * np.clip(np.hstack(panels), 0, 1)).astype(np.uint8))


def stretched(image, truth):
    return np.sqrt(np.maximum(image - 80, 0) / np.percentile(truth, 99.5).clip(500))


def seams(folder):
    """Tiled against untiled, both blurred again; a star lies on a join of four tiles."""
    rng = np.random.default_rng(0)
    microscope = widefield(na=1.3, wavelength=0.5, voxel=(0.3, 0.13, 0.13), shape=(17, 25, 25))
    cases = {
        "stars": (random_stars(rng, 320, 80) + 2000 * galaxies(rng, 320), moffat(4), "8MB"),
        "photograph": (2000 * picture("camera", 320), gaussian(4), "7MB"),
        "widefield stack": (6000 * filaments(rng, (24, 128, 128)), microscope, "70MB"),
    }
    for name, (light, psf, budget) in cases.items():
        plan = Run(prepare(Request.of_arrays(light, psf, Settings())), max_memory=budget).plan()
        join = tuple(c if c < n else n // 2 for c, n in zip(plan.core, light.shape, strict=True))
        truth = light + 100
        truth[join] += 1e5
        image = observe(truth, psf, rng, share=0.003, hit_range=(300, 5000)).image
        tiled = deconvolve(image, psf, max_memory=budget)
        whole = deconvolve(image, psf, lam=tiled.lam)
        again = [blur(result.image.astype(float), psf) for result in (tiled, whole)]
        difference = (again[0] - again[1]) / np.sqrt(again[1] + 25)
        box = tuple(slice(n - 4, n + 5) for n in join)
        print(
            f"  {name}, {plan.tile_count} tiles of {plan.core}: difference "
            f"{difference.std():.2f} rms and {abs(difference).max():.2f} at most, in noise s.d.; "
            f"star's flux {(tiled.image - whole.image)[box].sum() / 1e5:+.1%}",
            flush=True,
        )
        plane = join[:-2]
        panels = [stretched(result.image[plane], truth) for result in (whole, tiled)]
        save(folder, name, [*panels, 0.5 + difference[plane] / 2])


def frames(folder):
    """Relative error of three exposures, one with a trail: together, the best, their median."""
    size, margin = 160, 20
    rng = np.random.default_rng(0)
    wide = size + 2 * margin
    scenes = {
        "stars": random_stars(rng, wide, 40),
        "galaxies": 3000 * galaxies(rng, wide),
        "photograph": 1500 * picture("camera", wide),
    }
    # FWHM, shift, throughput, sky and read noise.
    exposures = [(3.5, (0, 0), 1, 100, 5), (4.2, (3.4, -2.3), 0.7, 220, 8)]
    exposures.append((5, (-5.6, 4.2), 1.2, 60, 4))
    inner = (slice(margin, -margin),) * 2
    y, x = np.mgrid[:size, :size]
    trail = 2000 * np.exp(-((y - 0.5 * x - 30) ** 2) / 8)
    psfs = [moffat(exposure[0]) for exposure in exposures]
    for name, light in scenes.items():
        images, registered = [], []
        for (_, shift, throughput, sky, sigma), psf in zip(exposures, psfs, strict=True):
            seen = throughput * ndimage.shift(blur(light, psf), shift, order=5)[inner].clip(0)
            seen += sky + trail * (len(images) == 1)
            hits = (rng.random(seen.shape) < 0.003) * rng.uniform(300, 5000, seen.shape)
            images.append(rng.poisson(seen) + rng.normal(0, sigma, seen.shape) + hits)
            back = ndimage.shift(images[-1], np.negative(shift), mode="nearest")
            registered.append((back - sky) / throughput + 100)
        truth = light[inner] + 100
        restore = partial(deconvolve, resolution=None)  # The truth's stars are single pixels.
        joint = restore(images, psfs)
        # The sharpest frame has no trail, and the median is given the true shifts and levels.
        best = restore(images[0], psfs[0])
        median = restore(np.median(registered, axis=0), psfs[1])
        results = [result.image for result in (joint, best, median)]
        errors = ", ".join(
            f"{error(image[8:-8, 8:-8], truth[8:-8, 8:-8]):.3f}" for image in results
        )
        rejected = joint.outliers[1][trail > 200].mean()
        print(f"  {name}: {errors}; {rejected:.1%} of the trail rejected", flush=True)
        panels = [stretched(image, truth) for image in (truth, *results)]
        save(folder, f"frames {name}", [*panels, *joint.outliers])


def grids(folder):
    """Three frames with hits and no WCS, two of them turned: star fluxes over the true ones."""
    plain = None
    for degrees in (0, 0.5, 2, 30, 45, 90, 133, 180):
        rng = np.random.default_rng([7, int(10 * degrees)])
        sky = Sky.of(rng, 160, 40)
        exposures = [
            Exposure((160, 160), (79.5, 79.5)),
            Exposure((160, 160), (82.8, 77.4), degrees, stretch=1.3, throughput=0.6),
            Exposure((160, 160), (75.3, 81.1), -degrees, fwhm=4, throughput=1.5, background=500),
        ]
        images = [
            each.expose(rng, sky) + 15 * sum(hits(rng, each.shape) for hits in COSMIC_RAYS)
            for each in exposures
        ]
        start = time.process_time()
        result = deconvolve(images, [each.psf for each in exposures], **CAMERA)
        seconds = time.process_time() - start
        kept, plain = sky.kept(result.image - 200), plain or seconds
        print(
            f"  {degrees:5} degrees: median {np.median(kept):.3f}, from {kept.min():.3f} to "
            f"{kept.max():.3f}; {seconds / plain:.1f} times as long as the first"
        )
        save(folder, f"grids {degrees}", [*result.outliers])


def main():
    parts = {part.__name__: part for part in (seams, frames, grids)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts), default=list(parts))
    parser.add_argument("--pictures", type=Path, help="an existing folder for the pictures")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    warnings.simplefilter("ignore", DeconvolutionWarning)
    for name in arguments.parts:
        print(parts[name].__doc__, flush=True)
        parts[name](arguments.pictures)


if __name__ == "__main__":
    main()
