import numpy as np
import pytest
import tifffile
from astropy.io import fits
from file_samples import WCS_CARDS, frame, save_fits, save_hdus
from napari.components import ViewerModel
from npe2 import PluginManager

from napari_robust_deconv.io._image_file import FileError, ImageFile
from napari_robust_deconv.io._read import read_image
from napari_robust_deconv.io._record import make_record
from napari_robust_deconv.io._write import with_companions, write_images
from napari_robust_deconv.io.zarr._write import ZarrOutput, write_zarr
from napari_robust_deconv.widgets._facts import describe_file
from napari_robust_deconv.widgets.files._layers import get_reader, write_layer

PLUGIN = "napari-robust-deconv"
RESIDUALS = np.random.default_rng(0).normal(size=(4, 40, 48)).astype(np.float32)
RESTORED = RESIDUALS**2


@pytest.fixture
def viewer():
    PluginManager.instance().discover()
    return ViewerModel()


def test_fits_opens_with_true_values_scale_and_header(viewer, tmp_path):
    path = save_fits(tmp_path / "M 1.FITS", frame() + 40_000, GAIN=2.0, **WCS_CARDS)
    (layer,) = viewer.open(path, plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, fits.getdata(path))
    assert (layer.name, str(layer.units[0])) == ("M 1", "arcsecond")
    assert layer.scale == pytest.approx([0.5, 0.5])
    facts = layer.metadata["robust_deconv_file"]
    assert (facts["calibration"], facts["header"]["CRVAL1"]) == ({"gain": 2}, 150.1)


def test_each_science_extension_is_a_layer_and_a_narrow_cube_is_not_colour(viewer, tmp_path):
    hdus = [fits.ImageHDU(np.ones((9, 8, 3)), name=name) for name in ("SCI", "ERR", "SCI")]
    layers = viewer.open(save_hdus(tmp_path / "a.fits", *hdus), plugin=PLUGIN)
    assert [(layer.name, layer.ndim) for layer in layers] == [("a[1]", 3), ("a[3]", 3)]


def test_files_open_as_a_stack(viewer, tmp_path):
    paths = [save_fits(tmp_path / f"{n}.fits", frame(n), GAIN=n + 1.0) for n in range(2)]
    (layer,) = viewer.open(paths, stack=True, plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, [frame(0), frame(1)])
    assert layer.metadata["robust_deconv_file"]["calibration"] == {}


def test_plain_tiff_is_left_to_napari_but_can_be_described(viewer, tmp_path):
    facts = {"axes": "ZYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", RESTORED, imagej=True, metadata=facts)
    (layer,) = viewer.open(tmp_path / "a.tif", plugin=None)
    assert layer.source.reader_plugin == "napari"
    assert describe_file(layer.source.path, layer.data.shape)["scale"][0] == 0.3
    assert describe_file(layer.source.path, (40, 48)) is None
    assert get_reader(str(tmp_path / "a.png")) is None
    assert get_reader(str(tmp_path)) is None


def save_result(path):
    image = ImageFile(RESTORED, "ZYX", (0.3, 0.1, 0.1), ("um",) * 3)
    if path.suffix == ".zarr":
        output = ZarrOutput(path, image.scale, image.units)
        extras = {"outliers": RESIDUALS > 2, "residuals": RESIDUALS, "settings": {"beta": 3}}
        write_zarr(output, RESTORED, "ZYX", **extras)
    else:
        record = make_record({"beta": 3}, {"lam": 0.5})
        write_images(path, with_companions(image, RESIDUALS > 2, RESIDUALS), record)
    return path


def check_result(layers):
    assert [type(layer).__name__ for layer in layers] == ["Image", "Labels", "Image"]
    for layer, data in zip(layers, (RESTORED, RESIDUALS > 2, RESIDUALS), strict=True):
        np.testing.assert_array_equal(layer.data, data)
        assert layer.scale == pytest.approx([0.3, 0.1, 0.1])
        assert layer.metadata["robust_deconv"]["settings"]["beta"] == 3
    assert layers[2].contrast_limits == [-5, 5]


@pytest.mark.parametrize("first", ["a.fits", "a.ome.tif", "a.zarr"])
@pytest.mark.parametrize("second", ["b.fits", "b.ome.tif"])
def test_a_result_opens_as_three_layers_and_saves_again(viewer, tmp_path, first, second):
    check_result(viewer.open(save_result(tmp_path / first), plugin=PLUGIN))
    viewer.layers.reverse()
    assert viewer.layers.save(str(tmp_path / second), plugin=PLUGIN)
    check_result(viewer.open(tmp_path / second, plugin=PLUGIN))


@pytest.mark.parametrize("name", ["a.fits", "a.ome.tif"])
@pytest.mark.parametrize("dtype", ["uint16", "int64", "float64", "bool"])
def test_any_layer_is_saved_without_loss(viewer, tmp_path, name, dtype):
    data = (RESTORED.astype(float) * 3001.1).astype(dtype)
    layer = viewer.add_image(data, scale=(300, 100, 100), units=("nm",) * 3)
    layer.save(str(tmp_path / name), plugin=PLUGIN)
    found = read_image(tmp_path / name)
    np.testing.assert_array_equal(found.data, data)
    assert found.scale == pytest.approx((0.3, 0.1, 0.1))


def test_a_layer_is_never_saved_over_its_source(viewer, tmp_path):
    (layer,) = viewer.open(save_fits(tmp_path / "a.fits", frame()), plugin=PLUGIN)
    with pytest.raises(FileError, match="overwrite an input"):
        write_layer(str(tmp_path / "a.fits"), *layer.as_layer_data_tuple()[:2])


def test_a_cropped_layer_loses_the_wcs_that_no_longer_holds(viewer, tmp_path):
    (layer,) = viewer.open(save_fits(tmp_path / "a.fits", frame(), **WCS_CARDS), plugin=PLUGIN)
    layer.data = layer.data[5:]
    layer.save(str(tmp_path / "b.fits"), plugin=PLUGIN)
    assert "CRPIX1" not in fits.getheader(tmp_path / "b.fits")
