"""Stepped work on several cores."""

import itertools
import time

import pytest

from napari_robust_deconv.backend._parallel import alongside, side_by_side
from napari_robust_deconv.data._result import finish
from napari_robust_deconv.methods._compile import compile_solver


def counting(steps, pause=0.0):
    for _ in range(steps):
        time.sleep(pause)
        yield
    return steps


def test_results_come_in_the_order_of_the_work_whichever_ends_first():
    assert finish(side_by_side([counting(5), counting(0), counting(2)], 1 << 16)) == [5, 0, 2]
    assert finish(alongside(counting(3, 0.01), counting(2))) == (3, 2)
    assert finish(alongside(counting(1), counting(20, 0.002))) == (1, 20)


def test_closing_stops_the_work_on_the_spare_core_and_its_errors_reach_the_caller():
    counter = itertools.count()
    steps = alongside(counting(9), (n for n in counter))
    next(steps)
    steps.close()
    stopped = next(counter)
    time.sleep(0.02)
    assert next(counter) == stopped + 1
    with pytest.raises(ZeroDivisionError):
        finish(alongside(counting(2, 0.01), (1 / n for n in [0])))


def test_the_compiling_helper_asks_for_the_code_that_a_run_uses():
    from napari_robust_deconv import deconvolve, samples
    from napari_robust_deconv.backend.accelerated import _fft
    from napari_robust_deconv.objective import _poisson
    from napari_robust_deconv.sources import _equations

    (image, *_), (psf, *_) = samples.stars()
    deconvolve(image[:64, :64], psf, lam=1)
    kernels = [_fft.run, _poisson._evaluate, _equations._add_gram, _equations._solve]
    used = [list(kernel.signatures) for kernel in kernels]
    compile_solver()
    assert [kernel.signatures for kernel in kernels] == used
