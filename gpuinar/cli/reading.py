"""The reader's options as flags."""

import argparse
from dataclasses import fields
from typing import Any

from gpuinar.common.errors import OptionError
from gpuinar.reader.request import CHOICES, Request


def add_reader_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of ``read_counts``."""
    add = parser.add_argument_group(
        "what to read (a column or a sheet goes by name, or by number from 1)"
    ).add_argument
    add("--column", action="append", metavar="NAME", help="the column of counts; repeat it to fit several")
    add("--all-columns", action="store_true", help="fit every column of counts")
    add("--time", action="append", metavar="NAME", help="the time column; repeat it for year, month, day")
    add("--no-time", action="store_true", help="ignore dates and take the rows in the order of the file")
    add("--group", action="append", metavar="NAME", help="the column that names each series of a long table")
    add("--select", action="append", metavar="GROUP", help="fit only this group; may be repeated")
    add("--exposure", metavar="NAME", help="the column of population, hours or whatever else is at risk")
    add(
        "--covariates",
        "--covariate",
        action="append",
        metavar="NAME",
        help="a column of numbers or categories that moves the rate; may be repeated",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--table", type=int, metavar="N", help="which of several tables, one below another")
    add("--events", metavar="PERIOD", help="each row is one event: count them by day, week, 15min, ...")
    add("--every", metavar="PERIOD", help="sum the counts and the exposure by week, month, ...")

    add = parser.add_argument_group(
        "how to read it (a message says when one of these is needed)"
    ).add_argument
    add("--header-row", type=int, metavar="N", help="the row that names the columns; 0 if there is none")
    add("--separator", metavar="MARK", help="one character, 'tab' or 'space'")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1250 or shift_jis")
    add("--decimal", choices=CHOICES["decimal"], metavar="MARK", help="'.' or ','; the other marks thousands")
    add("--date-order", choices=CHOICES["date_order"], help="how to read 01/02/2020")
    add("--date-format", metavar="FORMAT", help="a strptime format, such as %%Y-%%j")
    add("--weeks", choices=CHOICES["weeks"], help="mmwr for epidemiological weeks, which start on Sunday")
    add("--timezone", metavar="NAME", help="the zone of the times, such as Europe/Berlin")
    add("--hidden", choices=CHOICES["hidden"], help="what to do with a workbook's hidden rows and columns")
    add(
        "--replace",
        action="append",
        type=_replacement,
        metavar="TEXT=COUNT",
        help="what a cell stands for, as in '<1=0' or 'unknown=NA'; may be repeated",
    )
    add("--round", action="store_true", help="round counts that are estimates with fractions")
    add("--negatives", choices=CHOICES["negatives"], help="what a negative count becomes")
    add("--duplicates", choices=CHOICES["duplicates"], help="what to do with rows of the same date")
    add("--cumulative", action="store_true", help="the file holds running totals: take their differences")


def _replacement(text: str) -> tuple[str, int | None]:
    cell, sign, meaning = text.rpartition("=")
    if sign and meaning.lower() in ("na", "missing", ""):
        return cell, None
    if sign and meaning.isdecimal():
        return cell, int(meaning)
    raise argparse.ArgumentTypeError(f"expected TEXT=COUNT or TEXT=NA, not {text!r}")


def reader_request(args: argparse.Namespace) -> Request:
    """What the flags ask of the reader."""
    options: dict[str, Any] = {field.name: getattr(args, field.name) for field in fields(Request)}
    if args.column and len(args.column) == 1:
        options["column"] = args.column[0]
    if args.no_time and args.time:
        raise OptionError("--time and --no-time contradict each other.")
    if args.no_time:
        options["time"] = False
    if args.replace:
        options["replace"] = dict(args.replace)
    return Request(**options)
