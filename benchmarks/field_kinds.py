"""Series with the habits of real counts, drawn without gpuinar's simulator and mostly outside its model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

KINDS = (
    "plain",
    "very noisy",
    "weekdays",
    "mild season",
    "fiftyfold season",
    "drifting exposure",
    "long memory",
    "spikes",
    "covariates",
    "beside a high level",
    "lognormal noise",
    "undated season",
)


class Case(NamedTuple):
    """A series, what ``fit`` is told beside it, and the truth."""

    counts: Any
    terms: dict[str, Any]
    change_points: tuple[int, ...]
    period: float | None  # for the peers, which must be told
    effects: dict[str, float]  # the true coefficient of some rows of `effects()`
    ratios: tuple[float, ...] = ()  # the level after each change over that before


def _autoregression(rng: np.random.Generator, n: int, memory: float) -> np.ndarray:
    """A stationary Gaussian AR(1) of unit variance."""
    values = rng.standard_normal(n)
    for t in range(1, n):
        values[t] = memory * values[t - 1] + np.sqrt(1 - memory**2) * values[t]
    return values


def _levels(rng: np.random.Generator, n: int, steps: bool) -> tuple[np.ndarray, tuple[int, ...]]:
    """Three steps by ratios of 1.4 to 3, at random places at least 60 apart, which tend to turn back."""
    if not steps:
        return np.ones(n), ()
    places = np.sort(rng.integers(0, n - 240, 3)) + 60 * np.arange(1, 4)
    logs = [0.0]
    for _ in places:
        is_up = rng.random() < 1 / (1 + np.exp(2 * logs[-1]))
        logs.append(logs[-1] + rng.uniform(np.log(1.4), np.log(3)) * (1 if is_up else -1))
    return np.exp(np.repeat(logs, np.diff([0, *places, n]))), tuple(places.tolist())


def draw(kind: str, steps: bool, rng: np.random.Generator) -> Case:
    """One series of 500 to 750 points."""
    n = int(rng.integers(500, 751))
    level, places = _levels(rng, n, steps)
    time, terms, effects, period, frequency = np.arange(n), {}, {}, None, None
    rate, size, alpha = rng.uniform(15, 60), 40.0, 0.2  # size is the negative binomial's
    baseline = np.ones(n)
    if kind == "plain":
        rate, size, alpha = rng.uniform(3, 12), np.inf, 0.0
    elif kind == "very noisy":
        size, alpha = 4.0, 0.0
    elif kind == "weekdays":
        period, frequency = 7, "D"
        baseline = (np.array([1.3, 1.2, 1.1, 1.1, 1, 0.5, 0.4]) ** rng.uniform(0.5, 1.5))[time % 7]
        logs = np.log(baseline[:7])
        effects = {"week: Monday": logs[0] - logs.mean(), "week: Sunday": logs[6] - logs.mean()}
    elif "season" in kind:
        period, frequency = 52.1775, None if kind == "undated season" else "W"
        angle = 2 * np.pi * (time / period + rng.random())
        wave = np.cos(angle) + 0.25 * np.cos(2 * angle + 1)
        swing = {"mild season": 1.6, "fiftyfold season": 50, "undated season": 4}[kind]
        baseline = swing ** (wave / np.ptp(wave))
    elif kind == "drifting exposure":
        baseline = np.exp(rng.uniform(-1.2, 1.2) * (time / n - 0.5) + 0.15 * _autoregression(rng, n, 0.99))
        terms["exposure"] = 1e5 * baseline
    elif kind == "long memory":
        size, alpha = 100.0, 0.7
    elif kind == "covariates":
        weather, holiday = _autoregression(rng, n, 0.9), rng.random(n) < 0.06
        effects = {"weather": 0.3, "holiday": -0.5}
        terms["covariates"] = pd.DataFrame({"weather": weather, "holiday": holiday * 1.0})
        baseline = np.exp(0.3 * weather - 0.5 * holiday)
    elif kind == "beside a high level":
        rate, alpha = rng.uniform(5, 15), 0.0
        if steps:
            level[places[-1] :] = 100 * level[places[-1] - 1]
        else:
            level *= 100
    noise = rng.gamma(size, 1 / size, n) if np.isfinite(size) else np.ones(n)
    if kind == "lognormal noise":
        noise, alpha = np.exp(0.4 * _autoregression(rng, n, 0.3) - 0.08), 0.0
    # The steps are abrupt, as interventions are: the lags carry the departure from the level, not the level.
    expected, counts, last = rate * level * baseline, np.empty(n), 1.0
    for t in time:
        counts[t] = rng.poisson(expected[t] * (1 - alpha + alpha * last) * noise[t])
        last = counts[t] / expected[t]
    if kind == "spikes":
        for start in rng.integers(0, n - 3, rng.integers(3, 8)):
            counts[start : start + rng.integers(1, 4)] *= rng.integers(4, 30)
    index = None if frequency is None else pd.date_range("2010-01-04", periods=n, freq=frequency)
    ratios = tuple(level[at] / level[at - 1] for at in places)
    return Case(counts if index is None else pd.Series(counts, index), terms, places, period, effects, ratios)


def cases(kind: str, steps: bool, count: int, seed: int) -> list[Case]:
    """The first ``count`` series of a kind."""
    return [
        draw(kind, steps, np.random.default_rng([seed, KINDS.index(kind), steps, i])) for i in range(count)
    ]


def is_right(found: Any, truth: tuple[int, ...], within: int = 20) -> bool:
    """Whether the number of changes is right, and each is near its true place."""
    return len(found) == len(truth) and all(abs(a - b) <= within for a, b in zip(found, truth, strict=True))
