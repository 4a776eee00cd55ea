from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import scenes
from astropy.io import fits
from tile_helpers import run_of

from napari_robust_deconv import DeconvolutionWarning, GcvCurve, deconvolve
from napari_robust_deconv.data._result import finish
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.pipeline import _advice
from napari_robust_deconv.pipeline._advice import gcv_remark
from napari_robust_deconv.pipeline._evidence import HISTOGRAM_EDGES

pytestmark = pytest.mark.filterwarnings("ignore::napari_robust_deconv.DeconvolutionWarning")

TRUE_NOISE = {"sigma": 5, "gain": 1, "offset": 0}


def stars(fluxes=(1e4, 3e5), share=0.005):
    return scenes.star_field(1, size=96, spacing=28, fluxes=fluxes, share=share)[0]


def texture():
    rng = np.random.default_rng(0)
    truth = 30 + 2000 * scenes.texture(rng, 80, 2) ** 2
    return scenes.observe(truth, scenes.gaussian(3, 15), rng, share=0.01, hit_range=(500, 5000))


def dim():
    rng = np.random.default_rng(0)
    return scenes.observe(np.full((64, 64), 0.3), scenes.gaussian(3, 15), rng, sigma=0)


def photon_counts():
    rng = np.random.default_rng(0)
    return scenes.observe(np.pad([[300.0]], 32) + 0.005, scenes.gaussian(3, 15), rng, sigma=0)


def saturated():
    scene = stars((1e4, 2e6), 0)
    scene.image = scene.image.clip(max=20000)
    return scene


def planet():
    disc = np.hypot(*np.mgrid[-48:48, -48:48]) < 30
    return scenes.observe(3e4 * disc + 50, scenes.moffat(5), np.random.default_rng(0))


def judge(scene, psf=None, converged=True, background=None, **given):
    settings = Settings(background=background, **given)
    run = run_of(scene.image, scene.psf if psf is None else psf, settings)
    result = finish(run.steps())
    (found,) = run.evidence.values()
    found.advice = _advice.judge(found, settings, result.noise, converged and result.converged)
    assert not converged or result.advice == tuple(found.advice.values())
    return found


@pytest.mark.parametrize(
    ("scene", "given"),
    [
        (stars, {}),
        (stars, TRUE_NOISE),
        (texture, {}),
        (dim, TRUE_NOISE | {"sigma": 0}),
        (photon_counts, TRUE_NOISE | {"sigma": 0}),
        (saturated, {}),
        (planet, {}),
    ],
)
def test_a_good_run_gets_no_advice(scene, given):
    assert judge(scene(), **given).advice == {}


def test_the_figures_of_a_good_run_match_the_simulation():
    scene = stars()
    found = judge(scene, background=100, **TRUE_NOISE)
    assert found.spread == pytest.approx(1, abs=0.04)
    assert found.rejected_share == pytest.approx(scene.hits.mean(), rel=0.2)
    assert [found.flux_in, found.flux_out] == pytest.approx([(scene.truth - 100).sum()] * 2, 0.02)
    centres = (HISTOGRAM_EDGES[1:] + HISTOGRAM_EDGES[:-1]) / 2
    normal = np.exp(-(centres**2) / 2) / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(found.density, normal, atol=0.04)


def test_the_fluxes_show_what_rejected_stars_have_lost(shared):
    image, psf = (fits.getdata(shared / "decam" / name) for name in ("image.fits", "psf.fits"))
    scene = SimpleNamespace(image=image[:60, 40:210].astype(np.float32), psf=psf)
    given = {"gain": 3.87, "sigma": 5.96, "offset": 0}
    good, bad = judge(scene, lam=0.5, **given), judge(scene, method="talwar", lam=5e-7, **given)
    assert good.flux_out == pytest.approx(good.flux_in, rel=0.05)
    assert bad.flux_out < 0.9 * good.flux_in
    assert "outliers_on_structure" in bad.advice


@pytest.mark.parametrize(
    ("cause", "scene", "given"),
    [
        ("noise_low", stars, TRUE_NOISE | {"gain": 4, "sigma": 2}),
        ("noise_low", texture, TRUE_NOISE | {"gain": 4}),
        ("noise_high", stars, TRUE_NOISE | {"sigma": 30}),
        ("psf_wide", stars, {"psf": scenes.moffat(5.5)}),
        ("psf_wide", stars, {"psf": scenes.gaussian(9, 37), "lam": 0.5}),
        ("lam_high", texture, TRUE_NOISE | {"lam": 300}),
        ("outliers_on_structure", stars, TRUE_NOISE | {"method": "talwar", "lam": 1e-4}),
        ("beta_low", texture, TRUE_NOISE | {"method": "talwar", "beta": 1.5}),
        ("beta_high", stars, TRUE_NOISE | {"beta": np.inf}),
        ("much_rejected", lambda: stars(share=0.12), TRUE_NOISE | {"lam": 1}),
        ("unconverged", dim, {"lam": 1, "converged": False}),
    ],
)
def test_each_fault_is_named_in_the_first_two_sentences(cause, scene, given):
    advice = list(judge(scene(), **given).advice)
    assert cause in advice[:2]
    assert "psf_wide" not in advice or cause == "psf_wide"


