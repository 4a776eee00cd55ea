"""Many inputs: several at once, and what a series takes over from its first image."""

import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from file_samples import save_fits, spots

from napari_robust_deconv.cli import main

RNG = np.random.default_rng(3)
PLACES, FLUXES = RNG.uniform(8, 88, (12, 2)), RNG.uniform(2e4, 1e5, 12)
GLOW = 100 + 900 * np.outer(*[np.hanning(96)] * 2)  # shows the gain


def night(folder, gains):
    rng, files = np.random.default_rng(0), []
    for n, gain in enumerate(gains):
        frame = rng.poisson(GLOW + spots((96, 96), PLACES + 0.3 * n, FLUXES)) / gain
        files.append(str(save_fits(folder / f"{n}.fits", frame.astype(np.float32))))
    Table(PLACES[:3], names=("y", "x")).write(folder / "stars.csv")
    return [*files, "--psf", "auto", "--sources", str(folder / "stars.csv")]


@pytest.mark.parametrize("threaded", [False, True], ids=["forked", "started afresh"])
def test_inputs_side_by_side_give_what_they_do_in_turn_even_from_an_unguarded_script(
    tmp_path, threaded
):
    words = night(tmp_path, [1] * 8)
    (tmp_path / "5.fits").write_text("no image")
    script = tmp_path / "script.py"
    script.write_text(
        "import os, sys, threading\nfrom napari_robust_deconv.cli import main\n"
        "os.register_at_fork(after_in_child=lambda: print('forked', flush=True))\n"
        + "threading.Thread(target=threading.Event().wait, daemon=True).start()\n" * threaded
        + "print('started', flush=True)\nsys.exit(main(sys.argv[1:]))"
    )

    def to(name):
        return ["run", *words, "-o", f"{tmp_path / name}/", "--catalogue", f"{tmp_path / name}.csv"]

    run = subprocess.run([sys.executable, script, *to("a")], capture_output=True, text=True)
    assert run.returncode == main([*to("b"), "--max-memory", "2GB", "-q"]) == 1
    assert run.stdout.count("started") == run.stderr.count("error") == 1
    assert "5.fits" in run.stderr
    assert ("forked" in run.stdout) == (os.cpu_count() > 1 and not threaded)
    titles = [line.split(" -> ")[0] for line in run.stdout.splitlines() if " -> " in line]
    assert titles == words[:5] + words[6:8]
    a, b = (Table.read(tmp_path / f"{name}.csv") for name in "ab")
    assert list(a["input"]) == list(b["input"])
    assert list(a["flux"]) == list(b["flux"])
    assert fits.getdata(tmp_path / "a/7_restored.fits").shape == (96, 96)


def test_a_series_keeps_its_first_gain_and_lambda_unless_the_camera_differs(tmp_path, capsys):
    assert main(["run", *night(tmp_path, [1, 1, 20]), "-o", f"{tmp_path}/out/"]) == 0
    rows = [line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()]
    gains, lams = ([text for label, text in rows if label == name] for name in ("gain", "lambda"))
    assert ["first image" in text for text in gains + lams] == [0, 1, 0, 0, 1, 1]
    assert [float(text.split()[0]) for text in gains] == pytest.approx([1, 1, 20], rel=0.3)
    assert len({text.split()[0] for text in lams}) == 1
