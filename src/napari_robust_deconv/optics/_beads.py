"""Taking a bead's own size out of its image."""

from __future__ import annotations

import numpy as np
from scipy import fft, special

#: Frequencies of which the bead passes less than this share are not divided by it in full.
_LEAST_PASSED = 0.25


def without_bead(image: np.ndarray, diameter: np.ndarray) -> np.ndarray:
    """The PSF under which a filled ball, `diameter` pixels across on each axis, gives `image`."""
    margins = np.ceil(diameter).astype(int) * (np.array(image.shape) > 1)
    seen = np.pad(image.astype(float), np.transpose([margins] * 2), "edge")
    frequencies = np.ix_(*map(fft.fftfreq, seen.shape[:-1]), fft.rfftfreq(seen.shape[-1]))
    phase = np.pi * np.sqrt(sum((k * d) ** 2 for k, d in zip(frequencies, diameter, strict=True)))
    ball = 3 * special.spherical_jn(1, phase + 1e-9) / (phase + 1e-9)
    inverse = ball / np.maximum(np.square(ball), _LEAST_PASSED**2)
    psf = fft.irfftn(fft.rfftn(seen) * inverse, seen.shape).clip(0)
    return np.asarray(
        psf[tuple(slice(m, m + n) for m, n in zip(margins, image.shape, strict=True))]
    )
