"""Reading the public test data beside the checkout."""

import importlib

import numpy as np
import scenes
import tifffile
from astropy.io import fits
from PIL import Image

from .case import Unavailable

# The module whose `imread` reads each vendor's format.
READERS = {".czi": "czifile", ".nd2": "nd2", ".lif": "liffile", ".dv": "mrc"}


def path(name):
    file = scenes.SHARED / name
    if not file.exists():
        raise Unavailable(f"../shared/data/{name} is absent")
    return file


def read(name, *which):
    """A file's pixels, without axes of length 1. `which` chooses an HDU or a series."""
    file = path(name)
    if ".fits" in file.suffixes:
        pixels = fits.getdata(file, *which)
    elif file.suffix in READERS:
        pixels = importlib.import_module(READERS[file.suffix]).imread(str(file), *which)
    elif file.suffix in (".png", ".jpg"):
        with Image.open(file) as picture:
            pixels = np.asarray(picture)
    else:
        pixels = tifffile.imread(file)
    return np.array(pixels, pixels.dtype.newbyteorder("=")).squeeze()


def cut_out(name, region, hdu=0):
    """Part of a FITS image, under the whole one's header."""
    with fits.open(path(name)) as hdus:
        header = hdus[0].header.copy()
        if hdu:
            header.extend(hdus[hdu].header, update=True)
        return fits.PrimaryHDU(np.array(hdus[hdu].data[region]), header)
