"""The result of a fit: its record, with a summary, tables, a picture and a stored form."""

from __future__ import annotations

from os import PathLike
from typing import Any, ClassVar

from gpuinar.common.lazy import pd
from gpuinar.inference.estimates import coefficients
from gpuinar.results import saving, tables
from gpuinar.results.answers import Reportable
from gpuinar.results.layout import Content
from gpuinar.results.plots.canvas import as_png
from gpuinar.results.plots.series import series
from gpuinar.results.record import Record
from gpuinar.results.summary import content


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

        >>> import gpuinar
        >>> print(gpuinar.fit(gpuinar.example("coal")).summary().splitlines()[0])
        disasters: 1 change in 112 observations, from 1851 to 1962; not firm
        """
        return super().summary(max_rows=max_rows)

    def to_frame(self) -> pd.DataFrame:
        """One row a segment: its extent, level, rate, order, estimates and standard errors.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).to_frame()["last_label"].tolist()
        [1891, 1962]
        """
        return tables.segments_frame(self)

    def changes_frame(self, level: float | None = 0.95) -> pd.DataFrame:
        """One row a change: its place, kind, slopes, evidence and size, with intervals unless ``level=None``.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).changes_frame()["label"].tolist()
        [1892]
        """
        return tables.changes_frame(self, level)

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """What the command prints as JSON: plain values, with ``None`` for any that is not finite.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).to_dict()["changes"][0]["label"]
        '1892'
        """
        return tables.as_dict(self, level)

    def trends(self, level: float = 0.95) -> pd.DataFrame:
        """One row a segment, and one for their average: the percent change a year, with its interval.

        Without dates it is the change for a step, and the column ``per`` says which. The average weighs each
        segment's slope by its length, as Joinpoint's AAPC does, and leaves out the steps.

        >>> import gpuinar
        >>> growing = gpuinar.fit([round(100 * 1.02**step) for step in range(60)])
        >>> growing.trends()["percent_change"].round(1).tolist()
        [2.0, 2.0]
        """
        return tables.trends_frame(self, level)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each coefficient of each segment, with an interval that holds in short segments too.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).coefficients().columns.tolist()
        ['segment', 'name', 'estimate', 'low', 'high']
        """
        return pd.DataFrame(coefficients(self._model, level))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result, with its data, as versioned JSON that ``gpuinar.load`` reads."""
        saving.save(self, path)


def load(path: str | PathLike[str]) -> Result:
    """Read a result that ``Result.save`` wrote, in this or any earlier release. Nothing is fitted again.

    Raises:
        DataError: The file is absent, damaged, not a saved result, or from a newer release.

    >>> import gpuinar, os, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = os.path.join(folder, "coal.json")
    ...     gpuinar.score(gpuinar.example("coal"), [39], [1, 1]).save(path)
    ...     gpuinar.load(path).change_points
    (39,)
    """
    return Result(**saving.load(path).__getstate__())
