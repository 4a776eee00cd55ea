"""Taking a bead's own size out of its image."""

from __future__ import annotations

import numpy as np
from scipy import fft, special

_STEPS = 40


def without_bead(image: np.ndarray, diameter: np.ndarray) -> np.ndarray:
    """The PSF under which a filled ball, `diameter` pixels across on each axis, gives `image`."""
    margins = np.ceil(diameter).astype(int) * (np.array(image.shape) > 1)
    seen = np.pad(image.astype(float), np.transpose([margins] * 2), "edge")
    seen += 1e-7 * seen.max()
    frequencies = np.ix_(*map(fft.fftfreq, seen.shape[:-1]), fft.rfftfreq(seen.shape[-1]))
    phase = (
        np.pi * np.sqrt(sum((k * d) ** 2 for k, d in zip(frequencies, diameter, strict=True)))
        + 1e-9
    )
    ball = 3 * special.spherical_jn(1, phase) / phase

    def blurred(array: np.ndarray) -> np.ndarray:
        return np.asarray(fft.irfftn(fft.rfftn(array) * ball, seen.shape))

    psf = seen.copy()
    for _ in range(_STEPS):  # Richardson-Lucy, which keeps it positive
        psf *= blurred(seen / np.maximum(blurred(psf), seen / 2)).clip(0)
    return psf[tuple(slice(m, m + n) for m, n in zip(margins, image.shape, strict=True))]
