"""Exposures on grids of their own, from the function and the command to their results."""

import dataclasses

import numpy as np
import pytest
from astropy.io import fits
from exposures import CAMERA, Exposure, Sky
from scipy import ndimage
from tile_helpers import run_of, stalling_after

from napari_robust_deconv import deconvolve
from napari_robust_deconv.cli import main
from napari_robust_deconv.data._result import finish
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.io._image_file import ImageFile
from napari_robust_deconv.io.zarr._read import read_zarr_pyramids
from napari_robust_deconv.optics._profile import half_maximum_widths
from napari_robust_deconv.pipeline._cutout import Cutout
from napari_robust_deconv.pipeline._estimates import Estimates
from napari_robust_deconv.pipeline._prepare import prepare
from napari_robust_deconv.pipeline._request import Request
from napari_robust_deconv.psf import gaussian
from napari_robust_deconv.tiling import _plan

SIZE = 100
EXPOSURES = (
    Exposure((SIZE, SIZE), (49.5, 49.5)),
    Exposure((110, 90), (52.3, 47.1), degrees=37, stretch=1.3, throughput=0.7, background=400),
    Exposure((96, 120), (46.2, 51.6), degrees=180, mirrored=True, fwhm=3.8, throughput=1.5),
)
PSFS = [exposure.psf for exposure in EXPOSURES]
KNOWN = {**CAMERA, "lam": 0.5}


@pytest.fixture(scope="module")
def night():
    """The sky, the frames, and in each the light that is not the sky's."""
    rng = np.random.default_rng(0)
    sky = Sky.of(rng, SIZE, 25)
    free = np.indices((60, 60)).reshape(2, -1).T + 20
    free = free[np.linalg.norm(free[:, None] - sky.places, axis=2).min(axis=1).argmax()]
    passing = [e.light(np.zeros((0, 2)), []) for e in EXPOSURES]
    passing[0] += EXPOSURES[0].light([free], [2e4])
    passing[1] += EXPOSURES[1].trail((10, 0), (100, 89), 300)
    for light in passing:
        light += (rng.random(light.shape) < 0.003) * rng.uniform(300, 3000, light.shape)
    return sky, [e.expose(rng, sky, p) for e, p in zip(EXPOSURES, passing, strict=True)], passing


@pytest.fixture(scope="module")
def whole(night):
    return deconvolve(night[1], PSFS, wcs=[e.wcs((1, -1)) for e in EXPOSURES], **KNOWN)


def test_every_star_keeps_its_flux_and_what_passed_is_gone(night, whole):
    sky = night[0]
    kept = sky.kept(whole.image - 200)
    assert abs(kept - 1).max() < 0.1
    assert np.median(kept) == pytest.approx(1, abs=0.02)
    empty = ~ndimage.binary_dilation(sky.image((SIZE, SIZE)) > 0, iterations=3)
    assert whole.image[empty].max() < 200 + 3 * 15
    assert not whole.advice


def test_outliers_and_residuals_lie_on_each_frames_own_pixels(night, whole):
    assert whole.image.shape == (SIZE, SIZE)
    assert whole.outliers.shape == whole.residuals.shape == whole.cleaned.shape == (3, 110, 120)
    for f, (exposure, passing) in enumerate(zip(EXPOSURES, night[2], strict=True)):
        own = (f, *map(slice, exposure.shape))
        outliers, residuals = whole.outliers[own], whole.residuals[own]
        fitted = residuals != 0
        assert fitted.mean() > 0.7
        assert outliers[fitted & (passing > 100)].mean() > 0.97
        clean = fitted & ~ndimage.binary_dilation(passing > 5, iterations=3)
        assert outliers[clean].mean() < 0.002
        assert residuals[clean].std() == pytest.approx(1, abs=0.05)
        np.testing.assert_allclose(whole.model[own][~fitted], exposure.background, atol=15)
    assert not whole.outliers[0, SIZE:].any()
    assert np.median(night[0].kept(whole.photometric - 200, 6)) == pytest.approx(1, abs=0.03)


def test_sources_get_their_place_on_the_sky_from_the_first_wcs(whole):
    assert {"ra", "dec"} <= set(whole.sources.colnames)


@pytest.mark.parametrize("widening", [0.85, 1.25])
def test_stars_are_kept_in_a_frame_whose_seeing_is_not_as_given(widening):
    rng = np.random.default_rng(1)
    sky = Sky.of(rng, SIZE, 20)
    sky = dataclasses.replace(sky, fluxes=sky.fluxes * np.geomspace(0.3, 30, 20))
    true = (EXPOSURES[0], dataclasses.replace(EXPOSURES[2], fwhm=3.8 * widening))
    result = deconvolve([e.expose(rng, sky) for e in true], PSFS[::2], **KNOWN)
    assert result.outliers.mean() < 0.001
    assert abs(sky.kept(result.image - 200, 5) - 1)[sky.fluxes > 2e4].max() < 0.05


