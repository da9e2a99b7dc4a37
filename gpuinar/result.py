"""The result of a fit: a thin front over its record, inference, reports and storage."""

from collections.abc import Hashable
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, ClassVar

from gpuinar.record import Record, SearchReport, Segment

if TYPE_CHECKING:
    import pandas as pd

    from gpuinar.inference.diagnostics import Diagnostics
    from gpuinar.inference.forecast import Forecast

# Pickles name the last two as members of this module.
__all__ = ["Failure", "Result", "SearchReport", "Segment", "load"]


@dataclass(frozen=True)
class Failure:
    """Stands in ``fit_many``'s results for a series that could not be fitted; ``error`` says why."""

    name: Hashable
    error: str
    ok: ClassVar[bool] = False


class Result(Record):
    """A segmentation of a count series, with each segment's fit. Made by ``fit``, ``score`` and ``load``.

    Its fields are those of ``Record``, which describes them.
    """

    ok: ClassVar[bool] = True

    def __repr__(self) -> str:
        return (
            f"Result(change_points={self.change_points}, orders={self.orders}, "
            f"mdl={self.mdl:.4f}, dispersion={self.dispersion:.4g})"
        )

    def _repr_html_(self) -> str:
        from gpuinar.report.content import content
        from gpuinar.report.html import as_html

        return as_html(content(self, max_rows=20))

    def summary(self, *, max_rows: int | None = 40) -> str:
        """The changes with their evidence, the segments, the search and any warnings, as text.

        A table of more than ``max_rows`` rows shows its first and last; ``None`` shows all.

        >>> import gpuinar
        >>> print(gpuinar.fit(gpuinar.example("coal")).summary().splitlines()[0])
        disasters: 1 change in 112 observations, from 1851 to 1962
        """
        from gpuinar.report.content import content
        from gpuinar.report.text import as_text

        return as_text(content(self, max_rows))

    def to_frame(self) -> "pd.DataFrame":
        """One row a segment: its extent, level, order, estimates and standard errors.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).to_frame()["last_label"].tolist()
        [1889, 1962]
        """
        from gpuinar.report.frames import segments_frame

        return segments_frame(self)

    def changes_frame(self, level: float | None = 0.95) -> "pd.DataFrame":
        """One row a change: its position, label, levels, evidence and, unless ``level=None``, interval.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).changes_frame()["label"].tolist()
        [1890]
        """
        from gpuinar.report.frames import changes_frame

        return changes_frame(self, level)

    def evidence(self) -> tuple[float, ...]:
        """For each change, the MDL lost by removing it and refitting the merged segment at its best order.

        The other changes and the dispersion stay as they are. Near 0 is a close call. Below 0, as can
        happen with ``n_changes``, ``score`` or ``penqlik``, the MDL is better without the change.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).evidence()[0] > 0
        True
        """
        return self._evidence

    def intervals(self, level: float = 0.95) -> tuple[tuple[int, int], ...]:
        """A confidence interval for the position of each change, as an inclusive ``(low, high)``.

        It spans the locations whose refitted likelihood is within a threshold of the best, and the threshold
        is simulated from the fitted model. It takes the number of changes as right. One result always gives
        the same intervals.

        >>> import gpuinar
        >>> ((low, high),) = gpuinar.fit(gpuinar.example("coal")).intervals(0.95)
        >>> low <= 39 <= high
        True
        """
        return self._intervals(level)

    def diagnostics(self, *, lags: int | None = None, bins: int = 10) -> "Diagnostics":
        """Fitted means, Pearson residuals, their autocorrelation, dispersions and a PIT histogram.

        Args:
            lags: How many autocorrelations to test. By default 20 beyond the order; fewer if n is small.
            bins: The number of bars in the PIT histogram.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).diagnostics().ljung_box_p > 0.05
        True
        """
        from gpuinar.inference.diagnostics import diagnose

        return diagnose(self._model, lags, bins)

    def forecast(self, horizon: int, level: float = 0.95) -> "Forecast":
        """Means and integer prediction intervals for the next ``horizon`` steps, if no change comes.

        Given its past, a count is taken to have the last segment's mean and Pearson dispersion, and to be
        negative binomial, Poisson or binomial as that is above, at or below 1. The intervals allow for the
        error in the estimates.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).forecast(2).index.tolist()
        [1963, 1964]
        """
        from gpuinar.inference.forecast import forecast

        return forecast(self._model, self.index, horizon, level)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result, with its data, as versioned JSON that ``gpuinar.load`` reads."""
        from gpuinar.storage import saving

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
    from gpuinar.storage import saving

    return Result(**saving.load(path).__getstate__())
