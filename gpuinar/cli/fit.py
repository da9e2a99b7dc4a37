"""``gpuinar fit``: read a file, fit each series in it, and print the results."""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuinar.cli.flags import (
    SeriesInput,
    add_fit_flags,
    add_reader_flags,
    add_source_flags,
    add_worker_flags,
    fit_options,
    read_source,
    reader_request,
    report_reading,
    series_input,
)
from gpuinar.cli.output import (
    add_output_flags,
    check_plot,
    imply_table,
    plan_overview,
    plan_targets,
    print_answers,
    print_warnings,
    settle_table,
    write_overview,
    write_plot,
    write_result,
)
from gpuinar.cli.printing import Reply, add_question_flags, check_questions, complete, given
from gpuinar.cli.together import check_together, print_together
from gpuinar.common.errors import GpuinarError
from gpuinar.model.options import Options

if TYPE_CHECKING:
    from gpuinar.data.reader.steps import Reading

_DESCRIPTION = """\
Find the change points of a count series, how big each is and how sure.
A change point is the number of periods before the change; its label is the first
date of the new segment. What was read, dropped or reordered goes to standard error."""
_EXAMPLES = """\
examples:
  gpuinar fit --example seatbelts
  gpuinar fit cases.csv --json
  gpuinar fit cases.csv --column cases --exposure population --p-values --forecast 12
  gpuinar fit cases.xlsx --sheet Daily --column Stockholm --plot cases.png
  gpuinar fit regions.csv --column cases --group region --csv changes > changes.csv
  cut -f 2 log.tsv | gpuinar fit - --method exact"""


def register(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "fit",
        help="find the change points of the counts in a file",
        usage="%(prog)s [options] (FILE | --example NAME)",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add_source_flags(parser)
    parser.add_argument(
        "--together", action="store_true", help="find the changes that the file's several series share"
    )
    add_fit_flags(parser)
    add_question_flags(parser, path=True)
    add_output_flags(parser, several=True).add_argument(
        "--save",
        metavar="FILE",
        help="save the result for gpuinar show; with several series, put {name} in FILE, here and in --plot",
    )
    add_worker_flags(parser)
    add_reader_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Read, fit, write and print. A series that fails does not stop the others, but the status is then 2."""
    settle_table(args, needs_file=args.example is None)
    request, options = reader_request(args), fit_options(args) | {"progress": False if args.quiet else None}
    check_plot(args)
    check_questions(args)
    if args.together:
        check_together(args, several=request.several)
    imply_table(args)
    reading = read_source(args, request)
    saves = plan_targets("--save", args.save, list(reading.series), args.file)
    picture = plan_overview(args, len(reading.series))
    plots = {} if picture else plan_targets("--plot", args.plot, list(reading.series), args.file)
    report_reading(reading, args)
    if args.together:
        _check_calendars(reading)
    answers = _answers(reading, args, options, several=request.several)
    results = [answer.result for answer in answers.values()]
    together = _shared_changes(results, args) if args.together else None
    try:
        _write_files(answers, saves, plots, args)
        if picture and any(result.ok for result in results):
            write_overview(together or results, args, picture)
    finally:  # A full disk must not cost the answer.
        if together is None:
            status = print_answers(list(answers.values()), args, several=request.several)
        else:
            status = print_together(together, args)
    return status


def _check_calendars(reading: "Reading") -> None:
    from gpuinar.questions.together.verb import common_calendar

    indexes = {name: each.index for name, each in reading.series.items() if not isinstance(each, Exception)}
    if len(indexes) > 1:
        common_calendar(list(indexes), list(indexes.values()))


def _shared_changes(results: list[Any], args: argparse.Namespace) -> Any:
    from gpuinar.questions.together.verb import shared_changes
    from gpuinar.results.overview import Overview

    return shared_changes(Overview(results), False if args.quiet else None)


def _answers(
    reading: "Reading", args: argparse.Namespace, options: dict[str, Any], *, several: bool
) -> dict[str, Reply]:
    inputs, refusals = {}, {}
    for name in reading.series:
        try:
            inputs[name] = series_input(reading, name, args.forecast)
            if not several:
                _check_length(inputs[name], args)
        except GpuinarError as error:
            if not several:
                raise
            refusals[name] = str(error)
    from gpuinar.results.result import Failure

    answers = {name: Reply(Failure(name, error)) for name, error in refusals.items()}
    results = _quietly(_fit, list(inputs.values()), args, options, several=several) if inputs else []
    for (name, data), result in zip(inputs.items(), results, strict=True):
        answers[name] = answer = Reply(result, data.future)
        if result.ok:
            # A saved result should still tell what was done to its data.
            read = data.counts.attrs.get("notes", ())
            fitted = [note for note in result.notes if note not in read]
            answer.result = replace(result, notes=(*read, *fitted))
            print_warnings(fitted, args, name if several else None)
            complete(answer, args, partial(_quietly, _path, data, options | given(args, "max_changes")))
    return {name: answers[name] for name in reading.series}


def _check_length(data: SeriesInput, args: argparse.Namespace) -> None:
    """Refuse a series that is too short, or too long for its method, before the kernels are imported."""
    from gpuinar.segments.problem import criterion_for

    n = len(data.counts) if args.missing == "zero" else int(data.counts.count())
    criterion_for(n, Options(**fit_options(args)))


def _quietly(work: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Results without the library's warning about their notes, which speaks for just one of a batch."""
    from gpuinar.results.warnings import WARNING

    with warnings.catch_warnings(record=True) as caught:
        results = work(*arguments, **options)
    noted = {note.removeprefix(WARNING) for result in results if result.ok for note in result.notes}
    for warning in caught:
        if not any(note in str(warning.message) for note in noted):
            warnings.warn(warning.message, stacklevel=1)
    return results


def _fit(
    inputs: list[SeriesInput], args: argparse.Namespace, options: dict[str, Any], *, several: bool
) -> list[Any]:
    from gpuinar.engine.clusters import open_executor
    from gpuinar.questions.fit import fit, fit_many

    if not several and args.workers is None and args.scheduler is None:
        return [fit(inputs[0].counts, **inputs[0].terms, **options)]
    terms: dict[str, Any] = {kind: [data.terms[kind] for data in inputs] for kind in inputs[0].terms}
    with open_executor(scheduler=args.scheduler, workers=args.workers, device=args.device) as executor:
        return fit_many([data.counts for data in inputs], executor=executor, **terms, **options)


def _path(data: SeriesInput, options: dict[str, Any]) -> Any:
    from gpuinar.questions.fit import path

    free = {name: value for name, value in options.items() if name != "n_changes"}
    return path(data.counts, **data.terms, **free)


def _write_files(
    answers: dict[str, Reply], saves: dict[str, Path], plots: dict[str, Path], args: argparse.Namespace
) -> None:
    for paths, write in ((saves, write_result), (plots, write_plot)):
        for name, path in paths.items():
            if answers[name].result.ok and write(answers[name], args, path) and not args.quiet:
                print(f"Wrote {path}.", file=sys.stderr)
