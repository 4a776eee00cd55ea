# ruff: noqa: F811
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from dock_helpers import PSF, star_field, user, window  # noqa: F401
from qtpy.QtCore import QEvent, QObject, Qt, QThreadPool

from napari_robust_deconv import Progress, deconvolve

BIG = (300, 300)


def test_with_no_layers_the_dock_gives_a_hint(user):
    assert "Open an image" in user.status
    for button in ("Run", "Find lambda (GCV)", "Copy as Python"):
        user.click(button)
        assert "Open an image" in user.status
    user.dock.preview.value = True
    user.wait()
    assert "Open an image" in user.status


def test_run_alone_gives_what_python_gives(user):
    image, hits = star_field()
    user.add(image, lam=None)
    assert user.dock.method.choices == ("auto", "talwar")
    restored, outliers, residuals = user.run()

    expected = deconvolve(image, PSF)
    np.testing.assert_array_equal(restored.data, expected.image)
    np.testing.assert_array_equal(outliers.data, expected.outliers)
    np.testing.assert_array_equal(residuals.data, expected.residuals)
    assert outliers.data[hits].all()
    assert type(outliers).__name__ == "Labels"
    assert residuals.contrast_limits[0] == -residuals.contrast_limits[1]
    assert restored.metadata["robust_deconv"]["lam"] == expected.lam
    assert restored.metadata["robust_deconv"]["settings"]["lam"] == "gcv"
    # Estimates are shown and marked, and stay estimates.
    assert (user.dock.lam.value, user.dock.sigma.value) == (expected.lam, expected.noise.sigma)
    assert "estimated" in user.dock.sigma.note.text()
    assert user.dock.lam.auto.value
    assert "Flux of the sources" in user.dock.report.figures.text()
    assert user.dock.image.value.name == "image"


def test_the_fields_reach_the_solver(user):
    image, _ = star_field()
    user.add(image)
    given = {"lam": 1e-4, "sigma": 5, "beta": np.inf, "gain": 1, "offset": 0, "background": 0}
    given |= {"method": "talwar", "boundary": "periodic"}
    for name, value in given.items():
        getattr(user.dock, name).value = value
    assert not user.dock.lam.auto.value
    np.testing.assert_array_equal(user.run()[0].data, deconvolve(image, PSF, **given).image)


def test_running_again_updates_the_layers_unless_they_are_to_be_kept(user):
    user.add()
    first = user.run()
    before = first[0].data
    user.dock.lam.value = 50
    assert user.run() == first
    roles = ("restored", "residuals", "outliers", "sources")
    once = ["image", "psf", *(f"image {role}" for role in roles)]
    assert user.names == once
    assert not np.array_equal(first[0].data, before)
    user.dock.keep.value = True
    assert not set(user.run()) & set(first)
    assert user.names == [
        *once,
        "image restored (lambda 50)",
        *(f"{name} [1]" for name in once[3:]),
    ]


def test_a_run_hides_the_psf_that_lies_on_the_image(user):
    source = user.add(psf=None)
    psf = user.viewer.add_image(PSF, name="psf")
    user.run()
    assert (source.visible, psf.visible) == (True, False)


def test_a_renamed_result_is_not_overwritten(user):
    user.add()
    mine = user.run()[0]
    mine.name = "for the paper"
    assert user.run()[0] is not mine


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.zeros((5, 5)), "zero"),
        (np.full((5, 5), np.nan), "NaN"),
        (np.ones((3, 5, 5)), "(3, 5, 5)"),
    ],
)
def test_a_bad_psf_gets_a_sentence(user, psf, words):
    user.add(psf=psf)
    user.click("Run")
    user.wait()
    assert words in user.status
    assert user.names == ["image", "psf"]


