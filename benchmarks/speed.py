"""Time and memory beside the tools that this one replaces, in one run.

python benchmarks/speed.py [paper] [atmosphere] [stars] [dapi] [stack] [series] [memory] [scaling]

Run it on a quiet machine. Compiled code and libraries are loaded before the clock starts.
"""

import sys
import time
import tracemalloc
import warnings
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
import peers
import scenes
import tifffile
from field_suite import objects
from scipy import fft, ndimage

from napari_robust_deconv import DeconvolutionWarning, deconvolve
from napari_robust_deconv.psf import widefield


def timed(work, repeats=1):
    """The answer, and the least time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    return answer, min(times)


def in_turns(works, rounds):
    """Each one's answer and median time. They take turns, since a machine's speed drifts."""
    runs = [[timed(work) for work in works] for _ in range(rounds)]
    return [(own[0][0], np.median([t for _, t in own])) for own in zip(*runs, strict=True)]


def compare(title, image, psf, others, judge, rounds=3):
    """Print our time with defaults, and each other tool's as a multiple of it."""
    (result, ours), *rest = in_turns([partial(deconvolve, image, psf), *others.values()], rounds)
    print(f"{title}\n  {'ours':34}{ours:7.2f} s         {judge(result.image)}, {result.ffts} FFTs")
    for name, (restored, theirs) in zip(others, rest, strict=True):
        print(f"  {name:34}{theirs:7.2f} s {theirs / ours:6.2f}× {judge(restored)}", flush=True)


def error_from(truth):
    return lambda restored: f"error {scenes.error(restored, truth):.3f}"


def best_wiener(image, psf, truth):
    """Wiener's filter with the balance that the truth picks, outside the clock."""
    balances = np.geomspace(1e-5, 10, 7)
    balance = min(balances, key=lambda b: scenes.error(peers.wiener(image, psf, b), truth))
    return lambda: peers.wiener(image, psf, balance)


def paper():
    (scene,) = scenes.paper_satellite(0, share=0.1)
    given = {"sigma": 5, "gain": 1, "offset": 0, "background": 0, "lam": 1e-4}
    result, ours = timed(
        lambda: deconvolve(scene.image, scene.psf, method="talwar", boundary="periodic", **given), 7
    )
    frame = scene.image.astype(np.float32)
    _, bare = timed(lambda: [fft.irfft2(fft.rfft2(frame)) is None for _ in range(200)], 7)
    error = scenes.error(result.image, scene.truth)
    print("The paper's satellite, 10% corrupted, talwar")
    print(
        f"  {result.ffts} FFTs, {ours:.3f} s = {400 * ours / bare:.0f} bare FFTs, error {error:.3f}"
    )


