"""Real astronomical images. Each function is a case, and its docstring is the caption."""

from functools import partial

import numpy as np
import scenes
from scipy import ndimage

from napari_robust_deconv import psf

from .case import Problem, register
from .files import cut_out, path, read
from .measure import robust_sd

CASES = []
case = partial(register, CASES, "sky")


def _wfpc2(name, rng):
    """Stars are added to the real hits, so that rejecting every sharp thing fails too."""
    chip = read(name).astype(float)
    sky, noise = np.median(chip), robust_sd(chip)
    empty = ndimage.distance_transform_edt(chip < sky + 5 * noise) > 6
    grid = np.mgrid[12:190:16, 12:190:16].reshape(2, -1).T
    places = grid[empty[tuple(grid.T)]]
    fine = np.zeros(np.multiply(chip.shape, 5))
    fluxes = noise * 10 ** rng.uniform(1.7, 3.5, len(places))
    fine[tuple((5 * places + rng.integers(0, 5, places.shape)).T)] = fluxes
    fine = scenes.blur(fine, psf.airy(5 * 1.6, shape=(55, 55)), "constant")
    stars = fine.reshape(len(chip), 5, -1, 5).sum((1, 3))
    image = chip + rng.poisson(7 * stars) / 7
    judged = stars < 1e-6
    judged[:, :4] = False  # the chip's edge

    def sharp_things(frame):
        # Above the local level, so that a galaxy is not counted as a hit.
        above = frame - ndimage.median_filter(chip, 9) > 10 * noise
        return ndimage.label(above & judged, np.ones((3, 3)))

    def figures(outcome):
        labels, count = sharp_things(image)
        left = np.unique(labels[sharp_things(outcome.image)[0] > 0])
        lost = outcome.outliers[tuple(places.T)]
        return {"hits left": np.count_nonzero(left) / count, "stars lost": lost.mean()}

    known = {"offset": -10 * noise, "has_hits": True, "more_figures": figures}
    return Problem(image, psf.airy(1.6), {"gain": 7, "sigma": 5}, **known)


@case(quick=True)
def wfpc2_sky(rng):
    """Undersampled Hubble chip with real hits and added stars; airy:1.6, gain and noise given."""
    return _wfpc2("wfpc2/sky.fits", rng)


@case(quick=True)
def wfpc2_galaxy(rng):
    """Another chip of that exposure. A few of its sharp things may be real stars."""
    return _wfpc2("wfpc2/galaxy.fits", rng)


@case(quick=True)
def decam(rng):
    """DECam, by the command, with the survey's PSF; the track is judged by the survey's mask."""
    image, track = read("decam/image.fits", 1), read("decam/quality.fits") == 5
    sky = np.median(image)

    def figures(outcome):
        return {"track left": (outcome.image - sky)[track].sum() / (image - sky)[track].sum()}

    return Problem(
        image,
        read("decam/psf.fits"),
        command=[path("decam/image.fits"), "--psf", path("decam/psf.fits")],
        has_hits=True,
        hits=track & (image > sky + 5 * robust_sd(image)),
        clean=np.where(track, sky, image),
        more_figures=figures,
    )


@case()
def decam_frames(rng):
    """Three DECam exposures of a galaxy, cut to one shape; by the command. The first is shown."""
    frames = [cut_out(f"decam_frames/image{i}.fits", np.s_[:50], 1) for i in (1, 2, 3)]
    models = [word for f in frames for word in ("--psf", f"moffat:{f.header['FWHM']:.1f}")]
    return Problem(frames[0].data, psf.moffat(4.4), command=[*frames, "--frames", *models])


@case(quick=True)
def nicmos(rng):
    """Crowded NICMOS field without hits, by the command, with its oversampled model PSF."""
    return Problem(
        read("nicmos/image.fits", "SCI"),
        psf.resample(read("nicmos/psf.fits"), 1, 4),
        command=[path("nicmos/image.fits"), "--psf", path("nicmos/psf.fits")],
        valid=read("nicmos/image.fits", "DQ") == 0,
    )


@case()
def nircam(rng):
    """One JWST exposure in MJy/sr with NaN, by the command; airy:2.3. Six hits, model-labelled."""
    name = "sky/ngc346_nircam_f444w.fits"
    image, command = read(name, "SCI"), [path(name), "--psf", "airy:2.3"]
    # Of the peaks that a run rejected, these are one or two pixels wide and lack a star's ring.
    hits = np.zeros(image.shape, bool)
    hits[[3, 7, 30, 56, 60, 73], [24, 83, 80, 75, 65, 39]] = True
    return Problem(image, psf.airy(2.3), command=command, valid=np.isfinite(image), hits=hits)


@case(quick=True)
def euler(rng):
    """Two saturated stars and many hits, no level given; 256 px cut-out, PSF from the whole."""
    whole = read("euler/euler.fits")
    image = whole[40:296, 270:526]
    labels, count = ndimage.label(ndimage.binary_opening(image > 45000, np.ones((2, 2))))
    centres = np.round(ndimage.center_of_mass(image, labels, range(1, count + 1))).astype(int)

    def figures(outcome):
        depth = outcome.image / ndimage.maximum_filter(outcome.image, 15)
        return {"core": ndimage.maximum_filter(depth, 3)[tuple(centres.T)].min()}

    return Problem(image, psf.measure(whole).psf, has_hits=True, more_figures=figures)


@case(quick=True)
def trailed(rng):
    """Trailed stars among hot pixels, under a round PSF of their mean width; moffat:2.3."""
    return Problem(read("transit/frame20.fits")[:256, 100:356], psf.moffat(2.3), has_hits=True)


@case(quick=True)
def m51(rng):
    """Processed amateur stack without hits; 256 px cut-out, moffat:2.6."""
    return Problem(read("sky/m51_luminance.fits")[370:626, 390:646], psf.moffat(2.6))


@case()
def m27_bayer(rng):
    """Raw colour frame with hot pixels, by the command; 192 px cut-out, moffat:3. Shown grey."""
    frame = cut_out("sky/m27_light_1069.fits", np.s_[340:532, 490:682])
    return Problem(frame.data, psf.moffat(3), command=[frame, "--psf", "moffat:3"], has_hits=True)


@case()
def wide_field(rng):
    """Undersampled stars through a 35 mm lens; 192 px cut-out, gaussian:1.4. Has hot pixels."""
    image = read("sky/alt60_azi45.tiff")[150:342, 600:792]
    return Problem(image, psf.gaussian(1.4), has_hits=True)


@case()
def m13(rng):
    """A globular cluster from a survey plate; 160 px cut-out, by the command, --psf auto."""
    frame = cut_out("formats/m13.fits", np.s_[20:180, 20:180])
    return Problem(frame.data, psf.moffat(3.3), command=[frame, "--psf", "auto"])


@case()
def dss_plate(rng):
    """A scanned plate, whose bright stars are not linear; by the command, gaussian:2.2."""
    name = "formats/dss.14.29.56-62.41.05.fits.gz"
    return Problem(read(name), psf.gaussian(2.2), command=[path(name), "--psf", "gaussian:2.2"])


@case()
def satellite(rng):
    """The paper's satellite as RestoreTools ships it; the PSF is cut to its middle 127 px."""
    path("restoretools/AtmosphericBlur30.mat")
    truth, kernel, image = scenes.satellite_file()
    truth = truth * (image - 10).sum() / truth.sum() + 10
    return Problem(image, kernel[64:191, 64:191], truth=truth, background=10)
