"""The shared terms as rate ratios with errors, and the model in words."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from gpuinar.common import pd, plural
from gpuinar.data.calendars.labels import place
from gpuinar.model import PERIOD_LENGTH, SeasonWaves, Terms

_MOST_PHASES = 24
_ADJECTIVES = {"day": "daily", "week": "weekly", "year": "yearly"}


def _contrasts(terms: Terms, index: pd.Index | None) -> Iterator[tuple[str, str, slice, np.ndarray]]:
    single = [(label, "covariate") for source in terms.sources for label in source.labels]
    single += [("trend", "trend")] * terms.trend
    for j, (name, kind) in enumerate(single):
        yield name, kind, slice(j, j + 1), np.ones(1)
    for j, day in enumerate(terms.days, len(single)):
        if day.name == PERIOD_LENGTH:  # Its column is a logarithm.
            yield "a period 10% longer", "calendar", slice(j, j + 1), np.log([1.1])
            continue
        named = [name for name in day.pooled if not name.startswith("the day ")]
        for name in (day.name, *named):
            yield name, "calendar", slice(j, j + 1), np.ones(1)
    first = len(single) + len(terms.days)
    for season in terms.seasons:
        columns_read = slice(first, first := first + len(season.waves()))
        name = season.name or f"season {season.period:.6g}"
        if season.start:
            name += f" from {season.start if index is None else place(index, season.start)}"
        season = season._replace(start=0, stop=None)
        is_whole = season.period == round(season.period)
        steps = np.arange(season.period) if is_whole else np.linspace(0, season.period, 720, endpoint=False)
        columns = season.columns(steps)
        curve = columns @ terms.coefficients[columns_read]
        if season.open is not None:
            curve[np.isin(steps, season.open, invert=True)] = curve[list(season.open)].mean()
        peak_over_trough = columns[curve.argmax()] - columns[curve.argmin()]
        yield f"{name}: peak over trough", "season", columns_read, peak_over_trough
        if is_whole and season.period <= _MOST_PHASES:
            for step, phase in phases(season, index):
                if season.open is None or step in season.open:
                    yield f"{name}: {phase}", "season", columns_read, columns[step]


def phases(season: SeasonWaves, index: pd.Index | None) -> list[tuple[int, str]]:
    """The steps of one cycle with their names, in the calendar's order."""
    steps = list(range(int(season.period)))
    if index is None or not season.name or not hasattr(index, "month"):
        return [(step, f"step {step}") for step in steps]
    times = index[steps].to_timestamp() if hasattr(index, "to_timestamp") else index[steps]
    key, names = {
        "day": (times.hour, times.strftime("%H:%M")),
        "week": (times.day_of_week, times.day_name()),
        "year": (times.month, times.month_name()),
    }[season.name]
    if not names.is_unique:
        return [(step, f"step {step}") for step in steps]
    return [(step, names[step]) for step in np.argsort(key, kind="stable")]


def effects(terms: Terms | None, index: pd.Index | None, level: float) -> pd.DataFrame:
    """One row an effect. Its interval is normal on the log scale."""
    names, kinds, values = [], [], []
    for name, kind, columns_read, weights in () if terms is None else _contrasts(terms, index):
        assert terms is not None
        names.append(name)
        kinds.append(kind)
        covariance = terms.covariance[columns_read, columns_read]
        values.append((weights @ terms.coefficients[columns_read], weights @ covariance @ weights))
    estimate, variance = np.array(values).reshape(-1, 2).T
    error = np.sqrt(np.maximum(variance, 0))
    reach = NormalDist().inv_cdf((1 + level) / 2) * error
    with np.errstate(over="ignore"):
        logs = {"rate_ratio": estimate, "low": estimate - reach, "high": estimate + reach}
        ratios = {name: np.exp(value) for name, value in logs.items()}
    columns = {"kind": pd.array(kinds, "str"), **ratios, "coefficient": estimate, "se": error}
    return pd.DataFrame(columns, pd.Index(names, dtype="str", name="term"))


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def statement(
    terms: Terms | None, kappa: float, segments: int, level_only: bool, feedback: bool, sloped: bool
) -> str:
    parts = []
    if terms is not None:
        parts += ["an exposure"] * (terms.exposure is not None)
        for season in {each.period: each for each in terms.seasons}.values():
            steps = f"a season of {round(season.period, 2):,g} steps"
            parts.append(f"a {_ADJECTIVES[season.name]} season" if season.name else steps)
        days = [day for day in terms.days if day.name != PERIOD_LENGTH]
        parts += [plural(len(days), "calendar effect")] if days else []
        parts += ["each period's length"] if len(days) < len(terms.days) else []
        parts += ["closed times"] if terms.closed.any() else []
        parts += [plural(len(terms.sources), "covariate")] * bool(terms.sources) + ["a trend"] * terms.trend
    baseline = _joined(parts) if parts else "no season"
    changes = "each segment has its own level and lags" + ", and may have feedback" * feedback
    noise = "negative-binomial variance" if kappa else "variance in proportion to the mean"
    kind = ["only the level changes" if level_only else changes] if segments > 1 else []
    if sloped:
        kind = ["only the level and its slope change" if segments > 1 else "the level has a slope"]
    return "; ".join([baseline, *kind, noise])
