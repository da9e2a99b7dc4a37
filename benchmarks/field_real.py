"""The default fit on real series in which falls of 30% were planted by thinning.

It needs the public series in ../shared/data.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from harness import start, table
from workloads import SHARED

import gpuinar

# A file, its counts, the stretches used, and how near a found change must be to a planted one.
HOSTS = (
    ("series/asthma.csv", "count", [(0, 1000), (461, 1461)], 20),
    ("events/chicago_daily_deaths.csv", "count", [(0, 1000), (2000, 3000), (4000, 5000)], 20),
    ("events/puerto_rico_daily_deaths.csv", "count", [(0, 1000), (6000, 7000), (10000, 11000)], 20),
    ("files/cta_daily_boardings.csv", "total_rides", [(0, 1000), (3000, 4000), (5500, 6500)], 20),
    ("events/germany_campylobacter.csv", "count", [(0, 480)], 6),
    ("events/nyc_weekly_deaths.csv", "count", [(0, 160)], 6),
    ("series/tcpd_seatbelts.csv", "count", [(0, 168)], 3),
    ("series/tcpd_jfk_passengers.csv", "count", [(0, 240), (228, 468)], 3),
    ("events/brazil_infant_pneumonia.csv", "count", [(0, 132)], 3),
)
PLACES = (0.3, 0.45, 0.6, 0.75)


def planted(file: str, column: str, stretches: list[tuple[int, int]]) -> Iterator[tuple[pd.Series, int]]:
    """Each stretch with three in ten of its events removed at random, from each of four places on."""
    counts, rng = gpuinar.read_counts(SHARED / file, column=column, quiet=True), np.random.default_rng(0)
    for first, stop in stretches:
        for share in PLACES:
            series, at = counts.iloc[first:stop].astype(np.int64), int(share * (stop - first))
            series.iloc[at:] = rng.binomial(series.iloc[at:], 0.7)
            yield series, at


def planted_rows() -> Iterator[tuple[Any, ...]]:
    totals = np.zeros(4, int)
    for file, column, stretches, within in HOSTS:
        series, places = zip(*planted(file, column, stretches), strict=True)
        row = [len(series)]
        for model in ("plain", "auto"):
            results = gpuinar.fit_many(series, model=model, progress=False)
            pairs = list(zip(results, places, strict=True))
            row.append(sum(any(abs(c - at) <= within for c in r.change_points) for r, at in pairs))
        row.append(sum(len(result.change_points) for result in results) - row[-1])
        totals += row
        yield file.split("/")[1].removesuffix(".csv"), within, *row
    yield "All", "", *totals


def main() -> None:
    start(__doc__)
    if not SHARED.is_dir():
        raise SystemExit(f"{SHARED} is absent.")
    header = ("Series", "Within", "Planted", "Found, plain model", "Found, default", "Other changes")
    table(header, planted_rows())


if __name__ == "__main__":
    main()
