"""The field suite: real images and simulated scenes, restored with the defaults.

It prints a table, and writes to the output folder:

  index.html     every case's figures and pictures
  sheet-NN.png   six cases to a picture; cases/NAME.png is a close-up of one
  figures.json   for a later run's --against
  arrays/        each result, mask and residuals

The random sweep runs with --only sweep, and on the pictures set aside with --only aside.
Random simulations run with --only mixed.
Real images are read from ../shared/data. To add a case, see simulated.py, real_sky.py or
real_cells.py in field_suite/.
"""

import argparse
import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from field_suite import report
from field_suite.run import run_case, select

from napari_robust_deconv.data._parameters import METHOD


def parser():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--out", type=Path, default=Path("build/field"), metavar="DIR", help="default: build/field")
    add("--quick", action="store_true", help="only the main cases")
    add("--only", nargs="+", default=[], metavar="PATTERN", help="parts of names; * is wild")
    add("--list", action="store_true", help="name the cases and stop")
    add("--against", type=Path, metavar="FILE", help="an earlier run's figures.json")
    add("--seed", type=int, default=0, help="draws every simulation anew")
    add("--best-lambda", action="store_true", help="also fit fixed lambdas, where there is a truth")
    add("--resume", action="store_true", help="reuse the fits in DIR whose input is unchanged")
    add("--set", nargs="+", default=[], metavar="NAME=VALUE", help="other values of `Parameters`")
    add("--jobs", type=int, default=1, metavar="N", help="cases to run at once")
    return parser


def change_parameters(changes):
    for name, _, value in (change.partition("=") for change in changes):
        getattr(METHOD, name)  # A misspelt name must not pass.
        object.__setattr__(METHOD, name, float(value))


def records_of(run, cases, jobs, changes):
    change_parameters(changes)
    if jobs == 1:
        yield from map(run, cases)
    else:
        with ProcessPoolExecutor(
            jobs, multiprocessing.get_context("spawn"), change_parameters, [changes]
        ) as pool:
            yield from pool.map(run, cases)


def main(words=None):
    """Returns 1 if a case raised, and 0 otherwise, however poor the figures."""
    options = parser().parse_args(words)
    if unknown := [pattern for pattern in options.only if not select([pattern], options.quick)]:
        parser().error(f"no {'quick ' * options.quick}case matches {', '.join(unknown)}")
    cases, folder = select(options.only, options.quick), options.out
    if options.list:
        for case in cases:
            print(f"{case.name:34} {'quick' * case.quick:6}{case.about}")
        return 0
    try:
        earlier = json.loads(options.against.read_text()) if options.against else {}
    except (OSError, ValueError) as error:
        parser().error(f"cannot read {options.against} as a figures.json: {error}")
    folder.mkdir(parents=True, exist_ok=True)
    settings = {"seed": options.seed, "ladder": options.best_lambda, "resume": options.resume}
    print(report.MARKS, report.heading(), sep="\n")
    records = []
    try:
        for record in records_of(
            partial(run_case, folder=folder, **settings), cases, options.jobs, options.set
        ):
            records.append(record)
            print(report.row(record, earlier), flush=True)
            partial_file = folder / "figures.partial"
            partial_file.write_text(json.dumps({r["name"]: r for r in records}, indent=1))
            partial_file.replace(folder / "figures.json")
            report.write_page(folder, records, earlier)
    finally:
        report.write_sheets(folder, records, earlier)
    print(*report.summary(records, earlier), f"See {folder / 'index.html'}", sep="\n")
    return int(any("failed" in record for record in records))


if __name__ == "__main__":
    sys.exit(main())
