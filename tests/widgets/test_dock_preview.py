# ruff: noqa: F811
import numpy as np
import pytest
from dock_helpers import PSF, star_field, user, window  # noqa: F401
from qtpy.QtCore import QPointF, Qt, QThreadPool
from qtpy.QtGui import QOpenGLContext

from napari_robust_deconv import deconvolve
from napari_robust_deconv.psf import gaussian
from napari_robust_deconv.widgets._view import camera


def previewed(user):
    user.dock.preview.value = True
    user.wait()
    assert "preview" in user.status, user.status
    return user.viewer.layers["image preview"]


def place(preview, source):
    """Where the preview lies in the source layer, judged by the viewer's coordinates alone."""
    start = source.world_to_data(preview.data_to_world((0,) * preview.ndim))
    np.testing.assert_allclose(start, np.rint(start), atol=1e-6)
    corners = zip(np.rint(start).astype(int), preview.data.shape, strict=False)
    return tuple(slice(low, low + length) for low, length in corners)


def difference(picture, whole, region):
    """Relative to the light above the sky."""
    return np.linalg.norm(picture - whole[region]) / np.linalg.norm(whole[region] - 100)


def test_the_preview_covers_the_view_and_matches_the_run(user):
    source = user.add(star_field((150, 170), hits=60)[0], scale=(2, 2), translate=(30, -50))
    camera(user.viewer).center = source.data_to_world((60, 100))
    camera(user.viewer).zoom = 6
    preview = previewed(user)
    region = place(preview, source)
    assert [(part.start + part.stop) / 2 for part in region] == pytest.approx([60, 100], abs=1.5)
    canvas = user.viewer.window._qt_viewer.canvas  # `viewer.canvas` needs napari 0.9.
    assert preview.data.shape == pytest.approx(np.array(canvas.size) / 12, abs=3)

    restored, outliers, _ = user.run()
    assert difference(preview.data, restored.data, region) < 0.05
    assert (user.viewer.layers["image preview outliers"].data != outliers.data[region]).sum() <= 2

    camera(user.viewer).center = source.data_to_world((100, 50))
    user.wait()
    assert place(preview, source)[0].start == pytest.approx(region[0].start + 40, abs=1)
    assert user.names[-2] == "image preview"

    if not hasattr(user.viewer, "canvas"):
        pytest.skip("napari tells when the canvas is resized from 0.9 on")
    width = preview.data.shape[1]
    user.viewer.window.resize(1166, 740)
    user.wait(lambda: preview.data.shape[1] < width - 10 and not user.dock.busy)
    user.viewer.window.resize(1366, 740)


def test_fifty_quick_slider_moves_end_on_the_last_value_with_no_worker_left(user):
    # Lambda smooths only the extended scene, so the stars must be part of that.
    user.dock.sources.value = "none"
    source = user.add()
    preview = previewed(user)
    first, names = preview.data, user.names
    for position in range(150, 350, 4):
        user.dock.lam.slider.value = position
        user.qtbot.wait(4)
    user.wait()
    assert QThreadPool.globalInstance().waitForDone(5000)
    assert user.names == names
    assert preview.metadata["robust_deconv"]["settings"]["lam"] == user.dock.lam.value > 50
    expected = deconvolve(source.data, PSF, lam=user.dock.lam.value, sources="none").image
    assert difference(preview.data, expected, ...) < 0.05 < difference(first, expected, ...)


@pytest.mark.parametrize(("method", "lam"), [("auto", 0.5), ("talwar", 1e-5)])
def test_the_preview_does_not_depend_on_the_lambdas_tried_before(user, method, lam):
    user.dock.method.value = method
    source = user.add(lam=100 * lam)
    preview = previewed(user)
    user.dock.lam.value = lam
    user.wait()
    expected = deconvolve(source.data, PSF, lam=lam, method=method).image
    assert difference(preview.data, expected, ...) < 1e-4


@pytest.mark.parametrize(("name", "value"), [("sigma", 40), ("beta", np.inf)])
def test_the_preview_follows_sigma_and_beta(user, name, value):
    source = user.add()
    user.dock.gain.value, user.dock.offset.value, user.dock.sigma.value = 1, 0, 5
    preview = previewed(user)
    first = preview.data
    getattr(user.dock, name).value = value
    user.wait()
    expected = user.run()[0].data
    assert difference(preview.data, expected, ...) < 0.2 * difference(first, expected, ...)
    assert preview.data.shape == source.data.shape


