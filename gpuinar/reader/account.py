"""The reader's account of a whole file."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd

from gpuinar.calendars.labels import format_labels
from gpuinar.common.wording import names, plural
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.roles import Roles


def describe(source: str, table: Grid, roles: Roles, timed: bool, series: dict[str, Any]) -> Iterator[str]:
    """The notes that open an account: what was read, and which columns were not."""
    good = [found for found in series.values() if isinstance(found, pd.Series)]
    counted = [table.names[column] for column in roles.counts]
    what = f"{'column' if len(counted) == 1 else 'columns'} {names(counted, 3)}" if counted else "the rows"
    if roles.groups:
        what += f" by {names([table.names[column] for column in roles.groups])}"
    sizes = sorted(int(found.count()) for found in good)
    size = f"n = {sizes[0]:,}" + (f" to {sizes[-1]:,}" if sizes[-1] > sizes[0] else "")
    if missing := sum(map(len, good)) - sum(sizes):
        size += f" ({missing:,} missing{' in all' if len(good) > 1 else ''})"
    span = "in the order of the file"
    if timed:
        earliest, latest = min(good, key=lambda s: s.index[0]), max(good, key=lambda s: s.index[-1])
        span = f"from {format_labels(earliest.index, [0])[0]} to {format_labels(latest.index, [-1])[0]}"
        span += f" ({names([table.names[column] for column in roles.time])})"
    share = f"{len(good):,} of " if len(good) < len(series) else ""
    number = f"{share}{len(series):,} series, " if len(series) > 1 else ""
    yield f"Read {what} of {source}: {number}{size}, {span}."
    used = {*roles.counts, *roles.groups, *roles.exposure, *roles.covariates, *(roles.time if timed else ())}
    if unused := [name for column, name in enumerate(table.names) if column not in used]:
        yield f"Did not use {plural(len(unused), 'column')}: {names(unused, 5)}."


def merged(messages: dict[str, list[str]]) -> Iterator[str]:
    """Each message once, with the series it concerns unless it concerns them all."""
    concerned = defaultdict(list)
    for name, lines in messages.items():
        for line in lines:
            concerned[line].append(name)
    for line, series in concerned.items():
        yield line if len(series) == len(messages) else f"{names(series, 3)}: {line}"
