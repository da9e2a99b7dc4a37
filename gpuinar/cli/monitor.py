"""``gpuinar monitor``: whether the latest counts in a file call for an alarm."""

import argparse
import io
import json
import sys
from functools import partial
from typing import TYPE_CHECKING, Any

from gpuinar.cli.flags import (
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
from gpuinar.cli.output import check_picture, plan_targets, print_warnings, write_picture
from gpuinar.common.errors import GpuinarError, OptionError
from gpuinar.model.options import Options
from gpuinar.model.options.questions import DIRECTIONS, checked_false_alarms, checked_false_discoveries

if TYPE_CHECKING:
    from gpuinar.data.reader.steps import Reading
    from gpuinar.questions.monitor import Watchlist

_MISTAKE, _ALARM = 2, 3
_DESCRIPTION = """\
Judge the latest period, or each from --since, on the counts before it, and alarm at a
burst or a lasting shift. It keeps no state, so run it whenever the file has grown."""
_EXAMPLES = """\
examples:
  gpuinar monitor --example seatbelts --since 1982-06 --direction down
  gpuinar monitor cases.csv --exclude 2020-03..2021-06 --exit-on new --quiet
  gpuinar monitor regions.csv --group region --false-discoveries 0.1 --csv"""


def register(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "monitor",
        help="alarm when the latest counts burst or shift",
        usage="%(prog)s [options] (FILE | --example NAME) [--since DATE]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add_source_flags(parser)
    add = parser.add_argument_group("the alarms (a DATE may be a position from 0)").add_argument
    add(
        "--since",
        metavar="DATE",
        help="the first period to judge, or -N for the last N (default: the latest)",
    )
    add("--false-alarms", type=float, default=0.01, metavar="SHARE", help="of quiet periods (default 0.01)")
    add("--direction", choices=DIRECTIONS, default="up", help="of the changes to alarm at (default up)")
    add(
        "--exclude",
        action="append",
        metavar="DATE..DATE",
        help="periods to leave out of the baseline, or one date, month or year; may be repeated",
    )
    add("--false-discoveries", type=float, metavar="SHARE", help="of a period's alarms, among several series")
    add_fit_flags(parser)
    group = parser.add_argument_group("output (a short summary by default)")
    form = group.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print a JSON object")
    form.add_argument("--csv", action="store_true", help="print a row for each period of each series")
    add = group.add_argument
    add(
        "--exit-on", choices=("alarm", "new"), help=f"exit with status {_ALARM} on any alarm, or on a new one"
    )
    add("--plot", metavar="FILE", help="draw to a picture; for several series, use {name}")
    add("--log", action="store_true", help="draw the counts on a log scale")
    add("--quiet", action="store_true", help="no notes, and no summary without an alarm; warnings stay")
    add_worker_flags(parser)
    add_reader_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Read, judge, draw and print. An alarm's status comes before that of a series that failed."""
    request, options = reader_request(args), Options(**fit_options(args))
    checked_false_alarms(args.false_alarms)
    if checked_false_discoveries(args.false_discoveries) and not request.several:
        raise OptionError("--false-discoveries needs several series. Use --group or --all-columns.")
    if args.plot is not None:
        check_picture(args.plot)
    elif args.log:
        raise OptionError("--log describes a picture. Name its file with --plot.")
    reading = read_source(args, request)
    plots = plan_targets("--plot", args.plot, list(reading.series), args.file)
    report_reading(reading, args)
    found = _watch(reading, args, options, several=request.several)
    alarms = found.alarms()
    try:
        for each, path in zip(found, plots.values(), strict=False):
            if each.ok:
                from gpuinar import plot

                write_picture(partial(plot.monitor, each, log=args.log), path)  # type: ignore[arg-type]
                if not args.quiet:
                    print(f"Wrote {path}.", file=sys.stderr)
    finally:  # A full disk must not cost the answer.
        _print(found, args, several=request.several, is_silent=args.quiet and alarms.empty)
    if args.exit_on and len(alarms) and (args.exit_on == "alarm" or alarms["status"].eq("new").any()):
        return _ALARM
    return 0 if all(each.ok for each in found) else _MISTAKE


def _date(text: str | None, reading: "Reading") -> Any:
    """In a dated series, a number too large for a position is a year."""
    if not text or not text.removeprefix("-").isdecimal():
        return text or None
    index = next((each.index for each in reading.series.values() if hasattr(each, "index")), None)
    is_dated = index is not None and (index.dtype.kind == "M" or hasattr(index, "start_time"))
    # A year stays one as a daily file grows past so many rows.
    is_year = is_dated and len(text) == 4 and 1500 <= int(text) <= 2200
    return text if is_year else int(text)


def _span(text: str, reading: "Reading") -> tuple[Any, Any]:
    first, dots, last = text.partition("..")
    if not (first or last):
        raise OptionError(f"--exclude needs a date, or two as in 2020-03..2021-06, not {text!r}.")
    start = _date(first, reading)
    return start, _date(last, reading) if dots else start


def _watch(reading: "Reading", args: argparse.Namespace, options: Options, *, several: bool) -> "Watchlist":
    from gpuinar.common.progress import progress_bar
    from gpuinar.engine.clusters import open_executor
    from gpuinar.questions.inputs import Given
    from gpuinar.questions.monitor import Watchlist
    from gpuinar.questions.monitor.question import watch_of
    from gpuinar.questions.monitor.verbs import watch_many
    from gpuinar.results.result import Failure

    def given(name: str) -> Given | Failure:
        try:
            counts, terms, _ = series_input(reading, name)
        except GpuinarError as error:
            return Failure(name, str(error))
        return Given(name, counts, **terms)

    spans = [_span(text, reading) for text in args.exclude or ()]
    watch = watch_of(_date(args.since, reading), args.false_alarms, args.direction, spans, options)
    with (
        open_executor(scheduler=args.scheduler, workers=args.workers, device=args.device) as executor,
        progress_bar(False if args.quiet else None, "Series", len(reading.series)) as bar,
    ):
        found = watch_many(map(given, reading.series), watch, None, executor, bar)
    if not several and isinstance(found[0], Failure):
        raise GpuinarError(found[0].error)
    return Watchlist(found, args.false_discoveries)


def _print(found: Any, args: argparse.Namespace, *, several: bool, is_silent: bool) -> None:
    import pandas as pd

    from gpuinar.questions.monitor.findings import content, records
    from gpuinar.results.safe_csv import to_safe_csv
    from gpuinar.results.summary import as_text
    from gpuinar.results.wording import printable

    if args.json:
        answer = found.to_dict()
        for own in answer["series"]:
            own |= (
                {"notes": list(map(args.respell, own["notes"]))}
                if own["ok"]
                else {"error": args.respell(own["error"])}
            )
        print(json.dumps(answer if several else answer["series"][0], allow_nan=False))
    elif args.csv:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        columns = found._columns(as_text=True)
        kept = [key for key in columns if key != "log_p" and (several or key not in ("q_value", "discovery"))]
        sys.stdout.write(to_safe_csv(pd.DataFrame(records(columns), columns=kept, dtype=object)))
    elif not is_silent:
        told = found._content(respell=args.respell) if several else content(found[0], args.respell)
        print(as_text(told._replace(warnings=told.warnings if several else [])))
    for each in found:
        if each.ok:
            print_warnings(each.notes, args, each.name if several else None)
        else:
            print(f"gpuinar: error: {printable(each.name)}: {args.respell(each.error)}", file=sys.stderr)
