"""Restoring a problem: by the function, by the command, and by Richardson-Lucy."""

import contextlib
import io
import itertools
import re
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from scenes import blur
from scipy import ndimage

from napari_robust_deconv import deconvolve
from napari_robust_deconv.cli import main


@dataclass
class Outcome:
    image: np.ndarray
    outliers: np.ndarray
    residuals: np.ndarray
    lam: float
    ffts: float  # NaN from the command, which does not record it
    advice: list[str]
    summary: str
    seconds: float = np.nan  # of processor time, which other programs disturb little
    resolution: float = 0.0

    def save(self, path, fingerprint):
        np.savez(path, fingerprint=fingerprint, **vars(self))

    @classmethod
    def load(cls, path, fingerprint):
        """The outcome saved for this very input, or None."""
        if not path.exists():
            return None
        with np.load(path) as file:
            saved = {name: a if a.ndim > 1 else a.tolist() for name, a in file.items()}
        return cls(**saved) if saved.pop("fingerprint") == fingerprint else None


def restore(problem, lam=None):
    """Run the product with its defaults, or with a fixed lambda."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outcome = (_by_command if problem.command else _by_function)(problem, lam)
    outcome.seconds = time.process_time() - start
    warned = [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
    outcome.summary = "\n".join([outcome.summary, *dict.fromkeys(warned)])
    if any(isinstance(word, str) and word == "--frames" for word in problem.command or ()):
        first = (0, *map(slice, problem.image.shape))
        outcome.outliers, outcome.residuals = outcome.outliers[first], outcome.residuals[first]
    return _on_input_grid(outcome, problem.image.ndim)


def _by_function(problem, lam):
    settings = problem.settings | ({} if lam is None else {"lam": lam})
    result = deconvolve(problem.image, **{"psf": problem.psf} | settings)
    arrays = [np.asarray(a) for a in (result.image, result.outliers, result.residuals)]
    facts = (float(np.median(result.lam)), result.ffts, list(result.advice), str(result.noise))
    return Outcome(*arrays, *facts, resolution=float(np.ravel(result.resolution or 0)[-1]))


def _by_command(problem, lam):
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "restored.fits")
        words = [_as_word(w, Path(folder, f"{i}.fits")) for i, w in enumerate(problem.command)]
        words += ["-o", str(output)] + ([] if lam is None else ["--lam", str(lam)])
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            try:
                code = main(["run", *words])
            except SystemExit as stop:
                code = stop.code
        summary = printed.getvalue().replace(folder, "")
        if code:
            raise RuntimeError(f"exit code {code}: {summary.strip()}")
        hdus = fits.HDUList.fromstring(output.read_bytes())
    image, outliers, residuals = (hdus[i].data.astype("f4") for i in (0, "OUTLIERS", "RESIDUALS"))
    advice = re.findall(r"(?m)^ *advice +(.+)", summary)
    fwhm = re.search(r"resolution +FWHM.*?([\d.]+) px", summary)
    lam = hdus[0].header.get("RDCLAM", np.nan)
    return Outcome(
        image,
        outliers > 0,
        residuals,
        lam,
        np.nan,
        advice,
        summary,
        resolution=float(fwhm[1]) if fwhm else 0.0,
    )


def _as_word(word, path):
    if isinstance(word, str | Path):
        return str(word)
    word.writeto(path, output_verify="silentfix")
    return str(path)


def _on_input_grid(outcome, ndim):
    """Fold away a leading axis of colours or frames."""
    if outcome.image.ndim > ndim:
        outcome.image = np.average(outcome.image, 0, (1, 2, 1))  # as in a Bayer frame
    if outcome.outliers.ndim > ndim:
        outcome.outliers = outcome.outliers.any(0)
    if outcome.residuals.ndim > ndim:
        first_used = (outcome.residuals != 0).argmax(0)[None]
        outcome.residuals = np.take_along_axis(outcome.residuals, first_used, 0)[0]
    return outcome


def filled(image, valid):
    """The image with each invalid pixel copied from the nearest valid one."""
    if valid is None:
        return np.asarray(image, float)
    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    return image[tuple(nearest)].astype(float)


def richardson_lucy(problem, steps=20):
    return next(itertools.islice(richardson_lucy_steps(problem), steps - 1, None))


def richardson_lucy_steps(problem):
    """Plain Richardson-Lucy with mirrored edges. It is spared the hits where they are known."""
    data = filled(problem.image if problem.clean is None else problem.clean, problem.valid)
    data = (data - problem.offset).clip(0).astype(np.float32)
    psf = (problem.psf / problem.psf.sum()).astype(np.float32)
    estimate = np.full_like(data, data.mean())
    while True:
        model = blur(estimate, psf, "symmetric").clip(1e-6 * data.mean())
        estimate *= blur(data / model, np.flip(psf), "symmetric")
        yield estimate + problem.offset
