"""A fitted model as arrays over the observed rows, which is all that inference sees."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuinar.checks import is_number
from gpuinar.engine.devices import select_devices
from gpuinar.engine.requests import T, Task
from gpuinar.engine.runner import Engine
from gpuinar.errors import OptionError
from gpuinar.model.criterion import DISPERSION_FLOOR, Criterion, min_spans
from gpuinar.model.series import CountSeries
from gpuinar.model.terms import Terms
from gpuinar.options import Options


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A series with its fitted segments, and the options and dispersion that they were found under."""

    series: CountSeries
    bounds: np.ndarray  # (segments + 1,): 0, the changes and n, in rows
    orders: np.ndarray  # (segments,)
    theta: np.ndarray  # (segments, 21): gamma, then alpha padded with zeros
    options: Options
    dispersion: float
    betas: (
        np.ndarray
    )  # (segments,): segment j's theta multiplies the design of series.with_feedback(betas[j])
    level_only: bool = False  # every row of theta then holds the same alpha
    terms: Terms | None = None
    unit: float = 1.0  # series.baseline is the terms' baseline over this

    @property
    def n_changes(self) -> int:
        """The number of changes."""
        return len(self.orders) - 1

    @cached_property
    def means(self) -> np.ndarray:
        """The conditional mean of every row, shape ``(n,)``."""
        return self.series.fitted_means(self.bounds, self.orders, self.theta, self.betas)

    @cached_property
    def residuals(self) -> np.ndarray:
        """The Pearson residual of every row, shape ``(n,)``."""
        return (self.series.response - self.means) / np.sqrt(self.series.variance(self.means))

    @cached_property
    def degrees_of_freedom(self) -> np.ndarray:
        """Each segment's observations less its parameters."""
        return np.diff(self.bounds) - self.orders - 1

    @cached_property
    def pearson_dispersions(self) -> np.ndarray:
        """Each segment's Pearson chi-square over its degrees of freedom."""
        return np.add.reduceat(self.residuals**2, self.bounds[:-1]) / self.degrees_of_freedom

    @cached_property
    def dispersions(self) -> np.ndarray:
        """The same, but no lower than the criterion's floor, for wherever a variance is needed."""
        return np.maximum(self.pearson_dispersions, DISPERSION_FLOOR)

    @cached_property
    def criterion(self) -> Criterion:
        """The MDL that the result reports, over the orders that its options admit."""
        # `score` accepts order 0, but as in `fit` it competes only where it was asked for.
        lowest = min(1, self.orders.min()) if self.options.method == "given" else self.options.min_order
        spans = min_spans(self.options.min_span)
        return Criterion(self.series.n, self.dispersion, int(lowest), self.options.max_order, spans)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """One value a segment, repeated for each of its rows."""
        return np.repeat(values, np.diff(self.bounds))

    def by_position(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """One value a row, spread out with ``fill`` where an observation is missing."""
        spread = np.full(len(self.series.counts), fill, float)
        spread[self.series.positions] = values
        return spread

    def run(self, task: Task[T]) -> T:
        """Serve a task's fits on the result's device, or on the CPU if it was saved on another machine."""
        device = self.options.device
        try:
            select_devices(device)
        except OptionError:
            device = "cpu"
        return Engine([self.series], device).run([task])[0]


def checked_level(level: float) -> float:
    """A confidence level. Beyond the upper limit, the simulations would hold too few extreme paths."""
    if not is_number(level, 1e-9, 0.999):
        raise OptionError(f"level must be a number above 0 and at most 0.999, such as 0.95, not {level!r}.")
    return float(level)