def atmosphere():
    truth, psf, image = scenes.satellite_file()
    wider = ndimage.affine_transform(psf, [1 / 1.4] * 2, np.array(psf.shape) // 2 * (1 - 1 / 1.4))
    wider = wider.clip(0) / wider.clip(0).sum()
    worse = scenes.observe(truth + 10, wider, np.random.default_rng(0), share=0.01).image
    truth = truth + 10  # the file's sky
    for title, data, kernel in [("as shipped", image, psf), ("1.4 times as blurred", worse, wider)]:
        others = {
            "Richardson-Lucy, 1,500 steps": partial(peers.richardson_lucy, data, kernel, 1500),
            "median, then 1,500 steps": partial(peers.median_then_rl, data, kernel, 1500),
            "Wiener, best balance": best_wiener(data, kernel, truth),
        }
        compare(f"The satellite, {title}", data, kernel, others, error_from(truth))


def stars():
    scene, places, flux = scenes.star_field(0, 2048)
    image, psf = scene.image, scene.psf

    def judge(restored):
        boxes = [(restored[y - 7 : y + 8, x - 7 : x + 8] - 100).sum() for y, x in places]
        wrong = np.quantile(np.abs(boxes / flux - 1)[flux > 1e4], 0.99)
        return f"99% of fluxes within {wrong:.1%}"

    others = {
        "astroscrappy, then 50 steps": lambda: peers.astroscrappy_then_rl(image, psf, 50),
        "Richardson-Lucy, 50 steps": lambda: peers.richardson_lucy(image, psf, 50),
        "Wiener, best balance": best_wiener(image, psf, scene.truth),
    }
    compare("2048² star field, 1% hits", image, psf, others, judge)


def redlionfish(image, psf):
    if not find_spec("RedLionfishDeconv"):
        print("  RedLionfish is absent: install the extra [peers]")
        return {}
    return {"RedLionfish on the CPU, 50 steps": lambda: peers.redlionfish(image, psf, 50)}


def dapi():
    image, psf = (tifffile.imread(scenes.SHARED / "dapi" / f"{n}.tif") for n in ("image", "psf"))
    compare("The DAPI stack", image, psf, redlionfish(image, psf), lambda x: "no truth")


@cache
def widefield_stack(shape):
    """Nuclei, filaments and dots at 1,000 photons, their PSF, and the truth."""
    rng = np.random.default_rng(1)
    psf = widefield(na=1.3, wavelength=0.52, voxel=(0.25, 0.1, 0.1), immersion_index=1.515)
    rows, columns = (range(-(-n // 128)) for n in shape[1:])
    cells = [[objects.cell(rng, (shape[0], 128, 128)).extended for _ in columns] for _ in rows]
    truth = np.block(cells)[:, : shape[1], : shape[2]].astype(np.float32)
    light = scenes.blur(truth, psf)
    scale = 1000 / light.max()
    image = rng.poisson(scale * light + 20) + rng.normal(100, 2, shape)
    return image.round().astype(np.uint16), psf, scale * truth + 120


def stack():
    image, psf, truth = widefield_stack((48, 512, 512))
    title = "A simulated 48 × 512 × 512 widefield stack"
    compare(title, image, psf, redlionfish(image, psf), error_from(truth), rounds=1)


def series():
    print("Each further time point, as a share of the time for one")
    rng = np.random.default_rng(2)
    for shape in (24, 96, 96), (32, 192, 192), (48, 256, 256):
        image, psf, _ = widefield_stack(shape)
        points = rng.poisson(image - 100.0, (5, *shape)).astype(np.uint16)
        works = partial(deconvolve, points[0], psf), partial(deconvolve, points, psf, axes="TZYX")
        (_, one), (_, five) = in_turns(works, 3)
        print(f"  {shape}: {(five - one) / 4 / one:.2f} of {one:.1f} s")


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def memory():
    print("Peak memory with defaults, untiled, in float32 copies of the image")
    field = scenes.star_field(0, 768)[0]
    for image, psf in (field.image, field.psf), widefield_stack((48, 512, 512))[:2]:
        print(
            f"  {image.shape}: {peak_bytes(partial(deconvolve, image, psf)) / (4 * image.size):.1f}"
        )


def scaling():
    print("Ten times the pixels, with defaults")
    fields = (scenes.star_field(0, size)[0] for size in (648, 2049))
    stacks = (widefield_stack((48, n, n))[:2] for n in (128, 405))
    for pair in [(f.image, f.psf) for f in fields], list(stacks):
        small, large = (timed(partial(deconvolve, *job))[1] for job in pair)
        print(f"  from {pair[0][0].shape}: {large / small:.1f}× the time")


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeconvolutionWarning)
    small = scenes.star_field(0, 96)[0]
    for method in ("auto", "talwar"):
        deconvolve(small.image, small.psf, method=method)
    deconvolve(np.stack([small.image] * 2), small.psf, axes="TYX")
    peers.astroscrappy_then_rl(small.image, small.psf, 1)
    deconvolve(*widefield_stack((24, 64, 64))[:2], lam=0.01)
    parts = (paper, atmosphere, stars, dapi, stack, series, memory, scaling)
    parts = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or parts:
        if name in ("paper", "atmosphere", "dapi") and not scenes.SHARED.is_dir():
            print(f"{name}: skipped, because ../shared/data is absent")
        else:
            parts[name]()
