"""Simulated scenes with a known truth, for the benchmarks and the tests."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import io, ndimage, signal
from skimage import color, data, transform

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass
class Scene:
    truth: np.ndarray
    psf: np.ndarray
    clean: np.ndarray  # noisy, but without corruption
    image: np.ndarray
    hits: np.ndarray


def error(estimate, truth):
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def moffat(fwhm, size=33, power=3.0):
    y, x = np.mgrid[:size, :size] - size // 2
    alpha = fwhm / (2 * np.sqrt(2 ** (1 / power) - 1))
    psf = (1 + (x**2 + y**2) / alpha**2) ** -power
    return psf / psf.sum()


def gaussian(fwhm, size=25):
    y, x = np.mgrid[:size, :size] - size // 2
    psf = np.exp(-4 * np.log(2) * (x**2 + y**2) / fwhm**2)
    return psf / psf.sum()


def blur(truth, psf, edges="reflect"):
    padded = np.pad(truth, [(n - 1 - n // 2, n // 2) for n in psf.shape], edges)
    return np.maximum(signal.fftconvolve(padded, psf, "valid"), 0)


def observe(truth, psf, rng, *, sigma=5.0, share=0.0, hit_range=None, edges="reflect"):
    """Blur, add noise, and corrupt a share of the pixels: by default as the paper does."""
    blurred = blur(truth, psf, edges)
    clean = rng.poisson(blurred) + rng.normal(0, sigma, truth.shape)
    hits = rng.random(truth.shape) < share
    image = clean + hits * rng.uniform(*(hit_range or (0, blurred.max())), truth.shape)
    return Scene(truth, psf, clean, image, hits)


def star_field(seed, size=256, spacing=40, fluxes=(1e3, 1e6), share=0.01, power=3.0):
    """Stars on a jittered grid over a sky of 100. Returns the scene, positions and fluxes."""
    rng = np.random.default_rng(seed)
    line = np.arange(spacing * 0.7, size - spacing / 2, spacing).astype(int)
    places = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    places += rng.integers(-4, 5, places.shape)
    flux = rng.permutation(np.geomspace(*fluxes, len(places)))
    truth = np.full((size, size), 100.0)
    truth[tuple(places.T)] += flux
    scene = observe(truth, moffat(4, power=power), rng, share=share, hit_range=(200, 5000))
    return scene, places, flux


def satellite_file():
    """The paper's satellite: truth, PSF and the blurred image as shipped."""
    file = io.loadmat(SHARED / "restoretools" / "AtmosphericBlur30.mat")
    psf = file["PSF"][:255, :255]
    return file["f_true"], psf / psf.sum(), file["g"]


def paper_satellite(seed, share=0.0, frames=1, peak=255.0):
    """The paper's periodic test problem: one scene for each frame."""
    truth, psf, _ = satellite_file()
    truth = truth * (peak / truth.max())
    rng = np.random.default_rng(seed)
    sigma = 5 * np.sqrt(peak / 255)
    psfs = [psf, psf.T, psf[::-1]][:frames]
    return [observe(truth, p, rng, sigma=sigma, share=share, edges="wrap") for p in psfs]


def picture(name, size=256):
    """A picture that scikit-image installs, scaled to run from 0 to 1."""
    image = getattr(data, name)()
    image = color.rgb2gray(image) if image.ndim == 3 else image / 255
    side = min(*image.shape, 2 * size)
    top, left = ((n - side) // 2 for n in image.shape)
    image = transform.resize(image[top : top + side, left : left + side], (size, size))
    return image / image.max()


def galaxies(rng, size=256, count=25):
    """Elliptical Sérsic profiles, scaled to a peak of 1."""
    y, x = np.mgrid[:size, :size]
    field = np.zeros((size, size))
    for _ in range(count):
        dy, dx = y - rng.uniform(0, size), x - rng.uniform(0, size)
        angle, radius = rng.uniform(0, np.pi), rng.uniform(2, 12)
        along = dx * np.cos(angle) + dy * np.sin(angle)
        across = (dy * np.cos(angle) - dx * np.sin(angle)) / rng.uniform(0.3, 1)
        r = np.sqrt(along**2 + across**2 + 0.5) / radius
        index = rng.uniform(0.7, 2)
        field += 10 ** rng.uniform(-1.3, 0) * np.exp(-(2 * index - 1 / 3) * r ** (1 / index))
    return field / field.max()


def texture(rng, size=256, grain=3.0):
    """A smooth random field from 0 to 1."""
    field = ndimage.gaussian_filter(rng.normal(size=(size, size)), grain)
    return (field - field.min()) / np.ptp(field)


def filaments(rng, shape=(32, 96, 96), count=14):
    """Thin curved tubes, scaled to a peak of 1."""
    volume = np.zeros(shape)
    for _ in range(count):
        turns = ndimage.gaussian_filter1d(rng.normal(size=(600, 3)), 40, axis=0) * 6
        heading = (rng.normal(size=3) + turns) * [0.25, 1, 1]
        path = np.cumsum(0.25 * heading / np.linalg.norm(heading, axis=1, keepdims=True), axis=0)
        path = np.rint(path - path[300] + rng.uniform(0.2, 0.8, 3) * shape).astype(int)
        inside = ((path >= 0) & (path < shape)).all(axis=1)
        np.add.at(volume, tuple(path[inside].T), rng.uniform(0.4, 1))
    volume = ndimage.gaussian_filter(volume, 0.8)
    return volume / volume.max()
