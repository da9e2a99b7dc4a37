"""The flags that say what to print and draw, and the printing."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from typing import Any

from gpuinar.cli.answers import Reply
from gpuinar.common.errors import OptionError

_TABLES = ("segments", "changes", "spikes", "effects", "trends", "forecast", "diagnostics", "path")
# What a bare --csv prints, if a flag asks for more than the fit.
_IMPLIED = {"p_values": "changes", "forecast": "forecast", "diagnostics": "diagnostics", "path": "path"}
_PLOTS = ("series", "forecast", "diagnostics", "path", "convergence")


def add_output_flags(parser: argparse.ArgumentParser, *, several: bool = False) -> Any:
    """Add the flags, and return their group."""
    group = parser.add_argument_group("output (a readable summary by default)")
    form = group.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print a JSON object; for several series, an array")
    form.add_argument(
        "--csv", nargs="?", const="", metavar="TABLE", help=f"print CSV of the {', '.join(_TABLES)}"
    )
    form.add_argument("--full", action="store_true", help="leave no row or coefficient out of the summary")
    add = group.add_argument
    if several:
        add("--each", action="store_true", help="for several series, every summary in place of the overview")
    add("--plot", metavar="FILE", help="draw to a .png, .svg or .pdf file")
    add("--plot-kind", choices=_PLOTS, help="what to draw (default series)")
    add("--log", action="store_true", help="draw the counts on a log scale")
    add("--rates", action="store_true", help="draw the series over its exposure")
    add("--adjusted", action="store_true", help="draw the series without its seasons and other terms")
    add("--quiet", action="store_true", help="no notes or progress bar; warnings stay")
    return group


def settle_table(args: argparse.Namespace, *, needs_file: bool) -> None:
    """Tell ``--csv TABLE`` from ``--csv FILE``, where a bare flag comes before the file."""
    if not args.csv:
        return
    if needs_file and args.file is None and (args.csv not in _TABLES or os.path.isfile(args.csv)):
        args.file, args.csv = args.csv, ""
    elif args.csv not in _TABLES:
        raise OptionError(
            f"--csv takes one of {', '.join(_TABLES)}, not {args.csv!r}. To write a file, add > FILE."
        )


def imply_table(args: argparse.Namespace) -> None:
    """A bare ``--csv`` prints what the other flags ask for, or else the segments."""
    if args.csv != "":
        return
    asked = [table for flag, table in _IMPLIED.items() if getattr(args, flag) and table != args.plot_kind]
    if len(asked) > 1:
        choices = " or ".join(f"--csv {table}" for table in asked)
        raise OptionError(f"CSV holds one table. Choose {choices}, or use --json for all of them.")
    args.csv = asked[0] if asked else "segments"


def print_answers(answers: Sequence[Reply], args: argparse.Namespace, *, several: bool) -> int:
    """Print in the form that the flags ask for, then any errors, and give the exit status."""
    from gpuinar.cli import printing
    from gpuinar.report.wording import printable

    fitted = [answer for answer in answers if answer.result.ok]
    if args.json:
        sys.stdout.write(printing.as_json(answers, args, several=several))
    elif fitted and args.csv:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        sys.stdout.write(printing.as_csv(fitted, args))
    elif fitted and len(answers) > 1 and not any(getattr(args, flag) for flag in ("each", "full", *_IMPLIED)):
        sys.stdout.write(printing.as_overview(answers, args))
    elif fitted:
        sys.stdout.write(printing.as_summaries(fitted, args, several=several))
    status = 0
    for answer in answers:
        for error in answer.errors if answer.result.ok else [answer.result.error]:
            name = f"{printable(answer.result.name)}: " if several else ""
            print(f"gpuinar: error: {name}{args.respell(error)}", file=sys.stderr)
            status = 2
    return status


def print_warnings(notes: Sequence[str], args: argparse.Namespace, name: object = None) -> None:
    """Those of a result's notes that are warnings, on standard error."""
    from gpuinar.report.warnings import WARNING
    from gpuinar.report.wording import printable

    for note in notes:
        if note.startswith(WARNING):
            message = args.respell(printable(note.removeprefix(WARNING)))
            print(
                f"gpuinar: warning: {f'{printable(name)}: ' * (name is not None)}{message}", file=sys.stderr
            )
