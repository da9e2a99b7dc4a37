"""Two-year stretches of real daily series, with and without holidays. They are in ../shared/data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from harness import start, table
from workloads import SHARED

import gpuinar

HOSTS = {
    "US births": ("courses/us_births_daily.csv", "count"),
    "Chicago rides": ("files/cta_daily_boardings.csv", "total_rides"),
}
FALL, WITHIN = 0.15, 14


def stretches(file: str, column: str) -> list[pd.Series]:
    """From one July to the next but one, so that each holds two whole turns of the year."""
    counts = gpuinar.read_counts(SHARED / file, column=column, quiet=True)
    years = range(counts.index[0].year, counts.index[-1].year - 2, 2)
    return [counts[f"{year}-07-01" : f"{year + 2}-06-30"].astype(np.int64) for year in years]


def rows() -> Iterator[tuple[Any, ...]]:
    rng = np.random.default_rng(0)
    for name, host in HOSTS.items():
        series = stretches(*host)
        places = rng.integers(150, 580, len(series))
        planted = [
            pd.concat([own[:at], own[at:].map(lambda count: rng.binomial(count, 1 - FALL))])
            for own, at in zip(series, places, strict=True)
        ]
        for holidays in (None, "US"):
            results, fallen = (
                gpuinar.fit_many(own, holidays=holidays, progress=False) for own in (series, planted)
            )
            spikes = [len(result.spikes) for result in results]
            new_year = [
                sum(at.day_of_year < 11 or at.day_of_year > 349 for at in r.change_labels) for r in results
            ]
            found = sum(
                any(abs(c - at) <= WITHIN for c in r.change_points)
                for r, at in zip(fallen, places, strict=True)
            )
            changes = np.mean([len(result.change_points) for result in results])
            yield (
                name,
                holidays,
                f"{np.mean(spikes):.1f} ({max(spikes)})",
                f"{changes:.1f}",
                f"{np.mean(new_year):.2f}",
                f"{found} of {len(series)}",
            )


if __name__ == "__main__":
    start(__doc__)
    table(("Series", "`holidays`", "Spikes (most)", "Changes", "At New Year", "Planted falls found"), rows())
