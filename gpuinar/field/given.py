"""Checks of the terms that a user gives outright, for a fit and for a forecast."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import listing, plural, quote
from gpuinar.field.columns import covariate_columns, exposure_column
from gpuinar.model.terms import FEWEST_CYCLES, SeasonWaves, Source, Terms
from gpuinar.options import Options

# A ramp has 0.75 of its variance in its best step.
_STEP_SHARE = 0.85
_SHORTEST_SIDE = 10
_COLLINEAR = 1e-6
_WIDEST_EXPOSURE = 1e15


def check_zero_exposure(counts: np.ndarray, exposure: np.ndarray) -> None:
    """Nothing can be counted where nothing is at risk."""
    for position in np.flatnonzero((exposure == 0) & (counts > 0))[:1]:
        raise DataError(
            f"The exposure at position {position} is zero, beside a count of {counts[position]:.0f}. "
            "Correct it, or use NaN to mark it unknown."
        )


def _filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A row with an unknown term is not fitted, but it still needs a baseline to be drawn and stored."""
    return np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])


def given_terms(
    counts: np.ndarray,
    exposure: np.ndarray | None,
    covariates: np.ndarray | None,
    sources: tuple[Source, ...],
    options: Options,
) -> tuple[np.ndarray, Terms, list[str], list[str]]:
    """The counts that have all their terms, the terms with no coefficients yet, notes, and warnings."""
    notes = []
    lacking = {}
    if exposure is not None:
        lacking = {"exposure is missing": np.isnan(exposure), "exposure is zero": exposure == 0}
    if covariates is not None:
        lacking["covariates are missing"] = np.isnan(covariates).any(axis=1)
    for cause, rows in lacking.items():
        if len(lost := np.flatnonzero(rows & ~np.isnan(counts))):
            counts, where = np.where(rows, np.nan, counts), listing(lost[:3].tolist(), total=len(lost))
            notes.append(f"Took {plural(len(lost), 'observation')} as missing, where the {cause}: {where}.")
            if np.isnan(counts).all():
                raise DataError(f"The {cause} at every observation, from position {lost[0]} on. Check it.")
    if exposure is not None:
        exposure = _filled(exposure, exposure > 0)
        if exposure.max() > _WIDEST_EXPOSURE * exposure.min():
            raise DataError(
                f"The exposure at position {exposure.argmin()} is {exposure.min():g}, and at position "
                f"{exposure.argmax()} over {_WIDEST_EXPOSURE:.0e} times that. Correct one, or use NaN."
            )
    if covariates is not None and covariates.shape[1]:
        covariates = np.column_stack([_filled(column, ~np.isnan(column)) for column in covariates.T])
    periods = options.season if isinstance(options.season, tuple) else ()
    terms = Terms(
        length=len(counts),
        exposure=exposure,
        covariates=covariates if sources else None,
        sources=sources,
        trend=options.trend is True,
        seasons=tuple(SeasonWaves(period, (1,)) for period in periods),
    )
    if not (sources or terms.trend or periods):
        return counts, terms, notes, []
    observed = np.flatnonzero(~np.isnan(counts))
    _check_periods(periods, int(observed[-1] - observed[0]) + 1)
    _check_columns(terms, observed)
    return counts, terms, notes, _step_warnings(terms, observed)


def _check_periods(periods: Sequence[float], length: int) -> None:
    for period in periods:
        if length <= FEWEST_CYCLES * period:
            raise OptionError(
                f"season={period:g} is too long for this series: it needs more than "
                f"{FEWEST_CYCLES * period:,.0f} steps ({FEWEST_CYCLES:g} cycles) to be told from a change, "
                f"and there are {length:,}. Leave it out, or pass a longer series."
            )


def _check_columns(terms: Terms, observed: np.ndarray) -> None:
    for source in terms.sources:
        if not source.labels:
            raise _constant(f"Covariate {quote(source.name)}")
    covariates = None if terms.covariates is None else terms.covariates[observed]
    names = [f"covariate {quote(label)}" for source in terms.sources for label in source.labels]
    given = len(names)
    names += ["the trend"] * terms.trend
    names += [f"the season of {season.period:g}" for season in terms.seasons for _ in season.waves()]
    if len(names) + 3 > len(observed) // 2:
        raise DataError(
            f"The shared terms have {len(names)} coefficients, too many for {len(observed)} observations. "
            "Use fewer, or pass a longer series."
        )
    # With the covariates last, it is one of them that is blamed for repeating a season or the trend.
    columns = np.roll(terms.columns(observed, covariates), -given, axis=1)
    names = names[given:] + names[:given]
    sizes = np.abs(columns).max(axis=0)
    columns -= columns.mean(axis=0)[None]
    spreads = np.sqrt(np.mean(columns**2, axis=0))
    for j in np.flatnonzero(spreads <= 1e-12 * np.maximum(sizes, 1e-100))[:1]:
        raise _constant(names[j][0].upper() + names[j][1:])
    triangle: Any = np.linalg.qr(columns / (spreads * np.sqrt(len(observed)))[None], mode="r")
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)[:1]:
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = dict.fromkeys(names[k] for k in np.flatnonzero(np.abs(weights) > 1e-4))
        raise DataError(
            f"{names[j][0].upper()}{names[j][1:]} is collinear with {listing(list(others))}, so their "
            "effects cannot be told apart. Leave one out."
        )


def _constant(name: str) -> DataError:
    return DataError(f"{name} is constant over the observations, so it has no effect to find. Leave it out.")


def _step_warnings(terms: Terms, observed: np.ndarray) -> list[str]:
    n = len(observed)
    if terms.covariates is None or n < 2 * _SHORTEST_SIDE:
        return []
    before, found = np.arange(_SHORTEST_SIDE, n - _SHORTEST_SIDE + 1), []
    labels = [label for source in terms.sources for label in source.labels]
    for label, column in zip(labels, terms.covariates.T, strict=True):
        centred = column[observed] - column[observed].mean()
        shares = np.cumsum(centred)[before - 1] ** 2 * n / (before * (n - before)) / np.sum(centred**2)
        if shares.max() > _STEP_SHARE:
            at = observed[before[shares.argmax()]]
            found.append(
                f"Covariate {quote(label)} is nearly a step, at position {at}. "
                "It can hide a change there, which would then count as its effect. Fit without it to see."
            )
    return found


def future_terms(
    terms: Terms, horizon: int, exposure: Any, covariates: Any, labels: Sequence[Any]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The exposure and the covariates of the steps ahead, which must be those that the fit had."""
    for name, value, fitted in (
        ("exposure", exposure, terms.exposure),
        ("covariates", covariates, terms.covariates),
    ):
        if value is None and fitted is not None:
            raise OptionError(
                f"The fit has {name}, so a forecast needs the future {name} too. "
                f"Pass {name}= for the {plural(horizon, 'step')} ahead."
            )
        if value is not None and fitted is None:
            raise OptionError(f"The fit has no {name}, so a forecast cannot use any. Leave out {name}=.")
    if exposure is not None:
        exposure = exposure_column(exposure, labels, horizon)
        for step in np.flatnonzero(~(exposure > 0))[:1]:
            raise DataError(
                f"The future exposure at position {step} is missing or zero. Give a positive one."
            )
    if covariates is not None:
        covariates, _ = covariate_columns(covariates, labels, horizon, terms.sources)
        for step in np.flatnonzero(np.isnan(covariates).any(axis=1))[:1]:
            raise DataError(f"A future covariate is missing at position {step}. Give every one a value.")
    return exposure, covariates
