import pickle
import re
import struct

import czifile
import imagecodecs
import liffile
import mrc
import nd2
import numpy as np
import psutil
import pytest
import tifffile
from file_samples import frame
from PIL import Image

from napari_robust_deconv import DeconvolutionWarning
from napari_robust_deconv.io._image_file import FileError
from napari_robust_deconv.io._read import read_image, result_format
from napari_robust_deconv.io.vendor._nd2 import Nd2File


def second_scene(path):
    """The czifile of 2019 reads all scenes at once."""
    if czifile.__version__.startswith("2019"):
        return czifile.imread(path).squeeze()[1]
    return czifile.imread(path, scene=1)


PLANES = np.stack([frame(seed) for seed in range(6)])
COLOUR = np.moveaxis(PLANES[:3], 0, -1).copy()
# Name -> the pixels by the format's own library, the axes, the voxel size in µm, and the NA.
REAL = {
    "two_scenes.czi[1]": (second_scene, "ZYX", (0.3, 0.1956), 1.4),
    "lls7_small.czi": (lambda p: czifile.imread(p).squeeze(), "TCZYX", (0.145, 0.145), 1),
    "cluster.nd2": (nd2.imread, "TZCYX", (0.5, 0.1678), 0.95),
    "ecoli_gfp.nd2": (nd2.imread, "TYX", (None, 0.325), 0.95),
    "xz_scans.lif[xzt]": (lambda p: liffile.imread(p, 0), "TCYX", (None, 0.1403), None),
    "xz_scans.lif[1]": (
        lambda p: liffile.imread(p, 1).transpose(1, 2, 0, 3),
        "CZYX",
        (0.1403, 0.1403),
        1.3,
    ),
    "toxo.dv": (mrc.imread, "CZYX", (0.3, 0.1326), 1.35),
    "five_dyes_spectral.lsm": (tifffile.imread, "CYX", (None, 0.1318), 1.4),
    "flat_gray_f32.xisf": (lambda p: np.full((300, 400), 0.5), "YX", (None, None), None),
}


def check_pixels(name, expected):
    """Whole, and in parts after a trip to another process. No file stays open."""
    image = read_image(name)
    np.testing.assert_array_equal(image.data, expected)
    assert image.data.dtype.isnative
    lazy = pickle.loads(pickle.dumps(read_image(name, lazy=True).data))
    part = tuple(slice(1, None, 2) for _ in expected.shape)
    np.testing.assert_array_equal(lazy[part], expected[part])
    assert str(image.path) not in [file.path for file in psutil.Process().open_files()]
    return image


@pytest.mark.parametrize("name", REAL)
def test_real_files(shared, name):
    pixels, axes, voxel, na = REAL[name]
    path = shared / "vendor" / name
    image = check_pixels(path, pixels(str(path).partition("[")[0]))
    sizes = dict(zip(image.axes, image.scale, strict=True))
    assert (image.axes, image.optics.get("na")) == (axes, pytest.approx(na))
    assert tuple(sizes.get(a) and round(sizes[a], 4) for a in "ZX") == voxel


def test_channels_and_optics_of_real_files(shared):
    def read(name):
        return read_image(shared / "vendor" / name, lazy=True)

    nikon, zeiss = read("cluster.nd2"), read("lls7_small.czi")
    assert nikon.channel_names == ("5-FAM/pH 9.0", "FM 4-64/2% CHAPS")
    assert (nikon.optics["wavelength"], nikon.optics["modality"]) == ((0.525, 0.7), "confocal")
    assert (zeiss.optics["excitation"], zeiss.optics["modality"]) == ((0.561, 0.488), "light_sheet")
    assert zeiss.channel_colours == ("#ff00ff", "#00ff00")
    assert read("two_scenes.czi").optics["modality"] == "deconvolved"
    assert read("xz_scans.lif[1]").channel_names == ("FITC", "TRITC")
    assert "XZ scan" in read("xz_scans.lif[2]").notes[0]
    assert "already deconvolved" in read("toxo.dv").notes[0]
    assert read("five_dyes_spectral.lsm").optics["wavelength"][1] == pytest.approx(0.433, abs=1e-3)


@pytest.mark.parametrize("name", REAL)
def test_a_real_file_cut_anywhere_is_refused_or_read_right(shared, tmp_path, name):
    source, _, choice = name.partition("[")
    whole, expected = (
        (shared / "vendor" / source).read_bytes(),
        read_image(shared / "vendor" / name),
    )
    refused = 0
    for length in np.linspace(200, len(whole) - 1, 9).astype(int):
        (path := tmp_path / f"{length}{source}").write_bytes(whole[:length])
        try:
            np.testing.assert_array_equal(
                read_image(f"{path}[{choice or '0]'}").data, expected.data
            )
        except FileError as error:
            refused += 1
            assert "truncated" in str(error)  # noqa: PT017
    assert refused >= 3


