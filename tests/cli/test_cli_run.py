import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from file_samples import HIT, STAR_FLUX, WCS_CARDS, frame, save_fits, save_hdus
from scipy import ndimage

from napari_robust_deconv import deconvolve
from napari_robust_deconv.cli import main
from napari_robust_deconv.data._settings import PARAMETERS, Settings
from napari_robust_deconv.data._warnings import note
from napari_robust_deconv.io._read import open_container, read_image
from napari_robust_deconv.pipeline import _save
from napari_robust_deconv.pipeline._lock import claimed
from napari_robust_deconv.pipeline._prepare import prepare
from napari_robust_deconv.pipeline._request import Request
from napari_robust_deconv.psf import gaussian
from napari_robust_deconv.tiling._memory import ResultTooLarge

KNOWN = "--sigma 5 --gain 1 --offset 0 --lam 0.1"
RUN = f"run --psf gaussian:3 {KNOWN}"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds a.fits, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    save_fits(Path("a.fits"), frame(), GAIN=1.0, RDNOISE=5.0, **WCS_CARDS)

    def run(line, code=0):
        try:
            found = main(shlex.split(line))
        except SystemExit as stop:
            found = stop.code
        printed = capsys.readouterr()
        assert found == code, printed.err
        return printed

    return run


@pytest.fixture
def calls(monkeypatch):
    """The arguments with which the command starts each run."""
    seen, start = [], _save.Run

    def spy(inputs, **keywords):
        seen.append({"psf": inputs.psfs[0].values(), "settings": inputs.settings})
        return start(inputs, **keywords)

    monkeypatch.setattr(_save, "Run", spy)
    return seen


def test_the_command_gives_what_the_function_gives(cli):
    printed = cli("run a.fits --psf gaussian:3 -o out.fits")
    expected = deconvolve(frame(), gaussian(3), gain=1, sigma=5)
    with fits.open("out.fits") as hdus:
        np.testing.assert_array_equal(hdus[0].data, expected.image)
        np.testing.assert_array_equal(hdus["OUTLIERS"].data, expected.outliers)
        np.testing.assert_array_equal(hdus["RESIDUALS"].data, expected.residuals)
        assert hdus["OUTLIERS"].data[HIT]
        assert hdus[0].header["CD1_2"] == pytest.approx(WCS_CARDS["CD1_2"], rel=1e-14)
    for part in ("read from GAIN", "read from RDNOISE", "estimated", f"{expected.lam:.5g}"):
        assert part in printed.out
    assert f"{expected.outliers.mean():.2%}" in printed.out
    assert printed.err == ""


def test_every_format_gives_the_same_result(cli):
    tifffile.imwrite("b.tif", frame().astype("f4"), compression="zstd", byteorder=">")
    save_hdus(Path("c.fits.fz"), fits.CompImageHDU(frame()))
    zarr.save_array("d.zarr", frame())
    assert "4 of 4" in cli(f"{RUN} a.fits b.tif c.fits.fz d.zarr -o out").out
    names = ["a_restored.fits", "b_restored.ome.tif", "c_restored.fits", "d_restored.zarr"]
    assert sorted(path.name for path in Path("out").iterdir()) == names
    for name in names:
        found = np.asarray(read_image(f"out/{name}").data)
        np.testing.assert_array_equal(found, fits.getdata("out/a_restored.fits"))


