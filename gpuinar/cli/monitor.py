"""``gpuinar monitor``: whether the latest counts in a file call for an alarm."""

import argparse
from functools import partial
from typing import Any

from gpuinar.cli import flags, output
from gpuinar.common.errors import GpuinarError, OptionError
from gpuinar.model.options import Options
from gpuinar.model.options.values import DIRECTIONS, checked_false_alarms, checked_false_discoveries
from gpuinar.results.answers import Failure, content_of

_ALARM = 3
_DESCRIPTION = """\
Judge the latest period, or each from --since, on the counts before it, and alarm at a
burst or a lasting shift. It keeps no state, so run it whenever the file has grown.
With --quiet it prints no summary unless there is an alarm."""
_EXAMPLES = """\
  gpuinar monitor --example seatbelts --since 1982-06 --direction down
  gpuinar monitor cases.csv --exclude 2020-03..2021-06 --exit-on new --quiet
  gpuinar monitor regions.csv --group region --false-discoveries 0.1 --csv"""


def register(subparsers: Any) -> None:
    purpose = "alarm when the latest counts burst or shift"
    parser = flags.add_command(subparsers, "monitor", purpose, _DESCRIPTION, _EXAMPLES, "[--since DATE]")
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
    flags.add_fit_flags(parser)
    add = output.add_output_flags(parser, "each period of each series")[0].add_argument
    add(
        "--exit-on", choices=("alarm", "new"), help=f"exit with status {_ALARM} on any alarm, or on a new one"
    )
    add("--log", action="store_true", help="draw the counts on a log scale")
    flags.add_worker_flags(parser)
    flags.add_reader_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Read, judge, draw and print. An alarm's status comes before that of a series that failed."""
    request = flags.reader_request(args)
    options = Options(**flags.fit_options(args))
    checked_false_alarms(args.false_alarms)
    if checked_false_discoveries(args.false_discoveries) and not request.several:
        raise OptionError("--false-discoveries needs several series. Use --group or --all-columns.")
    output.check_picture(args.plot)
    if args.log and args.plot is None:
        raise OptionError("--log describes a picture. Name its file with --plot.")
    reading = flags.read_source(args, request)
    plots = output.plan_targets("--plot", args.plot, list(reading.series), args.file)
    flags.report_reading(reading, args)

    from gpuinar import plot
    from gpuinar.questions.monitor.question import watch_of
    from gpuinar.questions.monitor.verbs import watching
    from gpuinar.questions.monitor.watchlist import Watchlist, plain_rows

    since = flags.date_or_position(args.since, reading)
    watch = watch_of(since, args.false_alarms, args.direction, flags.excluded_spans(args, reading), options)
    series = [flags.given_series(reading, name) for name in reading.series]
    with flags.executor_of(args) as executor:
        answers = watching(watch).each(series, output.progress_of(args), len(series), executor=executor)
    if not request.several and isinstance(answers[0], Failure):
        raise GpuinarError(answers[0].error)
    watchlist = Watchlist(answers, args.false_discoveries)
    alarms = watchlist.alarms()

    def summary() -> Any:
        return content_of(watchlist) if request.several else content_of(answers[0])._replace(warnings=[])

    try:
        output.write_pictures(partial(plot.monitor, log=args.log), answers, plots, args)
    finally:  # A full disk must not cost the answer.
        output.print_answer(
            args,
            lambda: watchlist.to_dict() if request.several else watchlist.to_dict()["series"][0],
            lambda: plain_rows(watchlist).drop(columns=[] if request.several else ["q_value", "discovery"]),
            lambda: [] if args.quiet and alarms.empty else [summary()],
        )
        status = output.print_problems(answers, args, several=request.several)
    if args.exit_on and len(alarms) and (args.exit_on == "alarm" or alarms["status"].eq("new").any()):
        return _ALARM
    return status
