"""Finding where turned, mirrored, scaled and distorted frames lie, against known geometry."""

import numpy as np
import pytest
from astropy.wcs import Sip
from exposures import CAMERA, Exposure, Sky
from field_suite.detectors import COSMIC_RAYS
from scenes import texture

from napari_robust_deconv import DeconvolutionWarning
from napari_robust_deconv.data._result import finish
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.data._warp import box_of, in_box, mesh
from napari_robust_deconv.pipeline._prepare import prepare
from napari_robust_deconv.pipeline._request import Request
from napari_robust_deconv.pipeline._wcs import warps_from
from napari_robust_deconv.registration._frames import calibrate

SIZE = 128
FIRST = Exposure((SIZE, SIZE), (63.5, 63.5))


def other(shape=FIRST.shape, centre=(60.2, 68.4), **keywords):
    return Exposure(shape, centre, **keywords)


def calibrated(frames, exposures, wcs=None, **settings):
    psfs = [exposure.psf for exposure in exposures]
    request = Request.of_arrays(frames, psfs, Settings(**CAMERA, **settings), wcs=wcs)
    dataset = prepare(request).dataset()
    return finish(calibrate(dataset.observation(dataset.scenes[0]), dataset.settings_for(0)))


def misses(calibration, second, places):
    places = places[in_box(second.position(places), box_of([slice(0, n) for n in second.shape]))]
    return np.linalg.norm(calibration.layout.warps[1](places) - second.position(places), axis=1)


def with_hits(rng, frame):
    return frame + 15 * sum(hits(rng, frame.shape) for hits in COSMIC_RAYS)


@pytest.mark.parametrize(
    "second",
    [
        other(degrees=0.4),
        other(degrees=180, throughput=0.4, background=700),
        other(degrees=61, mirrored=True, stretch=1.5, fwhm=4),
        other((200, 170), degrees=-130, pixel=0.6, fwhm=5),
        other((90, 100), (40, 85), degrees=15, throughput=2),
        other(degrees=20, barrel=3),
    ],
    ids=["slightly turned", "flipped", "mirrored", "finer", "half off", "distorted"],
)
def test_the_stars_alone_give_the_map_and_the_throughput_through_hits(second):
    rng = np.random.default_rng(0)
    sky = Sky.of(rng, SIZE, 50)
    trail = second.trail((0, 20), (120, 90), 600)
    frames = [
        with_hits(rng, FIRST.expose(rng, sky)),
        with_hits(rng, second.expose(rng, sky, trail)),
    ]
    found = calibrated(frames, [FIRST, second])
    assert np.percentile(misses(found, second, sky.places), 90) < 0.1
    assert found.psfs[1].sum() == pytest.approx(second.throughput, rel=0.03)


@pytest.mark.parametrize("error", [(1.5, -2), (400, 0)])
def test_a_wcs_that_is_off_is_put_right(error):
    rng, second = np.random.default_rng(1), other(degrees=140)
    sky = Sky.of(rng, SIZE, 12)
    frames = [e.expose(rng, sky) for e in (FIRST, second)]
    found = calibrated(frames, [FIRST, second], [FIRST.wcs(), second.wcs(error)])
    assert misses(found, second, sky.places).max() < 0.08


def test_one_star_among_hits_is_enough_with_a_wcs():
    rng, second = np.random.default_rng(2), other(degrees=140)
    sky = Sky(np.array([[50.3, 70.6]]), np.array([2e4]), 1)
    frames = [with_hits(rng, e.expose(rng, sky)) for e in (FIRST, second)]
    found = calibrated(frames, [FIRST, second], [FIRST.wcs(), second.wcs((1, 1))])
    assert misses(found, second, sky.places).max() < 0.1


