"""Measure a programme that came to different series at different times.

Compare the series that a programme has reached with those that it has not reached yet.

examples:
  gpuinar rollout cases.csv --group region --starts first_month --exposure population
  gpuinar rollout wide.csv --all-columns --starts starts.csv --plot effect.png
"""

import argparse
import os
from dataclasses import replace
from typing import Any

from gpuinar.cli import flags, output
from gpuinar.common import DataError, quote
from gpuinar.data.reader.request import Log, Request, Verbatim


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_source(parser, "--starts STARTS")
    add = parser.add_argument_group("the roll-out").add_argument
    add("--starts", required=True, help="a column of first dates, or a file of names and first dates")
    add("--until", help="the last period to count (default: the end)", metavar="DATE")
    add("--transition", type=int, help="periods to leave out after each start", metavar="N")
    add("--level", type=float, default=0.95, metavar="P", help="of every interval (default 0.95)")
    flags.add_fit_flags(parser, "season", "missing", "device")
    output.add_output_flags(parser, "each touched series")
    flags.add_reader_flags(parser)


def run(args: argparse.Namespace) -> int:
    from gpuinar.data.reader.formats import read_grid
    from gpuinar.data.reader.grid import is_missing

    request, options = flags.reader_request(args), flags.fit_options(args)
    plots = output.plan_picture(args)
    if not (is_file := os.path.isfile(args.starts)):
        request = replace(request, covariates=[*(args.covariates or ()), Verbatim(args.starts)])
    reading = flags.read_source(args, request)
    flags.report_reading(reading, args)

    from gpuinar.questions.rollout.answer import one_start, plot, rollout

    series = {name: flags.series_input(reading, name) for name in reading.series}
    if is_file:
        rows = read_grid(args.starts, Request(), Log()).cells
        if rows.shape[1] != 2 or len(set(rows[:, 0])) < len(rows):
            raise DataError(f"{quote(args.starts)} needs a row a series, and two columns: name and start.")
        has_heading = rows[0, 0] not in series and not any(map(str.isdigit, rows[0, 1]))
        texts = dict(rows[int(has_heading) :].tolist())
    else:
        columns = {name: frame.pop(frame.columns[-1]) for name, frame in reading.covariates.items()}
        texts = {name: one_start(name, cells.mask(cells == "")) or "" for name, cells in columns.items()}
    given = {name: text for name, text in texts.items() if not is_missing(text)}
    starts = {name: flags.date_or_position(text, reading) for name, text in given.items()}
    until = flags.date_or_position(args.until, reading)
    terms: Any = {"exposure": reading.exposure or None, "covariates": reading.covariates or None}
    options |= {"until": until, "transition": args.transition, "level": args.level}
    return output.deliver(rollout(reading.series, starts, **terms, **options), plot, plots, args)
