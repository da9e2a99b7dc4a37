"""Times of day: their spellings, their offsets, and the hour that daylight saving repeats."""

import datetime
import re

import numpy as np
import pandas as pd

_CLOCK = re.compile(r"(?:^|(?<=\d)T|(?<=/\d{4}):|[\s,]+(?:at )?)(\d{1,2}:\d\d.*)$")
_CLOCK_PARTS = re.compile(
    r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*"
    r"(?:z|utc|gmt|[a-z]{1,2}[sde]t)?(?:([+-])(\d\d):?(\d\d)?)?",
    re.I,
)
# ISO 8601 without colons: 2020-01-31T07, 20200131T0730, 20200131T073000Z.
_BARE_CLOCK = re.compile(r"(\d{4}-\d\d-\d\d[T ]|\d{8}T)(\d\d)(\d\d)?(\d\d)?(Z?)")
_HOUR = pd.Timedelta(hours=1)


def split_clock(text: str) -> tuple[str, str]:
    """A label's date, and its time of day if it has one."""
    if ":" in text:
        match = _CLOCK.search(text)
        return (text[: match.start()], match[1]) if match else (text, "")
    bare = _BARE_CLOCK.fullmatch(text)
    return (bare[1][:-1], f"{bare[2]}:{bare[3] or '00'}:{bare[4] or '00'}{bare[5]}") if bare else (text, "")


def clock_seconds(text: str) -> tuple[float, float]:
    """A time of day and its offset from UTC, in seconds; NaN for what the text does not give."""
    match = _CLOCK_PARTS.fullmatch(text)
    if not match or int(match[1]) > 24 or int(match[2]) > 59:
        return np.nan, np.nan
    hour = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else int(match[1])
    seconds = 3600 * hour + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))
    if match[5]:
        return seconds, int(match[5] + "1") * (3600 * int(match[6]) + 60 * int(match[7] or 0))
    return seconds, 0 if text.lower().endswith(("z", "utc", "gmt")) else np.nan


def add_clocks(days: pd.DatetimeIndex, clocks: np.ndarray) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(clocks)
    seconds, offsets = np.array([clock_seconds(text) for text in distinct]).T[:, codes]
    wall = days + pd.to_timedelta(np.rint(seconds * 1e6), unit="us")
    valid = wall.notna()
    # With one time of day the offsets only track daylight saving, and would make the days uneven.
    if np.isnan(offsets[valid]).all() or np.ptp(seconds[valid]) == 0:
        return wall
    universal = (wall - pd.to_timedelta(offsets, unit="s")).tz_localize("UTC")
    zones = np.unique(offsets[universal.notna()])
    zone = datetime.timezone(datetime.timedelta(seconds=zones[0] if len(zones) == 1 else 0))
    return universal.tz_convert(zone)


def is_clock(cells: np.ndarray) -> bool:
    """Whether most cells are times of day."""
    return bool(np.mean([np.isfinite(clock_seconds(cell)[0]) for cell in cells[:100]]) > 0.5)


def has_clock(index: pd.Index) -> bool:
    """Whether these are dates that differ in their time of day."""
    if not isinstance(index, pd.DatetimeIndex):
        return False
    wall = index.tz_localize(None)
    clock = wall - wall.normalize()
    return bool(clock.max() != clock.min())


def is_clock_change(times: pd.DatetimeIndex) -> bool:
    """Whether the times lie in one night hour a year, in a month when clocks are changed somewhere."""
    hours = times.floor("h").unique().sort_values()
    at_night = hours.hour.isin((23, 0, 1, 2, 3)) & hours.month.isin((2, 3, 4, 9, 10, 11))
    return bool(at_night.all() and (hours[1:] - hours[:-1] > 300 * 24 * _HOUR).all())


def repeats_as_clocks_go_back(index: pd.Index) -> bool:
    """Whether times without a zone repeat, and only where the end of daylight saving would explain it."""
    if not has_clock(index) or index.tz is not None:
        return False
    again = index[index.duplicated()]
    return len(again) > 0 and again.is_unique and is_clock_change(again)
