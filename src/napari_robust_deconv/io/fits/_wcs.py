"""A FITS image's place on the sky."""

from __future__ import annotations

import warnings
from contextlib import ExitStack
from typing import Any

from .._image_file import ImageFile
from ._pixels import open_fits


def read_wcs(image: ImageFile) -> Any:
    """The WCS of the last two axes, with its distortions; None unless they are the sky's."""
    from astropy.wcs import WCS

    header = image.header
    has_tables = any(key.startswith(("CPDIS", "D2IM")) for key in header)
    try:
        with warnings.catch_warnings(), ExitStack() as files:
            warnings.simplefilter("ignore")
            hdus = files.enter_context(open_fits(image.path)) if has_tables and image.path else None
            wcs = WCS(header, hdus, naxis=2)
            if wcs.has_celestial and wcs.pixel_to_world(0, 0).icrs is not None:
                return wcs
    except (ValueError, KeyError, OSError, MemoryError, AttributeError):
        pass  # The pixels are good without it, and so is a frame that astropy does not know.
    return None
