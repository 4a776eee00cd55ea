"""A job as Python for napari's console, or as a command for a terminal."""

from __future__ import annotations

import math
import os
import re
import shlex
import subprocess
from collections.abc import Callable, Sequence
from typing import Any

from ...data._settings import DEFAULTS, PARAMETERS
from ...io._settings_file import FROM_DATA
from ...pipeline._headers import voxel_in_microns
from ...pipeline._open import restored_name
from ...pipeline._prepare import Inputs
from ...pipeline._psfs import MatchedPsf
from ...pipeline._wcs import celestial_wcs
from .._inputs import FILE_KEY
from ._job import Job, Origin

#: Where the image's layer holds automatic or varying PSFs, for the code that is copied.
PSFS_KEY = "robust_deconv_psfs"


def as_python(job: Job, max_memory: str | None) -> str:
    inputs = job.inputs
    first = inputs.request.frames[0]  # before a Bayer frame is made three
    cut = _index(inputs.cut) + "[..., :3]" * first.rgb

    joined = first.rgb or bool(job.channels)

    def pixels(name: str, code: Callable[[Origin], str]) -> str:
        codes = [code(layer) for layer in job.channels]
        return (f"np.stack([{', '.join(codes)}], -1)" if codes else code(job.origins[name])) + cut

    def spread(code: str) -> str:
        code += "[..., None]" * joined
        return f"np.broadcast_to({code}, {first.data.shape}){_index(inputs.cut)}"

    def painted(role: str) -> str:
        return spread(f"({job.painted[role].code} != 0)")

    masks = []
    for frame in job.request.frames:
        own = pixels(frame.name, lambda x: f"{_metadata(x.name, FILE_KEY)}['mask']")
        drawn = [painted("mask")] if "mask" in job.painted else []
        masks.append(" | ".join([own] * (frame.mask is not None) + drawn))
    keywords = {name: _literal(value) for name, value in _changed(job).items()}
    if any(masks):
        keywords["mask"] = _listed([mask or "None" for mask in masks])
    if "protect" in job.painted:
        keywords["protect"] = painted("protect")
    if isinstance(job.variance, tuple):
        layer, power = job.variance
        keywords["variance"] = spread(f"(np.asarray({layer.code}, float) ** {power})")
    elif inputs.request.variance is not None and not job.masters:
        maps = (
            pixels(frame.name, lambda x: f"{_metadata(x.name, FILE_KEY)}['variance']")
            for frame in inputs.frames
        )
        keywords["variance"] = _listed(list(maps))
    keywords |= {kind: layer.code for kind, layer in job.masters.items()}
    if job.points is not None:
        keywords["sources"] = repr({k: v.tolist() for k, v in job.request.positions.items()})
    located = [len(inputs.frames) > 1 and celestial_wcs(frame) for frame in inputs.frames]
    if located[0]:
        headers = (f"{_metadata(frame.name, FILE_KEY)}['header']" for frame in inputs.frames)
        pairs = zip(headers, located, strict=True)
        keywords["wcs"] = _listed([f"WCS({h}, naxis=2)" if wcs else "None" for h, wcs in pairs])
    if max_memory:
        keywords["max_memory"] = repr(max_memory)
    arguments = [
        _listed([pixels(frame.name, lambda layer: layer.code) for frame in inputs.frames]),
        _metadata(first.name, PSFS_KEY)
        if job.holds_psfs
        else _listed([_psf_code(psf, job.origins[psf.name]) for psf in inputs.psfs]),
        *(f"{name}={code}" for name, code in keywords.items()),
    ]
    lines = ["import napari"]
    lines += ["import numpy as np"] * any("np." in code for code in arguments)
    lines += ["from astropy.wcs import WCS"] * ("wcs" in keywords)
    lines += ["from napari_robust_deconv import deconvolve"]
    lines += ["from napari_robust_deconv.psf import resample"] * any(p.pixel for p in inputs.psfs)
    lines += ["", "viewer = napari.current_viewer()", "result = deconvolve("]
    return "\n".join([*lines, *(f"    {code}," for code in arguments), ")", ""])


