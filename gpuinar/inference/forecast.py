"""Forecasts, from simulated paths whose parameters vary as much as their estimates."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gpuinar.common import DataError, Frozen, OptionError, pd
from gpuinar.data.calendars.spans import calendar_periods
from gpuinar.data.calendars.time_index import future_index
from gpuinar.inference.drift.kernel import Origins
from gpuinar.inference.drift.laws import Predictive, outlook_at, period_law
from gpuinar.inference.drift.layout import AT_END, AT_EVENT, History, Window, layout_of, outlooks_of
from gpuinar.inference.estimates import covariances
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.sizes import line_errors
from gpuinar.model import ALPHA_CEILING, GAMMA_FLOOR, LARGEST_MEAN, Terms, draw, family, tuning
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
    df = model.stack.degrees_of_freedom[segment]
    return model.stack.dispersions[segment] * df / generator.chisquare(df, size)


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
_RECENT = 4096  # rows
_WIDEST = 3.0  # in logarithms; a normal error says nothing so far out
_FARTHEST = 2  # times the history, which the filter looks ahead


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Frozen):
    """What ``Result.forecast`` returns. Each array has one entry for each step ahead.

    Attributes:
        mean: The expected counts if no change or spike comes.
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
    terms: Terms | None = None,
) -> Forecast:
    """Exact means, and the quantiles of simulated paths, each with its own plausible parameters.

    Under the default model, paths may meet further changes and spikes, and a share of them follow a drifting
    level in place of the fit.

    Args:
        baseline: That of the steps ahead, on the scale of ``model.series.baseline``; ``None`` stands for 1.
        terms: The model's, carried on over those steps.
    """
    horizon = checked_horizon(horizon)
    level = checked_level(level)
    series = model.series
    length, known = len(series.counts), series.positions[-1] + 1
    if length - known > MAX_HORIZON:
        raise DataError(f"The last {length - known:,} values are missing. To forecast, fit without them.")
    # Gaps and spikes at the end are forecast too, so that the intervals widen across them.
    skipped = np.ones(length - known) if series.baseline is None else series.baseline[known:]
    if model.terms is not None:
        skipped = skipped * ~model.terms.closed[known:]
    scales = np.append(skipped, np.ones(horizon) if baseline is None else baseline)
    last = model.n_changes
    beta = model.betas[-1]
    dispersion = float(model.stack.dispersions[-1])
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
    contrasts = _contrasts(model, known, length + horizon, terms)
    if model.course is not None and model.course.sloped[-1]:
        # The last line turns about the middle of its rows.
        rows = slice(model.bounds[-2], None)
        weights = series.scale[rows] / (1 + series.kappa * series.scale[rows])
        ahead = np.arange(known, length + horizon) - np.average(series.positions[rows], weights=weights)
        errors = np.vstack([errors, generator.normal(0, line_errors(model).slopes[-1], _PATHS)])
        contrasts = np.column_stack([contrasts, ahead])
    widest = _WIDEST if model.options.is_automatic else 30
    baselines = (
        scale * np.exp(np.clip(row @ errors, -widest, widest))
        for scale, row in zip(scales, contrasts, strict=True)
    )
    thetas = plausible_theta(generator, model, last, _PATHS)
    paths = continued(
        past,
        thetas,
        beta,
        baselines,
        lambda means: draw(generator, means, dispersions * (1 + series.kappa * means)),
    )
    paths = islice(paths, len(skipped), None)
    if model.options.is_automatic and series.response.any():
        history = History.of(model, terms or Terms(length=length + horizon))
        law, share = _drifting(history, index, means)
        paths = _with_drift(generator, paths, history, law, share)
        if model.course is not None and model.course.corrections is not None:
            means += share * (law.mean - means)  # Its capped lags leave the drift out; other lags carry it.
    tails = [(1 - level) / 2, (1 + level) / 2]
    ends = np.array([np.quantile(counts, tails, method="inverted_cdf") for counts in paths])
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


def _contrasts(model: FittedModel, known: int, stop: int, terms: Terms | None) -> np.ndarray:
    """How the effects' columns at each simulated step differ from those that set the last segment's level."""
    if terms is None:
        return np.empty((stop - known, 0))
    return terms.columns_at(np.arange(known, stop)) - model.mean_effect_columns[-1:]


