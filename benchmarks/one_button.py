"""Time from file to file with `--psf auto`, beside peers that are handed a PSF.

python benchmarks/one_button.py [frames] [night] [dapi] [first]

Run it on a quiet machine. It needs ../shared/data. But for `first`, compiled code and libraries
are loaded before the clock starts.
"""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import peers
import tifffile
from astropy.io import fits
from scenes import SHARED
from speed import in_turns, timed

from napari_robust_deconv.cli import main
from napari_robust_deconv.psf import moffat

#: With the FWHM of the peer's PSF.
FRAMES = {
    "transit/frame03.fits": 1.7,
    "irac/image.fits": 1.4,
    "euler/euler.fits": 3.3,
    "sky/m51_kitt_peak.fits": 2.8,
}
DAPI_OPTICS = "kind=widefield,na=1.45,wavelength=0.461,immersion_index=1.512,pixel=0.13,z_step=0.3"


def command(*words):
    with contextlib.redirect_stderr(io.StringIO()) as said:
        code = main(["run", *map(str, words), "--psf", "auto", "--overwrite", "--quiet"])
    assert not code, said.getvalue()


def peer(out, paths, fwhm):
    for path in paths:
        image = np.nan_to_num(fits.getdata(path))
        restored = peers.astroscrappy_then_rl(image, moffat(fwhm), 50)
        fits.writeto(out / "peer.fits", restored, overwrite=True)


def row(title, ours, theirs):
    print(f"{title:36}{ours:7.1f} s, the peer {theirs:6.2f} s: {ours / theirs:5.1f}×", flush=True)


def frames(out):
    total = np.zeros(2)
    for name, fwhm in FRAMES.items():
        ours = partial(command, SHARED / name, "-o", out / "ours.fits")
        times = [t for _, t in in_turns([ours, partial(peer, out, [SHARED / name], fwhm)], 3)]
        row(name, *times)
        total += times
    row("The four frames", *total)


def night(out):
    paths = sorted(SHARED.glob("transit/*.fits"))
    words = ["--sources", SHARED / "transit/stars.csv", "--catalogue", out / "curves.csv"]
    ours = timed(partial(command, *paths, *words, "-o", out / "night"))[1]
    row(f"{len(paths)} frames to a light curve", ours, timed(partial(peer, out, paths, 1.7))[1])


def dapi(out):
    image, psf = SHARED / "dapi/image.tif", tifffile.imread(SHARED / "dapi/psf.tif")

    def theirs():
        tifffile.imwrite(out / "peer.tif", peers.redlionfish(tifffile.imread(image), psf, 50))

    ours = partial(command, image, "--optics", DAPI_OPTICS, "-o", out / "ours.tif")
    row("DAPI from its optics", *(t for _, t in in_turns([ours, theirs], 3)))


def first(out):
    """Each is a new process. The first finds nothing compiled."""
    program = Path(sys.executable).with_name("robust-deconv")
    words = [program, "run", SHARED / "irac/image.fits", "--psf", "auto", "-o", out / "ours.fits"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(out / "compiled")}
    run = partial(
        subprocess.run, [*words, "--overwrite"], env=environment, capture_output=True, check=True
    )
    cold, warm = timed(run)[1], timed(run, 2)[1]
    print(f"{'The first run':36}{cold:7.1f} s, a later one {warm:.1f} s: {cold / warm:.1f}×")


if __name__ == "__main__":
    if not SHARED.is_dir():
        sys.exit("Skipped, because ../shared/data is absent.")
    parts = {part.__name__: part for part in (frames, night, dapi, first)}
    with tempfile.TemporaryDirectory() as folder:
        command(SHARED / "irac/image.fits", "-o", Path(folder) / "ours.fits")
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))
