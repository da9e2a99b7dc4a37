"""Which columns tell the rows of a table apart."""

import numpy as np
import pandas as pd

from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.roles import Roles


def row_codes(table: Grid, columns: list[int], start: np.ndarray | None = None) -> np.ndarray:
    """Numbers from 0, equal for the rows that agree in these columns, and in ``start`` if given."""
    codes = np.zeros(len(table), np.int64) if start is None else pd.factorize(start)[0]
    for column in columns:
        codes = pd.factorize(codes * len(table) + pd.factorize(table.cells[:, column])[0])[0]
    return codes


def separating_columns(table: Grid, times: pd.Index, roles: Roles) -> list[int]:
    """The unused columns of labels that, with the groups, leave each series one row a time; or none."""
    instants = pd.factorize(times)[0]
    rows = ~pd.Index(row_codes(table, [*roles.groups, *roles.free, *roles.counts], instants)).duplicated()
    table, instants = table.take(rows), instants[rows]
    n_times = instants.max() + 1

    def n_distinct(columns: list[int], start: np.ndarray | None = None) -> int:
        return int(row_codes(table, [*roles.groups, *columns], start).max()) + 1

    # Labels recur from one time to the next, where ages and amounts scatter.
    def is_dense(columns: list[int]) -> bool:
        needed = 0.9 if any(roles.kinds[column] == "number" for column in columns) else 0.2
        return len(table) >= max(needed * n_times, 1.5) * n_distinct(columns)

    chosen: list[int] = []
    labels = sorted(
        (c for c in roles.free if c not in roles.counts), key=lambda c: roles.kinds[c] == "number"
    )
    while n_distinct(chosen, instants) < len(table):
        gains = {c: n_distinct([*chosen, c], instants) for c in labels if is_dense([*chosen, c])}
        if not gains or max(gains.values()) == n_distinct(chosen, instants):
            return []
        chosen.append(max(gains, key=gains.__getitem__))
    return sorted(chosen)
