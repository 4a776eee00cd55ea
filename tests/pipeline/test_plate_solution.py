"""A scanned sky plate gives its place by keywords of its own, with no CTYPE."""

from pathlib import Path
from types import SimpleNamespace

import astropy
import pytest
from astropy.io import fits

from napari_robust_deconv.io.fits._wcs import read_wcs

PLATE = Path(astropy.__file__).parent / "wcs/tests/data/dss.14.29.56-62.41.05.fits.gz"
USUAL = ("CTYPE", "CRVAL", "CRPIX", "CD1", "CD2", "CDELT", "CROTA", "CUNIT", "PC0")


@pytest.mark.skipif(not PLATE.exists(), reason="astropy was installed without its test data")
def test_a_plate_solution_alone_places_the_image():
    header = fits.Header(
        [c for c in fits.getheader(PLATE).cards if not c.keyword.startswith(USUAL)]
    )
    place = read_wcs(SimpleNamespace(header=header, path=None)).pixel_to_world(50, 50).icrs
    assert (place.ra.deg, place.dec.deg) == pytest.approx((217.483, -62.685), abs=0.02)
