"""Forecasts from the last segment."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from gpuinar.checks import whole_number
from gpuinar.errors import DataError, OptionError
from gpuinar.frozen import Frozen
from gpuinar.inference.distribution import draw, family
from gpuinar.inference.fitted import FittedModel, checked_level
from gpuinar.inference.plausible import plausible_dispersions, plausible_theta

if TYPE_CHECKING:
    import pandas as pd

MAX_HORIZON = 10_000
_PATHS = 20_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Frozen):
    """What ``Result.forecast`` returns. Each array has one entry for each step ahead.

    Attributes:
        mean: The expected counts under the last segment's estimates.
        low, high: The inclusive prediction interval, in whole numbers.
        level: The least chance with which each interval is meant to hold its count.
        positions: The positions forecast, which follow the last of the series.
        index: Their dates, or ``None`` if the series has no regular calendar.
        distribution: That of a count given its past: "negative binomial", "Poisson" or "binomial".
        dispersion: Its variance over its mean: the last segment's Pearson dispersion, and at least 0.25.
    """

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    level: float
    positions: np.ndarray
    index: "pd.Index | None"
    distribution: str
    dispersion: float

    def to_frame(self) -> "pd.DataFrame":
        """``mean``, ``low`` and ``high``, indexed by date or else by position."""
        import pandas as pd

        index = pd.Index(self.positions, name="position") if self.index is None else self.index
        return pd.DataFrame({"mean": self.mean, "low": self.low, "high": self.high}, index)

    def __repr__(self) -> str:
        return (
            f"Forecast with {100 * self.level:g}% intervals; {self.distribution} counts of dispersion "
            f"{self.dispersion:.3g}\n{self.to_frame()!r}"
        )


def forecast(model: FittedModel, index: "pd.Index | None", horizon: int, level: float) -> Forecast:
    """Exact means, and the quantiles of simulated paths, each with its own plausible parameters."""
    horizon, level = whole_number("horizon", horizon, 1, MAX_HORIZON), checked_level(level)
    length, known = len(model.series.counts), model.series.positions[-1] + 1
    if length - known > MAX_HORIZON:
        raise DataError(
            f"The last {length - known:,} values are missing. Drop them and fit again to forecast."
        )
    # Missing values at the end are forecast too, so that the intervals widen across them.
    wanted = (length - known, length - known + horizon)
    order, dispersion = model.orders[-1], float(model.dispersions[-1])
    past, theta = model.series.lags[known, :order], model.theta[-1, : order + 1]
    generator, last = np.random.default_rng(model.options.seed), model.n_changes
    dispersions = plausible_dispersions(generator, model, last, _PATHS)
    paths = _continue(
        past, plausible_theta(generator, model, last, _PATHS), lambda m: draw(generator, m, dispersions)
    )
    tails = [(1 - level) / 2, (1 + level) / 2]
    ends = np.array([np.quantile(step, tails, method="inverted_cdf") for step in islice(paths, *wanted)])
    return Forecast(
        mean=np.concatenate(list(islice(_continue(past, theta[:, None], lambda means: means), *wanted))),
        low=ends[:, 0].astype(np.int64),
        high=ends[:, 1].astype(np.int64),
        level=level,
        positions=length + np.arange(horizon),
        index=None if index is None else _future(index, horizon),
        distribution=family(dispersion),
        dispersion=dispersion,
    )


def _future(index: "pd.Index", horizon: int) -> "pd.Index | None":
    from pandas.errors import OutOfBoundsDatetime

    from gpuinar.calendars.frames import future_index

    try:
        return future_index(index, horizon)
    except (OutOfBoundsDatetime, OverflowError):
        raise OptionError(
            f"horizon={horizon} runs past the last date that this index can hold. Use a shorter one."
        ) from None


def _continue(
    past: np.ndarray, theta: np.ndarray, outcome: Callable[[np.ndarray], np.ndarray]
) -> Iterator[np.ndarray]:
    """The steps of paths whose parameters are the columns of ``theta``. ``past`` is latest first."""
    lags = np.repeat(past[:, None], theta.shape[1], axis=1)
    while True:
        counts = outcome(theta[0] + np.einsum("kp,kp->p", theta[1:], lags))
        lags = np.concatenate([counts[None], lags])[:-1]
        yield counts
