"""The default fit on real series: stories told, stability, warnings, grades and forecasts.

It needs the public series in ../shared/data/corpus. The stories' windows are model-labelled.
"""

import json
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import start, table
from workloads import SHARED

import gpuinar

# By a frequency's first letter: the periods that are held out and forecast, and those of its season.
AHEAD = {"Y": (1, 1), "M": (12, 12), "W": (26, 1), "2": (13, 1), "D": (14, 7), "h": (48, 24)}


class Real(NamedTuple):
    """A series of the corpus, and the rest of its line."""

    counts: pd.Series
    exposure: np.ndarray | None
    facts: dict[str, Any]

    def without_last(self, periods: int) -> "Real":
        exposure = None if self.exposure is None else self.exposure[:-periods]
        return Real(self.counts[:-periods], exposure, self.facts)


def corpus(name: str) -> list[Real]:
    series = []
    for facts in map(json.loads, (SHARED / "corpus" / f"{name}.jsonl").read_text("utf-8").splitlines()):
        index = pd.date_range(facts["start"], periods=len(facts["counts"]), freq=facts["freq"])
        exposure = np.array(facts["exposure"], float) if "exposure" in facts else None
        series.append(Real(pd.Series(facts["counts"], index, float, facts["name"]), exposure, facts))
    return series


def fitted(series: Sequence[Real]) -> gpuinar.Overview:
    exposures = [each.exposure for each in series]
    return gpuinar.fit_many([each.counts for each in series], exposure=exposures, progress=False)


def is_told(story: Real, points: Sequence[int]) -> bool:
    dates = story.counts.index[list(points)]
    is_in = [((dates >= first) & (dates <= last)).any() for first, last in story.facts["windows"]]
    return all(is_in) and len(points) <= story.facts["most"]


def are_same(first: Sequence[int], second: Sequence[int], n: int) -> bool:
    return len(first) == len(second) and bool(np.all(np.abs(np.subtract(first, second)) <= max(3, 0.03 * n)))


def story_rows() -> Iterator[tuple[Any, ...]]:
    stories = corpus("stories")
    results = fitted(stories)
    told = [is_told(story, result.change_points) for story, result in zip(stories, results, strict=True)]
    yield "Stories told", f"{sum(told)} of {len(told)}"
    yield "Not told", ", ".join(r.name for r, is_so in zip(results, told, strict=True) if not is_so)


def bulk_rows() -> Iterator[tuple[Any, ...]]:
    series = corpus("bulk")
    whole, shorter = fitted(series), fitted([each.without_last(2) for each in series])
    pairs = [(a, b) for a, b in zip(whole, shorter, strict=True) if a.ok and b.ok]
    for name, field in (("changes", "change_points"), ("firm changes", "firm_points")):
        same = [are_same(getattr(a, field), getattr(b, field), len(a.counts)) for a, b in pairs]
        yield f"The same {name} without the last two points", f"{np.mean(same):.2f}"
        yield f"Mean number of {name}", f"{np.mean([len(getattr(a, field)) for a, _ in pairs]):.1f}"
    openings = [[note.split(". ")[0][9:] for note in a.notes if note.startswith("Warning")] for a, _ in pairs]
    yield "Series with a warning", f"{np.mean(list(map(bool, openings))):.2f}"
    for opening, count in Counter(text for texts in openings for text in texts).most_common(5):
        yield f'With "{opening}"', f"{count / len(pairs):.2f}"


def ets(counts: pd.Series, horizon: int, period: int) -> np.ndarray:
    """Exponential smoothing of the logarithms, with its trend and season chosen by AICc."""
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    logs = np.log1p(counts).interpolate(limit_direction="both").reset_index(drop=True)
    seasons = [None, "add"] if period > 1 and len(logs) >= 2 * period + 10 else [None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = [
            ETSModel(logs, "add", trend, damped, season, period if season else None).fit(disp=False)
            for trend, damped in ((None, False), ("add", True))
            for season in seasons
        ]
        ahead = min(fits, key=lambda fit: fit.aicc).get_prediction(len(logs), len(logs) + horizon - 1)
        return np.expm1(ahead.summary_frame()[["pi_lower", "pi_upper"]].to_numpy().T).clip(0).round()


def scores(series: Real, low: np.ndarray, high: np.ndarray) -> tuple[float, float]:
    """The share of the last counts that is covered, and the interval's quantile loss over their mean."""
    counts = series.counts.to_numpy()[-len(low) :]
    is_seen = ~np.isnan(counts)
    misses = np.maximum(low - counts, 0) + np.maximum(counts - high, 0)
    loss = 0.025 * (high - low) + misses
    return np.mean(misses[is_seen] == 0), (loss[is_seen].mean() + 0.01) / (np.nanmean(counts) + 1)


def held_out(every: int) -> tuple[list[Real], list[int]]:
    series = [each for each in corpus("bulk")[::every] if each.exposure is None]
    series = [each for each in series if each.counts[-AHEAD[each.facts["freq"][0]][0] :].notna().any()]
    return series, [AHEAD[each.facts["freq"][0]][0] for each in series]


def forecast_rows(every: int, with_ets: bool) -> Iterator[tuple[Any, ...]]:
    series, horizons = held_out(every)
    results = fitted(list(map(Real.without_last, series, horizons)))
    tools: dict[str, list[tuple[float, float]]] = {"gpuinar": [], "ETS": []}
    for each, horizon, result in zip(series, horizons, results, strict=True):
        ahead = result.forecast(horizon)
        tools["gpuinar"].append(scores(each, ahead.low, ahead.high))
        if with_ets:
            period = AHEAD[each.facts["freq"][0]][1]
            tools["ETS"].append(scores(each, *ets(each.counts[:-horizon], horizon, period)))
    for name, rows in tools.items():
        if rows:
            covered, losses = np.transpose(rows)
            yield name, len(rows), f"{covered.mean():.3f}", f"{np.exp(np.log(losses).mean()):.4f}"


def main() -> None:
    args = start(__doc__, ("stories", "bulk", "forecasts", "ets"), ets_every=3)
    for name, rows in (("stories", story_rows), ("bulk", bulk_rows)):
        if name in args.only:
            table(("Measure", "Value"), rows())
    header = "Tool", "Series", "95% intervals cover", "Quantile loss, geometric mean"
    if "forecasts" in args.only:
        table(header, forecast_rows(1, with_ets=False))
    if "ets" in args.only:
        table(header, forecast_rows(args.ets_every, with_ets=True))


if __name__ == "__main__":
    main()
