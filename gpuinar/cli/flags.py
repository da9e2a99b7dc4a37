"""The flags that the commands share, and the series that they name."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import wraps
from typing import Any, NamedTuple

from gpuinar.common import DataError, GpuinarWarning, OptionError
from gpuinar.data.examples import example
from gpuinar.data.positions import is_dated
from gpuinar.data.reader.request import CHOICES, Reading, Request
from gpuinar.model import Options, validate_counts
from gpuinar.model.options.values import OFF
from gpuinar.results.answers import Failure

_GROUPS = {"model": "the model (by default, it is chosen from the counts)", "search": "the search"}
_SPELLINGS = {"True": "on", "False": "off", "None": "none", '"': "", "%": "%%"}
_WHAT_TO_READ = (*(field.name for field in fields(Request)[:8]), "table", "events", "every", "until")
_FLAGGED = [field for field in fields(Options) if field.metadata["kind"].flag is not None]


def add_source(parser: argparse.ArgumentParser, needed: str = "") -> None:
    parser.usage = f"%(prog)s [options] (FILE | --example NAME) {needed}".strip()
    parser.allow_abbrev = False
    kinds = "CSV or other text, a workbook, Parquet, Arrow, Stata or SAS; - for standard input"
    parser.add_argument("file", nargs="?", metavar="FILE", help=kinds)
    parser.add_argument("--example", metavar="NAME", help="one of ours: seatbelts, coal or christenings")


def add_fit_flags(parser: argparse.ArgumentParser, *only: str, without: Sequence[str] = ()) -> None:
    taken = [field for field in _FLAGGED if field.name not in without and (field.name in only or not only)]
    groups = {name: parser.add_argument_group(title) for name, title in _GROUPS.items()}
    for field in taken:
        flag = dict(field.metadata["kind"].flag)
        if "type" in flag:
            flag["type"] = _for_argparse(flag["type"])
        text = _as_flags(field.metadata["help"] + (f" Default: {field.default}." if field.default else ""))
        groups[field.metadata["group"]].add_argument(f"--{field.name.replace('_', '-')}", help=text, **flag)
    parser.set_defaults(option_names=[field.name for field in taken])


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options that the flags give. They are checked now, so that a refusal does not wait for JAX."""
    options = {name: getattr(args, name) for name in args.option_names if getattr(args, name) is not None}
    if words := [period for period in options.get("season", ()) if isinstance(period, str)]:
        if len(args.season) > 1:
            raise OptionError(f"--season {words[0]} cannot go with another --season. Keep one of them.")
        options["season"] = "auto" if words == ["auto"] else None
    Options(**options)
    return options


def with_bare_trend(words: Sequence[str]) -> list[str]:
    """The command line, with a value for a ``--trend`` that stands before a file and would swallow it."""
    words = list(words)
    for i, word in enumerate(words[1:]):
        is_file = not word.isalpha() or os.path.exists(word)
        if words[i] == "--trend" and is_file and word.lower() not in ("auto", "bends", "on", *OFF):
            words[i] = "--trend=on"
    return words


def _as_flags(text: str) -> str:
    text = re.sub(r"``(\w+)``", lambda name: "--" + name[1].replace("_", "-"), text)
    text = re.sub(r"\[(.*?)\]", lambda items: items[1].replace(", ", ","), text)
    return re.sub("|".join(_SPELLINGS), lambda word: _SPELLINGS[word[0]], text)


def _for_argparse(read: Callable[[str], Any]) -> Callable[[str], Any]:
    """argparse shows the message of its own kind of error only."""

    @wraps(read, updated=())
    def reading(text: str) -> Any:
        try:
            return read(text)
        except OptionError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return reading


def add_reader_flags(parser: argparse.ArgumentParser, *, until: bool = False) -> None:
    """Add a flag for each option of ``read_counts``. A command may have an ``--until`` of its own."""
    what = parser.add_argument_group("what to read (a column or a sheet goes by name, or by number from 1)")
    how = parser.add_argument_group("how to read it (a message says when one of these is needed)")
    what.add_argument("--no-time", action="store_true", help="Ignore dates, and keep the order of the file.")
    for field in fields(Request):
        flag = {"help": field.metadata["help"].replace("%", "%%"), **field.metadata["flag"]}
        flag |= {"action": "store_true"} if field.default is False else {"choices": CHOICES.get(field.name)}
        flag |= {"type": _replacement} if field.name == "replace" else {}
        flag["help"] += " May be repeated." if flag.get("action") == "append" else ""
        spellings = [f"--{field.name.replace('_', '-')}", *flag.pop("aliases", ())]
        if field.name != "until" or until:
            (what if field.name in _WHAT_TO_READ else how).add_argument(*spellings, **flag)


