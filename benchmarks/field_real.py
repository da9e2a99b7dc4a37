"""The default fit on real series: documented events, and falls of 30% planted by thinning.

It needs the public series in ../shared/data.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from harness import start, table
from workloads import SHARED

import gpuinar

# The position of each event's first observation, and how near a change or a spike must be.
EVENTS = {
    "seatbelts": (169, 3),
    "boston_youth_homicide": (53, 3),
    "nyc_weekly_deaths": (165, 3),
    "nrw_ehec": (541, 3),
    "chicago_daily_deaths": (3116, 1),
    "germany_salmonella_newport": (408, 1),
    "puerto_rico_daily_deaths": (11950, 3),
    "germany_campylobacter": (490, 10),
    "brazil_infant_pneumonia": (84, 12),
}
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


def nearest(positions: Any, event: int) -> int | None:
    """The position nearest to an event, or ``None`` if there is none."""
    return min(positions, key=lambda position: abs(position - event), default=None)


def event_rows() -> Iterator[tuple[Any, ...]]:
    for name, (event, within) in EVENTS.items():
        frame = pd.read_csv(SHARED / "events" / f"{name}.csv", index_col=0, parse_dates=True)
        result = gpuinar.fit(frame["count"], exposure=frame.get("exposure"), progress=False)
        change, spike = nearest(result.change_points, event), nearest(result.spikes, event)
        is_found = any(at is not None and abs(at - event) <= within for at in (change, spike))
        found = (change or "none", spike or "none", "yes" if is_found else "no")
        yield name, event, *found, len(result.change_points), len(result.spikes)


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
    args = start(__doc__, ("events", "planted"))
    if not SHARED.is_dir():
        raise SystemExit(f"{SHARED} is absent.")
    if "events" in args.only:
        table(
            ("Series", "Event", "Nearest change", "Nearest spike", "Found", "Changes", "Spikes"), event_rows()
        )
    if "planted" in args.only:
        header = ("Series", "Within", "Planted", "Found, plain model", "Found, default", "Other changes")
        table(header, planted_rows())


if __name__ == "__main__":
    main()
