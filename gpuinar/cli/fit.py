"""``gpuinar fit``: read a file, fit each series in it, and print the results."""

import argparse
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuinar.cli.output import add_output_flags, print_results, printable
from gpuinar.cli.reading import add_reader_flags, reader_request
from gpuinar.cli.targets import check_plot, plan_targets, write_plot
from gpuinar.errors import GpuinarWarning, OptionError
from gpuinar.reader.request import Request

if TYPE_CHECKING:
    from gpuinar.reader.steps import Reading

_FIT_OPTIONS = (
    "method",
    "dispersion",
    "min_order",
    "max_order",
    "n_changes",
    "min_span",
    "missing",
    "seed",
    "device",
    "precision",
)
_DESCRIPTION = """\
Find the change points of a count series, and each segment's order and parameters.
A change point is the number of periods before the change; its label is the first
date of the new segment. What was read, dropped or reordered goes to standard error."""
_EXAMPLES = """\
examples:
  gpuinar fit --example coal
  gpuinar fit cases.csv --json
  gpuinar fit cases.xlsx --sheet Daily --column Stockholm --plot cases.png
  gpuinar fit regions.csv --column cases --group region --csv > segments.csv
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
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="CSV, TSV, text or xlsx; - for standard input"
    )
    parser.add_argument(
        "--example", metavar="NAME", help="fit a series that comes with gpuinar, such as coal"
    )
    _add_fit_flags(parser)
    output = add_output_flags(parser)
    output.add_argument(
        "--save",
        metavar="FILE",
        help="save the result for gpuinar show and gpuinar.load; with several series, "
        "put {name} in FILE, here and in --plot",
    )
    output.add_argument("--quiet", action="store_true", help="no notes or progress bar; warnings stay")
    add_reader_flags(parser)
    parser.set_defaults(run=run)


def _add_fit_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the fit").add_argument
    add(
        "--method",
        choices=("hybrid", "ga", "exact"),
        help="hybrid (default) is fast, ga is the paper's, exact proves its answer",
    )
    add(
        "--dispersion",
        type=_dispersion,
        metavar="D",
        help="auto (default), or a number; 1 is the paper's Poisson criterion",
    )
    add("--min-order", type=int, metavar="P", help="the lowest autoregressive order (default 1)")
    add("--max-order", type=int, metavar="P", help="the highest order (default 20)")
    add("--n-changes", type=int, metavar="M", help="find exactly this many changes")
    add("--min-span", type=int, metavar="N", help="the fewest observations in a segment")
    add("--missing", choices=("skip", "zero"), help="skip missing counts (default), or read them as zeros")
    add("--seed", type=int, metavar="N", help="the seed of the search (default 0)")
    add("--device", metavar="NAME", help="cpu, gpu, gpu:1, ... (default: JAX's choice)")
    add("--precision", choices=("float64", "float32"), help="of the search (default float64)")


def _dispersion(text: str) -> str | float:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected auto or a positive number, not {text!r}") from None


def run(args: argparse.Namespace) -> int:
    """Read, fit, write and print. A series that fails does not stop the others, but the status is then 2."""
    request = reader_request(args)
    check_plot(args.plot)
    reading = _read(args, request)
    saves = plan_targets("--save", args.save, list(reading.series), args.file)
    plots = plan_targets("--plot", args.plot, list(reading.series), args.file)
    if not args.quiet:
        print(*reading.notes, sep="\n", file=sys.stderr)
    for message in reading.warnings:
        warnings.warn(message, GpuinarWarning, stacklevel=1)
    results = _fit(reading, args, several=request.several)
    try:
        _write_files(results, saves, plots, quiet=args.quiet)
    finally:  # A full disk must not cost the answer.
        print_results(list(results.values()), args, several=request.several)
    for name, result in results.items():
        if not result.ok:
            print(f"gpuinar: error: {printable(name)}: {result.error}", file=sys.stderr)
    return 0 if all(result.ok for result in results.values()) else 2


def _read(args: argparse.Namespace, request: Request) -> "Reading":
    if args.example is None and args.file is None and (sys.stdin is None or sys.stdin.isatty()):
        raise OptionError("Name a file to fit, or try: gpuinar fit --example coal")
    if args.example is not None and (args.file is not None or request != Request()):
        raise OptionError("--example takes no file, and none of the options for reading one.")
    import gpuinar
    from gpuinar.reader.steps import Reading, read

    if args.example is None:
        return read("-" if args.file is None else args.file, request)
    series = gpuinar.example(args.example)
    return Reading(
        {str(series.name): series}, (f"Read the example {args.example!r}: n = {series.count()}.",), ()
    )


def _fit(reading: "Reading", args: argparse.Namespace, *, several: bool) -> dict[str, Any]:
    import gpuinar
    from gpuinar.result import Failure

    options = {name: getattr(args, name) for name in _FIT_OPTIONS if getattr(args, name) is not None}
    options["progress"] = False if args.quiet else None
    good = {name: found for name, found in reading.series.items() if not isinstance(found, Exception)}
    if several:
        fitted = _fit_several(list(good.values()), options)
    else:
        fitted = [gpuinar.fit(*good.values(), **options)]
    results = dict(zip(good, map(_with_reader_notes, fitted, good.values()), strict=True))
    return {name: results.get(name) or Failure(name, str(found)) for name, found in reading.series.items()}


def _fit_several(series: list[Any], options: dict[str, Any]) -> list[Any]:
    """``fit_many`` warns once and points to ``.notes``, which a user of the command cannot look into."""
    from gpuinar.api import fit_many
    from gpuinar.assembly import WARNING

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GpuinarWarning)
        results: list[Any] = fit_many(series, **options)
    for result in results:
        for note in result.notes if result.ok else ():
            if note.startswith(WARNING):
                message = f"{printable(result.name)}: {note.removeprefix(WARNING)}"
                warnings.warn(message, GpuinarWarning, stacklevel=1)
    return results


def _with_reader_notes(result: Any, series: Any) -> Any:
    """A saved result should still tell what was done to its data."""
    if not result.ok:
        return result
    return replace(result, notes=tuple(dict.fromkeys((*series.attrs.get("notes", ()), *result.notes))))


def _write_files(
    results: dict[str, Any], saves: dict[str, Path], plots: dict[str, Path], *, quiet: bool
) -> None:
    from gpuinar.storage.saving import save

    for paths, write in ((saves, save), (plots, write_plot)):
        for name, path in paths.items():
            if results[name].ok:
                write(results[name], path)
                if not quiet:
                    print(f"Wrote {path}.", file=sys.stderr)