def _replacement(text: str) -> tuple[str, int | None]:
    cell, sign, meaning = text.rpartition("=")
    if sign and meaning.lower() in ("na", "missing", ""):
        return cell, None
    if sign and meaning.isdecimal():
        return cell, int(meaning)
    raise argparse.ArgumentTypeError(f"expected TEXT=COUNT or TEXT=NA, not {text!r}")


def reader_request(args: argparse.Namespace) -> Request:
    options: dict[str, Any] = {field.name: getattr(args, field.name) for field in fields(Request)}
    if args.command in ("impact", "rollout") or (args.command == "monitor" and not args.events):
        options["until"] = None  # It is the question's.
    if args.column and len(args.column) == 1:
        options["column"] = args.column[0]
    if args.no_time and args.time:
        raise OptionError("--time and --no-time contradict each other.")
    if args.no_time:
        options["time"] = False
    if args.replace:
        options["replace"] = dict(args.replace)
    return Request(**options)


def add_worker_flags(parser: Any) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="fit in this many local processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="fit on this Dask scheduler's workers")


def executor_of(args: argparse.Namespace) -> Any:
    from gpuinar.engine.clusters import open_executor

    return open_executor(scheduler=args.scheduler, workers=args.workers, device=args.device)


class SeriesInput(NamedTuple):
    counts: Any
    terms: dict[str, Any]
    future: dict[str, Any]


def read_source(args: argparse.Namespace, request: Request) -> Reading:
    if args.example is None and args.file is None and (sys.stdin is None or sys.stdin.isatty()):
        raise OptionError(f"Name a file to fit, or try: gpuinar {args.command} --example seatbelts")
    if args.example is not None and (args.file is not None or request != Request()):
        raise OptionError("--example takes no file, and none of the options for reading one.")
    from gpuinar.data.reader.steps import read

    if args.example is None:
        return read("-" if args.file is None else args.file, request)
    series = example(args.example)
    note = f"Read the example {args.example!r}: n = {series.count()}."
    return Reading({str(series.name): series}, (note,), ())


def report_reading(reading: Reading, args: argparse.Namespace) -> None:
    """Say on standard error what was read. ``--quiet`` leaves only the warnings."""
    args.source = reading.notes[0]  # A page names it.
    notes = list(reading.notes)
    if getattr(args, "missing", None) == "zero":
        inserted = re.compile(r".*Inserted .* as missing: .*")
        said = (inserted.sub("Read absent periods as zero.", note) for note in notes)
        notes = list(dict.fromkeys(said))
    if not args.quiet:
        print(*map(args.respell, notes), sep="\n", file=sys.stderr)
    for message in reading.warnings:
        if getattr(args, "missing", None) != "zero" or "--missing zero" not in message:
            warnings.warn(message, GpuinarWarning, stacklevel=1)


def series_input(reading: Reading, name: str, horizon: int | None = None) -> SeriesInput:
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
    past = {kind: values.iloc[:end] for kind, values in terms.items()}
    future = {kind: values.iloc[end : end + horizon] for kind, values in terms.items()}
    return SeriesInput(counts.iloc[:end], past, future)


def given_series(reading: Reading, name: str) -> Any:
    """One series as the library's questions take it. Among several, one that is refused is a ``Failure``."""
    from gpuinar.questions.inputs import Given

    try:
        counts, terms, _ = series_input(reading, name)
    except DataError as error:
        if len(reading.series) == 1:
            raise
        return Failure(name, str(error))
    return Given(name, counts, **terms)


def date_or_position(text: str | None, reading: Reading) -> Any:
    """A flag's DATE. In a dated series four digits are a year, however many rows the file grows to."""
    if not text or not text.removeprefix("-").isdecimal():
        return text or None
    has_dates = any(is_dated(getattr(each, "index", None)) for each in reading.series.values())
    return text if has_dates and len(text) == 4 and 1500 <= int(text) <= 2200 else int(text)


def add_exclude_flag(add: Callable[..., Any]) -> None:
    text = "periods to leave out, or one date, month or year; may be repeated"
    add("--exclude", action="append", metavar="DATE..DATE", help=text)


def excluded_spans(args: argparse.Namespace, reading: Reading) -> list[tuple[Any, Any]]:
    spans = []
    for text in args.exclude or ():
        first, dots, last = text.partition("..")
        if not (first or last):
            raise OptionError(f"--exclude needs a date, or two as in 2020-03..2021-06, not {text!r}.")
        start = date_or_position(first, reading)
        spans.append((start, date_or_position(last, reading) if dots else start))
    return spans
