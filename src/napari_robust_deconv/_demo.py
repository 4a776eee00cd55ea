"""`robust-deconv demo`: a sample restored in napari, or as a picture where there is no display."""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

_DEFAULT_PICTURE = "robust-deconv-demo"
_ZOOM = 2


def run_demo(output: Path | None = None) -> int:
    """With `output`, or with no window to be had, write a picture in place of opening napari."""
    if output is None:
        obstacle = _why_no_window()
        if obstacle is None:
            from .widgets._demo_window import show_demo

            show_demo()
            return 0
        print(f"{obstacle}, so the demo runs without a window.")
    _write_picture(output or _unused_name())
    return 0


def _why_no_window() -> str | None:
    platform = os.environ.get("QT_QPA_PLATFORM", "")
    has_screen = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if platform in ("offscreen", "minimal") or (sys.platform == "linux" and not has_screen):
        return "There is no display"
    # Qt aborts the whole process if it cannot reach the display, so another process tries first.
    trial = "from qtpy.QtWidgets import QApplication; QApplication([])"
    answer = subprocess.run([sys.executable, "-c", trial], capture_output=True, check=False)
    if b"QtBindingsNotFoundError" in answer.stderr:
        return "Qt is not installed (it comes with napari-robust-deconv[all])"
    return "Qt cannot open the display" if answer.returncode else None


def _unused_name() -> Path:
    path, number = Path(f"{_DEFAULT_PICTURE}.png"), 1
    while path.exists():
        number += 1
        path = Path(f"{_DEFAULT_PICTURE}-{number}.png")
    return path


def _write_picture(path: Path) -> None:
    from PIL import Image, ImageDraw, ImageFont

    from ._api import deconvolve
    from .io._atomic import replacing
    from .samples import stars

    if path.suffix.lower() != ".png":
        raise ValueError(f"{path}: the demo writes a PNG picture, so the name must end in .png")
    (image, look, _), (psf, _, _) = stars()
    result = deconvolve(image, psf)
    before, after = (_grey(a, look["contrast_limits"][0]) for a in (image, result.image))
    marked = before // 2
    marked[result.outliers] = (255, 127, 14)

    panels = {"Recorded": before, "Restored": after, "Rejected pixels": marked}
    width, height, title = _ZOOM * image.shape[1], _ZOOM * image.shape[0], 34
    picture = Image.new("RGB", (len(panels) * (width + 6) - 6, height + title), "#262930")
    for place, (name, panel) in enumerate(panels.items()):
        left = place * (width + 6)
        picture.paste(Image.fromarray(panel.repeat(_ZOOM, 0).repeat(_ZOOM, 1)), (left, title))
        ImageDraw.Draw(picture).text((left + 8, 6), name, font=ImageFont.load_default(20))
    with replacing(path) as file:
        picture.save(file, format="PNG")
    print(f"Restored a simulated star field and rejected {result.outliers.sum()} pixels.")
    print(f"Wrote the picture before and after to {path}")


def _grey(image: np.ndarray, black: float) -> np.ndarray:
    """An asinh stretch, the same for every panel, that shows faint and bright stars at once."""
    level = np.arcsinh((image - black) / 100) / np.arcsinh(30)
    return np.repeat((255 * level.clip(0, 1)).astype(np.uint8)[..., None], 3, axis=-1)
