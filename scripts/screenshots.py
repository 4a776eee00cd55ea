"""Make the pictures in docs/images from simulated images.

xvfb-run -a -s "-screen 0 1600x1000x24" python scripts/screenshots.py
"""

import tempfile
import time
from contextlib import chdir
from pathlib import Path

import napari
import numpy as np
import tifffile
from astropy.io import fits
from PIL import Image
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QScrollArea
from scipy import ndimage, signal
from skimage import data

from napari_robust_deconv import deconvolve, samples
from napari_robust_deconv.cli import main
from napari_robust_deconv.psf import moffat, widefield
from napari_robust_deconv.widgets._view import camera

PLUGIN = "napari-robust-deconv"
FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"


def settle(dock):
    quiet_since = time.monotonic()
    while time.monotonic() - quiet_since < 0.5:
        QApplication.processEvents()
        time.sleep(0.01)
        if dock.busy:
            quiet_since = time.monotonic()


def start(sample, theme):
    viewer = napari.Viewer()
    viewer.theme = theme
    viewer.window.resize(1366, 740)
    viewer.open_sample(PLUGIN, sample)
    _, dock = viewer.window.add_plugin_dock_widget(PLUGIN, "Deconvolve")
    settle(dock)
    viewer.reset_view()
    return viewer, dock


def save(viewer, dock, name):
    settle(dock)
    viewer.window.screenshot(FOLDER / name, flash=False)
    shrink(FOLDER / name)


def shrink(path):
    """A palette makes the file a third of the size."""
    with Image.open(path) as picture:
        small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(path, optimize=True)


def result_and_advice():
    viewer, dock = start("stars", "dark")
    dock.run_button.native.click()
    dock.sections["GCV curve"].header.click()
    settle(dock)
    # The recorded frame and the result side by side.
    source = viewer.layers["stars"]
    source.translate = (0, -source.data.shape[1] - 6)
    viewer.reset_view()
    save(viewer, dock, "dock.png")
    viewer.close()

    viewer, dock = start("stars", "dark")
    viewer.add_image(moffat(6.5), name="stars PSF, too wide", visible=False)
    dock.run_button.native.click()
    dock.sections["Diagnostics"].header.click()
    settle(dock)
    dock.native.findChild(QScrollArea).widget().grab().save(str(FOLDER / "advice.png"))
    shrink(FOLDER / "advice.png")
    viewer.close()


def preview():
    viewer, dock = start("cells", "light")
    dock.new_region.native.click()
    dock.region.value.add_rectangles([[[105, 160], [235, 232]]])
    dock.region.value.mode = "pan_zoom"
    camera(viewer).center = dock.image.value.data_to_world((170, 160))
    camera(viewer).zoom *= 2
    dock.sections["GCV curve"].header.click()
    dock.preview.value = True
    save(viewer, dock, "preview.png")
    viewer.close()


def from_file(path, *buttons):
    viewer = napari.Viewer()
    viewer.window.resize(1600, 1000)
    viewer.open(path, plugin=PLUGIN)
    _, dock = viewer.window.add_plugin_dock_widget(PLUGIN, "Deconvolve")
    for name in buttons:
        settle(dock)
        QTest.mouseClick(getattr(dock, name).native, Qt.MouseButton.LeftButton)
    settle(dock)
    viewer.reset_view()
    return viewer, dock


def light_curve(folder):
    """A transit, seen through thin cloud from a drifting mount."""
    rng, night = np.random.default_rng(0), folder / "night"
    night.mkdir()
    places = np.r_[[[70, 76], [40, 110], [105, 50], [44, 36]], rng.uniform(5, 150, (30, 2))]
    fluxes = np.r_[[2e5] * 4, rng.uniform(3e3, 5e4, 30)]
    y, x = np.indices((150, 160))
    for n in range(30):
        own = fluxes * rng.uniform(0.8, 1)
        own[0] *= 1 - 0.025 * np.clip(7 - abs(n - 15), 0, 2) / 2
        stars = zip(own, places + np.array([0.3, -0.5]) * n, strict=True)
        light = sum(f / 8 / (1 + ((y - a) ** 2 + (x - b) ** 2) / 7.6) ** 4 for f, (a, b) in stars)
        header = fits.Header({"MJD-AVG": 60000 + n / 144})
        fits.writeto(night / f"frame{n:02}.fits", np.float32(rng.poisson(300 + light)), header)
    viewer, dock = from_file(night / "frame00.fits")
    marks = viewer.add_points(places[:4], name="stars", face_color="#0000", border_color="lime")
    dock.positions.value, dock.folder.line_edit.value = marks, night.name
    with chdir(folder):
        dock.folder_button.native.click()
        settle(dock)
    for row in (1, 2, 3):
        dock.report.table.selectRow(row)
        dock.report.curves.compare.click()
    dock.report.table.selectRow(0)
    viewer.reset_view()
    settle(dock)
    dock.native.findChild(QScrollArea).ensureWidgetVisible(dock.report.curves, 0, 90)
    save(viewer, dock, "astronomy.png")
    viewer.close()