def test_one_bad_file_does_not_stop_the_rest(cli):
    Path("cut.fits").write_bytes(Path("a.fits").read_bytes()[:4000])
    Path("more").mkdir()
    save_fits(Path("more/a.fits"), frame(1))
    printed = cli(f"{RUN} cut.fits a.fits gone.fits more/a.fits -o out --format tiff", code=1)
    cut, gone = printed.err.splitlines()
    assert "cut.fits: the file is truncated" in cut
    assert gone.endswith("error: gone.fits: no such file")
    assert {p.name for p in Path("out").iterdir()} == {"a_restored.ome.tif", "a_2_restored.ome.tif"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{RUN} a.fits -o a.fits --overwrite", "overwrite an input"),
        ("run a.fits --psf b.fits -o b.fits --overwrite", "overwrite an input"),
        (f"{RUN} a.fits -o x.fits --save-settings a.fits --overwrite", "overwrite an input"),
        (f"{RUN} a.fits -o b.fits", "--overwrite"),
        (f"{RUN} a.fits -o x.png", "must end in"),
        (f"{RUN} a.fits -o b.fits/x.fits", "cannot be written"),
        (f"{RUN} a.fits b.fits -o x.fits", "--frames"),
        (f"{RUN} a.fits cube.fits --frames -o x.fits", "cube.fits: its shape"),
        (f"{RUN} a.fits -o x.fits --beta 0", "beta must be"),
        (f"{RUN} a.fits -o x.fits --sigma five", "sigma must be"),
        (f"{RUN} a.fits -o x.fits --sigma 5,5", "2 values"),
        (f"{RUN} a.fits -o x.fits --axes ZYX", "a.fits: axes"),
        (f"{RUN} a.fits -o x.fits --mask b.fits", "--mask has shape"),
        (f"{RUN} a.fits -o x.fits --pixel-size 2furlong", "--pixel-size"),
        (f"{RUN} a.fits -o x.fits --max-memory lots", "max_memory"),
        (f"{RUN} a.fits -o x.zarr --max-memory 1MB", "MB"),
        (f"{RUN} a.fits -o x.fits --settings b.fits", "records no settings"),
        ("run a.fits -o x.fits", "--psf is needed"),
        ("run a.fits --psf gausian:3 -o x.fits", "neither a file nor a PSF model"),
        ("run a.fits --psf widefield:na=1.2 -o x.fits", "wavelength or voxel. Write it as widef"),
        ("run a.fits --psf gone.fits -o x.fits", "gone.fits: no such file"),
        ("run a.fits --psf b.fits -o x.fits", "zero"),
        ("run 'new\nline\x1b[2J.fits' --psf auto -o x.fits", "no such file"),
        ("psf b.fits -o x.fits", "b.fits: "),
    ],
)
def test_a_failure_is_one_line_and_changes_nothing(cli, line, cause):
    save_fits(Path("b.fits"), np.zeros((30, 30)))
    save_fits(Path("cube.fits"), np.zeros((2, 30, 30)))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    (message,) = cli(line, code=1).err.splitlines()
    assert cause in message
    assert message.isprintable()
    assert "unexpected" not in message
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_overwrite_replaces_a_result(cli):
    Path("out.tif").write_text("old")
    assert cli(f"{RUN} a.fits -o out.tif --overwrite --quiet").out == ""
    assert tifffile.imread("out.tif").shape == frame().shape


