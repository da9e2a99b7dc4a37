"""``gpuinar show``: print or draw a saved result."""

import argparse
from typing import Any

from gpuinar.cli.output import (
    add_output_flags,
    check_plot,
    imply_table,
    plan_targets,
    print_answers,
    print_warnings,
    settle_table,
    write_plot,
)
from gpuinar.cli.printing import Reply, add_question_flags, check_questions, complete
from gpuinar.common.errors import OptionError


def register(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "show",
        help="print or draw a saved result",
        usage="%(prog)s [options] FILE",
        description="Print, draw, test or forecast a saved result, without fitting it again.",
    )
    parser.add_argument("file", nargs="?", metavar="FILE", help="a file written by gpuinar fit --save")
    add_question_flags(parser, path=False)
    add_output_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Load and print."""
    settle_table(args, needs_file=True)
    if args.file is None:
        raise OptionError("Name a file that gpuinar fit --save wrote.")
    if "path" in (args.csv, args.plot_kind):
        raise OptionError("The path takes new searches. Use gpuinar fit --path.")
    check_plot(args)
    check_questions(args)
    imply_table(args)
    from gpuinar.results.result import load
    from gpuinar.results.warnings import notes_with_warnings

    answer = Reply(result := load(args.file))
    if args.forecast and result._terms and (result._terms.exposure is not None or result._terms.sources):
        raise OptionError(
            "This fit has an exposure or covariates, whose future values a saved result lacks. Add rows "
            "with those values and no count to the data, and use gpuinar fit --forecast."
        )
    plots = plan_targets("--plot", args.plot, [str(result.name)], args.file)
    complete(answer, args)
    if args.json or args.csv:
        print_warnings(notes_with_warnings(result), args)
    for path in plots.values():
        write_plot(answer, args, path)
    return print_answers([answer], args, several=False)