def test_a_scene_without_stars_shows_its_rotation():
    rng, second = np.random.default_rng(3), other(degrees=2.5, fwhm=4)
    sky = Sky.of(rng, SIZE, 0, 2000 * texture(rng, SIZE + 40, 8))
    found = calibrated([e.expose(rng, sky) for e in (FIRST, second)], [FIRST, second])
    assert misses(found, second, mesh(np.array([[10, 10], [118, 118]]))).max() < 0.3


def test_one_colour_of_bayer_frames_is_matched():
    rng, second = np.random.default_rng(4), other(degrees=180, fwhm=4)
    first, sky = Exposure(FIRST.shape, FIRST.centre, fwhm=4), Sky.of(rng, SIZE, 30)
    found = calibrated([e.expose(rng, sky) for e in (first, second)], [first, second], bayer="RGGB")
    assert misses(found, second, sky.places).max() < 0.15


@pytest.mark.parametrize("kind", ["stars", "few stars", "smooth", "elsewhere"])
def test_a_frame_of_something_else_is_refused(kind):
    rng = np.random.default_rng(5)
    skies = [Sky.of(rng, SIZE, 3 if kind == "few stars" else 30) for _ in range(2)]
    if kind == "smooth":
        skies = [Sky.of(rng, SIZE, 0, 2000 * texture(rng, SIZE, 8)) for _ in range(2)]
    second = other()
    frames = [FIRST.expose(rng, skies[0]), second.expose(rng, skies[1])]
    wcs = [FIRST.wcs(), second.wcs((5000, 0))] if kind == "elsewhere" else None
    with pytest.raises(ValueError, match="frame 1 could not be matched to frame 0"):
        calibrated(frames, [FIRST, second], wcs)


def test_hits_and_trails_on_an_empty_sky_are_no_cause_for_refusal():
    rng = np.random.default_rng(6)
    trails = [FIRST.trail((0, 20), (127, 90), 600), FIRST.trail((30, 0), (50, 127), 400)]
    frames = [with_hits(rng, FIRST.expose(rng, Sky.of(rng, SIZE, 0), trail)) for trail in trails]
    with pytest.warns(DeconvolutionWarning, match="frame 1 shares no source with frame 0"):
        assert calibrated(frames, [FIRST] * 2).layout is None


def test_a_turned_stack_is_refused():
    rng, depth = np.random.default_rng(7), np.hanning(7)[1:-1, None, None] / 3
    sky, exposures = Sky.of(rng, SIZE, 30), (FIRST, other(degrees=3))
    stacks = [
        rng.poisson(depth * e.light(e.position(sky.places), sky.fluxes) + 50) for e in exposures
    ]
    request = Request.of_arrays(stacks, depth * FIRST.psf, Settings(**CAMERA))
    dataset = prepare(request).dataset()
    with pytest.raises(ValueError, match="stacks may only be shifted"):
        finish(calibrate(dataset.observation(dataset.scenes[0]), dataset.settings_for(0)))


def test_a_warp_follows_a_distorted_wcs_in_another_frame_of_the_sky():
    shape = (2000, 3000)
    first, second = (
        Exposure(shape, (999.5, 1499.5)).wcs(),
        other(shape, (800, 1700), degrees=33).wcs(),
    )
    a, b = np.zeros((2, 4, 4))
    a[2, 0], a[1, 2], b[0, 3], b[1, 1] = 2e-6, 1e-9, -1e-9, 3e-6
    second.wcs.ctype, second.wcs.radesys = ["RA---TAN-SIP", "DEC--TAN-SIP"], "FK5"
    second.sip = Sip(a, b, None, None, np.array([1500.0, 1000.0]))
    second.wcs.equinox = 2000.5
    warp = warps_from([first, second], [shape] * 2)[1]
    p = mesh(np.array([[500, 800], [1500, 2200]]), 5)
    x, y = first.world_to_pixel(second.pixel_to_world(p[:, 1], p[:, 0]))
    np.testing.assert_allclose(warp(np.c_[y, x]), p, atol=0.01)
    np.testing.assert_allclose(warp.inverse(p), np.c_[y, x], atol=0.3)
