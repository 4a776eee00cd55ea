import os
import shutil
import sys
from pathlib import Path

import pytest

# Qt aborts the process when it finds no display.
if sys.platform == "linux" and not (os.environ.get("DISPLAY") or shutil.which("Xvfb")):
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")


@pytest.fixture(autouse=True)
def _output_alike_whatever_is_compiled(monkeypatch):
    monkeypatch.setattr("napari_robust_deconv._cli._console.told_of_compiling", True)


@pytest.fixture(scope="session")
def shared():
    """The folder of public test data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test data (../shared/data) is absent")
    return folder