def test_a_terminal_shows_progress_unless_told_to_be_quiet(cli, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown = cli(f"{RUN} a.fits -o 1.fits").err
    assert "Finding the PSF" in shown
    assert "0%|" in shown
    assert cli(f"{RUN} a.fits -o 2.fits --quiet").err == ""


def test_help_lists_every_setting(cli):
    text = cli("run --help").out
    assert all(re.search(f"--{name.replace('_', '-')}[ ,]", text) for name in PARAMETERS)
    assert len(cli("run --nonsense", code=2).err.splitlines()) == 1


def test_a_settings_file_or_a_result_reproduces_the_run(cli, monkeypatch):
    save_fits(Path("psf.fits"), gaussian(3))
    cli(
        "run a.fits --psf psf.fits --lam 0.2 --beta 4 --sigma auto -o r/1.fits "
        "--save-settings s.json"
    )
    monkeypatch.chdir("r")
    cli("run ../a.fits --settings ../s.json -o 2.fits")
    cli("run ../a.fits --settings 1.fits -o 3.fits")
    cli("run ../a.fits --settings 1.fits --beta inf -o 4.fits")
    assert Path("1.fits").read_bytes() == Path("2.fits").read_bytes() == Path("3.fits").read_bytes()
    assert not fits.getdata("4.fits", "OUTLIERS").any()


def test_the_command_line_overrules_the_settings_file_and_that_the_header(cli, calls):
    save_fits(Path("b.fits"), frame(), GAIN=1.5, RDNOISE=6.0, SATURATE=9e3)
    cli("run a.fits --psf gaussian:3 --lam 0.1 --sigma 4 --beta 5 -o 1.fits")
    cli("run b.fits --settings 1.fits --beta 6 --saturation auto -o 2.fits")
    used = calls[-1]["settings"]
    assert (used.gain, used.sigma, used.beta, used.saturation) == (1.5, 4, 6, None)


def test_frames_take_each_files_psf_noise_and_mask(cli, calls):
    flags = np.zeros(frame().shape, np.uint8)
    flags[3, 3] = 1
    image, quality = fits.ImageHDU(frame(1, fwhm=4) * 2), fits.ImageHDU(flags, name="DQ")
    save_hdus(Path("b.fits"), image, quality, GAIN=0.5, RDNOISE=5.0)
    cli("run a.fits b.fits --frames --psf gaussian:3 --psf gaussian:4 --lam 0.1 -o out.fits")
    assert calls[0]["settings"].gain == (1, 0.5)
    residuals = fits.getdata("out.fits", "RESIDUALS")
    assert (fits.getdata("out.fits").shape, residuals.shape) == ((40, 48), (2, 40, 48))
    assert residuals[1, 3, 3] == 0 != residuals[0, 3, 3]


def test_a_cube_of_frames(cli):
    save_fits(Path("b.fits"), np.stack([frame(0), frame(1)]))
    cli(f"{RUN} b.fits --axes FYX -o out.ome.tif")
    assert tifffile.imread("out.ome.tif").shape == (40, 48)
    assert tifffile.imread("out.ome.tif", series=1)[:, *HIT].shape == (2,)


def test_every_image_of_a_file(cli):
    save_hdus(Path("b.fits"), *(fits.ImageHDU(frame(sky=sky)) for sky in (100, 900)))
    cli(f"{RUN} b.fits --hdu all -o out")
    skies = [np.median(fits.getdata(f"out/b_{n}_restored.fits")) for n in (1, 2)]
    assert skies == pytest.approx([100, 900], abs=5)


@pytest.mark.parametrize("name", ["out.ome.tif", "out.zarr", "out.fits"])
def test_channels_and_time_points_come_back_with_their_axes(cli, name):
    data = np.array([[frame(t), frame(t, sky=500)] for t in range(2)])
    facts = {"axes": "TCYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tifffile.imwrite("b.ome.tif", data, metadata=facts | {"Channel": {"Name": ["DAPI", "GFP"]}})
    assert "0: DAPI, 1: GFP" in cli(f"{RUN} b.ome.tif --lam 0.1,0.2 -o {name}").out
    found = read_image(name)
    assert (found.axes, found.scale[2:]) == ("TCYX", (0.1, 0.1))
    np.testing.assert_allclose(np.median(np.asarray(found.data), (2, 3)), [[200, 500]] * 2, atol=5)


def test_a_fits_stack_of_one_plane_takes_a_3d_psf(cli):
    save_fits(Path("b.fits"), frame()[None])
    cli(f"run b.fits --psf gaussian:3x3x3 {KNOWN} -o 1.fits")
    cli(f"{RUN} b.fits --axes TYX -o 2.fits")
    assert fits.getdata("1.fits").shape == fits.getdata("2.fits").shape == (1, 40, 48)


def test_mask_protect_and_background_files(cli):
    spot = np.zeros(frame().shape, np.uint8)
    spot[HIT] = 5
    save_fits(Path("spot.fits"), spot)
    save_fits(Path("sky.fits"), np.full(spot.shape, 199.0))
    cli(f"{RUN} a.fits --mask spot.fits -o 1.fits")
    assert fits.getdata("1.fits", "RESIDUALS")[HIT] == 0
    printed = cli(f"{RUN} a.fits --protect spot.fits --background sky.fits -o 2.fits")
    assert not fits.getdata("2.fits", "OUTLIERS")[HIT]
    assert "199 (given)" in printed.out


@pytest.mark.parametrize("cards", [{}, {"BIASSEC": "[49:60,1:40]"}])
def test_an_unlit_margin_does_not_ring(cli, cards):
    margin = np.random.default_rng(0).normal(0, 5, (40, 12))
    save_fits(Path("b.fits"), np.hstack([frame(), margin]) + 1000, **cards)
    cli("run b.fits --psf gaussian:3 --gain 1 --sigma 5 --lam 0.1 -o out.fits")
    restored = fits.getdata("out.fits")
    np.testing.assert_allclose(restored[:, 42:48].mean(axis=0), 1200, atol=10)
    assert (restored[14:27, 18:31] - 1200).sum() == pytest.approx(STAR_FLUX, rel=0.05)


@pytest.mark.parametrize(
    ("cards", "option"),
    [({"PIXSCALE": 0.25}, ""), ({"OVERSAMP": 2}, ""), ({"PIXSCALE": 9.0}, "--psf-pixel-size 0.25")],
)
def test_a_psf_at_another_pixel_size_is_resampled(cli, calls, cards, option):
    save_fits(Path("psf.fits"), gaussian(6, shape=(49, 49)), **cards)
    assert "resampled" in cli(f"run a.fits --psf psf.fits {KNOWN} {option} -o out.fits").out
    psf = calls[0]["psf"]
    np.testing.assert_allclose(psf, gaussian(3, shape=psf.shape), atol=2e-4)


def test_an_incredible_psf_pixel_size_is_refused_unless_overruled(cli, calls):
    save_fits(Path("psf.fits"), gaussian(3), PIXSCALE=9.0)
    assert "--psf-pixel-size" in cli(f"run a.fits --psf psf.fits {KNOWN} -o o.fits", code=1).err
    cli(f"run a.fits --psf psf.fits {KNOWN} --psf-pixel-size same -o o.fits")
    np.testing.assert_array_equal(calls[0]["psf"], gaussian(3))


def star_field(fwhm):
    truth = np.zeros((110, 110))
    truth[18::36, 18::36] = 4e4
    light = ndimage.gaussian_filter(truth, fwhm / 2.3548) + 100
    return np.random.default_rng(0).poisson(light).astype(np.uint16)


def width(psf):
    """The FWHM of a Gaussian with this peak."""
    return 2.3548 / np.sqrt(2 * np.pi * psf.max() / psf.sum())


@pytest.mark.parametrize("name", ["psf.fits", "psf.tif", "psf.zarr"])
def test_a_psf_is_measured_for_each_channel_and_can_be_used_again(cli, name):
    tifffile.imwrite(
        "b.ome.tif", np.stack([star_field(3), star_field(4.5)]), metadata={"axes": "CYX"}
    )
    assert "channel 1" in cli(f"psf b.ome.tif -o {name}").out
    inputs = prepare(Request([read_image("b.ome.tif")], [read_image(name)], Settings()))
    assert [width(psf.values()) for psf in inputs.psfs] == pytest.approx([3, 4.5], rel=0.05)


def test_the_psf_command_shows_its_sources_and_profile(cli):
    sky = np.random.default_rng(1).poisson(100, (110, 32)).astype(np.uint16)
    save_fits(Path("b.fits"), np.hstack([sky, star_field(4), sky]))
    text = cli("psf b.fits -o psf.fits").out
    assert all(f"({y},{x + 32})" in text for y in (18, 54, 90) for x in (18, 54, 90))
    shares = re.search(r"profile +(\S+)%, (\S+)%, (\S+)%.* at 1, 2, 4", text).groups()
    assert [float(share) for share in shares] == pytest.approx([84, 50, 6.25], rel=0.1)


def test_psf_auto_sharpens(cli):
    save_fits(Path("b.fits"), star_field(4))
    cli("run b.fits --psf Auto -o out.fits")
    assert fits.getdata("out.fits")[54, 54] > 2 * star_field(4)[54, 54]


def test_a_model_psf_is_saved_with_its_voxel_size(cli):
    cli("psf widefield:na=1.2,wavelength=0.5,shape=5x15x15 --pixel-size 0.3x0.1x0.1 -o psf.tif")
    psf = read_image("psf.tif")
    assert (psf.axes, psf.scale, psf.data.shape) == ("ZYX", (0.3, 0.1, 0.1), (5, 15, 15))


@pytest.mark.parametrize("name", ["out.fits", "out.tif"])
def test_a_result_too_large_for_memory_goes_through_a_store(cli, monkeypatch, name):
    cli(f"{RUN} a.fits -o whole.fits")
    start = _save.Run

    def only_streamed(inputs, **keywords):
        assert hasattr(inputs.frames[0].data, "dask")
        if "output" not in keywords:
            raise ResultTooLarge
        return start(inputs, **keywords)

    monkeypatch.setattr(_save, "Run", only_streamed)
    cli(f"{RUN} a.fits --max-memory 100GB -o {name}")
    assert {path.name for path in Path().iterdir()} == {"a.fits", "whole.fits", name}
    for part in ("0", "outliers", "residuals"):
        found, whole = (read_image(f"{file}[{part}]").data for file in (name, "whole.fits"))
        np.testing.assert_array_equal(found, whole)


def test_the_command_loads_neither_qt_nor_napari(cli):
    script = (
        "import json, sys; from napari_robust_deconv.cli import main;"
        f"code = main({shlex.split(RUN)} + ['a.fits', '-q', '-o', 'out.fits']);"
        "print(json.dumps([code, sorted({'napari', 'qtpy', 'magicgui'} & set(sys.modules))]))"
    )
    assert json.loads(subprocess.check_output([sys.executable, "-c", script])) == [0, []]


@pytest.mark.parametrize("name", ["x.fits", "x.tif", "x.zarr"])
def test_advice_is_printed_and_saved_and_strict_exits_with_3(cli, name):
    assert "advice" not in cli(f"{RUN} a.fits -o good.fits --strict").out
    wide = f"run a.fits --psf gaussian:4.5 {KNOWN} -o {name} --overwrite"
    advice = re.findall(r"advice +(.*)", cli(wide).out)
    assert "PSF is too wide" in advice[0]
    assert advice[0] in cli(f"{wide} --strict --quiet", code=3).err
    if name == "x.zarr":
        record = zarr.open_group(name, mode="r").attrs["robust_deconv"]
    else:
        record = json.loads(open_container(Path(name)).record())
    assert record["outcome"]["advice"] == advice


def test_the_summary_counts_ignored_pixels_and_lists_notes(cli, monkeypatch):
    image = frame().astype(np.float32)
    image[3, :17] = np.nan
    save_fits(Path("holes.fits"), image)
    start = _save.Run
    monkeypatch.setattr(_save, "Run", lambda *a, **k: note("Mended.") or start(*a, **k))
    printed = cli(f"{RUN} holes.fits -o x.fits --strict")
    assert re.search(r"ignored .*\(17\)", printed.out)
    assert re.search("note +Mended", printed.out)
    assert not printed.err


def test_a_bayer_frame_comes_back_in_colour(cli):
    printed = cli(f"{RUN} a.fits -o x.fits --bayer grbg --save-settings s.json")
    assert fits.getdata("x.fits").shape == (3, *frame().shape)
    assert "ignored" not in printed.out
    cli("run a.fits --settings s.json -o y.fits")
    np.testing.assert_array_equal(fits.getdata("y.fits"), fits.getdata("x.fits"))


@pytest.mark.parametrize("page", ["cp932", "cp1251", "ascii"])
def test_help_is_spelt_in_the_console_s_code_page(monkeypatch, page):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), page))
    with pytest.raises(SystemExit, match="0"):
        main(["run", "--help"])
    stream.seek(0)
    assert "--psf" in (text := stream.read())
    assert "\\x" not in text