def test_an_unexpected_failure_leaves_the_dock_usable(user, monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("<b>disk</b> on fire")

    user.add()
    user.wait()
    with monkeypatch.context() as patch:
        patch.setattr("napari_robust_deconv.widgets.deconvolve._work.Run", broken)
        user.click("Run")
        user.wait()
    assert "<b>disk</b> on fire" in user.status
    assert user.dock.report.status.textFormat() == Qt.TextFormat.PlainText
    user.run()


@pytest.mark.parametrize("text", ["1,5", "-2", "nan", "five"])
def test_a_mistyped_number_is_refused_and_not_guessed_at(user, text):
    user.add()
    user.dock.sigma.box.value = text
    user.click("Run")
    assert user.status.startswith("sigma must be")
    assert user.dock.run_button.enabled


def test_a_job_too_large_for_memory_is_refused_with_the_figure(user):
    user.add()
    user.dock.max_memory.value = "10kB"
    user.wait()
    assert "needs at least" in user.dock.report.estimate.text()
    user.click("Run")
    user.wait()
    assert "needs at least" in user.status


def test_a_long_run_is_forecast(user):
    user.add(np.zeros((3000, 3000), np.uint8))
    user.wait()
    assert "will take about" in user.dock.report.estimate.text()
    assert "B" in user.dock.report.estimate.text()


def test_cancel_during_the_search_offers_the_result_so_far_and_the_next_run_works(user):
    layer = user.add(star_field(BIG)[0], lam=None)
    user.click("Run")
    user.wait(lambda: "lambda" in user.status)
    user.click("Cancel")
    user.wait()
    assert (user.status, user.names) == ("Cancelled.", ["image", "psf"])
    user.click("Show the result so far")
    user.wait()
    unfinished = user.layer("image")
    assert "unfinished" in unfinished.name
    assert np.isfinite(unfinished.data).all()
    assert not unfinished.metadata["robust_deconv"]["converged"]

    layer.data = star_field()[0]
    assert user.run()[0] is unfinished
    assert unfinished.name == "image restored"


def test_closing_the_dock_stops_the_run_and_a_new_dock_works(user):
    layer = user.add(star_field(BIG)[0], lam=None)
    user.click("Run")
    user.wait(lambda: user.dock.report.progress.value() > 0)
    user.close()
    assert QThreadPool.globalInstance().waitForDone(30_000)
    assert user.names == ["image", "psf"]
    layer.data = star_field()[0]
    user.open()
    user.run()


def test_deleting_the_input_mid_run_gives_a_message(user):
    layer = user.add(star_field(BIG)[0], lam=None)
    user.click("Run")
    user.viewer.layers.remove(layer)
    user.wait()
    assert "'image' was deleted" in user.status
    assert user.names == ["psf"]


def test_closing_the_viewer_mid_run_is_quiet(window):
    script = """
        import napari
        from qtpy.QtCore import QThreadPool, QTimer
        from dock_helpers import PLUGIN, PSF, star_field

        viewer = napari.Viewer()
        viewer.add_image(star_field((900, 900))[0])
        viewer.add_image(PSF, name="psf")
        _, dock = viewer.window.add_plugin_dock_widget(PLUGIN, "Deconvolve")
        dock.preview.value = True
        dock.run_button.native.click()
        dock.report.progress.valueChanged.connect(lambda: QTimer.singleShot(0, close))
        closed = []

        def close():
            if not closed:
                closed.append(True)
                viewer.close()

        napari.run()
        assert QThreadPool.globalInstance().waitForDone(30_000)
        print("closed", closed)
    """
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)],
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])},
        capture_output=True,
        text=True,
        timeout=240,
        check=False,
    )
    assert (done.returncode, done.stdout.strip()) == (0, "closed [True]"), done.stderr
    assert "Traceback" not in done.stderr
    assert "RuntimeError" not in done.stderr


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_the_dock_fits_a_small_screen_with_everything_unfolded(user, theme):
    from qtpy.QtWidgets import QScrollArea

    user.viewer.theme = theme
    user.add().name = "a very long name " * 20
    scroll = user.dock.native.findChild(QScrollArea)
    user.wait()
    assert scroll.widget().sizeHint().height() < 680
    for section in user.dock.sections.values():
        section.header.click()
    user.qtbot.wait(50)
    size = user.frame.window().size()
    assert size.width() <= 1366
    assert size.height() <= 768
    assert scroll.widget().width() <= scroll.viewport().width()


def test_progress_that_shows_nothing_new_redraws_nothing(user):
    class Paints(QObject):
        count = 0

        def eventFilter(self, _watched, event):
            self.count += event.type() == QEvent.Type.Paint
            return False

    report, paints = user.dock.report, Paints()
    user.wait()
    report.show_busy(True)
    for widget in (report.status, report.progress):
        widget.installEventFilter(paints)
    for step in range(40):
        report.show_progress(Progress("Restoring", 0.5 + step / 1e4))
        user.qtbot.wait(5)
    assert 0 < paints.count < 10