def test_the_advice_says_by_how_much_the_psf_is_too_wide():
    sentence = judge(stars(), scenes.moffat(6), lam=0.5).advice["psf_wide"]
    percent = int(sentence.split("%")[0].split()[-1])
    assert percent == pytest.approx(100 * (1 - 4 / 6), abs=6)


@pytest.mark.parametrize("share", [0, 0.01])
@pytest.mark.parametrize("fwhm", [2.2, 1.7], ids=["kept", "rejected as hits"])
def test_stars_far_narrower_than_the_psf_are_spoken_of(fwhm, share):
    truth = np.full((96, 96), 100.0)
    truth[16::32, 16::32] += 2e4
    scene = scenes.observe(truth, scenes.gaussian(fwhm), np.random.default_rng(0), share=share)
    sentence = judge(scene, scenes.gaussian(3.5), lam=0.5).advice["psf_wide"]
    assert int(sentence.split("%")[0].split()[-1]) == pytest.approx(100 * (1 - fwhm / 3.5), abs=6)


@pytest.mark.parametrize(("factor", "cause"), [(0.1, "too low"), (10, "too high")])
def test_a_variance_map_that_is_off_is_named(factor, cause):
    scene = texture()
    (sentence,) = deconvolve(scene.image, scene.psf, variance=factor * (scene.image + 25)).advice
    assert cause in sentence
    assert "variance map" in sentence


def test_a_doubtful_gcv_minimum_is_remarked_on():
    lams = (0.1, 1.0, 10.0)
    assert gcv_remark(None) == gcv_remark(GcvCurve(lams, (2, 1, 2))) == ""
    assert "flat" in gcv_remark(GcvCurve(lams, (1.001, 1, 1.001), flat=True))
    assert "low end" in gcv_remark(GcvCurve(lams, (1, 2, 3), at_edge=True))
    assert "high end" in gcv_remark(GcvCurve(lams, (3, 2, 1), at_edge=True))


@pytest.mark.parametrize(("method", "lam"), [("auto", 1e4), ("talwar", 1e-2)])
def test_light_that_is_lost_or_added_is_put_in_figures(method, lam):
    given = TRUE_NOISE | {"method": method, "lam": lam, "beta": np.inf, "background": 100}
    scene = stars(share=0)
    # As points, the stars would keep their light at any lambda.
    result = deconvolve(scene.image, scene.psf, sources="none", **given)
    explained = (result.model - 100).sum() / (scene.image - 100).sum()
    (sentence,) = (s for s in result.advice if s.startswith("Light was"))
    assert ("lost" in sentence) == (explained < 1)
    assert "Beta" not in " ".join(result.advice)
    assert int(sentence.split("%")[0].split()[-1]) == pytest.approx(100 * explained, abs=5)


def test_advice_is_warned_of_and_names_the_channel():
    scene = stars()
    with pytest.warns(DeconvolutionWarning) as caught:
        result = deconvolve(np.stack([scene.image] * 2), [scene.psf, scenes.moffat(6)], lam=0.5)
    assert result.advice[0].startswith("Channel 1: The PSF is too wide")
    assert all(sentence.startswith("Channel 1") for sentence in result.advice)
    assert set(result.advice) <= {str(warning.message) for warning in caught}


def test_tiles_of_a_lazy_image_add_up_to_the_figures_of_the_whole(tmp_path):
    scene = scenes.star_field(1, size=200, spacing=28, fluxes=(1e4, 3e5), share=0.005)[0]
    scene.image[:3, :50] = np.nan
    settings, psf = Settings(lam=0.5, **TRUE_NOISE), scenes.gaussian(6, 21)
    whole = run_of(scene.image, psf, settings)
    lazy = da.from_array(scene.image, chunks=64)
    tiled = run_of(lazy, psf, settings, max_memory="4MB", output=tmp_path / "out.zarr")
    assert tiled.plan().tiled
    for run in (whole, tiled):
        result = finish(run.steps())
        (found,) = run.evidence.values()
        assert result.advice[0].startswith("The PSF is too wide")
        assert (run.ignored, found.rejected) == (150, np.asarray(result.outliers).sum())
    a, b = (next(iter(run.evidence.values())) for run in (whole, tiled))
    assert (b.spread, b.width, b.flux_in) == pytest.approx((a.spread, a.width, a.flux_in), rel=0.05)
