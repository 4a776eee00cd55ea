"""The command's options. Those that are settings come from `PARAMETERS`."""

from __future__ import annotations

import argparse
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from ..data._settings import DEFAULTS, PARAMETERS, Parameter
from ..pipeline._masters import KINDS
from ..pipeline._psf_tools import SPEC_HELP
from ._console import writable

_RUN_EXAMPLES = """\
examples:
  robust-deconv run frame.fits --psf auto -o sharp.fits
  robust-deconv run stack.tif --psf psf.tif -o sharp.ome.tif
  robust-deconv run night/*.fits --psf moffat:3.2 -o restored/
  robust-deconv run a.fits b.fits c.fits --frames --psf auto -o scene.fits
  robust-deconv run big.zarr --psf gaussian:3 --max-memory 1GB -o sharp.zarr

exit code: 0 if every input was restored, 1 if any was not, 2 for wrong usage,
3 with --strict if there is advice"""


class _Parser(argparse.ArgumentParser):
    def _print_message(self, message: str, file: Any = None) -> None:
        super()._print_message(writable(message, file or sys.stderr), file)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"robust-deconv: error: {message} (see {self.prog} --help)\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="robust-deconv",
        description="Deblur microscopy and astronomy images while rejecting cosmic rays, "
        "hot pixels and other outliers.",
    )
    parser.add_argument("--version", action="version", version=version("napari-robust-deconv"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, more: str, epilog: str | None = None) -> Any:
        return commands.add_parser(
            name,
            help=summary,
            description=more,
            epilog=epilog,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    run = command(
        "run",
        "restore images",
        "Restore images. What is not given is read from the file, or else estimated.",
        _RUN_EXAMPLES,
    )
    run.usage = "%(prog)s INPUT... --psf FILE|auto|MODEL -o OUTPUT [options]"
    _add_run_options(run)
    psf = command(
        "psf",
        "measure a PSF from stars or beads, or save a model",
        "Measure the PSF from an image's isolated stars or beads, or save a model PSF.",
    )
    _add_psf_options(psf)
    demo = command(
        "demo",
        "restore a sample image in napari",
        "Open napari with a sample and restore it. With no display, write a picture of\n"
        "the sample before and after.",
    )
    demo.add_argument("-o", "--output", type=Path, metavar="PNG", help="where the picture goes")
    for each in (run, psf, demo):
        each.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def _add_run_options(run: argparse.ArgumentParser) -> None:
    run.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="FITS, TIFF, Zarr or a microscope's file; 'file.fits[2]' picks one image of a file",
    )
    run.add_argument(
        "--psf",
        action="append",
        help="a file; 'auto' to measure it from stars or beads, or else calculate it from the "
        f"file's seeing or optics; or a model: {SPEC_HELP}. "
        "Repeat it to give one for each frame or channel; 'none' leaves a channel as it is",
    )
    run.add_argument(
        "-o",
        "--output",
        required=True,
        help="a name ending in .fits, .fits.gz, .tif, .ome.tif or .zarr; or a folder, for "
        "results named NAME_restored",
    )

    settings = run.add_argument_group(
        "settings",
        "Numbers may be lists such as 5,6.5, with one for each frame or channel. 'auto'\n"
        "estimates a value even where the header has it.",
    )
    for name, parameter in PARAMETERS.items():
        _add_setting(settings, name, parameter)
    settings.add_argument(
        "--settings",
        type=Path,
        metavar="FILE",
        help="start from a settings file, or from those of a FITS or TIFF result",
    )
    settings.add_argument(
        "--save-settings", type=Path, metavar="FILE", help="write this run's settings as JSON"
    )

    inputs = run.add_argument_group("input")
    inputs.add_argument(
        "--frames",
        action="store_true",
        default=None,
        help="the inputs are exposures of one scene, and give one result",
    )
    _add_image_options(inputs, "; 'all' takes every image in turn")
    inputs.add_argument(
        "--protect",
        action="append",
        metavar="FILE",
        help="an image that is not zero where pixels are never to be rejected",
    )
    inputs.add_argument(
        "--labels",
        action="append",
        metavar="FILE",
        help="an integer image of cells or regions; each row of the catalogue names its own",
    )
    inputs.add_argument(
        "--optics",
        action="append",
        metavar="NAME=VALUE,...",
        help="for --psf auto, in place of the file's: kind=confocal,na=1.4,wavelength=0.52,"
        "pixel=0.1,z_step=0.3 (µm); once, or once for each channel",
    )
    inputs.add_argument(
        "--assume",
        action="append",
        metavar="NAME=VALUE,...",
        help="as --optics, but only where a file does not state its own",
    )
    for kind in KINDS:
        inputs.add_argument(
            f"--{kind}",
            action="extend",
            nargs="+",
            metavar="FILE",
            help=f"a master {kind}, or raw {kind} frames to combine",
        )
    noise = inputs.add_mutually_exclusive_group()
    noise.add_argument(
        "--variance",
        action="append",
        metavar="FILE|none",
        help="an image of each pixel's total variance, in place of the camera model; 'none' sets "
        "the input's own error plane aside",
    )
    noise.add_argument(
        "--weight", action="append", metavar="FILE", help="an image of the inverse variance"
    )
    inputs.add_argument(
        "--psf-pixel-size",
        metavar="SIZE",
        help="the PSF file's pixel size, if its own is missing or wrong; 'same' never resamples",
    )

    output = run.add_argument_group("output")
    output.add_argument(
        "--format",
        choices=("fits", "tiff", "imagej", "zarr"),
        help="the format of results in a folder (default: that of each input); 'imagej' writes "
        "only the restored image, as a hyperstack that plain ImageJ opens",
    )
    output.add_argument(
        "--save",
        action="append",
        metavar="NAME,...",
        help="further images for the result's file: photometric (with its errors), cleaned, psf",
    )
    output.add_argument(
        "--catalogue",
        type=Path,
        metavar="FILE",
        help="write the point sources as .csv, .ecsv or .fits; those of several inputs go to "
        "one table, with a column that names the input",
    )
    output.add_argument(
        "--picture", type=Path, metavar="PNG", help="also write the result as a stretched picture"
    )
    output.add_argument(
        "--strict", action="store_true", help="exit with 3, after writing, if there is advice"
    )
    _add_output_options(output)

    large = run.add_argument_group(
        "large data", "After a kill or Ctrl-C, the same command resumes a large run."
    )
    large.add_argument(
        "--max-memory",
        metavar="SIZE",
        help="such as 1GB; the image is tiled to stay within it (default: a share of what is free)",
    )
    large.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _add_psf_options(psf: argparse.ArgumentParser) -> None:
    psf.add_argument("input", metavar="INPUT", help=f"an image, or a model: {SPEC_HELP}")
    psf.add_argument("-o", "--output", required=True, help="a .fits, .tif or .zarr name")
    psf.add_argument(
        "--vary",
        action="store_true",
        help="let it vary over the field, if the sources show that it does; needs a .fits name",
    )
    psf.add_argument(
        "--bead-diameter", type=float, metavar="µM", help="take the beads' own size out of the PSF"
    )
    for name in ("saturation", "axes"):
        _add_setting(psf, name, PARAMETERS[name])
    _add_image_options(psf)
    _add_output_options(psf)


def _add_setting(group: Any, name: str, parameter: Parameter) -> None:
    text = parameter.help
    if parameter.switch:
        group.add_argument(
            f"--{name.replace('_', '-')}", action=argparse.BooleanOptionalAction, help=text
        )
        return
    if parameter.unit and parameter.unit not in text.lower():
        text += f" In {parameter.unit}."
    if name == "background":
        text += " Or an image of it."
    if name == "sources":
        text += " Or a table of positions to measure at, with the columns y and x, or ra and dec."
    if DEFAULTS[name] is not None:
        text += f" Default: {DEFAULTS[name]}."
    forms = [*["N"] * parameter.numeric, *parameter.choices] or ["LETTERS"]
    forms += ["none"] * parameter.per_axis + ["FILE"] * (name == "sources")
    group.add_argument(
        f"--{name.replace('_', '-')}", metavar="|".join(forms), help=text.replace("%", "%%")
    )


def _add_image_options(group: Any, more: str = "") -> None:
    group.add_argument(
        "--hdu",
        "--series",
        metavar="N|NAME",
        help=f"which image of each file to take (default: the first){more}",
    )
    group.add_argument(
        "--mask",
        action="append",
        metavar="FILE",
        help="an image that is not zero where pixels are to be ignored, besides those that the "
        "input marks; 'none' ignores the input's marks",
    )
    group.add_argument(
        "--pixel-size",
        metavar="SIZE",
        help="the image's pixel size, if the file's is missing or wrong: 0.1 or 0.3x0.1x0.1 "
        "(µm; z, y, x), or 0.27arcsec",
    )


def _add_output_options(group: Any) -> None:
    group.add_argument("--overwrite", action="store_true", help="replace an existing result")
    group.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
