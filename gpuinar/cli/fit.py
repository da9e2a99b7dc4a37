"""Find the change points of the counts in a file.

Find the change points of a count series, how big each is and how sure.
A change point is the number of periods before the change; its label is the first
date of the new segment. What was read, dropped or reordered goes to standard error.

examples:
  gpuinar fit --example seatbelts
  gpuinar fit cases.csv --json
  gpuinar fit cases.csv --column cases --exposure population --p-values --forecast 12
  gpuinar fit cases.xlsx --sheet Daily --column Stockholm --plot cases.png
  gpuinar fit regions.csv --column cases --group region --csv changes > changes.csv
  cut -f 2 log.tsv | gpuinar fit - --method exact
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gpuinar.cli import flags, output, replies
from gpuinar.common import GpuinarError, OptionError, flag, pd, warnings_in
from gpuinar.data.reader.request import Reading
from gpuinar.model import Options
from gpuinar.results.answers import Failure

_ALL = "\0"  # stands among the names of the series for all of them together
_OF_ONE_SERIES = ("p_values", "forecast", "diagnostics", "path", "each")


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_source(parser)
    parser.add_argument("--together", action="store_true", help="find the changes that the series share")
    flags.add_fit_flags(parser)
    replies.add_question_flags(parser, path=True)
    add = replies.add_result_flags(parser).add_argument
    add("--each", action="store_true", help="for several series, every summary in place of the overview")
    add("--rank", choices=("ratio", "events"), default="ratio", help="what ranks the series of an overview")
    add("--save", metavar="FILE", help="save the result for gpuinar show; with several series, use {name}")
    flags.add_worker_flags(parser)
    flags.add_reader_flags(parser, until=True)


def run(args: argparse.Namespace) -> int:
    """Read, fit, write and print. A series that fails does not stop the others, but the status is then 2."""
    replies.settle_table(args, needs_file=args.example is None)
    request = flags.reader_request(args)
    options = flags.fit_options(args) | {"progress": output.progress_of(args)}
    replies.check_plot(args)
    replies.check_questions(args)
    if args.together:
        _check_together(args, several=request.several)
    replies.imply_table(args)
    reading = flags.read_source(args, request)
    saves = output.plan_targets("--save", args.save, list(reading.series), args.file)
    is_of_each = output.PLACEHOLDER in (args.plot or "") or replies.describes_one_series(args)
    drawn = list(reading.series) if is_of_each or len(reading.series) < 2 else [_ALL]
    plots = output.plan_targets("--plot", args.plot, drawn, args.file)
    flags.report_reading(reading, args)
    if args.together:
        _check_calendars(reading)
    answers = _answers(reading, args, options, several=request.several)
    from gpuinar import plot
    from gpuinar.cli.printing import print_replies
    from gpuinar.questions.together.answer import shared_changes
    from gpuinar.results.overview import Overview

    results = Overview(answer.result for answer in answers.values()).ranked_by(args.rank)
    together = shared_changes(results, output.progress_of(args)) if args.together else None
    try:
        _write_files(answers, saves, plots, args)
        if _ALL in plots and any(result.ok for result in results):
            output.write_picture(partial(plot.overview, together or results), plots[_ALL], args)
        output.write_html(together or (results if request.several else results[0]), args)
    finally:  # A full disk must not cost the answer.
        if together is None:
            status = print_replies(list(answers.values()), args, several=request.several)
        else:
            status = _print_together(together, args)
    return status


def _check_together(args: argparse.Namespace, *, several: bool) -> None:
    """Refuse the flags that have no meaning for shared changes. A bare ``--csv`` prints them."""
    if not several:
        raise OptionError("--together needs several series. Use --group, --all-columns or several --column.")
    for name in _OF_ONE_SERIES:
        if getattr(args, name):
            raise OptionError(f"{flag(name)} is about single series, so it cannot go with --together.")
    if args.csv not in (None, "", "changes"):
        raise OptionError("With --together, --csv prints the shared changes. Leave out the table's name.")


def _print_together(together: Any, args: argparse.Namespace) -> int:
    from gpuinar.questions.together.answer import shared_summary

    answer = together.to_dict(args.level)

    def briefly(result: Any) -> dict[str, Any]:
        if not result.ok:
            return output.plain_values(result)
        return {"name": str(result.name), "ok": True, "change_points": result.change_points}

    def table() -> Any:
        frame = together.changes_frame(args.level)
        for name in ("label", "low_label", "high_label", "length"):
            texts = [answer["changes"][change][name] for change in frame["change"]]
            frame[name] = pd.Series(texts, dtype=object)
        return frame

    output.print_answer(
        args,
        lambda: answer | {"results": list(map(briefly, together.results))},
        table,
        lambda: [shared_summary(answer, None if args.full else 20)],
    )
    if args.json or args.csv:
        output.print_warnings(together.notes, args)
    return output.print_problems([result for result in together.results if not result.ok], args, several=True)


def _check_calendars(reading: Reading) -> None:
    from gpuinar.data.calendars.time_index import common_calendar

    indexes = {name: each.index for name, each in reading.series.items() if not isinstance(each, Exception)}
    if len(indexes) > 1:
        common_calendar(list(indexes), list(indexes.values()))


def _answers(
    reading: Reading, args: argparse.Namespace, options: dict[str, Any], *, several: bool
) -> dict[str, replies.Reply]:
    inputs, refusals = {}, {}
    for name in reading.series:
        try:
            inputs[name] = flags.series_input(reading, name, args.forecast)
            if not several:
                _check_length(inputs[name], args)
        except GpuinarError as error:
            if not several:
                raise
            refusals[name] = str(error)
    answers = {name: replies.Reply(Failure(name, error)) for name, error in refusals.items()}
    results = _quietly(_fit, list(inputs.values()), args, options, several=several) if inputs else []
    for (name, data), result in zip(inputs.items(), results, strict=True):
        answers[name] = answer = replies.Reply(result, data.future)
        if result.ok:
            # A saved result should still tell what was done to its data.
            read = data.counts.attrs.get("notes", ())
            fitted = [note for note in result.notes if note not in read]
            answer.result = replace(result, notes=(*read, *fitted))
            output.print_warnings(fitted, args, name if several else None)
            path_options = options | replies.given(args, "max_changes")
            replies.complete(answer, args, partial(_quietly, _path, data, path_options))
    return {name: answers[name] for name in reading.series}


def _check_length(data: flags.SeriesInput, args: argparse.Namespace) -> None:
    """Refuse a series that is too short, or too long for its method, before the kernels are imported."""
    from gpuinar.segments.problem import criterion_for

    n = len(data.counts) if args.missing == "zero" else int(data.counts.count())
    criterion_for(n, Options(**flags.fit_options(args)))


def _quietly(work: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Results without the library's warning about their notes, which speaks for just one of a batch."""
    with warnings.catch_warnings(record=True) as caught:
        results = work(*arguments, **options)
    noted = {text for result in results if result.ok for text in warnings_in(result.notes)}
    for warning in caught:
        if not any(note in str(warning.message) for note in noted):
            warnings.warn(warning.message, stacklevel=1)
    return results