@pytest.mark.parametrize(("frames", "shape"), [(25, (2, 10, 2, 31, 38)), (7, (7, 2, 31, 38))])
def test_an_nd2_that_stopped_early_has_no_made_up_frames(shared, frames, shape):
    file = Nd2File(shared / "vendor" / "cluster.nd2")
    file._keep_recorded(frames)
    image, whole = file.read(0, False, False), nd2.imread(file.path)
    np.testing.assert_array_equal(image.data, whole[:2] if frames > 10 else whole[0, :7])
    assert (image.data.shape, "stopped early" in image.notes[0]) == (shape, True)


@pytest.mark.parametrize(
    "compression",
    [None, "zstd0:ExplicitLevel=1", "zstd1:ExplicitLevel=1;PreProcess=HiLoByteUnpack"],
)
def test_czi_scenes_and_mosaics_from_zeiss_own_writer(tmp_path, compression):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(tmp_path / "a.czi"), compression_options=compression) as file:
        for n, plane in enumerate(PLANES):
            file.write(plane[..., None], (-500, 70), {"C": n // 3, "Z": n % 3}, scene=0)
        for n, place in enumerate([(1000, 0), (1040, 10)]):
            file.write(PLANES[n][..., None], place, {"C": 0, "Z": 0}, scene=1)
        file.write_metadata(channel_names={0: "a", 1: "b"}, scale_x=1e-7, scale_y=1e-7)
    image = read_image(tmp_path / "a.czi")
    stack = PLANES.reshape(2, 3, 40, 48)
    check_pixels(tmp_path / "a.czi", stack if image.axes == "CZYX" else stack.swapaxes(0, 1))
    assert (image.channel_names, image.scale[-1]) == (("a", "b"), pytest.approx(0.1))
    mosaic = np.zeros((50, 88), np.uint16)
    mosaic[:40, :48], mosaic[10:, 40:] = PLANES[:2]
    assert "mosaic" in check_pixels(f"{tmp_path / 'a.czi'}[1]", mosaic).notes[0]


def test_czi_colour(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        file.write(COLOUR[..., ::-1].copy())
    assert check_pixels(tmp_path / "a.czi", COLOUR).rgb


@pytest.mark.parametrize("order", ["<", ">"])
@pytest.mark.parametrize(("sequence", "axes"), [(0, "CZYX"), (1, "ZCYX"), (2, "CZYX")])
def test_deltavision_in_each_order(tmp_path, order, sequence, axes):
    head = bytearray(1024)
    struct.pack_into(f"{order}4i", head, 0, 48, 40, 6, 6)
    struct.pack_into(f"{order}3f", head, 40, 0.1, 0.1, 0.25)
    struct.pack_into(f"{order}ih", head, 92, 64, -16224)
    struct.pack_into(f"{order}2h", head, 180, 1, sequence)
    struct.pack_into(f"{order}3h", head, 196, 2, 450, 520)
    (tmp_path / "a.r3d").write_bytes(head + bytes(64) + PLANES.astype(f"{order}u2").tobytes())
    shape = (2, 3) if axes == "CZYX" else (3, 2)
    image = check_pixels(tmp_path / "a.r3d", PLANES.reshape(*shape, 40, 48))
    assert (image.axes, image.optics["wavelength"]) == (axes, (0.45, 0.52))


def save_lif(path, pixels, channels, dimensions):
    """`channels` are (tag, offset), and `dimensions` are (Leica's number, length, stride)."""
    described = "".join(
        f'<ChannelDescription DataType="0" Resolution="12" ChannelTag="{tag}" BytesInc="{at}"/>'
        for tag, at in channels
    )
    axes = "".join(
        f'<DimensionDescription DimID="{kind}" NumberOfElements="{n}" BytesInc="{stride}" '
        f'Length="{(n - 1) * 2e-7}" Unit="m"/>'
        for kind, n, stride in dimensions
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="all"><Children><Element Name="a">'
        f"<Data><Image><ImageDescription><Channels>{described}</Channels><Dimensions>{axes}"
        f'</Dimensions></ImageDescription></Image></Data><Memory Size="{pixels.nbytes}" '
        'MemoryBlockID="M1"/></Element></Children></Element></LMSDataContainerHeader>'
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 18, 0x2A, pixels.nbytes, 0x2A, 2) + b"M\x001\x00"
    path.write_bytes(head + block + pixels.tobytes())
    return path


def test_lif_positions_and_padded_colour(tmp_path):
    plane = PLANES[0].nbytes
    axes = [(1, 48, 2), (2, 40, 96), (10, 3, 2 * plane)]
    path = save_lif(tmp_path / "a.lif", PLANES, [(0, 0), (0, plane)], axes)
    image = check_pixels(path, PLANES.reshape(3, 2, 40, 48))
    assert (image.axes, image.stored_axes) == ("TCYX", "RCYX")
    assert image.scale == pytest.approx((None, None, 0.2, 0.2))

    colours, axes = [(3, 0), (2, 2), (1, 4)], [(1, 47, 6), (2, 40, 288)]
    path = save_lif(tmp_path / "b.lif", COLOUR[..., ::-1], colours, axes)
    assert check_pixels(path, COLOUR[:, :47]).rgb
    with pytest.raises(FileError, match="line or point scan"):
        read_image(save_lif(tmp_path / "c.lif", PLANES, [(0, 0)], [(1, 48, 2), (4, 9, 96)]))


@pytest.mark.parametrize("codec", [None, "zlib", "lz4", "lz4hc", "zstd"])
@pytest.mark.parametrize("pixels", [PLANES[0], COLOUR.astype(np.float32)], ids=["grey", "colour"])
def test_xisf_from_another_writer(tmp_path, codec, pixels):
    xisf = pytest.importorskip("xisf")
    cards = {"EGAIN": "0.5", "BAYERPAT": "'GRBG'", "OBJECT": "'M 27'", "CRPIX1": "3", "BAD": "'"}
    facts = {"FITSKeywords": {k: [{"value": v, "comment": "µ"}] for k, v in cards.items()}}
    path = str(tmp_path / "a.xisf")
    xisf.XISF.write(path, np.atleast_3d(pixels), image_metadata=facts, codec=codec, shuffle=True)
    image, is_raw = check_pixels(path, pixels), pixels.ndim == 2
    assert (image.rgb, image.bayer) == (not is_raw, "GRBG" if is_raw else None)
    assert image.calibration == ({"gain": 0.5} if is_raw else {})
    assert (image.header["OBJECT"], "CRPIX1" in image.header) == ("M 27", False)


def test_xisf_interleaved_big_endian_and_checksummed(tmp_path):
    def save(digest):
        xml = (
            '<xisf><Image geometry="48:40:3" sampleFormat="UInt16" colorSpace="RGB" byteOrder="big"'
            f' pixelStorage="Normal" location="attachment:1024:{len(data)}" {digest}/></xisf>'
        )
        head = b"XISF0100" + struct.pack("<II", len(xml), 0) + xml.encode()
        (tmp_path / "a.xisf").write_bytes(head.ljust(1024, b"\0") + data)
        return tmp_path / "a.xisf"

    data = COLOUR.astype(">u2").tobytes()
    check_pixels(save(""), COLOUR)
    with pytest.raises(FileError, match="checksum"):
        read_image(save('checksum="sha-1:00"'))


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_png_keeps_sixteen_bits_and_its_alpha_apart(tmp_path, samples):
    pixels = np.moveaxis(PLANES[:samples], 0, -1).copy()
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels.squeeze()))
    with pytest.warns(DeconvolutionWarning, match="may not be linear"):
        image = read_image(tmp_path / "a.png")
    np.testing.assert_array_equal(image.data, COLOUR if samples > 2 else PLANES[0])
    np.testing.assert_array_equal(image.alpha, None if samples % 2 else pixels[..., -1])


@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
def test_a_cut_picture_is_refused(tmp_path, name):
    Image.fromarray(COLOUR.astype(np.uint8)).save(path := tmp_path / name)
    np.testing.assert_array_equal(read_image(path, bare=True).data, Image.open(path))
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(FileError, match="truncated"):
        read_image(path)


@pytest.mark.parametrize(
    ("name", "words"),
    [("a.ims", "Imaris.*Bio-Formats"), ("a.CR2", "raw.*Siril"), ("a.vsi", "Olympus")],
)
def test_a_known_format_is_named_with_a_way_round(tmp_path, name, words):
    tifffile.imwrite(tmp_path / name, PLANES[0])  # as the preview in a raw file is
    with pytest.raises(FileError, match=re.compile(words)):
        read_image(tmp_path / name)


def test_a_result_takes_the_nearest_format_that_we_write(tmp_path):
    names = ["a.CZI", "a.png", "a.xisf", "a.fits.gz", "a.zarr", "a"]
    formats = [result_format(tmp_path / name) for name in names]
    assert formats == ["tiff", "tiff", "fits", "fits", "zarr", "fits"]
