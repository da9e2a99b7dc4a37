"""Forecasts, from simulated paths whose parameters vary as much as their estimates."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.frozen import Frozen
from gpuinar.common.lazy import pd
from gpuinar.data.calendars.time_index import future_index
from gpuinar.inference.estimates import covariances
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.sizes import line_errors
from gpuinar.model.criterion import ALPHA_CEILING, GAMMA_FLOOR
from gpuinar.model.distribution import LARGEST_MEAN, draw, family
from gpuinar.model.options.values import MAX_HORIZON, checked_horizon, checked_level


def continued(
    past: np.ndarray,
    theta: np.ndarray,
    beta: float,
    baselines: Iterable[np.ndarray | float],
    outcome: Callable[[np.ndarray], np.ndarray],
) -> Iterator[np.ndarray]:
    """One step of every path for each of the baselines.

    Args:
        past: The lags at the start, latest first, as ``CountSeries.lags`` has them at this ``beta``.
        theta: The parameters of each path, shape ``(order + 1, paths)``.
        baselines: At each step, one for all paths or one for each.
        outcome: Makes counts of means.
    """
    lags = np.repeat(past[: len(theta) - 1, None], theta.shape[1], axis=1)
    for baseline in baselines:
        if not np.any(baseline):  # It is closed, and so missing as a lag.
            lags = np.concatenate([lags[:1], lags[:-1]])
            yield np.zeros(theta.shape[1])
            continue
        counts = outcome(baseline * (theta[0] + np.einsum("kp,kp->p", theta[1:], lags)))
        if len(lags):
            lags = np.concatenate([((1 - beta) * counts / baseline + beta * lags[0])[None], lags[:-1]])
        yield counts


def plausible_dispersions(
    generator: np.random.Generator, model: FittedModel, segment: int, size: int
) -> np.ndarray:
    """Dispersions that could have given the segment's: the step from a normal to a t distribution."""
    df = model.degrees_of_freedom[segment]
    return model.dispersions[segment] * df / generator.chisquare(df, size)


def plausible_theta(
    generator: np.random.Generator, model: FittedModel, segment: int, size: int
) -> np.ndarray:
    """Draws from the estimate's normal approximation, within the bounds: shape ``(order + 1, size)``."""
    order = model.orders[segment]
    # A lag estimated at 0 stays there. Draws could only raise it, which would blur a season.
    covariance, centres, _ = covariances(model.stack, free_only=True)
    theta, typical = model.theta[segment, : order + 1], centres[segment, :order]
    errors = _normal(generator, covariance[segment, : order + 1, : order + 1], size)
    # Whatever the bounds do to alpha, gamma makes up for, so that each draw keeps its level.
    levels = np.maximum(theta[0] + typical @ theta[1:] + errors[0], GAMMA_FLOOR)
    alpha = np.maximum(theta[1:, None] + errors[1:], 0)
    alpha /= np.maximum(np.maximum(alpha.sum(axis=0) / ALPHA_CEILING, typical @ alpha / levels), 1)
    return np.vstack([np.maximum(levels - typical @ alpha, GAMMA_FLOOR), alpha])


def plausible_effect_errors(generator: np.random.Generator, model: FittedModel, size: int) -> np.ndarray:
    """Errors of the baseline's coefficients, shape ``(n_effects, size)``."""
    if model.terms is None or not model.n_effects:
        return np.empty((0, size))
    return _normal(generator, model.terms.covariance, size)


