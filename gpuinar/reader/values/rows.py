"""The rows of one series, with its exposure and covariates, as they are sorted, spaced and added up."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpuinar.common.wording import quote
from gpuinar.reader.request import Log


@dataclass(frozen=True)
class Rows:
    """``origin`` is each row's position in the table, so that messages can name it; -1 if it has none."""

    index: pd.Index
    counts: np.ndarray
    origin: np.ndarray
    exposure: pd.DataFrame  # Of one column or none. Both frames are indexed by position.
    covariates: pd.DataFrame

    def take(self, rows: np.ndarray, index: pd.Index | None = None) -> "Rows":
        """The rows of a mask, or those at these positions under a new index, where -1 gives an empty row."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Rows(
            self.index[rows] if index is None else index,
            np.where(rows >= 0, self.counts[rows], np.nan),
            np.where(rows >= 0, self.origin[rows], -1),
            *(frame.reindex(rows).reset_index(drop=True) for frame in (self.exposure, self.covariates)),
        )

    def pooled(self, codes: np.ndarray, index: pd.Index, log: Log) -> "Rows":
        """One row for each code from 0: sums of counts and exposure, and means of covariates."""
        first = self.take(np.unique(codes, return_index=True)[1], index.rename(self.index.name))
        covariates = [_pooled_covariate(values, codes, log) for _, values in self.covariates.items()]
        exposure = first.exposure.assign(**{n: np.bincount(codes, each) for n, each in self.exposure.items()})
        means = pd.concat(covariates, axis=1) if covariates else first.covariates
        return Rows(first.index, np.bincount(codes, self.counts), first.origin, exposure, means)


def _pooled_covariate(values: pd.Series, codes: np.ndarray, log: Log) -> pd.Series | pd.DataFrame:
    grouped = values.groupby(codes)
    if pd.api.types.is_numeric_dtype(values):
        log.notes.append(f"Took the mean of {quote(values.name)} over the rows that were added up.")
        return grouped.mean()
    if grouped.nunique().max() <= 1:
        return grouped.first()
    usual = values.mode()[0]
    log.notes.append(
        f"Turned {quote(values.name)} into the share of rows in each category but {quote(usual)}."
    )
    indicators = pd.get_dummies(values, dtype=float).drop(columns=usual).add_prefix(f"{values.name}=")
    return indicators.where(values.notna(), axis=0).groupby(codes).mean()