def colour(folder):
    """Six raw frames of a piece of the Hubble Deep Field, as a colour camera would take them."""
    rng, scene = np.random.default_rng(0), (data.hubble_deep_field()[420:740, 240:620] / 255) ** 2.2
    y, x = np.indices(scene.shape[:2])
    files = [folder / f"raw{n}.fits" for n in range(6)]
    for file in files:
        moved = ndimage.shift(scene, (*rng.uniform(-3, 3, 2), 0), order=1, mode="mirror")
        light = 3000 * signal.fftconvolve(moved, moffat(3.5)[..., None], "same") + (160, 220, 110)
        raw = rng.poisson(light[y, x, y % 2 + x % 2]) + 4000 * (rng.random(y.shape) < 0.002)
        fits.writeto(file, np.float32(raw), fits.Header({"BAYERPAT": "RGGB"}))
    words = ["--frames", "--psf", "moffat:3.5", "--picture", folder / "six.png"]
    assert not main(["run", *map(str, [*files, *words, "-o", folder / "six.fits"])])
    raw = fits.getdata(files[0])[::-1]
    grey = np.arcsinh((raw - 100).clip(0) / 200) / np.arcsinh(15)
    side_by_side(
        [[np.dstack([255 * grey.clip(0, 1)] * 3), Image.open(folder / "six.png")]], "colour.png"
    )


def before_and_after():
    row = []
    for sample, tint in (samples.stars, (1, 0.93, 0.8)), (samples.cells, (0.45, 1, 0.6)):
        (image, _, _), (psf, _, _) = sample()
        restored = deconvolve(image, psf).image
        sky, white = np.quantile(restored, [0.1, 0.997])
        for each in image, restored:
            grey = np.arcsinh(6 * (each[:256, -256:] - sky).clip(0) / (white - sky)) / np.arcsinh(6)
            row.append(255 * np.multiply.outer(grey, tint).clip(0, 1))
    side_by_side([row[:2], row[2:]], "before-after.png")


def side_by_side(rows, name):
    gap = [(2, 2), (2, 2), (0, 0)]
    sheet = np.vstack(
        [np.hstack([np.pad(p, gap, constant_values=255) for p in row]) for row in rows]
    )
    picture = Image.fromarray(np.uint8(sheet))
    picture.resize([n * 3 // 2 for n in picture.size], Image.Resampling.LANCZOS).save(FOLDER / name)


def two_colours(path):
    """Nuclei and filaments under a widefield microscope, in a file that states its optics."""
    rng, shape, voxel = np.random.default_rng(0), (16, 128, 128), (0.3, 0.1, 0.1)
    z, y, x = np.indices(shape)
    grain = 1 + 4 * ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    centres = [(38, 40), (88, 84)]
    nuclei = sum(np.hypot(np.hypot(y - a, 0.8 * (x - b)), 4 * (z - 7)) < 17 for a, b in centres)
    fibres = np.zeros(shape)
    for centre in centres * 14:
        heading = rng.uniform(0, 7) + np.cumsum(rng.normal(0, 0.03, 200))
        points = centre + np.cumsum([np.sin(heading), np.cos(heading)], axis=1).T[70:] / 4
        np.add.at(fibres[7], tuple(points[((points > 0) & (points < 127)).all(1)].astype(int).T), 1)
    scenes = (900 * nuclei * grain.clip(0), 2500 * ndimage.gaussian_filter(fibres, 0.6))
    planes = []
    for scene, wavelength in zip(scenes, (0.46, 0.52), strict=True):
        psf = widefield(
            na=1.2, wavelength=wavelength, voxel=voxel, immersion_index=1.333, shape=(31, 65, 65)
        )
        planes.append(100 + rng.poisson(10 + signal.fftconvolve(scene, psf, "same").clip(0)))
    channels = {"Name": ["DAPI", "tubulin"], "EmissionWavelength": [460, 520]}
    channels["AcquisitionMode"] = ["WideField"] * 2
    facts = {f"PhysicalSize{letter}": size for letter, size in zip("ZYX", voxel, strict=True)}
    tifffile.imwrite(
        path, np.uint16(planes), metadata=facts | {"axes": "CZYX", "Channel": channels}
    )
    lens = '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.2" '
    lens += 'Immersion="Water"/></Instrument><Image '
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("<Image ", lens, 1))
    return path


def microscopy(folder):
    viewer, dock = from_file(two_colours(folder / "cells.ome.tif"), "split_button", "run_button")
    dock._controls.optics.native.header.click()
    save(viewer, dock, "microscopy.png")
    viewer.close()


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    before_and_after()
    result_and_advice()
    preview()
    with tempfile.TemporaryDirectory() as scratch:
        light_curve(Path(scratch))
        colour(Path(scratch))
        microscopy(Path(scratch))