def _normal(generator: np.random.Generator, covariance: np.ndarray, size: int) -> np.ndarray:
    # Gamma may be a trillion times alpha, so it is the correlations that are factorised.
    errors = np.sqrt(np.maximum(np.diag(covariance), 1e-200))
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    root = errors[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return root @ generator.standard_normal((len(root), size))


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
        dispersion, kappa: Its variance is ``dispersion * mean * (1 + kappa * mean)``. The first is the last
            segment's Pearson dispersion, and at least 0.25.
    """

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    level: float
    positions: np.ndarray
    index: pd.Index | None
    distribution: str
    dispersion: float
    kappa: float = 0.0

    def to_frame(self) -> pd.DataFrame:
        """``mean``, ``low`` and ``high``, indexed by date or else by position."""
        index = pd.Index(self.positions, name="position") if self.index is None else self.index
        return pd.DataFrame({"mean": self.mean, "low": self.low, "high": self.high}, index)

    def __repr__(self) -> str:
        growth = f" and kappa {self.kappa:.3g}" if self.kappa else ""
        return (
            f"Forecast with {100 * self.level:g}% intervals; {self.distribution} counts of dispersion "
            f"{self.dispersion:.3g}{growth}\n{self.to_frame()!r}"
        )


def forecast(
    model: FittedModel,
    index: pd.Index | None,
    horizon: int,
    level: float,
    baseline: np.ndarray | None = None,
    columns: np.ndarray | None = None,
) -> Forecast:
    """Exact means, and the quantiles of simulated paths, each with its own plausible parameters.

    Args:
        baseline: That of the steps ahead, on the scale of ``model.series.baseline``; ``None`` stands for 1.
        columns: The ``effect_columns`` of those steps. Without them, the intervals leave out the error in the
            effects of covariates.
    """
    horizon = checked_horizon(horizon)
    level = checked_level(level)
    series = model.series
    length, known = len(series.counts), series.positions[-1] + 1
    if length - known > MAX_HORIZON:
        raise DataError(
            f"The last {length - known:,} values are missing. Drop them and fit again to forecast."
        )
    # Gaps and spikes at the end are forecast too, so that the intervals widen across them.
    skipped = np.ones(length - known) if series.baseline is None else series.baseline[known:]
    if model.terms is not None:
        skipped = skipped * ~model.terms.closed[known:]
    scales = np.append(skipped, np.ones(horizon) if baseline is None else baseline)
    last = model.n_changes
    beta = model.betas[-1]
    dispersion = float(model.dispersions[-1])
    past = series.with_feedback(beta).lags[known]
    theta = model.theta[-1, : model.orders[-1] + 1, None]
    means = np.concatenate(list(continued(past, theta, beta, scales, lambda means: means)))[len(skipped) :]
    if not means.max() <= LARGEST_MEAN:
        raise OptionError(
            f"The forecast passes {LARGEST_MEAN:.0e} counts a step. Use a shorter horizon, or check the "
            "future exposure and covariates."
        )

    generator = np.random.default_rng(model.options.seed)
    dispersions = plausible_dispersions(generator, model, last, _PATHS)
    errors = plausible_effect_errors(generator, model, _PATHS)
    contrasts = _contrasts(model, known, horizon, columns)
    if model.course is not None and model.course.sloped[-1]:
        # The last line turns about the middle of its rows.
        rows = slice(model.bounds[-2], None)
        weights = series.scale[rows] / (1 + series.kappa * series.scale[rows])
        ahead = np.arange(known, length + horizon) - np.average(series.positions[rows], weights=weights)
        errors = np.vstack([errors, generator.normal(0, line_errors(model).slopes[-1], _PATHS)])
        contrasts = np.column_stack([contrasts, ahead])
    paths = continued(
        past,
        plausible_theta(generator, model, last, _PATHS),
        beta,
        (
            scale * np.exp(np.clip(row @ errors, -30, 30))
            for scale, row in zip(scales, contrasts, strict=True)
        ),
        lambda means: draw(generator, means, dispersions * (1 + series.kappa * means)),
    )
    tails = [(1 - level) / 2, (1 + level) / 2]
    ends = np.array([np.quantile(s, tails, method="inverted_cdf") for s in islice(paths, len(skipped), None)])
    return Forecast(
        mean=means,
        low=ends[:, 0].astype(np.int64),
        high=ends[:, 1].astype(np.int64),
        level=level,
        positions=length + np.arange(horizon),
        index=None if index is None else _future(index, horizon),
        distribution=family(dispersion * (1 + series.kappa * means[0])),
        dispersion=dispersion,
        kappa=series.kappa,
    )


def _contrasts(model: FittedModel, known: int, horizon: int, columns: np.ndarray | None) -> np.ndarray:
    """How the effects' columns at each simulated step differ from those that set the last segment's level."""
    length, typical = len(model.series.counts), model.mean_effect_columns[-1:]
    if model.terms is None:
        columns = np.empty((horizon, 0))
    elif columns is None:
        given = 0 if model.terms.covariates is None else model.terms.covariates.shape[1]
        columns = model.terms.columns(length + np.arange(horizon), typical[:, :given].repeat(horizon, axis=0))
    return np.vstack([model.effect_columns(np.arange(known, length)), columns]) - typical


def _future(index: pd.Index, horizon: int) -> pd.Index | None:
    from pandas.errors import OutOfBoundsDatetime

    try:
        return future_index(index, horizon)
    except (OutOfBoundsDatetime, OverflowError):
        raise OptionError(
            f"horizon={horizon} runs past the last date that this index can hold. Use a shorter one."
        ) from None