def _fit(
    inputs: list[flags.SeriesInput], args: argparse.Namespace, options: dict[str, Any], *, several: bool
) -> list[Any]:
    from gpuinar.questions.fit import fit, fit_many

    if not several and args.workers is None and args.scheduler is None:
        return [fit(inputs[0].counts, **inputs[0].terms, **options)]
    terms: dict[str, Any] = {kind: [data.terms[kind] for data in inputs] for kind in inputs[0].terms}
    with flags.executor_of(args) as executor:
        return fit_many([data.counts for data in inputs], executor=executor, **terms, **options)


def _path(data: flags.SeriesInput, options: dict[str, Any]) -> Any:
    from gpuinar.questions.fit import path

    free = {name: value for name, value in options.items() if name != "n_changes"}
    return path(data.counts, **data.terms, **free)


def _write_files(
    answers: dict[str, replies.Reply],
    saves: dict[str, Path],
    plots: dict[str, Path],
    args: argparse.Namespace,
) -> None:
    for name, answer in answers.items():
        if answer.result.ok and name in saves:
            saves[name].parent.mkdir(parents=True, exist_ok=True)
            answer.result.save(saves[name])
            output.report_written(saves[name], args)
    for name, answer in answers.items():
        if answer.result.ok and name in plots:
            replies.write_plot(answer, args, plots[name])
