"""Alarm when the latest counts burst or shift.

Judge the latest period, or each from --since, on the counts before it, and alarm at a
burst, a lasting shift, or a count far from normal for the time of year. It keeps no
state, so run it whenever the file has grown. With --quiet it prints no summary if
every series was judged and none alarmed.

examples:
  gpuinar monitor --example seatbelts --since 1982-06 --direction down
  gpuinar monitor cases.csv --exclude 2020-03..2021-06 --exit-on new --exit-on stale --quiet
  gpuinar monitor regions.csv --group region --false-discoveries 0.1 --csv
"""

import argparse
from functools import partial
from typing import Any

from gpuinar.cli import flags, output
from gpuinar.common import GpuinarError, OptionError
from gpuinar.model import Options
from gpuinar.model.options.values import DIRECTIONS, checked_false_alarms, checked_false_discoveries
from gpuinar.results.answers import Failure, content_of

_ALARM = 3


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_source(parser, "[--since DATE]")
    add = parser.add_argument_group("the alarms (a DATE may be a position from 0)").add_argument
    add("--since", metavar="DATE", help="the first period to judge, or -N for the last N (default: -1)")
    add("--until", metavar="DATE", help="the last period that should have a count (default: the file's last)")
    add("--min-count", type=int, default=0, metavar="N", help="the fewest events worth an alarm")
    add("--false-alarms", type=float, default=0.01, metavar="SHARE", help="of quiet periods (default 0.01)")
    add("--direction", choices=DIRECTIONS, default="up", help="of the changes to alarm at (default up)")
    flags.add_exclude_flag(add)
    add("--false-discoveries", type=float, metavar="SHARE", help="of a period's alarms, among several series")
    flags.add_fit_flags(parser)
    add = output.add_output_flags(parser, "each period of each series")[0].add_argument
    causes = f"exit with status {_ALARM} on any alarm, a new one, or a series not judged; may be repeated"
    add("--exit-on", action="append", default=[], choices=("alarm", "new", "stale"), help=causes)
    add("--log", action="store_true", help="draw the counts on a log scale")
    flags.add_worker_flags(parser)
    flags.add_reader_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Read, judge, draw and print. An alarm's status comes before that of any failure."""
    request = flags.reader_request(args)
    options = Options(**flags.fit_options(args))
    checked_false_alarms(args.false_alarms)
    if checked_false_discoveries(args.false_discoveries) and not request.several:
        raise OptionError("--false-discoveries needs several series. Use --group or --all-columns.")
    output.check_picture(args.plot)
    if args.log and args.plot is None:
        raise OptionError("--log describes a picture. Name its file with --plot.")
    reading = flags.read_source(args, request)
    is_one_picture = request.several and output.PLACEHOLDER not in (args.plot or "")
    names = ["watchlist"] if is_one_picture else list(reading.series)
    targets = partial(output.plan_targets, "--plot", args.plot, names, args.file)
    if not args.exit_on:  # Otherwise the verdict matters more than a quick refusal.
        targets()
    flags.report_reading(reading, args)

    from gpuinar import plot
    from gpuinar.questions.monitor.answer import is_judged
    from gpuinar.questions.monitor.question import Watch, last_date
    from gpuinar.questions.monitor.verbs import watching
    from gpuinar.questions.monitor.watchlist import Watchlist, plain_rows

    since, until = (flags.date_or_position(text, reading) for text in (args.since, args.until))
    spans = flags.excluded_spans(args, reading)
    series = [flags.given_series(reading, name) for name in reading.series]
    watch = Watch(since, args.false_alarms, args.direction, spans, options, until, args.min_count)
    question = watching(watch._replace(last_date=last_date(series)))
    with flags.executor_of(args) as executor:
        answers = question.each(series, output.progress_of(args), len(series), executor=executor)
    if not request.several and isinstance(answers[0], Failure):
        raise GpuinarError(answers[0].error)
    watchlist = Watchlist(answers, args.false_discoveries)
    alarms = watchlist.alarms()
    causes = {
        "alarm": len(alarms) > 0,
        "new": len(alarms) > 0 and alarms["status"].eq("new").any(),
        "stale": not all(each.ok and is_judged(each) for each in answers),
    }
    is_signalled = any(causes[cause] for cause in args.exit_on)

    def summary() -> Any:
        return content_of(watchlist) if request.several else content_of(answers[0])._replace(warnings=[])

    output.print_answer(
        args,
        lambda: watchlist.to_dict() if request.several else watchlist.to_dict()["series"][0],
        lambda: plain_rows(watchlist).drop(columns=[] if request.several else ["q_value", "discovery"]),
        lambda: [summary()] if any(causes.values()) or not args.quiet else [],
    )
    status = output.print_problems(answers, args, several=request.several)
    try:
        output.write_html(watchlist if request.several else answers[0], args)
        if not is_one_picture:
            output.write_pictures(partial(plot.monitor, log=args.log), answers, targets(), args)
        elif args.plot:
            output.write_picture(partial(plot.watchlist, watchlist), targets()["watchlist"], args)
    except Exception as error:
        if not is_signalled:
            raise
        output.print_problem("error", f"The picture or page was not written. {error}", args)
    return _ALARM if is_signalled else status