def test_a_drawn_rectangle_is_previewed_as_a_slab_round_the_current_plane(user):
    psf = gaussian((2.5, 3, 3), shape=(5, 9, 9))
    source = user.add(star_field((12, 30, 30), psf)[0], psf, scale=(3, 1, 1))
    user.viewer.dims.set_point(0, 3 * 7)
    user.dock.new_region.native.click()
    shapes = user.dock.region.value
    shapes.add_rectangles([[[5, 8], [20, 18]]])
    preview = previewed(user)
    assert place(preview, source) == (slice(5, 10), slice(5, 21), slice(8, 19))
    assert user.viewer.layers.selection.active is shapes


@pytest.mark.parametrize("kind", ["rgb", "frames"])
def test_colour_and_frames_are_previewed_as_they_are_restored(user, kind):
    image = np.stack([star_field((30, 34))[0]] * 3)
    if kind == "rgb":
        user.add(np.moveaxis(image, 0, -1), rgb=True)
    else:
        user.add(image, axis_labels=("frame", "y", "x"))
    preview = previewed(user)
    restored, outliers, _ = user.run()
    assert difference(preview.data, restored.data, ...) < 0.05
    assert user.viewer.layers["image preview outliers"].data.shape == outliers.data.shape


def test_painting_a_mask_updates_the_preview(user):
    image, hits = star_field()
    user.add(image)
    previewed(user)
    hit = tuple(np.argwhere(hits)[0])
    assert user.viewer.layers["image preview outliers"].data[hit]
    user.dock.new_protect.native.click()
    user.wait()
    user.dock.protect.value.paint(hit, 1)
    user.wait()
    assert not user.viewer.layers["image preview outliers"].data[hit]


def test_the_preview_goes_when_unticked_deleted_or_left_without_an_input(user):
    source = user.add()
    previewed(user)
    user.dock.preview.value = False
    assert user.names == ["image", "psf"]
    user.viewer.layers.remove(previewed(user))
    assert (user.dock.preview.value, user.names) == (False, ["image", "psf"])
    previewed(user)
    user.viewer.layers.remove(source)
    user.wait()
    assert user.names == ["psf"]


def test_layers_are_freed_in_the_opengl_context_of_the_canvas(user, monkeypatch):
    canvas, contexts = user.viewer.window._qt_viewer.canvas.native, []
    monkeypatch.setattr(
        "vispy.gloo.glir.GlirVertexBuffer.delete",
        lambda _: contexts.append(QOpenGLContext.currentContext()),
    )
    user.add()
    previewed(user)
    canvas.grabFramebuffer()  # A layer has no buffers until it is first drawn.
    canvas.doneCurrent()
    user.dock.preview.value = False
    assert set(contexts) == {canvas.context()}


def test_gcv_fills_in_lambda_and_a_click_on_its_curve_sets_another(user):
    source = user.add()
    user.click("Find lambda (GCV)")
    user.wait()
    lam, plot = user.dock.lam, user.dock.report.gcv_plot
    expected = deconvolve(source.data, PSF)
    assert lam.value == pytest.approx(expected.lam)
    assert lam.auto.value
    x, y = plot.curve.getData()
    np.testing.assert_allclose(10**x, expected.gcv.lams)
    assert plot.minimum.getData()[1] == [y.min()]

    user.qtbot.wait(50)
    point = plot.mapFromScene(plot.getViewBox().mapViewToScene(QPointF(x[0], y.mean())))
    user.qtbot.mouseClick(plot.viewport(), Qt.MouseButton.LeftButton, pos=point)
    assert lam.value == pytest.approx(expected.gcv.lams[0], rel=0.1)
    assert not lam.auto.value
    assert 10 ** plot.current.value() == pytest.approx(lam.value)


def test_the_lambda_slider_is_logarithmic_and_reaches_any_typed_value(user):
    lam, values = user.dock.lam, []
    lam.value = 1e-9
    for position in (100, 200, 300):
        lam.slider.value = position
        values.append(lam.value)
    assert values[1] == pytest.approx(1e-9, rel=0.01)
    assert values[2] / values[1] == pytest.approx(values[1] / values[0], rel=0.02)
