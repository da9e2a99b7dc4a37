"""The result of a fit: its record, with a summary, tables, a picture and a stored form."""

from __future__ import annotations

from os import PathLike
from typing import Any, ClassVar

from gpuinar.common import pd, plural
from gpuinar.inference.estimates import coefficients
from gpuinar.results import saving, tables
from gpuinar.results.answers import Reportable
from gpuinar.results.layout import Content, Table
from gpuinar.results.plots.canvas import as_png
from gpuinar.results.plots.series import series
from gpuinar.results.record import Record
from gpuinar.results.summary import content
from gpuinar.results.wording import labels


class Result(Record, Reportable):
    """A segmentation of a count series, with each segment's fit. Made by ``fit``, ``score`` and ``load``.

    ``Record`` describes its fields, and works out its statistics.
    """

    ok: ClassVar[bool] = True

    def __repr__(self) -> str:
        return (
            f"Result(change_points={self.change_points}, orders={self.orders}, "
            f"mdl={self.mdl:.4f}, dispersion={self.dispersion:.4g})"
        )

    def _content(self, max_rows: int | None) -> Content:
        return content(self, max_rows)

    def _picture(self) -> bytes | None:
        return as_png(series, self)

    def summary(self, *, max_rows: int | None = 40) -> str:
        """The answer in plain sentences, then any warnings, then tables of the changes and the segments.

        A table of more than ``max_rows`` rows shows its first and last, and many coefficients are left to
        ``to_frame``. ``None`` shows everything.
        """
        return super().summary(max_rows=max_rows)

    def to_frame(self) -> pd.DataFrame:
        """One row a segment: its extent, level, rate, order, estimates and standard errors."""
        return tables.segments_frame(self)

    def changes_frame(self, level: float | None = 0.95) -> pd.DataFrame:
        """One row a change: its place, kind, slopes, evidence and size. ``level=None`` skips intervals."""
        return tables.changes_frame(self, level)

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """What the command prints as JSON: plain values, with ``None`` for any that is not finite."""
        return tables.as_dict(self, level)

    def trends(self, level: float = 0.95) -> pd.DataFrame:
        """One row a segment, and one for their average: the percent change a year, with its interval.

        Without dates it is the change for a step, and the column ``per`` says which. The average weighs each
        segment's slope by its length, as Joinpoint's AAPC does, and leaves out the steps.
        """
        return tables.trends_frame(self, level)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each coefficient of each segment, with an interval that holds in short segments too."""
        return pd.DataFrame(coefficients(self._model, level))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result, with its data, as versioned JSON that ``gpuinar.load`` reads."""
        saving.save(self, path)


def load(path: str | PathLike[str]) -> Result:
    """Read a result that ``Result.save`` wrote, in this or any earlier release. Nothing is fitted again.

    Raises:
        DataError: The file is absent, damaged, not a saved result, or from a newer release.
    """
    return Result(**saving.load(path).__getstate__())


class Path(Reportable, tuple[Result, ...]):
    """The best ``Result`` for each number of changes, from 0."""

    def _content(self, max_rows: int | None) -> Content:
        best = min(self, key=lambda entry: entry.mdl)
        columns = {
            "Changes": [str(len(entry.change_points)) for entry in self],
            "MDL": [f"{entry.mdl:.2f}" for entry in self],
            "Above the best": [f"{entry.mdl - best.mdl:.2f}" for entry in self],
            "At": [", ".join(labels(entry, entry.change_points)) or "-" for entry in self],
        }
        table = Table(columns, "The best fit for each number of changes.")
        headline = f"The MDL is least at {plural(len(best.change_points), 'change')}"
        return Content(headline, [], [table], {}, [], [])