def test_tiles_in_a_store_resume_and_give_what_the_whole_does(night, whole, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "napari_robust_deconv.pipeline._run.make_plan",
        lambda dataset, psfs, limits, _=None, warps=(): _plan.make_plan(
            dataset, psfs, limits, (50, 50), warps
        ),
    )
    arguments = (night[1], PSFS, Settings(**KNOWN))
    with monkeypatch.context() as patch:
        patch.setattr("napari_robust_deconv.tiling._task.restore", stalling_after(2))
        steps = run_of(*arguments, output=tmp_path / "a.zarr").steps()
        next(step for step in steps if "2 of 4" in step.stage)
        steps.close()
    run = run_of(*arguments, output=tmp_path / "a.zarr")
    assert any("2 from an earlier run" in step.stage for step in list(run.steps()))
    tiled = run.so_far()
    kept = (night[0].kept(np.asarray(result.image) - 200) for result in (tiled, whole))
    np.testing.assert_allclose(*kept, atol=0.015)
    residuals = np.asarray(tiled.residuals)
    assert np.mean((residuals == 0) != (whole.residuals == 0)) < 0.001
    assert np.median(abs(residuals - whole.residuals)) < 0.05
    assert np.mean(np.asarray(tiled.outliers) != whole.outliers) < 0.005
    assert sum(e.kept + e.rejected for e in run.evidence.values()) == np.count_nonzero(residuals)
    shapes = {
        part.role: part.levels[0].shape[-2:] for part in read_zarr_pyramids(tmp_path / "a.zarr")
    }
    assert (shapes["image"], shapes["residuals"]) == ((SIZE, SIZE), (110, 120))


def test_a_preview_is_that_part_of_the_whole_with_outliers_laid_on_it(night, whole):
    core = (slice(20, 60), slice(35, 80))
    run = run_of(night[1], PSFS, Settings(**KNOWN))
    part = finish(Cutout(run.inputs, core, {run.dataset.scenes[0]: {}}, Estimates()).steps())
    light = (ndimage.gaussian_filter(image - 200, 1.5) for image in (part.image, whole.image[core]))
    np.testing.assert_allclose(*(image[4:-4, 4:-4] for image in light), rtol=0.03, atol=4)
    places = EXPOSURES[1].position(np.argwhere(part.outliers[1]) + np.array([20, 35]))
    assert len(places) > 50
    assert whole.outliers[1][*np.rint(places).astype(int).T].mean() > 0.8


def test_the_papers_method_follows_a_wcs(night):
    wcs = [exposure.wcs() for exposure in EXPOSURES]
    result = deconvolve(night[1], PSFS, wcs=wcs, method="talwar", lam=1e-7, **CAMERA)
    for f, exposure in enumerate(EXPOSURES):
        places = np.rint(exposure.position(night[0].places)).astype(int)
        places = places[((places > 0) & (places < exposure.shape)).all(axis=1)]
        assert np.median(result.model[f][*places.T] / night[1][f][*places.T]) == pytest.approx(
            1, abs=0.1
        )
    with pytest.raises(ValueError, match="boundary must be 'open'"):
        deconvolve(night[1], PSFS, wcs=wcs, boundary="periodic", **KNOWN)


def test_real_exposures_run_as_they_are_with_their_psf_models_and_weights(shared, tmp_path, capsys):
    folder, output = shared / "decam_frames", tmp_path / "scene.fits"
    words = ["run", *(f"{folder}/image{n}.fits" for n in "123"), "--frames", "--strict"]
    words += [f"--psf={folder}/psfex{n}.fits" for n in "123"]
    words += [f"--weight={folder}/weight{n}.fits" for n in "123"]
    assert main([*words, "-o", str(output)]) == 0
    said = capsys.readouterr().out
    assert "The noise comes from weight1.fits, weight2.fits, weight3.fits." in said
    assert "only relative" not in said
    with fits.open(output) as hdus:
        first = fits.getheader(folder / "image1.fits", 1)
        assert hdus[0].data.shape == (51, 41)
        assert all(hdus[0].header[key] == first[key] for key in ("CRPIX1", "CD1_2", "PV1_4"))
        assert not hdus["OUTLIERS"].data.any()
        for residuals in hdus["RESIDUALS"].data:
            assert 0.9 < residuals[residuals != 0].std() < 1.25
            assert abs(residuals[20:33, 15:27].mean()) < 0.25


def test_a_psf_file_is_brought_to_each_frames_pixels():
    def image(data, size):
        return ImageFile(data, "YX", (size, size), ("arcsec", "arcsec"))

    frames = [image(np.zeros((40, 40)), size) for size in (0.2, 0.4)]
    psf = image(gaussian(8), 0.1)
    for psfs in ([psf], [psf, psf]):
        (matched,) = prepare(Request(frames, psfs, Settings())).dataset().psfs
        widths = [half_maximum_widths(each)[0] for each in matched]
        assert widths == pytest.approx([4, 2.1], rel=0.06)
