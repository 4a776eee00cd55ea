"""The tools that people use today, as they would call them."""

import numpy as np
from scenes import error
from scipy import fft, ndimage
from skimage import restoration


def best_richardson_lucy(scene, most_steps=3000):
    """The least error that Richardson-Lucy reaches without corruption, and at which step.

    Edges are mirrored, and the run is stopped by looking at the truth, which no user can do.
    """
    widths = [(n // 2, n // 2) for n in scene.psf.shape]
    data = np.pad(np.maximum(scene.clean, 0), widths, "reflect").astype(np.float32)
    inside = tuple(slice(w, w + n) for (w, _), n in zip(widths, scene.truth.shape, strict=True))
    shape = [fft.next_fast_len(n, real=True) for n in data.shape]
    data = np.pad(data, [(0, s - n) for s, n in zip(shape, data.shape, strict=True)], "reflect")
    kernel = np.zeros(shape, np.float32)
    kernel[tuple(slice(n) for n in scene.psf.shape)] = scene.psf
    transfer = fft.rfftn(np.roll(kernel, [-w for w, _ in widths], range(kernel.ndim)))
    x, best = np.full(shape, data.mean(), np.float32), (np.inf, 0)
    for step in range(1, most_steps + 1):
        ratio = data / np.maximum(fft.irfftn(fft.rfftn(x) * transfer, shape), 1e-6)
        x *= np.maximum(fft.irfftn(fft.rfftn(ratio) * transfer.conj(), shape), 0)
        best = min(best, (error(x[inside], scene.truth), step))
        if step > 1.3 * best[1] + 10:
            break
    return best


def richardson_lucy(image, psf, steps):
    image, psf = np.maximum(image, 0).astype(np.float32), psf.astype(np.float32)
    return restoration.richardson_lucy(image, psf / psf.sum(), steps, clip=False)


def wiener(image, psf, balance):
    return restoration.wiener(image.astype(np.float32), psf.astype(np.float32), balance, clip=False)


def median_then_rl(image, psf, steps):
    size = (1,) * (image.ndim - 2) + (3, 3)
    return richardson_lucy(ndimage.median_filter(image, size), psf, steps)


def astroscrappy_cleaned(image, sigma, gain=1.0):
    """astroscrappy's mask and cleaned image, with its defaults and the true noise."""
    import astroscrappy

    return astroscrappy.detect_cosmics(
        image.astype(np.float32), gain=gain, readnoise=sigma, satlevel=np.inf
    )


def astroscrappy_then_rl(image, psf, steps, sigma=5.0):
    return richardson_lucy(astroscrappy_cleaned(image, sigma)[1], psf, steps)


def redlionfish(image, psf, steps):
    import RedLionfishDeconv

    return RedLionfishDeconv.doRLDeconvolutionFromNpArrays(
        np.maximum(image, 0).astype(np.float32), psf.astype(np.float32), niter=steps, method="cpu"
    )
