"""The public call."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .data._result import Progress, Result
from .data._settings import DEFAULTS, Settings
from .data._warnings import warn


def deconvolve(
    image: ArrayLike | Sequence[ArrayLike],
    psf: ArrayLike | Sequence[ArrayLike | str],
    *,
    sigma: float | Sequence[float] | None = None,
    gain: float | Sequence[float] | None = None,
    offset: float | Sequence[float] | None = None,
    background: ArrayLike | None = None,
    lam: float | Sequence[float] | str = DEFAULTS["lam"],
    beta: float = DEFAULTS["beta"],
    method: str = DEFAULTS["method"],
    boundary: str = DEFAULTS["boundary"],
    mask: ArrayLike | None = None,
    saturation: float | Sequence[float] | None = None,
    axes: str | None = None,
    progress: Callable[[Progress], object] | None = None,
    protect: ArrayLike | None = None,
    max_memory: int | str | None = None,
    output: str | os.PathLike[str] | None = None,
    bayer: str | None = None,
    variance: ArrayLike | Sequence[ArrayLike] | None = None,
    sources: ArrayLike = DEFAULTS["sources"],
    resolution: float | Sequence[float] | str | None = DEFAULTS["resolution"],
    wcs: Any = None,
    refine_psf: bool = False,
    psf_error: float | None = None,
    labels: ArrayLike | None = None,
    bias: ArrayLike | Sequence[ArrayLike] | None = None,
    dark: ArrayLike | Sequence[ArrayLike] | None = None,
    flat: ArrayLike | Sequence[ArrayLike] | None = None,
) -> Result:
    """Deblur an image under Poisson-Gaussian noise while rejecting outliers.

    Whatever is not given is estimated from the data. Inputs are never modified, and the same
    input gives the same output. `sigma`, `gain`, `offset`, `background` and `saturation` may
    each be a sequence with one value for each frame or channel, and `lam` one for each channel.

    Parameters
    ----------
    image
        A NumPy, masked, Dask or Zarr array, or a list of such frames of one scene. Frames
        may differ in size, and be shifted, rotated, mirrored, scaled or distorted.
    psf
        The point spread function at the image's pixel size, or a list with one for each frame or
        channel. Its centre is index ``n // 2`` on each axis. It is normalised to sum 1 and never
        moved to its peak. One that varies comes from `psf.grid` or `psf.measure`. "none", for one
        channel of several, leaves it as it is.
    sigma
        Read noise, in electrons. Zero is valid.
    gain
        Electrons per image unit.
    offset
        Image value at zero light.
    background
        Level of the background in image units, offset included: a number or an array. The scene
        may be darker than this.
    lam
        Regularisation weight, or "gcv" to choose it.
    beta
        Outlier threshold in noise standard deviations; ``inf`` rejects nothing.
    method
        "talwar" is the objective and solver of Kubínová and Nagy; "auto" is our method for real
        frames.
    boundary
        "open": the scene goes on past the frame and is solved for there. Or "periodic".
    mask
        True where a pixel is to be ignored. NaN, inf and a masked array's mask count too.
    saturation
        Image value from which a pixel is only a lower bound.
    axes
        One letter an axis: Z, Y and X are blurred, T and C independent, F frames of one scene.
        Time points share their channel's noise model and lambda. Without `axes` the PSF covers
        the last axes and the others are independent channels.
    progress
        Called with a `Progress` as the run advances. It stops the run by returning True or
        raising StopIteration; the result so far then comes back, with a warning.
    protect
        True where a pixel is real and never to be rejected.
    max_memory
        The most memory that the call may add to the process, in bytes or as text such as "1GB".
        It decides whether and how to tile. The default is a safe share of free memory.
    output
        A new ``.zarr`` path to stream the result to, as OME-Zarr. The result's arrays are then
        Dask arrays on that store, and the same call resumes a run that was cut short.
    bayer
        The colour filter pattern of a raw frame's first two rows and columns, such as "RGGB".
        The result then has three full-size planes first: red, green and blue.
    variance
        Each pixel's total variance, in image units squared. It replaces the camera model.
    sources
        "auto" finds point sources and fits them apart from the extended scene; "none" does not.
        Or the positions at which to measure them in every channel and time point: an (n, ndim)
        array of pixel indices, or a table with the columns y and x (and z). They are those of the
        first time point, and follow its drift.
    resolution
        FWHM in pixels of a Gaussian to which `image` is brought, or one for each blurred axis.
        "auto" takes the finest that the data support, at which point sources are round; the
        paper's method then stays as it is. With None the result is as sharp as the fit, and a
        point fills a pixel or two.
    wcs
        An astropy WCS for each frame. It is refined on the stars; without it, the frames are
        matched by their stars alone.
    refine_psf
        Improve the PSF from the data: from point sources where there are some, else by its width
        and, in a stack, spherical aberration. A warning says what changed; see `Result.psf`.
    psf_error
        The PSF's relative error, 0.1 unless the data show more. The larger it is, the less the
        finest detail is amplified. 0 takes the PSF as exact, and never narrows it.
    labels
        An integer image of cells or regions. Each row of `Result.sources` then names its own.
    bias
        A master bias frame, or several raw ones to combine.
    dark
        Likewise, with the image's exposure time. Its hot pixels are ignored.
    flat
        Likewise. The result is corrected by it, and dimmer parts count as noisier.

    Returns
    -------
    Result
        The restored `image`, `outliers`, `residuals` and `model`, and what was used. With
        several frames the last three have a leading frame axis. `sources`, `photometric` and
        `cleaned` are made on first use.

    Raises
    ------
    ValueError
        For bad input, a frame that cannot be matched to the first, or a job that cannot be made
        to fit in memory.

    Warns
    -----
    DeconvolutionWarning
        When an input was mended or looks wrong, and for each sentence of `Result.advice`.
    """
    if progress is not None and not callable(progress):
        raise ValueError(f"progress must be a function of one argument, but it is {progress!r}.")
    values: dict[str, Any] = {
        "sigma": sigma,
        "gain": gain,
        "offset": offset,
        "lam": lam,
        "saturation": saturation,
        "bayer": bayer,
        "refine_psf": refine_psf,
        "resolution": resolution,
        "psf_error": psf_error,
    }
    planes = {"mask": mask, "protect": protect, "background": background, "variance": variance}
    planes |= {"bias": bias, "dark": dark, "flat": flat}
    if isinstance(sources, str | None):
        values["sources"] = sources
    else:
        planes["positions"] = sources
    settings = Settings(beta=beta, method=method, boundary=boundary, axes=axes, **values)
    # Imported here, so that importing the package stays light.
    from .pipeline._prepare import prepare
    from .pipeline._request import Request
    from .pipeline._run import Run

    request = Request.of_arrays(image, psf, settings, wcs=wcs, labels=labels, **planes)
    run = Run(prepare(request), max_memory=max_memory, output=output)
    with closing(run.steps()) as steps:
        for step in steps:
            if progress is not None and _wants_to_stop(progress, step):
                warn(f"The run was stopped at {step.fraction:.0%}, so the result is unfinished.")
                break
        result = run.so_far()
    for sentence in result.advice:
        warn(sentence)
    return result


def _wants_to_stop(progress: Callable[[Progress], object], step: Progress) -> bool:
    try:
        answer = progress(step)
    except StopIteration:
        return True
    # Not any true value: a callback that writes text may return the number of characters.
    return answer is True or answer is np.True_
