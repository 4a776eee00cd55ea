import numpy as np
import point_scenes as ps
import pytest
from scipy import ndimage

from napari_robust_deconv.data._points import Points
from napari_robust_deconv.operators._convolution import Blur
from napari_robust_deconv.sources._stamps import Imager
from napari_robust_deconv.sources._stars import Stars


def light_of(psf, space, stars, boundary="open"):
    image = np.zeros(space, np.float32)
    Imager(Blur([psf], space, boundary), 0).add(image, stars, 1, None)
    return image


@pytest.mark.parametrize("fwhm", [1.6, 3, 6])
def test_a_star_between_pixels_matches_the_formula_of_its_psf(fwhm):
    position = np.array([[30.3, 28.5], [1.8, 57.1]])
    light = light_of(ps.star(fwhm=fwhm), (60, 60), Stars.at(position, 1.0))
    true = ps.drawn(60, position, [1, 1], fwhm)
    assert np.linalg.norm(light - true) < 0.004 * np.linalg.norm(true)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("space", [(40,), (24, 30), (9, 20, 24)])
def test_a_star_on_a_pixel_is_what_the_blur_makes_of_it_even_off_centre(space, boundary):
    psf = np.zeros((9,) * len(space))
    psf[(5,) * len(space)] = 1
    psf, scene = ndimage.gaussian_filter(psf, 1, mode="constant"), np.zeros(space, np.float32)
    scene[(2,) * len(space)] = 7
    blur = Blur([psf], space, boundary)
    light = light_of(psf, space, Stars.at(np.full((1, len(space)), 2), 7.0), boundary)
    assert np.allclose(light, blur.forward(blur.grid.embed(scene))[0], atol=1e-5)


def moments(image):
    places = np.indices(image.shape).reshape(image.ndim, -1)
    weights = image.ravel() / image.sum()
    offsets = places - (places @ weights)[:, None]
    return places @ weights, (offsets * weights) @ offsets.T


def test_a_shape_adds_its_covariance_and_no_flux():
    psf, stars = ps.star(), Stars.at(np.array([[30.2, 29.6]]), 5.0)
    plain = light_of(psf, (60, 60), stars)
    stars.shape[0] = [[0.4, -0.1], [-0.1, 0.2]]
    shaped = light_of(psf, (60, 60), stars)
    sd = Imager(Blur([psf], (60, 60), "open"), 0).fwhm[0] / 2.355
    assert shaped.sum() == pytest.approx(plain.sum(), rel=1e-4)
    assert np.allclose(moments(shaped)[1] - moments(plain)[1], stars.shape[0] * sd**2, atol=0.02)


def test_a_drawn_point_keeps_its_flux_centroid_and_size():
    position, one = np.array([[6.25, 9.5, 10.0]]), np.ones(1)
    size = np.array([[0.0, 0.45, 1.3]])
    image = Points(position, 0 * position, 9 * one, one, one, size).draw((14, 20, 20))
    centre, covariance = moments(image)
    assert image.sum() == pytest.approx(9)
    assert np.allclose(centre, position[0], atol=1e-3)
    assert np.allclose(np.diag(covariance), [0.25 * 0.75, 0.45, 1.3], atol=0.02)


@pytest.mark.parametrize("fwhm", [1.6, 4])
def test_many_stars_drawn_through_the_blur_match_the_formula_too(fwhm):
    rng = np.random.default_rng(0)
    position, flux = rng.uniform(0, 59, (40, 2)), rng.uniform(1, 10, 40)
    blur = Blur([ps.star(fwhm=fwhm)], (60, 60), "open")
    imager, stars = Imager(blur, 0), Stars.at(position, flux)
    light = blur.forward(imager.scene(stars))[0]
    imager.mend(light, stars)
    true = ps.drawn(60, position, flux, fwhm)
    assert np.linalg.norm(light - true) < 0.004 * np.linalg.norm(true)


def test_widths_blur_each_axis_in_turn_and_slopes_from_midway_are_exact():
    psf = np.exp(-np.sum((np.indices((11, 11, 11)) - 5) ** 2, axis=0) / 2)
    stars, widths = Stars.at(np.full((1, 3), 8.0), 1.0), np.array([0.5, 0.0, 0.2])
    imager, exact = Imager(Blur([psf], (17,) * 3, "open"), 0), np.pad(psf, 3)
    for axis, v in enumerate(widths * np.square(imager.fwhm / np.sqrt(8 * np.log(2)))):
        exact = ndimage.correlate1d(exact, [v / 2, 1 - v, v / 2], axis)
    stars.shape[0] = np.diag(widths)
    assert np.allclose(light_of(psf, (17,) * 3, stars), exact, atol=1e-5)
    a, b = np.random.default_rng(0).uniform(0, 0.8, (2, 1, 3, 3))
    change = np.array([(b - a)[0, i, j] for i, j in imager.pairs]) @ imager.slopes((a + b) / 2)[0]
    assert np.allclose(change, (imager.unit(b) - imager.unit(a))[0, 0], atol=1e-6)
