"""Small images and files for the tests of reading, writing and the command line."""

import numpy as np
from astropy.io import fits
from scipy import ndimage

WCS_CARDS = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 150.1,
    "CRVAL2": 2.2,
    "CRPIX1": 20.0,
    "CRPIX2": 30.0,
    "CD1_1": -0.3 / 3600,
    "CD1_2": 0.4 / 3600,
    "CD2_1": 0.4 / 3600,
    "CD2_2": 0.3 / 3600,
}
QUICK_RUN = ["--psf=gaussian:3", "--lam=1", "--gain=1", "--sigma=5", "--offset=0", "-q"]
STAR_FLUX = 30_000
HIT = (5, 30)


def frame(seed=0, shape=(40, 48), sky=200, fwhm=3.0):
    """One star in the middle and a hit, in electrons with a read noise of 5."""
    rng = np.random.default_rng(seed)
    truth = np.zeros(shape)
    truth[shape[0] // 2, shape[1] // 2] = STAR_FLUX
    blurred = ndimage.gaussian_filter(truth, fwhm / 2.3548) + sky
    image = rng.poisson(blurred) + rng.normal(0, 5, shape)
    image[HIT] += 5000
    return np.round(image).astype(np.uint16)


def header(**cards):
    result = fits.Header()
    for keyword, value in cards.items():
        result[keyword if len(keyword) <= 8 else f"HIERARCH {keyword}"] = value
    return result


def save_fits(path, data, **cards):
    fits.PrimaryHDU(data, header(**cards)).writeto(path, overwrite=True)
    return path


def save_hdus(path, *hdus, **primary_cards):
    fits.HDUList([fits.PrimaryHDU(header=header(**primary_cards)), *hdus]).writeto(path)
    return path


def set_card(path, keyword, text):
    """Change a card in place, as a faulty program might have written it."""
    content = bytearray(path.read_bytes())
    start = content.index(f"{keyword:<8}=".encode())
    content[start : start + 80] = f"{keyword:<8}= {text:>20}".encode("latin-1").ljust(80)
    path.write_bytes(content)


def spots(shape, places, fluxes, fwhm=3.0):
    """Gaussian spots at exact places, without noise. `fwhm` may be one for each."""
    y, x = np.indices(shape)
    light = np.zeros(shape)
    sizes = np.broadcast_to(np.divide(fwhm, 2.3548), len(places))
    for (a, b), flux, s in zip(places, np.broadcast_to(fluxes, len(places)), sizes, strict=True):
        light += flux * np.exp(-((y - a) ** 2 + (x - b) ** 2) / (2 * s * s)) / (2 * np.pi * s * s)
    return light


def lattice(rng, size, step, jitter=3):
    places = np.mgrid[
        step * 2 // 3 : size - step // 2 : step, step * 2 // 3 : size - step // 2 : step
    ]
    return places.reshape(2, -1).T + rng.uniform(-jitter, jitter, (places[0].size, 2))


def rows_at(table, places):
    """The catalogue's row nearest to each place, which must be within a pixel."""
    apart = np.hypot(
        *(np.subtract.outer(p, table[n]) for p, n in zip(np.transpose(places), "yx", strict=True))
    )
    assert apart.min(axis=1).max() < 1
    return table[apart.argmin(axis=1)]


def point_psf(fwhm=3.0):
    """The PSF of `spots`."""
    return spots((19, 19), [(9, 9)], 1, fwhm)
