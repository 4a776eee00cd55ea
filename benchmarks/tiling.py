"""What tiles cost, how time and memory grow with the data, and what a second worker gives.

    python benchmarks/tiling.py [cost] [growth] [stack] [resumed] [workers]

`long` is not run unless named: it restores a stack whose pixels take over two budgets.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import zarr
from scenes import filaments, gaussian, moffat, observe, star_field

from napari_robust_deconv import DeconvolutionWarning, deconvolve
from napari_robust_deconv.data._settings import Settings
from napari_robust_deconv.pipeline._prepare import prepare
from napari_robust_deconv.pipeline._request import Request
from napari_robust_deconv.pipeline._run import Run
from napari_robust_deconv.tiling import _plan

#: Lambda is given wherever two runs are compared, so that they do the same work.
LAM = 0.25
BLOCK = 512
ON_LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
# A process starts with its parent's peak, so a small one stands between us and the command.
MEASURED = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "napari_robust_deconv.cli", *sys.argv[1:]], check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak * (1 if sys.platform == "darwin" else 1024))
"""


def plan(image, psf, budget):
    return Run(prepare(Request.of_arrays(image, psf, Settings())), max_memory=budget).plan()


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def stars(size, seed=0):
    return star_field(seed, size, fluxes=(1e3, 1e5), share=0.002)[0].image.astype(np.float32)


def stored(path, shape, block, make):
    """A Zarr array filled a block at a time by `make(number)`."""
    array = zarr.create_array(path, shape=shape, chunks=block, dtype="float32", overwrite=True)
    for number, index in enumerate(np.ndindex(*array.cdata_shape)):
        array.blocks[index] = make(number)
    return path


def command(source, psf, budget, *options, afresh=True):
    """The time and the peak resident bytes of one whole `robust-deconv run`."""
    output = source.with_name("result.zarr")
    arguments = ["run", source, "--psf", psf, "-o", output, "--max-memory", budget, *options]
    arguments += ["--overwrite"] * afresh
    start = time.perf_counter()
    run = subprocess.run(
        [sys.executable, "-c", MEASURED, *map(str, arguments), "--quiet"],
        stdout=subprocess.PIPE,
        check=True,
    )
    return time.perf_counter() - start, int(run.stdout)


def cost(folder):
    """Tiled against untiled: 1024 x 1024 stars, 33 x 33 PSF, one thread."""
    image, psf = stars(1024), moffat(4)
    with mock.patch.dict(_plan.WHOLE_PIXELS, {2: np.inf}), dask.config.set(num_workers=1):
        whole = None
        for budget in ("8GB", "120MB", "60MB"):
            count = plan(image, psf, budget).tile_count
            taken = seconds(lambda b=budget: deconvolve(image, psf, lam=LAM, max_memory=b))
            whole = whole or taken
            print(f"  {count} tile(s): {taken:.1f} s, {taken / whole:.2f} times the untiled run")


def growth(folder):
    """The whole command on Zarr star fields, all defaults, --max-memory 1GB."""
    for size in (1024, 2048, 4096):
        source = stored(folder / "stars.zarr", (size,) * 2, (BLOCK,) * 2, lambda n: stars(BLOCK, n))
        taken, peak = command(source, "moffat:4,beta=3", "1GB")
        print(
            f"  {size} x {size}: {taken:.1f} s, {taken / size**2 * 1e6:.2f} s a megapixel, "
            f"peak {peak / 1e6:.0f} MB"
        )


def stored_stack(folder, shape):
    """The paths of a stack of filaments with hits, and of its PSF."""
    block, psf = (32, 192, 192), gaussian(2.5, 9)
    psf = psf * np.exp(-(np.arange(-4, 5) ** 2) / 4.5)[:, None, None]
    psf /= psf.sum()

    def make(number):
        rng = np.random.default_rng(number)
        return observe(100 + 2000 * filaments(rng, block), psf, rng, share=0.001).image

    source = stored(folder / "stack.zarr", shape, block, make)
    zarr.create_array(folder / "psf.zarr", data=psf, overwrite=True)
    with mock.patch.dict(_plan.WHOLE_PIXELS, {3: np.inf}):
        whole = plan(zarr.open_array(source), psf, "1TB").peak_bytes
    print(f"  {shape}: {4e-6 * np.prod(shape):.0f} MB of pixels, {whole / 1e6:.0f} MB untiled")
    return source, folder / "psf.zarr"


def stack(folder):
    """The whole command on a 3-D Zarr stack, all defaults, --max-memory 500MB."""
    taken, peak = command(*stored_stack(folder, (32, 576, 576)), "500MB")
    print(f"  {taken:.1f} s, peak {peak / 1e6:.0f} MB")


def resumed(folder, shape=(32, 768, 1152)):
    """A stack of several budgets, 600MB: killed half-way and resumed, then on two Dask workers."""
    from distributed import LocalCluster

    (source, psf), budget = stored_stack(folder, shape), "600MB"
    output = folder / "result.zarr"
    with LocalCluster(n_workers=2, **ON_LOOPBACK) as cluster:
        taken, _ = command(source, psf, budget, "--scheduler", cluster.scheduler_address)
    unbroken = output.rename(folder / "unbroken.zarr")
    print(f"  on two workers: {taken:.0f} s", flush=True)
    arguments = ["run", source, "--psf", psf, "-o", output, "--max-memory", budget, "--quiet"]
    with subprocess.Popen([sys.executable, "-m", "napari_robust_deconv.cli", *arguments]) as run:
        time.sleep(0.7 * taken)
        run.kill()
    if output.exists():
        raise RuntimeError("the run ended before it could be killed")
    rest, peak = command(source, psf, budget, afresh=False)
    first, second = (zarr.open_group(path, mode="r")["0"][...] for path in (unbroken, output))
    print(
        f"  killed after {0.7 * taken:.0f} s, done in {rest:.0f} s more, peak {peak / 1e6:.0f} MB; "
        f"the two results differ by at most {float(abs(first - second).max()):g}"
    )


def long(folder):
    """The same on a stack whose pixels alone take 1.4 GB."""
    resumed(folder, (96, 1920, 1920))


def workers(folder):
    """Single-thread dask.distributed workers on loopback: 3072 x 3072 stars, best of three."""
    from distributed import Client, LocalCluster

    image, psf = stars(3072), moffat(4)
    times = {1: [], 2: []}
    # In turns, because a shared machine's speed drifts.
    for count in (1, 2) * 3:
        with LocalCluster(n_workers=count, **ON_LOOPBACK) as cluster, Client(cluster) as client:
            client.run(deconvolve, image[:128, :128], psf, lam=LAM)  # loads the kernels
            times[count].append(seconds(lambda: deconvolve(image, psf, lam=LAM)))
    for count, taken in times.items():
        print(
            f"  {count} worker(s): {min(taken):.1f} to {max(taken):.1f} s, "
            f"{min(times[1]) / min(taken):.2f} times as fast as one"
        )


def main():
    parts = {part.__name__: part for part in (cost, growth, stack, resumed, workers, long)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts), default=list(parts)[:-1])
    names = parser.parse_args().parts
    if unknown := set(names) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    warnings.simplefilter("ignore", DeconvolutionWarning)
    print(f"{os.cpu_count()} cores")
    deconvolve(stars(128), moffat(4))  # compiles the kernels
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            print(parts[name].__doc__, flush=True)
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
