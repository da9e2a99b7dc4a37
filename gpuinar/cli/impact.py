"""Measure the effect of an event on a known date.

Compare the counts after an event with those that its history, and any controls, lead
one to expect. The date must have been fixed without looking at the counts.

examples:
  gpuinar impact --example seatbelts --start 1983-02
  gpuinar impact cases.csv --start 2010-01 --transition 24 --controls 'other_*' --plot impact.png
  gpuinar impact regions.csv --group region --start 2020-03 --until 2020-12 --controls north --csv
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuinar.cli import flags, output
from gpuinar.common import GpuinarError, OptionError, matching, names, pd, quote
from gpuinar.data.reader.request import Log, Reading, Request
from gpuinar.model import Options
from gpuinar.results.answers import Failure, content_of


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_source(parser, "--start DATE")
    add = parser.add_argument_group("the event (a date, or a position from 0)").add_argument
    add("--start", required=True, help="the first period that the event could touch", metavar="DATE")
    add("--until", help="the last period to count (default: the end)", metavar="DATE")
    add("--transition", help="a roll-out to leave out: its periods, or the date after it", metavar="DATE")
    text = "a column, or a group, that the event did not touch; may be repeated, and * stands for any text"
    add("--controls", "--control", action="append", metavar="NAME", help=text)
    flags.add_exclude_flag(add)
    add("--level", type=float, default=0.95, metavar="P", help="of every interval (default 0.95)")
    flags.add_fit_flags(parser)
    output.add_output_flags(parser, "each period of the window")
    flags.add_reader_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Read, answer, draw and print. A series that fails does not stop the others; the status is then 2."""
    request = flags.reader_request(args)
    options = Options(**flags.fit_options(args))
    output.check_picture(args.plot)
    columns, groups = _control_columns(args, request)
    if columns:
        request = replace(request, covariates=[*(args.covariates or ()), *columns])
    reading = flags.read_source(args, request)
    others, unknown = matching(groups, reading.series)
    if unknown:
        raise OptionError(
            f"--controls {quote(unknown[0])} is neither a column nor one of {names(list(reading.series))}."
        )
    asked = [name for name in reading.series if name not in others]
    if not asked:
        raise OptionError("--controls names every series, which leaves none to ask about.")
    plots = output.plan_targets("--plot", args.plot, asked, args.file)
    flags.report_reading(reading, args)

    from gpuinar import plot
    from gpuinar.questions.impact.verb import Impacts, assessing

    subjects = [_subject(reading, name, len(columns), others) for name in asked]
    start, until, transition = (
        flags.date_or_position(text, reading) for text in (args.start, args.until, args.transition)
    )
    question = assessing(start, until, transition, flags.excluded_spans(args, reading), args.level, options)
    progress = output.progress_of(args)
    answers = (
        question.each(subjects, progress, len(asked))
        if request.several
        else [question.one(subjects[0], progress)]
    )
    answered = [each for each in answers if each.ok]
    try:
        output.write_pictures(plot.impact, answers, plots, args)
        output.write_html(Impacts(answers) if request.several else answers[0], args)
    finally:  # A full disk must not cost the answer.
        output.print_answer(
            args,
            lambda: list(map(output.plain_values, answers)) if request.several else answers[0].to_dict(),
            lambda: pd.DataFrame(
                {"name": each.name, **row} for each in answered for row in each.to_dict()["periods"]
            ),
            lambda: map(content_of, answered),
        )
        status = output.print_problems(answers, args, several=request.several)
    return status


def _control_columns(args: argparse.Namespace, request: Request) -> tuple[list[Any], list[str]]:
    """The file's columns that are controls, and the names that are left for its series."""
    if not args.controls or args.example is not None:
        return [], args.controls or []
    if args.file in (None, "-") or Path(args.file).is_fifo():
        raise OptionError("--controls needs a file, whose headings are read first. Save the input to one.")
    from gpuinar.data.reader.formats import read_grid
    from gpuinar.data.reader.layout import find_table

    try:
        headings = find_table(read_grid(args.file, request, Log()), request, Log()).names
    except GpuinarError:
        return [], []  # Reading it in earnest tells of this.
    if request.all_columns:
        return [], args.controls
    return matching(args.controls, [name for name in headings if name not in request.named_columns])


def _subject(reading: Reading, name: str, columns: int, others: list[Any]) -> Any:
    """The last ``columns`` of the covariates are controls, and so are the series that ``others`` names."""
    from gpuinar.questions.impact.question import Subject

    controls = {other: flags.series_input(reading, other).counts for other in others}
    given = flags.given_series(reading, name)
    if isinstance(given, Failure):
        return given
    if columns:
        frame = given.covariates
        controls |= dict(frame.iloc[:, -columns:].items())
        given = given._replace(covariates=frame.iloc[:, :-columns] if frame.shape[1] > columns else None)
    return Subject(given, controls or None)
