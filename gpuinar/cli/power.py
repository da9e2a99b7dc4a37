"""Find how long you must watch to see a change.

Simulate futures of a series with its own season, noise and drift, plant each ratio in
them, and count how often it is seen.

examples:
  gpuinar power --example seatbelts --ratios 0.9 0.8 --after 6 12 24 --question impact
"""

import argparse

from gpuinar.cli import flags, output, replies
from gpuinar.common import OptionError


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_source(parser)
    add = parser.add_argument_group("the change").add_argument
    add("--ratios", nargs="+", type=float, help="factors on the rate (default 0.9 0.8 0.5)")
    add("--after", nargs="+", type=int, metavar="N", help="periods to watch (default: up to half the series)")
    add("--question", choices=("fit", "impact", "monitor"), help="what is to see it (default fit)")
    add("--replicates", type=int, metavar="N", help="futures for each ratio (default 100)")
    add("--margin", type=float, help="for fit: periods, or a share of the length (default 0.05)")
    add("--false-alarms", type=float, metavar="SHARE", help="for monitor (default 0.01)")
    flags.add_fit_flags(parser)
    output.add_output_flags(parser, "each ratio and wait")
    flags.add_worker_flags(parser)
    flags.add_reader_flags(parser, until=True)


def run(args: argparse.Namespace) -> int:
    request, options = flags.reader_request(args), flags.fit_options(args)
    if request.several:
        raise OptionError("power takes one series. Name one --column, and leave out --group.")
    plots = output.plan_picture(args)
    reading = flags.read_source(args, request)
    flags.report_reading(reading, args)
    from gpuinar.study.power import plot, power

    counts, terms, _ = flags.series_input(reading, next(iter(reading.series)))
    options |= replies.given(args, "ratios", "after", "question", "replicates", "margin", "false_alarms")
    with flags.executor_of(args) as executor:
        answer = power(counts, executor=executor, progress=output.progress_of(args), **terms, **options)
    return output.deliver(answer, plot, plots, args)