def _drifting(history: History, index: pd.Index | None, fitted: np.ndarray) -> tuple[Predictive, float]:
    """The law of each count ahead if the level may drift, and the weight that it deserves.

    Its mean stays near the ``fitted`` one, and its spread within what the rates have done over as many steps.
    """
    model, stop = history.model, len(history.counts)
    start = len(model.series.counts)
    year = (calendar_periods(index) or {}).get("year")
    window = Window(start, start, min(stop, start + _FARTHEST * model.series.n))
    layout = layout_of(history, window, np.where(np.arange(stop) < start, history.counts, 0), year)
    origins = Origins(*(field[AT_EVENT:AT_END] for field in layout.design.origins))
    (outlooks,) = outlooks_of([layout._replace(design=layout.design._replace(origins=origins))], model.device)
    outlook = outlook_at(outlooks, 0)
    law = period_law(layout, outlook)
    # Farther ahead than the filter looks, the fit is corrected as it was there.
    steps = np.minimum(np.arange(stop - start), window.stop - start - 1)
    law = Predictive(*(np.broadcast_to(field, law.mean.shape)[steps] for field in law))
    ratios = np.divide(law.mean, fitted[steps], out=np.ones(len(steps)), where=fitted[steps] > 0)
    rows = model.series.positions[-_RECENT:]
    rates = np.log(history.counts[rows] / history.baseline[rows] + 1 / history.baseline[rows].mean())
    lags = np.unique(np.geomspace(1, min(len(steps), len(rows) // 2), 20).astype(int))
    moves = np.interp(steps + 1, lags, [np.sqrt(np.mean((rates[k:] - rates[:-k]) ** 2)) for k in lags])
    means = fitted * ratios.clip(1 / tuning.LARGEST_CORRECTION, tuning.LARGEST_CORRECTION)
    spread = np.minimum(law.log_scale, tuning.LARGEST_DRIFT * moves)
    share = np.clip((outlook.drift_chance - tuning.LEAST_DRIFT_CHANCE) / 0.5, 0, 1)
    return law._replace(mean=means, log_scale=spread), float(share)


def _upsets(generator: np.random.Generator, history: History) -> Iterator[np.ndarray]:
    """Each step's factor on every path's mean, from steps and spikes like the past ones."""
    model, series = history.model, history.model.series
    starts, logs = model.starts[1:], np.log(history.level)
    jumps = np.append(logs[starts] - logs[starts - 1], tuning.UNSEEN_STEP)
    # A spike at a quiet time has a ratio that no busy time could.
    added = 0.25 * series.response.mean() + 0.5
    spikes = np.log((series.counts[series.spikes] + added) / (series.spike_means + added))
    levels = np.zeros(_PATHS)
    while True:
        (stepped,) = (generator.random(_PATHS) < (len(jumps) - 0.5) / series.n).nonzero()
        levels[stepped] += generator.choice(np.append(jumps, -jumps), len(stepped))
        picks = np.minimum(generator.integers(series.n + len(spikes), size=_PATHS), len(spikes))
        yield np.exp(levels.clip(-_WIDEST, _WIDEST) + np.append(spikes, 0)[picks])


def _with_drift(
    generator: np.random.Generator,
    paths: Iterable[np.ndarray],
    history: History,
    law: Predictive,
    share: float,
) -> Iterator[np.ndarray]:
    """The counts of each step, when this share of the paths follow ``law`` and all may be upset."""
    drifting = round(share * _PATHS)
    for counts, factors, *step in zip(paths, _upsets(generator, history), *law, strict=False):
        mean, dispersion, kappa, log_scale, freedom = step
        is_drawn = (factors != 1) | (np.arange(_PATHS) < drifting)
        means = np.full(_PATHS, np.median(counts))
        logs = log_scale * generator.standard_t(freedom, drifting)
        means[:drifting] = mean * np.exp(logs.clip(-_WIDEST, _WIDEST))
        means = (means * factors)[is_drawn]
        counts = counts.copy()
        counts[is_drawn] = draw(generator, means + 1e-300, dispersion * (1 + kappa * means))
        yield counts


def _future(index: pd.Index, horizon: int) -> pd.Index | None:
    from pandas.errors import OutOfBoundsDatetime

    try:
        return future_index(index, horizon)
    except (OutOfBoundsDatetime, OverflowError):
        raise OptionError(
            f"horizon={horizon} runs past the last date that this index can hold. Use a shorter one."
        ) from None