def test_a_weight_map_is_not_taken_for_a_mask(cli):
    save_fits(Path("weight.fits"), np.full(frame().shape, 0.01, np.float32))
    assert "looks like a weight map" in cli(f"{RUN} a.fits --mask weight.fits -o b.fits", 1).err


@pytest.mark.parametrize("name", ["b.fits", "b.zarr"])
def test_a_second_run_on_one_output_says_that_another_is_using_it(cli, name):
    with claimed(Path(name)):
        assert "another run is writing" in cli(f"{RUN} a.fits -o {name}", 1).err
    cli(f"{RUN} a.fits -o {name}")
    assert {path.name for path in Path().iterdir()} == {"a.fits", name}


def test_the_imagej_format_is_a_hyperstack_with_the_pixel_size(cli):
    save_fits(Path("cube.fits"), np.stack([frame()] * 2))
    cli(f"{RUN} cube.fits --axes CYX --pixel-size 0.2 --format imagej -o out/")
    with tifffile.TiffFile("out/cube_restored.tif") as tiff:
        assert (tiff.is_imagej, tiff.series[0].axes) == (True, "CYX")
        assert tiff.pages[0].resolution == pytest.approx((5, 5))
    assert "does not go with" in cli(f"{RUN} a.fits --format imagej -o b.fits", 1).err


def test_a_jwst_frame_is_fitted_with_its_own_errors(cli, shared):
    file = shared / "sky" / "ngc346_nircam_f444w.fits"
    printed = cli(f"run {file} --psf airy:2.3 --lam 0.3 --save photometric -o 1.fits")
    assert "The noise comes from ERR." in printed.out
    sky = fits.getdata(file, "SCI") < 1
    ratio = fits.getdata("1.fits", "ERR")[sky] / fits.getdata(file, "ERR")[sky]
    assert np.median(ratio) == pytest.approx(1, abs=0.03)


def test_a_bad_column_counts_among_the_outliers(cli):
    image = frame(shape=(90, 90))
    image[:, 70] += 300
    save_fits(Path("b.fits"), image)
    summary = cli(f"{RUN} b.fits -o c.fits").out
    assert f"of pixels ({fits.getdata('c.fits', 'OUTLIERS').sum()})" in summary
    assert "ignored" not in summary


def test_a_saturation_below_every_value_is_refused(cli):
    assert (
        "below all of the image's values" in cli(f"{RUN} a.fits --saturation 50 -o b.fits", 1).err
    )