def as_command(
    job: Job, max_memory: str | None, file_mask: bool, extras: Sequence[str]
) -> tuple[str, list[str]]:
    """The command, and the files that it names but that the user has yet to save."""
    missing: list[str] = []

    def file(layer: Origin, ending: str = ".ome.tif") -> str:
        if layer.path and (layer.channel is None or job.channels):
            return layer.path
        name = re.sub(r"[^\w.-]+", "_", layer.name).strip("_.-") or "layer"
        missing.append(name + ending)
        return missing[-1]

    count = len(job.channels)
    if [layer.channel for layer in job.channels] != [(c, count) for c in range(count)]:
        raise ValueError("A command reads all channels from one file. Use Copy as Python.")
    frames = [file(job.origins[frame.name]) for frame in job.inputs.frames]
    words = ["robust-deconv", "run", *frames] + ["--frames"] * (len(frames) > 1)
    if isinstance(job.request.psfs[0], str):
        words += _automatic_options(job)
    else:
        psfs = [file(job.origins[psf.name]) for psf in job.inputs.psfs]
        if job.holds_psfs and set(psfs) & set(missing):
            raise ValueError(
                "The PSF varies, so save its layer as FITS and open that; or use Copy as Python."
            )
        for name in psfs if len(set(psfs)) > 1 else psfs[:1]:
            words += ["--psf", name]
        words += _pixel_options(job.inputs)
    for name, value in _changed(job).items():
        flag = f"--{name.replace('_', '-')}"
        if PARAMETERS[name].switch:
            words.append(flag)
        elif name not in job.settings.read_from and not (name == "axes" and job.channels):
            text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
            text = "none" if value is None else text
            words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    for name, keyword in job.settings.read_from.items():
        words += [f"--{name}", "auto"] * (keyword == FROM_DATA)
    words += ["--mask", "none"] * (not file_mask)
    for role, layer in job.painted.items():
        words += [f"--{role}", file(layer)]
    if isinstance(job.variance, tuple):
        layer, power = job.variance
        if power == 2:
            raise ValueError("A command takes a map of variances or weights. Use Copy as Python.")
        words += ["--variance" if power > 0 else "--weight", file(layer)]
    for kind, layer in job.masters.items():
        words += [f"--{kind}", file(layer)]
    words += ["--variance", "none"] * (job.variance == "none")
    words += ["--sources", file(job.points, ".csv")] if job.points else []
    words += ["--save", ",".join(extras)] * bool(extras)
    words += ["--max-memory", max_memory] if max_memory else []
    words += ["-o", restored_name(frames[0]).lstrip("-")]
    quote = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return quote(words), list(dict.fromkeys(missing))


def _automatic_options(job: Job) -> list[str]:
    """With the pixel size and the optics, which the user may have given."""
    sizes = [size for size in voxel_in_microns(job.request.frames[0]) if size]
    pixel = ["--pixel-size", "x".join(f"{size:.9g}" for size in sizes)] if len(sizes) > 1 else []
    options = {"psf": job.request.psfs, **job.request.optics.options()}
    return [
        word for name, texts in options.items() for t in texts for word in (f"--{name}", str(t))
    ] + pixel


def _pixel_options(inputs: Inputs) -> list[str]:
    frame, ratios = inputs.frames[0], inputs.psfs[0].pixel
    if any(psf.pixel != ratios for psf in inputs.psfs):
        raise ValueError("A command takes one pixel size for all PSFs. Use Copy as Python.")
    if ratios is None:
        return ["--psf-pixel-size", "same"]
    axes = [frame.axes.index(letter) for letter in "ZYX" if letter in frame.axes][-len(ratios) :]
    unit = "arcsec" if frame.units[axes[-1]] == "arcsec" else "um"
    sizes = [frame.scale[axis] or 1 for axis in axes]
    scaled = [size * ratio for size, ratio in zip(sizes, ratios, strict=True)]
    image, psf = ("x".join(f"{size:.9g}" for size in each) + unit for each in (sizes, scaled))
    return ["--pixel-size", image, "--psf-pixel-size", psf]


def _changed(job: Job) -> dict[str, Any]:
    values = {name: getattr(job.settings, name) for name in PARAMETERS}
    if values["axes"] == "YX":
        del values["axes"]
    return {name: value for name, value in values.items() if value != DEFAULTS[name]}


def _literal(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_literal, value))}]"
    return "float('inf')" if value == math.inf else repr(value)


def _metadata(layer: str, key: str) -> str:
    return f"viewer.layers[{layer!r}].metadata[{key!r}]"


def _psf_code(psf: MatchedPsf, layer: Origin) -> str:
    code = layer.code + _index(psf.index)
    return f"resample({code}, {psf.pixel}, 1)" if psf.pixel else code


def _index(index: Sequence[int | slice]) -> str:
    parts = [
        str(i) if isinstance(i, int) else f"{i.start}:{i.stop}" if i.stop else ":" for i in index
    ]
    return f"[{', '.join(parts)}]" if set(parts) - {":"} else ""


def _listed(codes: list[str]) -> str:
    return f"[{', '.join(codes)}]" if len(codes) > 1 else codes[0]
