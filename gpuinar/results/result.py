"""The result of a fit: a thin front over its record, inference, reports and storage."""

from collections.abc import Hashable
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

from gpuinar.common.progress import progress_bar, waiting
from gpuinar.results.record import Record

if TYPE_CHECKING:
    import pandas as pd

    from gpuinar.inference.diagnostics import Diagnostics
    from gpuinar.inference.evidence import RunnerUp
    from gpuinar.inference.forecast import Forecast
    from gpuinar.inference.sizes import Size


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
        from gpuinar.plot import series
        from gpuinar.results.plots import canvas as inline
        from gpuinar.results.summary import as_html, content

        with waiting("Writing the summary"):
            return as_html(content(self, max_rows=20), inline.as_png(series, self))

    def summary(self, *, max_rows: int | None = 40) -> str:
        """The answer in plain sentences, then any warnings, then tables of the changes and the segments.

        A table of more than ``max_rows`` rows shows its first and last, and many coefficients are left to
        ``to_frame``. ``None`` shows everything.

        >>> import gpuinar
        >>> print(gpuinar.fit(gpuinar.example("coal")).summary().splitlines()[0])
        disasters: 1 change in 112 observations, from 1851 to 1962
        """
        from gpuinar.results.summary import as_text, content

        with waiting("Writing the summary"):
            return as_text(content(self, max_rows))

    def to_frame(self) -> "pd.DataFrame":
        """One row a segment: its extent, level, rate, order, estimates and standard errors.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).to_frame()["last_label"].tolist()
        [1891, 1962]
        """
        from gpuinar.results.tables import segments_frame

        return segments_frame(self)

    def changes_frame(self, level: float | None = 0.95) -> "pd.DataFrame":
        """One row a change: its place, kind, slopes, evidence and size, with intervals unless ``level=None``.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).changes_frame()["label"].tolist()
        [1892]
        """
        from gpuinar.results.tables import changes_frame

        return changes_frame(self, level)

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """What the command prints as JSON: plain values, with ``None`` for any that is not finite.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).to_dict()["changes"][0]["label"]
        '1892'
        """
        from gpuinar.results.tables import as_dict

        return as_dict(self, level)

    def effects(self, level: float = 0.95) -> "pd.DataFrame":
        """The covariates, the trend and the seasons as ratios of rates, with errors and intervals.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).effects().empty
        True
        """
        return self._effects(level)

    def trends(self, level: float = 0.95) -> "pd.DataFrame":
        """One row a segment, and one for their average: the percent change a year, with its interval.

        Without dates it is the change for a step, and the column ``per`` says which. The average weighs each
        segment's slope by its length, as Joinpoint's AAPC does, and leaves out the steps.

        >>> import gpuinar
        >>> growing = gpuinar.fit([round(100 * 1.02**step) for step in range(60)])
        >>> growing.trends()["percent_change"].round(1).tolist()
        [2.0, 2.0]
        """
        from gpuinar.results.tables import trends_frame

        return trends_frame(self, level)

    def coefficients(self, level: float = 0.95) -> "pd.DataFrame":
        """One row for each coefficient of each segment, with an interval that holds in short segments too.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).coefficients().columns.tolist()
        ['segment', 'name', 'estimate', 'low', 'high']
        """
        from gpuinar.results.tables import coefficients_frame

        return coefficients_frame(self, level)

    def sizes(self, level: float = 0.95) -> "tuple[Size, ...]":
        """For each change, the jump in the rate, as ``(ratio, low, high)``. It is 1 at a bend.

        The interval takes the places of the changes as known.

        >>> import gpuinar
        >>> round(gpuinar.fit(gpuinar.example("coal")).sizes()[0].ratio, 1)
        0.3
        """
        from gpuinar.inference.sizes import sizes

        return sizes(self._model, level)

    def p_values(self, replicates: int = 199, *, progress: bool | None = None) -> tuple[float, ...]:
        """For each change, how often a search finds one as strong in series simulated without it.

        So the choice of its place is allowed for. The smallest possible value is ``1 / (replicates + 1)``.
        Each change costs ``replicates`` searches. One result always gives the same values.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).p_values(replicates=19)[0] <= 0.1
        True
        """
        from gpuinar.inference.significance import p_values

        with progress_bar(progress) as bar:
            return p_values(self._model, replicates, bar)

    def evidence(self) -> tuple[float, ...]:
        """For each change, the MDL lost by removing it and refitting the merged segment in its best form.

        The other changes and the dispersion stay as they are. Near 0 is a close call. Below 0, as can
        happen with ``n_changes``, ``score`` or ``penqlik``, the MDL is better without the change.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).evidence()[0] > 0
        True
        """
        return self._evidence

    def runner_up(self) -> "RunnerUp | None":
        """For a result without changes, the best single one, as ``(position, evidence, ratio)``.

        It is ``None`` if there are changes, no room for one, or nothing but one count repeated.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")[41:]).runner_up().evidence < 0
        True
        """
        from gpuinar.inference.evidence import runner_up

        return runner_up(self._model)

    def intervals(self, level: float = 0.95) -> tuple[tuple[int, int], ...]:
        """A confidence interval for the position of each change, as an inclusive ``(low, high)``.

        It spans the locations whose refitted likelihood is within a threshold of the best, and the threshold
        is simulated from the fitted model. It takes the number of changes as right. One result always gives
        the same intervals.

        >>> import gpuinar
        >>> ((low, high),) = gpuinar.fit(gpuinar.example("coal")).intervals(0.95)
        >>> low <= 41 <= high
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

    def forecast(
        self, horizon: int, level: float = 0.95, *, exposure: Any = None, covariates: Any = None
    ) -> "Forecast":
        """Means and integer prediction intervals for the next ``horizon`` steps, if no change comes.

        The last segment goes on with its slope, and so do the seasons. A fit with ``exposure`` or
        ``covariates`` needs their values for the steps ahead. The intervals allow for the error in the
        estimates.

        >>> import gpuinar
        >>> gpuinar.fit(gpuinar.example("coal")).forecast(2).index.tolist()
        [1963, 1964]
        """
        from gpuinar.inference.forecast import forecast
        from gpuinar.model.options.questions import checked_horizon

        future = self._future(checked_horizon(horizon), exposure, covariates)
        with waiting("Forecasting"):
            return forecast(self._model, self.index, horizon, level, *future)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result, with its data, as versioned JSON that ``gpuinar.load`` reads."""
        from gpuinar.results import saving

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
    from gpuinar.results import saving

    return Result(**saving.load(path).__getstate__())
