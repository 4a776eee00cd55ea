"""Zarr in and out: what other readers see, resuming, and never losing or misreading a store."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import zarr
from scenes import gaussian, star_field
from tile_helpers import run_steps, stalling_after

from napari_robust_deconv import DeconvolutionWarning, deconvolve
from napari_robust_deconv.data._result import finish
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.io.zarr import _write as _zarr_writer
from napari_robust_deconv.io.zarr._read import read_zarr, read_zarr_pyramids
from napari_robust_deconv.io.zarr._write import ResultWriter, ZarrOutput, write_zarr
from napari_robust_deconv.tiling import _task

PSF = gaussian(4, 13)
KNOWN = {"sigma": 5, "gain": 1, "offset": 0, "background": 100, "lam": 0.05}
TILED = KNOWN | {"max_memory": "1.2MB"}
ROLES = ("image", "outliers", "residuals", "model")


@pytest.fixture(scope="module")
def image():
    return star_field(0, 112, fluxes=(1e3, 3e4))[0].image.astype(np.float32)


@pytest.fixture(scope="module")
def unbroken(image, tmp_path_factory):
    return deconvolve(image, PSF, output=tmp_path_factory.mktemp("zarr") / "whole.zarr", **TILED)


def assert_same(result, expected):
    for role in ROLES:
        np.testing.assert_array_equal(getattr(result, role), getattr(expected, role))
    for name in ("lam", "noise", "converged", "ffts", "gcv", "history"):
        assert getattr(result, name) == getattr(expected, name)


def interrupt(image, path):
    def after_two_tiles(step):
        return step.stage.startswith("Restoring: 2 of")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_task, "restore", stalling_after(2))
        with pytest.warns(DeconvolutionWarning, match="stopped"):
            return deconvolve(image, PSF, output=path, progress=after_two_tiles, **TILED)


def test_a_stored_result_is_the_one_in_memory(image, tmp_path):
    frames = np.array([[image[:32, :40], image[40:72, :40]], [image[:32, :40]] * 2])
    frames = np.moveaxis(frames, 1, -1)
    keywords = KNOWN | {"axes": "FYXC", "method": "talwar"}
    stored = deconvolve(frames, PSF, output=tmp_path / "out.zarr", **keywords)
    assert hasattr(stored.image, "compute")
    assert_same(stored, deconvolve(frames, PSF, **keywords))
    assert [p.name for p in tmp_path.iterdir()] == ["out.zarr"]
    layers = read_zarr_pyramids(tmp_path / "out.zarr")
    assert [p.role for p in layers] == ["image", *["outliers"] * 2, *["residuals"] * 2, "psf"]
    np.testing.assert_array_equal(layers[4].levels[0], stored.residuals[1])
    assert layers[0].axes == "YXC"
    assert layers[0].run["settings"]["method"] == "talwar"


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    rng = np.random.default_rng(0)
    data = rng.random((3, 2, 601, 300), np.float32)
    path = tmp_path_factory.mktemp("zarr") / "stack.ome.zarr"
    output = ZarrOutput(path, (0.3, None, 0.1, 0.1), ("um", None, "um", "um"), name='a "<b>"')
    write_zarr(output, data, "ZCYX", outliers=data > 0.9999, residuals=-data)
    return path, data


def test_another_library_reads_the_pyramid_axes_and_voxels(written):
    from ome_zarr import io, reader

    path, data = written
    nodes = list(reader.Reader(io.parse_url(path))())
    levels, metadata = nodes[0].data, nodes[0].metadata
    assert [level.shape[-2:] for level in levels] == [(601, 300), (301, 150), (151, 75)]
    assert [axis["name"] for axis in metadata["axes"]] == list("czyx")
    assert metadata["axes"][1]["unit"] == "micrometer"
    assert metadata["coordinateTransformations"][1][0]["scale"] == [1, 0.3, 0.2, 0.2]
    stored = data.swapaxes(0, 1)
    np.testing.assert_array_equal(levels[0], stored)
    halved = stored[..., :600, :].reshape(2, 3, 300, 2, 150, 2).mean(axis=(3, 5))
    np.testing.assert_allclose(levels[1][..., :300, :], halved, rtol=1e-5)
    np.testing.assert_array_equal(nodes[-1].data[0], stored > 0.9999)


def test_the_metadata_passes_an_independent_validator(written):
    from ome_zarr_models import v05

    assert v05.Image.from_zarr(zarr.open_group(written[0], mode="r")).labels is not None


def test_a_store_of_many_small_tiles_is_a_small_graph(tmp_path):
    writer = ResultWriter(ZarrOutput(tmp_path / "a.zarr"), "ZYX", (96, 1920, 1920), {"image": 1})
    writer.start((96, 40, 32))
    assert writer.lazy("image").npartitions < 500


def test_a_store_comes_back_with_its_axes_and_no_flag_fades(written):
    path, data = written
    file = read_zarr(path)
    assert (file.axes, file.scale, file.name) == ("ZCYX", (0.3, None, 0.1, 0.1), "stack")
    assert file.units == ("um", None, "um", "um")
    np.testing.assert_array_equal(file.data, data)
    coarsest = np.asarray(read_zarr_pyramids(path)[1].levels[2])
    assert coarsest[tuple((np.argwhere(data > 0.9999) // [1, 1, 4, 4]).T)].all()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_plain_arrays_and_older_ome_stores_are_read(tmp_path, zarr_format):
    data = np.arange(120, dtype=np.uint16).reshape(4, 5, 6)
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=zarr_format)
    group.create_array("s0", data=data, chunks=(1, 5, 6))
    for path in (tmp_path / "a.zarr", tmp_path / "a.zarr" / "s0"):
        file = read_zarr(path)
        assert (file.axes, file.axes_guessed, file.data.chunksize) == ("ZYX", True, (1, 5, 6))
    axes = [{"name": "t", "type": "time", "unit": "millisecond"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    level = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [500, 65, 65]}]}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    file = read_zarr(tmp_path / "a.zarr")
    assert (file.axes, file.axes_guessed, file.units) == ("TYX", False, ("s", "um", "um"))
    assert file.scale == pytest.approx((0.5, 0.065, 0.065))
    np.testing.assert_array_equal(file.data, data)


def test_what_is_not_one_image_is_refused_by_name(tmp_path):
    def refused(name, cause):
        with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
            read_zarr(tmp_path / name)

    refused("absent.zarr", "no such file")
    (tmp_path / "empty.zarr").mkdir()
    refused("empty.zarr", "not a Zarr store")
    group = zarr.create_group(tmp_path / "group.zarr")
    refused("group.zarr", "no image")
    group.create_array("a", shape=(4, 4), dtype="complex64")
    refused("group.zarr", "complex64")
    group.create_array("b", shape=(4, 4), dtype="f4")
    refused("group.zarr", r"\(a, b\)")
    group.attrs["multiscales"] = [{}]
    refused("group.zarr", "damaged")
    group.attrs["robust_deconv"] = {"version": 2}
    refused("group.zarr", "later release")


def test_a_stopped_run_resumes_and_redoes_only_missing_or_damaged_tiles(
    image, unbroken, tmp_path, monkeypatch
):
    path, partial = tmp_path / "out.zarr", tmp_path / "out.zarr.partial"
    assert np.isnan(interrupt(image, path).image).any()
    assert not path.exists()
    assert "ome" not in json.loads((partial / "zarr.json").read_text())["attributes"]
    for unfinished in (path, partial, partial / "0"):
        with pytest.raises(ValueError, match="unfinished"):
            read_zarr(unfinished)
    done = len(list(partial.glob("resume/tile-*")))
    next(partial.glob("resume/sharp/**/c/*/*")).write_bytes(b"lost in a power cut")

    fits, restore = [], _task.restore
    monkeypatch.setattr(_task, "restore", lambda *args: fits.append(1) or restore(*args))
    # More memory would choose other tiles, were it not for the ones begun.
    assert_same(deconvolve(image, PSF, output=path, **KNOWN), unbroken)
    assert len(fits) == zarr.open_array(path / "0").nchunks - done + 1
    assert not partial.exists()


@pytest.mark.parametrize("stage", ["Joining the tiles", "Building the pyramid"])
def test_a_run_stopped_after_its_last_tile_fits_none_again(
    image, unbroken, tmp_path, monkeypatch, stage
):
    monkeypatch.setattr(_zarr_writer, "_COARSEST", 64)
    keywords = TILED | {"output": tmp_path / "out.zarr"}
    with pytest.warns(DeconvolutionWarning, match="stopped"):
        deconvolve(image, PSF, progress=lambda step: step.stage == stage, **keywords)
    monkeypatch.setattr(_task, "restore", None)
    assert_same(deconvolve(image, PSF, **keywords), unbroken)


def test_a_killed_process_resumes_to_the_same_result(image, unbroken, tmp_path):
    np.savez(tmp_path / "in.npz", image=image, psf=PSF)
    code = (
        f"import sys; sys.path.append({str(Path(__file__).parents[1])!r});"
        "from numpy import inf, load; from tile_helpers import stalling_after;"
        "from napari_robust_deconv import deconvolve, tiling;"
        "import napari_robust_deconv.tiling._task; tiling._task.restore = stalling_after(2);"
        f"deconvolve(**load('in.npz'), output='out.zarr', **{TILED})"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as process:
        try:
            while process.poll() is None and len(list(tmp_path.glob("*/resume/tile-*"))) < 2:
                time.sleep(0.01)
        finally:
            process.kill()
    assert not (tmp_path / "out.zarr").exists()
    stages = []
    result = deconvolve(
        image, PSF, output=tmp_path / "out.zarr", progress=lambda s: stages.append(s.stage), **TILED
    )
    assert "Checking the finished tiles" in stages
    assert_same(result, unbroken)


def test_changed_settings_or_input_are_noticed(image, unbroken, tmp_path):
    path = tmp_path / "out.zarr"
    edited = image.copy()
    edited[-1, -1] += 1
    interrupt(edited, path)
    for change, name in [
        ({"image": image}, "image"),
        ({"lam": 0.1}, "lam"),
        ({"psf": gaussian(4.1, 13)}, "PSF"),
        ({"mask": image > 5000}, "mask"),
    ]:
        with pytest.raises(ValueError, match=f"have changed: {name}\\."):
            deconvolve(**{"image": edited, "psf": PSF, "output": path} | TILED | change)
    options = {"output": path, "overwrite": True, "max_memory": TILED["max_memory"]}
    steps = run_steps(image, PSF, Settings(**KNOWN), **options)
    with pytest.warns(DeconvolutionWarning, match="Starting afresh"):
        assert_same(finish(steps), unbroken)


def test_only_a_store_is_replaced_and_only_when_asked(tmp_path):
    path, ones = tmp_path / "out.zarr", np.ones((8, 8))
    write_zarr(ZarrOutput(path), ones, "YX")
    with pytest.raises(ValueError, match="exists already"):
        deconvolve(ones, PSF, output=path)
    with pytest.raises(ValueError, match="folder does not exist"):
        deconvolve(ones, PSF, output=tmp_path / "absent" / "out.zarr")
    write_zarr(ZarrOutput(path, overwrite=True), 2 * ones, "YX")
    np.testing.assert_array_equal(read_zarr(path).data, 2 * ones)
    assert [p.name for p in tmp_path.iterdir()] == ["out.zarr"]

    notes = tmp_path / "notes.zarr" / "thesis.txt"
    notes.parent.mkdir()
    notes.write_text("keep")
    with pytest.raises(ValueError, match="not a Zarr store"):
        write_zarr(ZarrOutput(notes.parent, overwrite=True), ones, "YX")
    assert notes.read_text() == "keep"
