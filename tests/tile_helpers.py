"""Runs on arrays, and holding one at a known point so that no test races the tiles."""

import itertools
import time

from napari_robust_deconv import Progress
from napari_robust_deconv.methods._scene import restore
from napari_robust_deconv.pipeline._prepare import prepare
from napari_robust_deconv.pipeline._request import Request
from napari_robust_deconv.pipeline._run import Run


def run_of(image, psf, settings, **options):
    return Run(prepare(Request.of_arrays(image, psf, settings)), **options)


def run_steps(*arguments, **options):
    return run_of(*arguments, **options).steps()


def stalling_after(count):
    """A stand-in for `restore` under which only the first `count` tiles ever finish."""
    calls = itertools.count()

    def stalling(*arguments):
        if next(calls) < count:
            return (yield from restore(*arguments))
        while True:
            time.sleep(0.005)
            yield Progress("Stalled", 0)

    return stalling
