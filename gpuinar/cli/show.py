"""Print or draw a saved result.

Print, draw, test or forecast a saved result, without fitting it again.
"""

import argparse

from gpuinar.cli import output, replies
from gpuinar.common import OptionError


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] FILE"
    parser.add_argument("file", nargs="?", metavar="FILE", help="a file written by gpuinar fit --save")
    replies.add_question_flags(parser, path=False)
    replies.add_result_flags(parser)


def run(args: argparse.Namespace) -> int:
    replies.settle_table(args, needs_file=True)
    if args.file is None:
        raise OptionError("Name a file that gpuinar fit --save wrote.")
    if "path" in (args.csv, args.plot_kind):
        raise OptionError("The path takes new searches. Use gpuinar fit --path.")
    replies.check_plot(args)
    replies.check_questions(args)
    replies.imply_table(args)
    from gpuinar.cli.printing import print_replies
    from gpuinar.results.record import terms_of
    from gpuinar.results.result import load
    from gpuinar.results.warnings import notes_with_warnings

    answer = replies.Reply(result := load(args.file))
    if args.forecast and (terms_of(result).exposure is not None or terms_of(result).sources):
        raise OptionError(
            "This fit has an exposure or covariates, whose future values a saved result lacks. Add rows "
            "with those values and no count to the data, and use gpuinar fit --forecast."
        )
    plots = output.plan_targets("--plot", args.plot, [str(result.name)], args.file)
    replies.complete(answer, args)
    if args.json or args.csv:
        output.print_warnings(notes_with_warnings(result), args)
    for path in plots.values():
        replies.write_plot(answer, args, path)
    output.write_html(result, args)
    return print_replies([answer], args, several=False)
