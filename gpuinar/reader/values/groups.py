"""Splits a table into its series."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuinar.common.errors import OptionError
from gpuinar.common.wording import names, quote
from gpuinar.reader.request import Request, as_list
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.lookup import suggestion
from gpuinar.reader.tables.roles import Roles


def each_series(table: Grid, roles: Roles, request: Request) -> Iterator[tuple[str, Any, Any]]:
    """The name, the rows and the column of each series. Events that are only counted have no column."""
    headings = [table.names[column] for column in roles.counts]
    headings = [
        f"{name} ({column + 1})" if headings.count(name) > 1 else name
        for name, column in zip(headings, roles.counts, strict=True)
    ]
    columns: list[Any] = list(zip(headings, roles.counts, strict=True)) or [("events", None)]
    groups = _groups(table, roles, request) if roles.groups else {"": slice(None)}
    for group, rows in groups.items():
        for heading, column in columns:
            yield f"{group}: {heading}" if group and len(headings) > 1 else group or heading, rows, column


def _groups(table: Grid, roles: Roles, request: Request) -> dict[str, Any]:
    rows = defaultdict(list)
    for row, cells in enumerate(table.cells[:, roles.groups].tolist()):
        rows[" / ".join(cells) or "(blank)"].append(row)
    wanted = [str(name) for name in as_list(request.select)] or list(rows)
    for name in wanted:
        if name not in rows:
            raise OptionError(
                f"There is no group {quote(name)}.{suggestion(name, rows)} The groups are "
                f"{names(list(rows))}."
            )
    return {name: np.array(rows[name]) for name in wanted}
