"""``gpuinar show``: print or draw a saved result."""

import argparse
from typing import Any

from gpuinar.cli.output import add_output_flags, print_results
from gpuinar.cli.targets import check_plot, plan_targets, write_plot


def register(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "show",
        help="print or draw a saved result",
        description="Print or draw a saved result, without fitting it again.",
    )
    parser.add_argument("file", metavar="FILE", help="a file written by gpuinar fit --save or result.save")
    add_output_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Load and print."""
    from gpuinar.result import load

    check_plot(args.plot)
    result = load(args.file)
    for path in plan_targets("--plot", args.plot, [str(result.name)], args.file).values():
        write_plot(result, path)
    print_results([result], args, several=False)
    return 0
