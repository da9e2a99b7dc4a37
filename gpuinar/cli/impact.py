"""``gpuinar impact``: what an event on a known date did to the counts in a file."""

import argparse
import json
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuinar.cli.flags import (
    add_fit_flags,
    add_reader_flags,
    add_source_flags,
    fit_options,
    read_source,
    reader_request,
    report_reading,
    series_input,
)
from gpuinar.cli.output import check_picture, plan_targets, print_warnings, write_picture
from gpuinar.common.checks import matching
from gpuinar.common.errors import GpuinarError, OptionError
from gpuinar.common.wording import names, quote
from gpuinar.data.reader.request import Log, Request
from gpuinar.model.options import Options

if TYPE_CHECKING:
    from gpuinar.data.reader.steps import Reading

_DESCRIPTION = """\
Compare the counts after an event with those that its history, and any controls, lead
one to expect. The date must have been fixed without looking at the counts."""
_EXAMPLES = """\
examples:
  gpuinar impact --example seatbelts --start 1983-02
  gpuinar impact cases.csv --start 2010-01 --transition 24 --controls 'other_*' --plot impact.png
  gpuinar impact regions.csv --group region --start 2020-03 --until 2020-12 --controls north --csv"""


def register(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "impact",
        help="measure the effect of an event on a known date",
        usage="%(prog)s [options] (FILE | --example NAME) --start DATE",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add_source_flags(parser)
    add = parser.add_argument_group("the event (a date, or a position from 0)").add_argument
    when: dict[str, Any] = {"type": lambda text: int(text) if text.isdecimal() else text, "metavar": "DATE"}
    add("--start", required=True, help="the first period that the event could touch", **when)
    add("--until", help="the last period to count (default: the end)", **when)
    add("--transition", help="a roll-out to leave out: its periods, or the first date after it", **when)
    add(
        "--controls",
        "--control",
        action="append",
        metavar="NAME",
        help="a column, or a group, that the event did not touch; may be repeated, and * stands for any text",
    )
    add("--level", type=float, default=0.95, metavar="P", help="of every interval (default 0.95)")
    add_fit_flags(parser)
    group = parser.add_argument_group("output (a readable summary by default)")
    form = group.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print a JSON object; for several series, an array")
    form.add_argument("--csv", action="store_true", help="print a row for each period of the window")
    group.add_argument("--plot", metavar="FILE", help="draw to a picture; for several series, use {name}")
    group.add_argument("--quiet", action="store_true", help="no notes or progress bar; warnings stay")
    add_reader_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Read, answer, draw and print. A series that fails does not stop the others; the status is then 2."""
    request, options = reader_request(args), Options(**fit_options(args))
    if args.plot is not None:
        check_picture(args.plot)
    columns, groups = _control_columns(args, request)
    if columns:
        request = replace(request, covariates=[*(args.covariates or ()), *columns])
    reading = read_source(args, request)
    others, unknown = matching(groups, reading.series)
    if unknown:
        raise OptionError(
            f"--controls {quote(unknown[0])} is neither a column nor one of {names(list(reading.series))}."
        )
    asked = [name for name in reading.series if name not in others]
    if not asked:
        raise OptionError("--controls names every series, which leaves none to ask about.")
    plots = plan_targets("--plot", args.plot, asked, args.file)
    report_reading(reading, args)

    from gpuinar.model.options.questions import checked_level
    from gpuinar.questions.impact.verb import impacts

    subjects = [_subject(reading, name, len(columns), others) for name in asked]
    index = next(each.index for each in reading.series.values() if hasattr(each, "index"))
    dates = {name: _date(getattr(args, name), index) for name in ("start", "until", "transition")}
    progress, several = False if args.quiet else None, request.several
    found = impacts(subjects, dates, checked_level(args.level), options, progress=progress, is_many=several)
    try:
        for each, path in zip(found, plots.values(), strict=False):
            if each.ok:
                from gpuinar import plot

                write_picture(partial(plot.impact, each), path)  # type: ignore[arg-type]
                if not args.quiet:
                    print(f"Wrote {path}.", file=sys.stderr)
    finally:  # A full disk must not cost the answer.
        _print(found, args, several=several)
    return 0 if all(each.ok for each in found) else 2


def _date(value: Any, index: Any) -> Any:
    """In a dated series, a number too large for a position is a year."""
    is_dated = index.dtype.kind == "M" or hasattr(index, "start_time")
    return str(value) if isinstance(value, int) and is_dated and value >= max(len(index), 1000) else value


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


def _subject(reading: "Reading", name: str, columns: int, others: list[Any]) -> Any:
    """The last ``columns`` of the covariates are controls, and so are the series that ``others`` names."""
    from gpuinar.questions.impact.question import Subject
    from gpuinar.questions.inputs import Given
    from gpuinar.results.result import Failure

    controls = {other: series_input(reading, other).counts for other in others}
    try:
        counts, terms, _ = series_input(reading, name)
    except GpuinarError as error:
        if len(reading.series) == 1:
            raise
        return Failure(name, str(error))
    if columns:
        frame = terms.pop("covariates")
        controls |= dict(frame.iloc[:, -columns:].items())
        terms["covariates"] = frame.iloc[:, :-columns] if frame.shape[1] > columns else None
    return Subject(Given(name, counts, **terms), controls or None)


def _print(found: list[Any], args: argparse.Namespace, *, several: bool) -> None:
    import pandas as pd

    from gpuinar.questions.impact.findings import content
    from gpuinar.results.safe_csv import to_safe_csv
    from gpuinar.results.summary import as_text
    from gpuinar.results.wording import printable

    def record(each: Any) -> dict[str, Any]:
        if each.ok:
            return each.to_dict() | {"notes": list(map(args.respell, each.notes))}
        return {"name": str(each.name), "ok": False, "error": args.respell(each.error)}

    answered = [each for each in found if each.ok]
    if args.json:
        print(json.dumps(list(map(record, found)) if several else record(found[0]), allow_nan=False))
    elif answered and args.csv:
        rows = [{"name": each.name, **row} for each in answered for row in each.to_dict()["periods"]]
        sys.stdout.write(to_safe_csv(pd.DataFrame(rows)))
    elif answered:
        print(*(as_text(content(each, args.respell)) for each in answered), sep="\n\n")
    for each in found:
        if each.ok:
            print_warnings(each.notes, args, each.name if several else None)
        else:
            print(f"gpuinar: error: {printable(each.name)}: {args.respell(each.error)}", file=sys.stderr)
