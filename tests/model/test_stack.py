from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from gpuinar.model.series import CountSeries
from gpuinar.model.stack import Stack, in_stacks
from gpuinar.segments.problem import Segmentation


class Item(NamedTuple):
    series: CountSeries
    segments: Segmentation
    theta: np.ndarray


def item(seed, kappa=0.0):
    """Three segments, with gaps, a spike and a baseline; some have feedback."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(6, 70 + seed).astype(float)
    counts[rng.choice(30, seed % 3, replace=False)] = np.nan
    baseline = rng.uniform(0.5, 2, len(counts))
    series = CountSeries(counts, baseline, kappa, np.array([40]), np.array([5.5]))
    orders = rng.integers(1, 5, 3)
    theta = rng.uniform(0.05, 0.2, (3, 21)) * (np.arange(21) <= orders[:, None])
    theta[:, 0] += 2
    betas = np.array([0, 0.5, 0]) if seed % 4 == 2 else None
    return Item(series, Segmentation(np.array([0, 20, 45, series.n]), orders, np.nan, betas), theta)


def means_by_hand(series, segments, theta):
    values = series.counts.copy()
    values[series.spikes] = series.spike_means
    values /= series.baseline
    means = []
    for row, position in enumerate(series.positions):
        j = np.searchsorted(segments.bounds, row, side="right") - 1
        beta, past = (
            0 if segments.betas is None else segments.betas[j],
            [values[series.positions[:10]].mean()] * 20,
        )
        for value in values[:position]:
            past.append(past[-1] if np.isnan(value) else (1 - beta) * value + beta * past[-1])
        alpha = theta[j, 1:5]
        means.append(series.baseline[position] * (theta[j, 0] + alpha @ past[: -len(alpha) - 1 : -1]))
    return np.array(means)


def figures(items):
    stack = Stack(*zip(*items, strict=True))
    objectives = stack.objectives(stack.deviances(), [1.5] * len(items))
    return zip(objectives.tolist(), stack.chi_squares().tolist(), strict=True)


def test_each_series_gets_its_own_figures_whatever_it_is_stacked_with():
    items = [item(seed, kappa=0.1 * seed * (seed % 3 == 0)) for seed in (*range(10), 200)]
    found = in_stacks(figures, items)
    assert found == [in_stacks(figures, [one])[0] for one in items]
    for (series, segments, theta), (objective, chi_square) in zip(items, found, strict=True):
        counts, means, kappa = series.response, means_by_hand(series, segments, theta), series.kappa
        saturated, fitted = (
            stats.nbinom.logpmf(counts, 1 / kappa, 1 / (1 + kappa * m))
            if kappa
            else stats.poisson.logpmf(counts, m)
            for m in (counts, means)
        )
        ingarch = np.zeros(3) if segments.betas is None else segments.betas > 0
        slopes = segments.orders + ingarch
        lengths = np.log(series.n * np.maximum(slopes, 1) * 2.0**ingarch)
        lengths += (slopes + 1) / 2 * np.log(np.diff(segments.bounds))
        assert objective == pytest.approx(np.log(2) + lengths.sum() + np.sum(saturated - fitted) / 1.5)
        assert chi_square == pytest.approx(np.sum((counts - means) ** 2 / (means + kappa * means**2)))


def test_stacks_hold_like_series_and_a_long_one_is_alone():
    lengths = [1000] * 40 + [600, 100, 40_000, 40_000]
    items = [Item(CountSeries(np.ones(length)), None, None) for length in lengths]
    assert in_stacks(lambda alike: [len(alike)] * len(alike), items) == [32] * 32 + [9] * 9 + [1, 1, 1]


def test_a_series_under_another_model_keeps_nothing_stale():
    first = item(3).series
    parts = {name: getattr(first, name) for name in ("baseline", "kappa", "spikes", "spike_means")}
    assert len(first.past) and len(first.scale)
    assert first.under(**{name: np.copy(value)[()] for name, value in parts.items()}) is first
    changes = {"baseline": None, "kappa": 0.3, "spikes": np.array([50]), "spike_means": np.array([9.0])}
    for name, value in changes.items():
        found, fresh = (
            first.under(**parts | {name: value}),
            CountSeries(first.counts, **parts | {name: value}),
        )
        for attribute in ("kappa", "positions", "response", "scale", "past"):
            assert np.array_equal(getattr(found, attribute), getattr(fresh, attribute))
