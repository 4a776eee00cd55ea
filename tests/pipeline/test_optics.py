"""Optics that the user gives, and channels that are left alone."""

import json

import numpy as np
import pytest
import tifffile
from file_samples import frame, point_psf

from napari_robust_deconv import deconvolve
from napari_robust_deconv.cli import main
from napari_robust_deconv.io._image_file import ImageFile
from napari_robust_deconv.pipeline._optics import GivenOptics, known_optics, nyquist

pytestmark = pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")


def test_nyquist_follows_the_band_limit():
    lens = {"na": 1.2, "wavelength": 0.52, "excitation": 0.488, "immersion_index": 1.5}
    assert nyquist(lens | {"modality": "widefield"}) == pytest.approx((0.52 / 4.8, 0.52 / 1.2))
    assert nyquist(lens | {"modality": "confocal"}) == pytest.approx((0.488 / 9.6, 0.488 / 2.4))
    assert nyquist({"modality": "confocal"}) is None


def test_a_files_own_optics_win_over_assumed_ones_but_not_over_corrected_ones():
    given = GivenOptics.of_options(
        {"optics": ["na=1.1"], "assume": ["wavelength=0.6,kind=confocal"]}
    )
    image = ImageFile(np.zeros((8, 8)), "YX", optics={"na": 1.4, "wavelength": 0.5})
    given.apply(image)
    assert known_optics(image, 0) == {"na": 1.1, "wavelength": 0.5, "modality": "confocal"}
    assert GivenOptics.of_options(json.loads(json.dumps(given.options()))) == given


@pytest.mark.parametrize("text", ["na=", "na=-1", "kind=magic", "colour=3"])
def test_optics_that_cannot_be_read_are_refused(text):
    with pytest.raises(ValueError, match="The optics have"):
        GivenOptics.of_options({"optics": [text]})


def test_a_channel_without_a_psf_passes_through(tmp_path, capsys):
    channels = np.array([frame(0), frame(1)])
    tifffile.imwrite(file := tmp_path / "a.ome.tif", channels, metadata={"axes": "CYX"})
    words = ["--psf", "none", "--psf", "gaussian:3", "-o", str(out := tmp_path / "b.ome.tif")]
    assert main(["run", str(file), *words]) == 0
    restored = tifffile.imread(out)
    assert np.array_equal(restored[0], channels[0])
    assert restored[1, 20, 24] > 1.5 * channels[1, 20, 24]
    assert "left unchanged" in capsys.readouterr().out


def test_a_channel_that_is_all_nan_stops_no_other():
    channels = np.array([frame(0), np.full((40, 48), np.nan), frame(1)])
    with pytest.warns(UserWarning, match="hannel 1"):
        result = deconvolve(channels, point_psf(), axes="CYX")
    assert np.isnan(result.image[1]).all()
    assert np.all(result.image[::2, 20, 24] > 1.5 * channels[::2, 20, 24])
