"""A random sweep: real pictures as truths, seen through optics that the user knows only roughly.

The seed draws each case's picture, cut, light, PSF and noise. The kind says what is wrong with the
model. Every third picture is set aside: only the cases named `aside-*` use those, and no constant
of the method may be chosen on them.
"""

from functools import cache, partial

import numpy as np
from scenes import blur
from scipy import ndimage

from napari_robust_deconv import psf

from .case import Case, Problem
from .files import path, read

SIDE, MARGIN = 112, 8
MODELS = (psf.airy, psf.airy, psf.gaussian, psf.moffat)
#: Cases of each kind.
COUNT = 24


def _pictures(aside):
    files = sorted(f.name for f in path("corpus").iterdir() if f.suffix != ".tsv")
    return [name for index, name in enumerate(files) if (index % 3 == 2) == aside]


@cache
def _binned(name):
    """One grey plane, binned twofold so that little of its own blur and noise is left."""
    picture = np.nan_to_num(read(f"corpus/{name}").astype(float))
    if picture.ndim == 3:
        picture = picture[..., :3].mean(-1) if picture.shape[-1] < 5 else picture[len(picture) // 2]
    rows, columns = (n // 2 for n in picture.shape)
    return picture[: 2 * rows, : 2 * columns].reshape(rows, 2, columns, 2).mean((1, 3))


def _scene(rng, aside):
    """The busiest of three cuts of a picture, from 0 to about 1."""
    picture, side = _binned(rng.choice(_pictures(aside))), SIDE + 2 * MARGIN
    corners = rng.integers(0, np.subtract(picture.shape, side) + 1, (3, 2))
    cut = max((picture[y : y + side, x : x + side] for y, x in corners), key=np.std)
    return (cut - cut.min()) / (np.percentile(cut, 99.9) - cut.min())


def _misshapen(rng, model, fwhm):
    """Up to a fifth off in width, in the ratio of its axes, and in its share of haze."""
    width, ratio = np.exp(rng.uniform(-1, 1, 2) * np.log(1.2))
    kernel = np.pad(model(fwhm, shape=(41, 41)), 4)
    turn = rng.uniform(0, np.pi)
    axes = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    matrix = axes.T @ np.diag(1 / (width * ratio ** np.array([0.5, -0.5]))) @ axes
    kernel = ndimage.affine_transform(kernel, matrix, 24 - matrix @ (24, 24)).clip(0)
    haze = rng.uniform(0, 0.2)
    return (1 - haze) * kernel / kernel.sum() + haze * psf.gaussian(4 * fwhm, shape=(49, 49))


def _shared(rng, image):
    """Resampled, filtered, smeared along the rows, or enlarged from half its size."""
    kind = rng.integers(4)
    if kind == 0:
        shift = rng.uniform(0.25, 0.5, 2)
        there = ndimage.shift(image, shift, order=1, mode="mirror")
        return ndimage.shift(there, -shift, order=3, mode="mirror")
    if kind < 3:
        width = rng.uniform(0.5, 0.9)
        return ndimage.gaussian_filter(image, (width * (kind == 1), width))
    half = image.reshape(SIDE // 2, 2, SIDE // 2, 2).mean((1, 3))
    return ndimage.zoom(half, 2, order=rng.choice([1, 3]), mode="reflect", grid_mode=True)


def _problem(kind, aside, rng):
    scene = _scene(rng, aside)
    photons = np.exp(rng.uniform(np.log(10), np.log(30000)))
    level = np.exp(rng.uniform(np.log(0.005), np.log(0.2)))
    truth = photons * (1 - 0.8 * scene / scene.max() if kind == "dark" else level + scene)
    model = MODELS[rng.integers(len(MODELS))]
    fwhm = rng.uniform(*{"shared": (3.5, 6.5), "hot": (1.5, 3)}.get(kind, (2.5, 5)))
    true = _misshapen(rng, model, fwhm) if kind == "misshapen" else model(fwhm)
    stated = model(fwhm * {"wide": 1.15, "narrow": 0.87}.get(kind, 1))
    frame = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
    light, truth = blur(truth, true)[frame], truth[frame]
    image = rng.poisson(light) + rng.normal(0, rng.uniform(0.5, 3), light.shape)
    image = _shared(rng, image) if kind == "shared" else image
    problem = Problem(100 + 2 * image, stated, offset=100, truth=100 + 2 * truth, background=None)
    if kind == "hot":
        problem.clean, problem.hits, problem.has_hits = (
            problem.image,
            rng.random(image.shape) < 0.003,
            True,
        )
        excess = np.sqrt(light + 4) * 10 ** rng.uniform(1, 2.2, image.shape)
        problem.image = problem.clean + 2 * excess * problem.hits
    return problem


KINDS = {
    "exact": "the true PSF",
    "wide": "a PSF 15% too wide",
    "narrow": "a PSF 13% too narrow",
    "misshapen": "a PSF up to a fifth off in width, shape and haze",
    "shared": "noise that neighbours share",
    "dark": "a scene darker than its background",
    "hot": "hot pixels of 10 to 160σ, and a PSF of 1.5 to 3 pixels",
}
CASES = [
    Case(f"{part}-{kind}-{n:02}", f"a real picture; {about}", partial(_problem, kind, aside))
    for part, aside in (("sweep", False), ("aside", True))
    for kind, about in KINDS.items()
    for n in range(COUNT)
]
