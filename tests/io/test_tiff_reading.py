import pickle

import numpy as np
import psutil
import pytest
import tifffile
from file_samples import frame

from napari_robust_deconv.io._image_file import FileError
from napari_robust_deconv.io._read import read_image

STACK = np.stack([frame(seed) for seed in range(5)])
WAYS = {
    "plain": {},
    "bare": {"metadata": None},
    "big-endian": {"byteorder": ">"},
    "bigtiff": {"bigtiff": True},
    "lzw": {"compression": "lzw", "predictor": True, "rowsperstrip": 7},
    "zstd tiles": {"compression": "zstd", "tile": (16, 32)},
    "packbits": {"compression": "packbits", "byteorder": ">", "metadata": None},
    "imagej": {"imagej": True, "byteorder": ">", "metadata": {"axes": "ZYX"}},
    "ome": {"ome": True, "compression": "zlib", "metadata": {"axes": "ZYX"}},
}


@pytest.mark.parametrize("way", WAYS)
def test_the_same_pixels_come_back_however_they_are_stored(tmp_path, way):
    tifffile.imwrite(tmp_path / "a.TIF", STACK, **WAYS[way])
    image = read_image(tmp_path / "a.TIF")
    assert (image.axes, image.axes_guessed) == ("ZYX", way not in ("imagej", "ome"))
    assert image.scale == (None,) * 3
    assert image.data.dtype == np.uint16
    np.testing.assert_array_equal(image.data, STACK)
    lazy = pickle.loads(pickle.dumps(read_image(tmp_path / "a.TIF", lazy=True).data))
    np.testing.assert_array_equal(lazy[1:4, 3:31, ::5].compute(), STACK[1:4, 3:31, ::5])


def test_planes_written_one_by_one_are_one_stack(tmp_path):
    for plane in STACK:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    for lazy in (False, True):
        np.testing.assert_array_equal(read_image(tmp_path / "a.tif", lazy=lazy).data, STACK)


def test_a_pyramid_is_read_at_full_resolution(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        tiff.write(STACK, subifds=1, tile=(16, 16), metadata={"axes": "ZYX"})
        tiff.write(STACK[:, ::2, ::2], subfiletype=1, tile=(16, 16))
    for lazy in (False, True):
        np.testing.assert_array_equal(read_image(tmp_path / "a.ome.tif", lazy=lazy).data, STACK)


def test_imagej_axes_and_sizes(tmp_path):
    facts = {"axes": "TZCYX", "spacing": 300, "unit": "nm", "finterval": 2}
    data = np.zeros((2, 5, 3, 8, 9), np.uint8)
    tifffile.imwrite(
        tmp_path / "a.tif", data, imagej=True, resolution=(0.01, 0.005), metadata=facts
    )
    image = read_image(tmp_path / "a.tif")
    assert (image.axes, image.rgb) == ("TZCYX", False)
    assert image.scale == pytest.approx((2, 0.3, None, 0.2, 0.1))
    assert image.units == ("s", "um", None, "um", "um")


def test_ome_sizes_channels_and_optics(tmp_path):
    path = tmp_path / "a.ome.tif"
    facts = {
        "axes": "CZYX",
        "PhysicalSizeZ": 0.3,
        "PhysicalSizeY": 110,
        "PhysicalSizeYUnit": "nm",
        "PhysicalSizeX": 0.11,
        "Channel": {"Name": ["DAPI", "GFP"], "EmissionWavelength": [461, 510]},
    }
    tifffile.imwrite(path, np.zeros((2, 5, 8, 9), np.uint16), metadata=facts)
    lens = '<Instrument ID="I"><Objective ID="O" LensNA="1.4" Immersion="Oil"/></Instrument>'
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("<Image ", lens + "<Image "))
    image = read_image(path)
    assert image.scale == pytest.approx((None, 0.3, 0.11, 0.11))
    assert image.channel_names == ("DAPI", "GFP")
    assert image.optics.pop("wavelength") == pytest.approx((0.461, 0.51))
    assert image.optics == {"na": 1.4, "immersion_index": 1.515}


@pytest.mark.parametrize(
    ("dots", "unit", "size"), [(72, "INCH", None), (300, "INCH", None), (1e5, "CENTIMETER", 0.1)]
)
def test_a_printers_resolution_is_no_pixel_size(tmp_path, dots, unit, size):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], resolution=(dots, dots), resolutionunit=unit)
    assert read_image(tmp_path / "a.tif").scale == pytest.approx((size, size))


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_colour(tmp_path, compression):
    colours = np.moveaxis(STACK[:3], 0, -1)
    tifffile.imwrite(tmp_path / "a.tif", colours, photometric="rgb", compression=compression)
    image = read_image(tmp_path / "a.tif", lazy=True)
    assert (image.axes, image.rgb) == ("YXC", True)
    np.testing.assert_array_equal(image.data[3:9, 4:, 1], STACK[1, 3:9, 4:])


