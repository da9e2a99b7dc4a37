"""Weekly series to watch: the scenarios of Noufaily et al. (2013), with outbreaks or with a lasting rise."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
WEEKS, SINCE = 624, 575
INDEX = pd.date_range("2008-01-07", periods=WEEKS, freq="W-MON")


class Watched(NamedTuple):
    """Series, and what happens in their watched weeks."""

    counts: np.ndarray  # (series, WEEKS)
    events: np.ndarray  # (series, WEEKS - SINCE): the weeks of the outbreak or the rise
    scenarios: pd.DataFrame  # a row a series


def _scenarios(each: int) -> pd.DataFrame:
    """In rounds, so that a smaller sample is the start of a larger one."""
    return pd.concat([pd.read_csv(DATA / "outbreaks" / "noufaily_scenarios.csv")] * each, ignore_index=True)


def _means(scenario: pd.Series) -> np.ndarray:
    time = np.arange(1, WEEKS + 1)
    angles = 2 * np.pi * time[:, None] * np.arange(1, scenario.m + 1) / 52
    season = (scenario.gamma1 * np.cos(angles) + scenario.gamma2 * np.sin(angles)).sum(axis=1)
    return np.exp(scenario.theta + scenario.beta * time + season)


def _noisy(means: np.ndarray, phi: float, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(means) if phi == 1 else rng.negative_binomial(means / (phi - 1), 1 / phi)


def outbreaks(each: int, seed: int = 0) -> Watched:
    """``each`` series of every scenario, with four past outbreaks and one in the watched weeks."""
    scenarios, counts, events = _scenarios(each), [], []
    for number, scenario in scenarios.iterrows():
        rng, means = np.random.default_rng([seed, 0, number]), _means(scenario)
        values = _noisy(means, scenario.phi, rng)
        starts = [*rng.integers(312, SINCE, 4), rng.integers(SINCE, WEEKS)]
        for start, size in zip(starts, [*rng.choice([2, 3, 5, 10], 4), rng.integers(1, 11)], strict=True):
            cases = rng.poisson(size * np.sqrt(scenario.phi * means[start]))
            weeks = start + rng.lognormal(0, 0.5, cases).astype(int)
            values += np.bincount(weeks, minlength=WEEKS)[:WEEKS]
        watched = np.arange(SINCE, WEEKS)
        counts.append(values)
        events.append((watched >= start) & (watched <= weeks.max(initial=start)))
    return Watched(np.array(counts), np.array(events), scenarios)


def rises(each: int, is_rising: bool, seed: int = 0) -> Watched:
    """The 24 scenarios of over 4 cases a week. A rise is of 20 to 50%, from one of ten first weeks."""
    scenarios, counts, events = _scenarios(each).query("theta >= 1.5"), [], []
    for number, scenario in scenarios.iterrows():
        rng = np.random.default_rng([seed, 1 + is_rising, number])
        after = is_rising & (np.arange(WEEKS) >= SINCE + rng.integers(10))
        counts.append(_noisy(_means(scenario) * np.where(after, rng.uniform(1.2, 1.5), 1), scenario.phi, rng))
        events.append(after[SINCE:])
    return Watched(np.array(counts), np.array(events), scenarios)
