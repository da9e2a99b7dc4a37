"""The series that a command works on: from a file, standard input or an example."""

import argparse
import sys
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

from gpuinar.common.errors import DataError, GpuinarWarning, OptionError
from gpuinar.model.counts import validate_counts
from gpuinar.reader.request import Request

if TYPE_CHECKING:
    from gpuinar.reader.steps import Reading


class SeriesInput(NamedTuple):
    """One series, with its exposure and covariates, and theirs for the steps to forecast."""

    counts: Any
    terms: dict[str, Any]
    future: dict[str, Any]


def add_source_flags(parser: argparse.ArgumentParser) -> None:
    """Add FILE and --example."""
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="CSV or other text, a workbook, Parquet, Arrow, Stata or SAS; - for standard input",
    )
    parser.add_argument(
        "--example", metavar="NAME", help="seatbelts, coal or christenings, which come with gpuinar"
    )


def read_source(args: argparse.Namespace, request: Request) -> "Reading":
    """Read the file or the example."""
    if args.example is None and args.file is None and (sys.stdin is None or sys.stdin.isatty()):
        raise OptionError(f"Name a file to fit, or try: gpuinar {args.command} --example seatbelts")
    if args.example is not None and (args.file is not None or request != Request()):
        raise OptionError("--example takes no file, and none of the options for reading one.")
    from gpuinar.examples import example
    from gpuinar.reader.steps import Reading, read

    if args.example is None:
        return read("-" if args.file is None else args.file, request)
    series = example(args.example)
    return Reading(
        {str(series.name): series}, (f"Read the example {args.example!r}: n = {series.count()}.",), ()
    )


def report_reading(reading: "Reading", args: argparse.Namespace) -> None:
    """Say on standard error what was read. ``--quiet`` leaves only the warnings."""
    if not args.quiet:
        print(*map(args.respell, reading.notes), sep="\n", file=sys.stderr)
    for message in reading.warnings:
        if getattr(args, "missing", None) != "zero" or "--missing zero" not in message:
            warnings.warn(message, GpuinarWarning, stacklevel=1)


def series_input(reading: "Reading", name: str, horizon: int | None = None) -> SeriesInput:
    """Rows after the last count give the terms of a forecast, which then starts there."""
    counts = reading.series[name]
    if isinstance(counts, DataError):
        raise counts
    validate_counts(counts)  # Now, so that a refusal does not wait for JAX.
    sources = {"exposure": reading.exposure, "covariates": reading.covariates}
    terms = {kind: source[name] for kind, source in sources.items() if name in source}
    if not (terms and horizon and counts.count()):
        return SeriesInput(counts, terms, {})
    end = int(counts.notna().to_numpy().nonzero()[0][-1]) + 1
    if len(counts) - end < horizon:
        raise DataError(
            f"--forecast {horizon} needs the {' and '.join(terms)} of each step ahead. End the file with "
            f"{horizon} rows that have such values and no count; it has {len(counts) - end}."
        )
    return SeriesInput(
        counts.iloc[:end],
        {kind: values.iloc[:end] for kind, values in terms.items()},
        {kind: values.iloc[end : end + horizon] for kind, values in terms.items()},
    )
