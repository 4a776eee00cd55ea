"""The PSF from a slide of beads, which have a size of their own."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from napari_robust_deconv import psf
from napari_robust_deconv.cli import main
from napari_robust_deconv.optics._profile import widths

pytestmark = pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")

FWHM, FINE = np.array([4.0, 3.0, 3.0]), 3


def slide(diameter, seed=0):
    """Nine filled balls under a Gaussian PSF, with a `diameter` for each axis."""
    rng, shape = np.random.default_rng(seed), np.array([27, 96, 96])
    fine = np.zeros(FINE * shape, np.float32)
    offsets = np.indices((31,) * 3).T - 15
    ball = np.linalg.norm(offsets / (FINE * np.add(diameter, 1e-3) / 2), axis=-1).T <= 1
    for y, x in np.ndindex(3, 3):
        corner = FINE * np.array([13, 16 + 32 * y, 16 + 32 * x]) + rng.integers(-3, 4, 3) - 14
        fine[tuple(map(slice, corner, corner + 31))] += 3e5 * ball / ball.sum()
    light = ndimage.gaussian_filter(fine, FINE * FWHM / 2.3548)
    return rng.poisson(20 + light.reshape(27, FINE, 96, FINE, 96, FINE).sum((1, 3, 5)))


@pytest.fixture(scope="module")
def of_points():
    return np.array(psf.measure(slide([0, 0, 0])).fwhm_axes)


def test_the_beads_size_is_taken_out_on_every_axis(of_points):
    image = slide(diameter := [1.5, 3, 3])
    assert psf.measure(image).fwhm > 1.1 * of_points[-1]
    assert psf.measure(image, bead_diameter=diameter).fwhm_axes == pytest.approx(
        of_points, rel=0.04
    )


def test_the_command_takes_the_diameter_in_microns(tmp_path, of_points):
    beads, out = tmp_path / "beads.tif", tmp_path / "psf.ome.tif"
    stated = {"axes": "ZYX", "spacing": 0.1, "unit": "um"}
    tifffile.imwrite(
        beads, slide([1.5, 3, 3]).astype("u2"), imagej=True, resolution=(20, 20), metadata=stated
    )
    assert main(["psf", str(beads), "--bead-diameter", "0.15", "-o", str(out)]) == 0
    assert widths(tifffile.imread(out))[1] == pytest.approx(of_points, rel=0.04)


@pytest.mark.parametrize(("diameter", "cause"), [(-1, "must be a size"), (40, "diameter's unit")])
def test_an_impossible_diameter_is_refused(diameter, cause):
    with pytest.raises(ValueError, match=cause):
        psf.measure(slide([0, 0, 0])[13], bead_diameter=diameter)


def test_a_stack_of_beads_gives_its_own_psf(tmp_path, capsys):
    beads, out = tmp_path / "beads.tif", tmp_path / "out.ome.tif"
    tifffile.imwrite(beads, slide([0, 0, 0]).astype("u2"), imagej=True, metadata={"axes": "ZYX"})
    assert (
        main(["run", str(beads), "--psf", "auto", "-o", str(out), "--catalogue", f"{out}.csv"]) == 0
    )
    assert "from 9 sources" in capsys.readouterr().out
    table = np.genfromtxt(f"{out}.csv", delimiter=",", names=True)
    assert table["flux"] == pytest.approx([3e5] * 9, rel=0.03)
