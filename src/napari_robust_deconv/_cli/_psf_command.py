"""`robust-deconv psf`."""

from __future__ import annotations

import textwrap
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..data._settings import Settings
from ..data._varying_psf import if_varying, stacked, typical
from ..io._atomic import check_destination
from ..io._image_file import ImageFile
from ..io._read import split_choice
from ..io._write import output_format, write_images
from ..pipeline._auto_psf import measure_each
from ..pipeline._bayer import in_green, with_pattern
from ..pipeline._headers import in_pixels, voxel_in_microns, with_header_values
from ..pipeline._psf_tools import is_spec, psf_from_spec, radial_profile
from ._console import Console
from ._inputs import read_frames, set_pixel_size
from ._options import Options, read_options

Rows = list[tuple[str, str]]


def save_psf(arguments: Namespace) -> int:
    settings, options = read_options(arguments)
    name, output = arguments.input, Path(arguments.output)
    kind = output_format(output)
    check_destination(output, [split_choice(name)[0], *options.files()], arguments.overwrite)
    if arguments.vary and (kind != "fits" or is_spec(name)):
        raise ValueError("--vary is for a PSF that is measured in an image, and saved as .fits")
    console = Console(name, arguments.quiet)
    with console.catching_warnings():
        with console.doing("Finding the PSF"):
            if is_spec(name):
                psf, rows = _model(name, options)
            else:
                psf, rows = _measured(
                    name, settings, options, arguments.vary, arguments.bead_diameter
                )
        if kind == "zarr":
            from ..io.zarr._write import ZarrOutput, write_zarr

            store = ZarrOutput(output, psf.scale, psf.units, "PSF", overwrite=arguments.overwrite)
            write_zarr(store, psf.data, psf.axes)
        else:
            write_images(output, [psf], overwrite=arguments.overwrite)
    rows.append(("size", f"{' x '.join(map(str, psf.data.shape))} ({psf.axes})"))
    console.summarise(
        f"{name} -> {output}", rows + [("note", n) for n in psf.notes + console.notes]
    )
    return 0


def _model(text: str, options: Options) -> tuple[ImageFile, Rows]:
    grid = ImageFile(None, "ZYX")
    if options.pixel_size:
        set_pixel_size(grid, options.pixel_size, "--pixel-size")
    data = typical(psf_from_spec(text, voxel=voxel_in_microns(grid))).astype(np.float32)
    return _on_grid(data, grid), [("PSF", text), _profile(data)]


def _measured(
    name: str, settings: Settings, options: Options, vary: bool, diameter: float | None
) -> tuple[ImageFile, Rows]:
    part = f"{name}[{options.hdu}]" if options.hdu else name
    frames = read_frames([part], settings, options, None)
    settings = with_header_values(with_pattern(settings, frames), frames)
    measured = measure_each(
        [in_green(frame, settings) for frame in frames],
        settings,
        vary,
        in_pixels(diameter, frames[0]),
    )
    image, psfs = frames[0], [typical(found.psf) for _, found in measured]
    if len(psfs) != image.channel_count and image.channel_count > 1:
        raise ValueError("one file cannot hold a PSF for each channel and frame; use --psf auto")
    data = stacked(psfs)
    psf = _on_grid(data[0], image)
    if len(psfs) > 1:
        psf = psf.with_leading_axis("C", data=data)
    psf.variation = if_varying([found.psf for _, found in measured])
    rows: Rows = []
    for line, found in measured:
        rows += [("PSF", line), *_sources(found.sources), _profile(typical(found.psf))]
    return psf, rows


def _on_grid(psf: np.ndarray, image: ImageFile) -> ImageFile:
    steps = zip(image.axes, image.scale, image.units, strict=True)
    axes, scale, units = zip(*[s for s in steps if s[0] in "ZYX"][-psf.ndim :], strict=True)
    return ImageFile(psf, "".join(axes), scale, units, name="PSF", notes=image.notes)


def _sources(places: np.ndarray) -> Rows:
    axes = ",".join("zyx"[-places.shape[1] :])
    listed = " ".join(f"({','.join(f'{c:.0f}' for c in place)})" for place in places)
    lines = textwrap.wrap(f"({axes}) from 0: {listed}", 80)
    return [("" if number else "sources", line) for number, line in enumerate(lines)]


def _profile(psf: np.ndarray) -> tuple[str, str]:
    radii, light = radial_profile(psf)
    steps = [r for r in (1, 2, 4, 8, 16, 32) if r <= radii[-1]]
    shares = ", ".join(f"{_percent(np.interp(r, radii, light))}" for r in steps)
    return "profile", f"{shares} of the peak, at {', '.join(map(str, steps))} px from the centre"


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%" if share >= 1e-6 else "0%"
