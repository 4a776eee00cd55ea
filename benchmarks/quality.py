"""The default method's quality, on simulated and real frames.

Usage: python benchmarks/quality.py [stars] [decam] [extended] [filaments] [limits]
"""

import sys
import warnings

import numpy as np
import peers
import scenes
from astropy.io import fits
from scipy import ndimage

from napari_robust_deconv import DeconvolutionWarning, deconvolve
from napari_robust_deconv.psf import widefield


def star_figures(scene, places, flux, psf):
    """Photometry in a 15×15 box over the true sky, and how well hits were told from stars."""
    result = deconvolve(scene.image, psf, resolution=None)
    light = result.image - 100
    measured = np.array([light[y - 7 : y + 8, x - 7 : x + 8].sum() for y, x in places])
    peaks = np.array([light[y - 1 : y + 2, x - 1 : x + 2].max() for y, x in places])
    centres = np.zeros(light.shape, bool)
    centres[tuple(places.T)] = True
    distance = ndimage.distance_transform_edt(~centres)
    wrong, sound, bright = measured / flux - 1, ~scene.hits, flux > 1e4
    return {
        "worst flux above 1e4": max(wrong[bright], key=abs),
        "median flux below": np.median(np.abs(wrong[~bright])),
        "least peak gain": np.min(peaks / (flux * scene.psf.max())),
        "hits flagged": result.outliers[scene.hits].mean(),
        "core pixels flagged": result.outliers[sound & (distance <= 2)].mean(),
        "sound pixels flagged": result.outliers[sound].mean(),
        "sky scatter": light[distance > 12].std() / np.sqrt(125),
    }


def stars():
    for width in (1.0, 1.1, 0.9):
        runs = [
            star_figures(*scenes.star_field(seed), scenes.moffat(4 * width)) for seed in range(4)
        ]
        print(f"Stars, PSF {width:.0%} of the true width (range over 4 fields)")
        for name in runs[0]:
            values = [run[name] for run in runs]
            print(f"  {name:22}{min(values):9.4f} to {max(values):.4f}")


def decam_figures(**calibration):
    image = fits.getdata(scenes.SHARED / "decam" / "image.fits", 1).astype(np.float32)
    track = fits.getdata(scenes.SHARED / "decam" / "quality.fits") == 5
    result = deconvolve(image, fits.getdata(scenes.SHARED / "decam" / "psf.fits"), **calibration)
    sky = np.median(image)
    noise = 1.4826 * np.median(np.abs(image - sky))
    strong = track & (image > sky + 5 * noise)
    others = ~ndimage.binary_dilation(track, iterations=2)
    return {
        "track flagged": result.outliers[strong].mean(),
        "by astroscrappy": peers.astroscrappy_cleaned(image, 5.96, 3.87)[0][strong].mean(),
        "track's flux left": (result.model - sky)[track].sum() / (image - sky)[track].sum(),
        "others flagged": result.outliers[others].mean(),
    }


def decam():
    for name, given in [("header's", {"gain": 3.87, "sigma": 5.96, "offset": 0}), ("no", {})]:
        figures = decam_figures(**given)
        print(f"DECam, {name} calibration:", ", ".join(f"{k} {v:.4f}" for k, v in figures.items()))


def extended_scenes():
    rng = np.random.default_rng(1)
    truths = {
        "galaxies": (5000 * scenes.galaxies(rng) + 50, scenes.moffat(4)),
        "deep field": (3000 * scenes.picture("hubble_deep_field") + 20, scenes.moffat(4)),
        "cell": (500 * scenes.picture("cell") + 5, scenes.gaussian(5)),
        "tissue": (1000 * scenes.picture("immunohistochemistry"), scenes.gaussian(4)),
        "photograph": (1000 * scenes.picture("camera"), scenes.gaussian(5)),
        "moon": (500 * scenes.picture("moon"), scenes.moffat(5)),
        "gravel": (1000 * scenes.picture("gravel"), scenes.gaussian(4)),
        "fine texture": (1000 * scenes.texture(rng, grain=2), scenes.gaussian(5)),
        "texture": (300 * scenes.texture(rng, grain=3) + 10, scenes.moffat(4)),
        "coarse texture": (300 * scenes.texture(rng, grain=6), scenes.gaussian(4)),
    }
    if scenes.SHARED.is_dir():
        truth, psf, _ = scenes.satellite_file()
        truths["satellite"] = (255 * truth / truth.max(), psf)
    return {name: scenes.observe(*pair, rng, share=0.05) for name, pair in truths.items()}


def filament_scenes():
    rng = np.random.default_rng(1)
    psf = widefield(
        na=1.2, wavelength=0.52, voxel=(0.25, 0.1, 0.1), immersion_index=1.333, shape=(25, 41, 41)
    )
    return {
        f"peak {peak}": scenes.observe(
            peak * scenes.filaments(rng) + 10, psf, rng, sigma=2, share=0.05
        )
        for peak in (1000, 3000, 10000)
    }


def against_richardson_lucy(cases):
    ratios = []
    for name, scene in cases.items():
        result = deconvolve(scene.image, scene.psf)
        ours = scenes.error(result.image, scene.truth)
        theirs, steps = peers.best_richardson_lucy(scene)
        ratios.append(ours / theirs)
        print(
            f"  {name:15} error {ours:.4f}, Richardson-Lucy {theirs:.4f} at step {steps:4},"
            f" ratio {ratios[-1]:.3f}, lambda {result.lam:.3g}, {result.ffts} FFTs"
        )
    print(f"  mean ratio {np.mean(ratios):.3f}, worst {max(ratios):.3f}")


def extended():
    print("Extended scenes")
    against_richardson_lucy(extended_scenes())


def filaments():
    print("3-D filaments")
    against_richardson_lucy(filament_scenes())


def clipped_star(rng, flux=3e6):
    """A star whose central 3×3 is clipped, and the level at which it is."""
    truth = np.full((64, 64), 100.0)
    truth[32, 32] += flux
    image = scenes.observe(truth, scenes.moffat(4), rng).image
    level = np.floor(0.99 * image[31:34, 31:34].min())
    return np.minimum(np.rint(image), level), level


def limits():
    rng = np.random.default_rng(0)
    flat = rng.poisson(0.3, (128, 128))
    for name, given in [("given", {"sigma": 0, "gain": 1, "offset": 0}), ("estimated", {})]:
        level = deconvolve(flat, scenes.moffat(4), **given).image.mean()
        print(f"Flat 0.3 photons, noise {name}: {level:.4f}")
    image, level = clipped_star(rng)
    for name, given in [("given", {"saturation": level}), ("estimated", {})]:
        flux = (deconvolve(image, scenes.moffat(4), **given).image - 100)[25:40, 25:40].sum()
        print(f"Clipped star, level {name}: {flux / 3e6:.4f} of its flux")


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeconvolutionWarning)
    parts = {part.__name__: part for part in (stars, decam, extended, filaments, limits)}
    for name in sys.argv[1:] or parts:
        if name == "decam" and not scenes.SHARED.is_dir():
            print("DECam: skipped, because ../shared/data is absent")
        else:
            parts[name]()