def test_three_planes_that_tifffile_stored_as_colour_are_still_an_unnamed_stack(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    image = read_image(tmp_path / "a.tif")
    assert (image.axes, image.axes_guessed, image.rgb) == ("ZYX", True, False)


@pytest.mark.parametrize("way", WAYS)
def test_a_file_cut_anywhere_is_refused_or_read_right(tmp_path, way):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK, **WAYS[way])
    whole, refused = path.read_bytes(), 0
    for length in np.linspace(4, len(whole) - 1, 40).astype(int):
        path.write_bytes(whole[:length])
        try:
            np.testing.assert_array_equal(read_image(path).data, STACK)
        except FileError as error:
            refused += 1
            assert "truncated" in str(error)  # noqa: PT017
    assert refused > 30


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("side", [30_000, 200_000, 2_000_000_000])
@pytest.mark.parametrize("one_strip", [False, True])
def test_a_header_that_claims_too_much_is_refused(tmp_path, compression, side, one_strip):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], compression=compression, metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as tiff:
        for tag in ("ImageWidth", "ImageLength", *["RowsPerStrip"] * one_strip):
            tiff.pages[0].tags[tag].overwrite(side)
    with pytest.raises(FileError, match=r"size limit|does not hold"):
        read_image(tmp_path / "a.tif", lazy=True)


def test_complex_pixels_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((8, 8), np.complex64))
    with pytest.raises(FileError, match="not real numbers"):
        read_image(tmp_path / "a.tif")


def test_real_files(shared):
    paths = list(shared.glob("*/*.tif"))
    assert len(paths) > 10
    for path in paths:
        image = read_image(path)
        np.testing.assert_array_equal(image.data, tifffile.imread(path))
        assert image.mask is None
    grid = read_image(shared / "formats" / "DeconvolutionSampleVerticalGrid1AU-crop.tif")
    assert grid.scale == pytest.approx((0.125, 0.02196, 0.02196), rel=1e-3)
    assert read_image(shared / "formats" / "multi-channel-z-series.ome.tif").axes == "CZYX"


@pytest.mark.parametrize(("facts", "step"), [({"unit": "micron"}, 1), ({}, None)])
def test_imagej_leaves_out_a_spacing_of_one(tmp_path, facts, step):
    facts = {"axes": "ZYX", **facts}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(5, 5), metadata=facts)
    assert read_image(tmp_path / "a.tif").scale[0] == step


def test_fijis_copy_of_zeiss_metadata_gives_the_optics(shared):
    image = read_image(shared / "cells" / "nucleus_confocal_and_widefield.tif")
    assert image.optics["modality"] == ("confocal", "widefield")
    assert (image.optics["na"], image.optics["immersion_index"]) == pytest.approx((1.2, 1.333))
    assert image.optics["wavelength"] == (pytest.approx(0.4548, abs=1e-4), None)


@pytest.mark.parametrize("way", WAYS)
def test_a_bad_private_tag_loses_no_pixel(tmp_path, way):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK, extratags=[(65000, "s", 0, "x" * 40, True)], **WAYS[way])
    with tifffile.TiffFile(path) as tiff:
        place = tiff.pages.first.tags[65000].offset + tiff.tiff.tagsize - 4
    with path.open("r+b") as file:
        file.seek(place)
        file.write(b"\x7f" * 4)
    np.testing.assert_array_equal(read_image(path).data, STACK)


@pytest.mark.parametrize("lazy", [False, True])
def test_an_acquisition_that_stopped_early_gives_its_whole_time_points(tmp_path, lazy):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, STACK, metadata={"axes": "ZYX"})
    plan = tifffile.tiffcomment(path).replace('SizeZ="5"', 'SizeZ="2"')
    tifffile.tiffcomment(path, plan.replace('SizeT="1"', 'SizeT="9"'))
    image = read_image(path, lazy=lazy)
    np.testing.assert_array_equal(image.data, STACK[:4].reshape(2, 2, 40, 48))
    assert (image.axes, "stopped early" in image.notes[0]) == ("TZYX", True)


def test_a_stack_in_two_files_needs_both(tmp_path):
    names = ("a.ome.tif", "b.ome.tif")
    places = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{t}</UUID>'
        "</TiffData>"
        for t, name in enumerate(names)
    )
    for t, name in enumerate(names):
        xml = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{t}"><Image><Pixels DimensionOrder="XYZCT" '
            'Type="uint16" SizeX="48" SizeY="40" SizeZ="1" SizeC="1" SizeT="2">'
            f'<Channel SamplesPerPixel="1"/>{places}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / name, STACK[t], description=xml, metadata=None)
    for lazy in (False, True):
        np.testing.assert_array_equal(read_image(tmp_path / names[0], lazy=lazy).data, STACK[:2])
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
    (tmp_path / names[1]).unlink()
    with pytest.raises(FileError, match="other files"):
        read_image(tmp_path / names[0])


def test_a_description_copied_from_a_longer_stack_is_no_damage(tmp_path):
    text = "ImageJ=1.54\nimages=50\nslices=50\n"
    tifffile.imwrite(tmp_path / "a.tif", STACK, description=text, metadata=None, compression="lzw")
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").data, STACK)


def test_a_long_imagej_stack_under_one_page_is_not_read_as_one_plane_when_cut(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, imagej=True, truncate=True)
    np.testing.assert_array_equal(read_image(path).data, STACK)
    path.write_bytes(path.read_bytes()[: -STACK[1:].nbytes])
    with pytest.raises(FileError, match="truncated"):
        read_image(path)


def test_a_lazy_image_keeps_no_file_open(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, compression="zlib")
    data = read_image(tmp_path / "a.tif", lazy=True).data
    for _ in range(2):
        np.testing.assert_array_equal(data, STACK)
        assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
