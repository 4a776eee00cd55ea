"""The figures of one outcome. `figures.FIGURES` says what each means."""

import numpy as np
from scipy import ndimage

from .restore import filled, restore, richardson_lucy_steps


def robust_sd(values):
    return 1.4826 * np.median(np.abs(values - np.median(values)))


def pixel_noise(image):
    """The noise of a typical pixel, from differences along rows."""
    steps = np.diff(image.astype(float), axis=-1)
    return (robust_sd(steps) or steps.std()) / np.sqrt(2)


def error(estimate, problem, resolution=0):
    """L2 distance from the truth, over the L2 of the truth above its background.

    Stars lie between pixels, where no image can hold them. So a scene with stars is compared
    after smoothing by a Gaussian with a standard deviation of one pixel, and with its truth at the
    estimate's `resolution`.
    """
    if problem.error:
        return problem.error(estimate)
    level = problem.truth.mean() if problem.background is None else problem.background
    truth = _at_resolution(problem, resolution)
    pair = [estimate - truth, truth - level]
    if problem.valid is not None:
        pair = [np.where(problem.valid, a, 0) for a in pair]
    if problem.stars is not None:
        pair = [ndimage.gaussian_filter(a, 1) for a in pair]
    return np.linalg.norm(pair[0]) / np.linalg.norm(pair[1])


def _at_resolution(problem, fwhm):
    if problem.stars is None or not fwhm:
        return problem.truth
    # Sharing a star between pixels has added a variance of a sixth already, on average.
    return ndimage.gaussian_filter(problem.truth, np.sqrt(max((fwhm / 2.355) ** 2 - 1 / 6, 0)))


def bright_peaks(image):
    """Local maxima that stand well above their surroundings."""
    flat = (0,) * (image.ndim - 2)
    smooth = ndimage.gaussian_filter(image, (*flat, 0.8, 0.8))
    contrast = smooth - ndimage.gaussian_filter(image, (*flat, 4, 4))
    peaks = (ndimage.maximum_filter(smooth, 5) == smooth) & (contrast > 3 * pixel_noise(image))
    return np.argwhere(peaks)


def star_fluxes(image, problem, radius=4):
    """Aperture flux over the true one, for stars whose aperture has a signal-to-noise over 20."""
    y, x = np.indices(image.shape)
    noise, ratios = pixel_noise(filled(problem.clean, problem.valid)), []
    for row, column in problem.stars:
        aperture = np.hypot(y - row, x - column) <= radius
        true = (problem.truth[aperture] - problem.background).sum()
        whole = min(row, column, image.shape[0] - 1 - row, image.shape[1] - 1 - column) >= radius
        seen = problem.valid is None or problem.valid[aperture].all()
        if whole and seen and true > 20 * noise * np.sqrt(aperture.sum()):
            ratios.append((image[aperture] - problem.background).sum() / true)
    return np.array(ratios)


def dark_lines(image, data, zero):
    """Pixels of the dimmer half of a stack's middle that are 35% below their surroundings."""
    middle = slice(len(image) // 2 - 2, len(image) // 2 + 2)
    plane = image[middle].mean(0) - zero
    smooth = ndimage.gaussian_filter(data[middle].mean(0), 2)
    around = ndimage.median_filter(plane, 7)
    visible = 0.35 * around > pixel_noise(data) / 4
    return ((smooth < np.median(smooth)) & (plane < 0.65 * around) & visible).sum()


def measure(problem, outcome, baseline):
    """The figures that apply to this problem. `baseline` is Richardson-Lucy's result."""
    valid = np.ones(problem.image.shape, bool) if problem.valid is None else problem.valid
    used = outcome.residuals[valid & ~outcome.outliers & (outcome.residuals != 0)]
    figures = {
        "light": _light_kept(problem, outcome, valid),
        "spread": robust_sd(used) if used.size else np.nan,
        "lambda": outcome.lam,
        "resolution": outcome.resolution or np.nan,
        "ffts": outcome.ffts,
        "seconds": outcome.seconds,
        "advice": len(outcome.advice),
    }
    figures |= _rejections(problem, outcome, valid)
    if problem.truth is not None:
        figures["error"] = error(outcome.image, problem, outcome.resolution)
        images = {"input": problem.image, "RL20": baseline}
        figures |= {name: error(image, problem) for name, image in images.items()}
        figures["over RL"] = figures["error"] / best_richardson_lucy(problem)
    if problem.stars is not None and (ratios := star_fluxes(outcome.image, problem)).size:
        figures |= {"flux": np.median(ratios), "worst flux": ratios[np.abs(ratios - 1).argmax()]}
    if problem.more_figures:
        figures |= problem.more_figures(outcome)
    return {name: float(value) for name, value in figures.items() if np.isfinite(value)}


def best_richardson_lucy(problem, most_steps=500):
    """Its least error. It is stopped by looking at the truth, which no user can do."""
    best = (np.inf, 0)
    for step, estimate in enumerate(richardson_lucy_steps(problem), 1):
        if step < 20 or step % 5 == 0:
            best = min(best, (error(estimate, problem), step))
        if step > min(1.5 * best[1] + 10, most_steps):
            return best[0]


def _rejections(problem, outcome, valid):
    if problem.has_hits and problem.hits is None:
        return {"masked": outcome.outliers[valid].mean()}
    figures, inliers = {}, valid
    if problem.hits is not None:
        figures["hits found"] = outcome.outliers[problem.hits & valid].mean()
        # A hit's faint rim is neither a hit nor an inlier.
        rim = np.ones((1,) * (valid.ndim - 2) + (3, 3), bool)
        inliers = valid & ~ndimage.binary_dilation(problem.hits, rim)
    figures["rejected"] = outcome.outliers[inliers].mean()
    sources = problem.sources
    if sources is None:
        clean = problem.image if problem.clean is None else problem.clean
        sources = bright_peaks(filled(clean, problem.valid))
    at = tuple(sources[inliers[tuple(sources.T)]].T)
    if at[0].size:
        figures["peaks lost"] = outcome.outliers[at].mean()
    return figures


def _light_kept(problem, outcome, valid):
    if problem.background is not None and not problem.error:
        reference, level = problem.truth, problem.background
    else:
        reference = filled(problem.image, problem.valid)
        level = np.percentile(ndimage.uniform_filter(reference, 5), 2)
        if problem.has_hits:
            valid = valid & ~outcome.outliers
    return (outcome.image - level)[valid].sum() / (reference - level)[valid].sum()


def best_lambda(problem, outcome, step=10**0.5, most_steps=12):
    """Walk a ladder of fixed lambdas, each way from the chosen one, until the error has risen."""
    chosen = error(outcome.image, problem, outcome.resolution)
    errors = {outcome.lam: chosen}
    for factor in (step, 1 / step):
        lam = outcome.lam
        for _ in range(most_steps):
            lam *= factor
            other = restore(problem, lam)
            errors[lam] = error(other.image, problem, other.resolution)
            # Towards zero the error levels off, so there the walk goes on only while it gains.
            others = min(value for key, value in errors.items() if key != lam)
            if errors[lam] > others * (1.03 if factor > 1 else 0.995):
                break
    best = min(errors, key=errors.get)
    return {"over best": float(chosen / errors[best]), "best lambda": float(best)}
