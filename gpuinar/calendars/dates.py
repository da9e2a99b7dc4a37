"""Turns date text into a time index, and never guesses between day and month."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpuinar.calendars import headings
from gpuinar.errors import DataError
from gpuinar.wording import quote

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# English, German, French, Spanish, Italian, Portuguese, Dutch and Scandinavian, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
MONTHS = {
    name[:length]: number
    for number, spellings in enumerate(_MONTH_NAMES, start=1)
    for name in spellings.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|de|m|[年月日년월일]"
    r"|(mon|diens|donners|frei|sams|sonn)tag|mittwoch"
)
_MARKS = {**dict.fromkeys(headings.WEEK | {"w", "cw"}, "W"), **dict.fromkeys(("q", "k", "t", "quarter"), "Q")}
_CLOCK = re.compile(r"(?:^|(?<=\d)T|[\s,]+(?:at )?)(\d{1,2}:\d\d.*)$")
_CLOCK_PARTS = re.compile(
    r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(?:z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?",
    re.I,
)
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d.*)?")
_WEEK_ZERO = np.datetime64("1969-12-22")


class AmbiguousDates(DataError):
    """The dates can be read in several ``orders``; the label at ``position`` shows the difference."""

    def __init__(self, message: str, position: int = 0, orders: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.position, self.orders = position, orders


@dataclass(frozen=True)
class _Fields:
    """Distinct date texts as ``shapes`` such as ``"nNY"`` and the (texts, 3) ``numbers`` they hold.

    In a shape Y is a number of four digits, n one of up to two, N a month's name, W and Q the marks of
    weeks and quarters.
    """

    texts: np.ndarray
    shapes: np.ndarray
    numbers: np.ndarray

    def pick(self, layouts: dict[str, str]) -> dict[str, np.ndarray]:
        """Each field by its letter, from layouts such as ``{"nNY": "dmy"}``; NaN for other shapes."""
        fields = {letter: np.full(len(self.shapes), np.nan) for letter in "ymdwq"}
        short = np.zeros(len(self.shapes), bool)
        for shape, layout in layouts.items():
            chosen = self.shapes == shape
            short |= chosen & ("Y" not in shape)
            for place, letter in enumerate(layout):
                fields[letter][chosen] = self.numbers[chosen, place]
        fields["y"][short] = _with_century(fields["y"][short])
        return fields


def parse_dates(labels: np.ndarray, order: str | None = None, name: object = "") -> pd.Index:
    """Dates, or weekly, monthly or quarterly periods, for an array of text; NaT where a label is none.

    ``order`` is dmy, mdy or ymd; ``name`` is the heading, which tells week 2020-03 from March.
    """
    codes, texts = pd.factorize(np.asarray(labels, dtype=object), use_na_sentinel=False)
    try:
        parsed = _iso(texts)
        return (_spelled(texts, order, name) if parsed is None else parsed)[codes]
    except AmbiguousDates as error:
        error.position = int(np.argmax(codes == error.position))
        raise


def _iso(texts: np.ndarray) -> pd.Index | None:
    """The fast path for the usual spelling; it leaves a few stray labels to the general one."""
    if not len(texts) or not _ISO_DAY.fullmatch(texts[len(texts) // 2]):
        return None
    plain = np.fromiter((len(text) in (10, 16, 19) and text[4] == "-" for text in texts), bool, len(texts))
    if np.sum(~plain) > len(texts) // 1000:
        return None
    try:
        parsed = pd.to_datetime(np.where(plain, texts, ""), format="ISO8601", errors="coerce")
    except ValueError:
        return None
    if not isinstance(parsed, pd.DatetimeIndex) or parsed.tz is not None:
        return None
    stray = texts[parsed.isna()]
    return parsed if not len(stray) or _spelled(stray, "ymd", "").isna().all() else None


def _spelled(texts: np.ndarray, order: str | None, name: object) -> pd.Index:
    matches = [_CLOCK.search(text) if ":" in text else None for text in texts]
    days = [text[: match.start()] if match else text for text, match in zip(texts, matches, strict=True)]
    codes, distinct = pd.factorize(np.array(days, dtype=object))
    fields = _split(distinct)
    try:
        readings = [_days(fields, order), _weeks(fields, name), _months(fields, name), _quarters(fields)]
    except AmbiguousDates as error:
        error.position = int(np.argmax(codes == error.position))
        raise
    best = max(readings, key=lambda reading: reading.notna().sum())[codes]
    if isinstance(best, pd.DatetimeIndex) and any(matches):
        return _add_clocks(best, np.array([match[1] if match else "0:00" for match in matches], dtype=object))
    return best


def _split(texts: np.ndarray) -> _Fields:
    shapes, numbers = np.full(len(texts), "", dtype="U4"), np.full((len(texts), 3), np.nan)
    for row, text in enumerate(texts):
        shape, values = _shape(text)
        if len(values) <= 3 and len(shape) <= 4:
            shapes[row], numbers[row, : len(values)] = shape, values
    return _Fields(texts, shapes, numbers)


def _shape(text: str) -> tuple[str, list[int]]:
    if compact := re.fullmatch(r"(1[5-9]\d\d|2[01]\d\d)(\d\d)(\d\d)?", text):
        text = " ".join(filter(None, compact.groups()))
    if re.search(r"[:%<>]|^[-+]", text):
        return "", []
    shape = ""
    values: list[int] = []
    for token in re.findall(r"[0-9]+|[^\W\d_]+", text.lower()):
        word = token if token.isascii() or _FILLER.fullmatch(token) else headings.unaccented(token)
        if word.isdecimal() and (len(word) <= 2 or (len(word) == 4 and "1000" <= word <= "2999")):
            shape, values = shape + ("Y" if len(word) == 4 else "n"), [*values, int(word)]
        elif word in MONTHS:
            shape, values = shape + "N", [*values, MONTHS[word]]
        elif word in _MARKS:
            shape += _MARKS[word]
        elif not _FILLER.fullmatch(word):
            return "", []
    return shape, values


def resembles_date(text: str) -> bool:
    """Whether the text has the look of a date, valid or not."""
    clock = _CLOCK.search(text) if ":" in text else None
    shape, values = _shape(text[: clock.start()] if clock else text)
    return len(values) == 3 or (len(values) == 2 and shape != "nn")


def _with_century(years: np.ndarray) -> np.ndarray:
    """Two-digit years as the shortest run of years that holds them all and ends by next year."""
    if not len(years):
        return years
    distinct = np.unique(years)
    last = distinct[np.diff(distinct, append=distinct[0] + 100).argmax()]
    limit = datetime.date.today().year + 1
    return limit - (limit - last) % 100 - (last - years) % 100


def part_numbers(cells: np.ndarray) -> np.ndarray:
    """Numbers from ``3``, ``March``, ``Q3``, ``W03`` or ``M03``."""
    codes, distinct = pd.factorize(cells)
    words = [headings.unaccented(cell).lower().rstrip(".") for cell in distinct]
    numbered = [re.fullmatch(r"[a-z ]*(\d{1,4})(?:\.0)?", word) for word in words]
    numbers = [
        int(match[1]) if match else MONTHS.get(word, np.nan)
        for word, match in zip(words, numbered, strict=True)
    ]
    return np.array(numbers, dtype=np.float64)[codes]


def assemble_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> pd.DatetimeIndex:
    """Dates from their parts; NaT where there is no such date."""
    valid = (year >= 1000) & (year < 3000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + np.where(valid, day - 1, 0).astype("timedelta64[D]")
    dates[~valid | (dates.astype("datetime64[M]") != months)] = np.datetime64("NaT", "D")
    return pd.DatetimeIndex(dates.astype("datetime64[us]"))


def assemble_periods(year: np.ndarray, number: np.ndarray, unit: str) -> pd.PeriodIndex:
    """Months (``"M"``), quarters (``"Q"``) or ISO weeks (``"W"``) by year and number, or NaT."""
    per_year = {"M": 12, "Q": 4, "W": 53}[unit]
    valid = (year >= 1000) & (year < 3000) & (number >= 1) & (number <= per_year)
    year, number = (np.where(valid, part, 1).astype(np.int64) for part in (year, number))
    ordinals = (year - 1970) * per_year + number - 1
    if unit == "W":
        ordinals = _first_week(year) + number - 1
        valid &= ordinals < _first_week(year + 1)
    return pd.PeriodIndex.from_ordinals(np.where(valid, ordinals, pd.NaT.value), freq=unit)


def _first_week(year: np.ndarray) -> np.ndarray:
    """The pandas ordinal of ISO week 1, which holds 4 January."""
    fourth = (year - 1970).astype("datetime64[Y]").astype("datetime64[D]") + np.timedelta64(3, "D")
    return (fourth - _WEEK_ZERO).astype(np.int64) // 7


def _days(fields: _Fields, order: str | None) -> pd.DatetimeIndex:
    def reading(order: str) -> pd.DatetimeIndex:
        layouts = {"Ynn": "ymd", "YNn": "ymd", "nNY": "dmy", "NnY": "mdy", "Nnn": "mdy", "nnn": order}
        layouts["nNn"] = "ymd" if order == "ymd" else "dmy"
        parts = fields.pick(layouts if order == "ymd" else {**layouts, "nnY": order})
        return assemble_days(parts["y"], parts["m"], parts["d"])

    week = fields.pick({"YWnn": "ywd"})
    if np.isfinite(week["d"]).any():
        start = assemble_periods(week["y"], np.where(week["d"] <= 7, week["w"], np.nan), "W").start_time
        return start + pd.to_timedelta(week["d"] - 1, unit="D")
    return reading(order) if order else _only_reading(fields, reading)


def _only_reading(fields: _Fields, reading: Callable[[str], pd.DatetimeIndex]) -> pd.DatetimeIndex:
    """The one order of day, month and year that the dates allow."""
    readings = {order: reading(order) for order in _ORDER_NAMES}
    most = max(dates.notna().sum() for dates in readings.values())
    readings = {order: dates for order, dates in readings.items() if dates.notna().sum() == most}
    numeric = fields.texts[np.isin(fields.shapes, ("nnn", "nnY"))]
    if "dmy" in readings and all(text.count(".") >= 2 for text in numeric):
        readings.pop("mdy", None)  # Nobody who writes 01.02.2020 means January.
    spans = {order: dates.max() - dates.min() for order, dates in readings.items()}
    if "ymd" in readings and any(span <= spans["ymd"] for order, span in spans.items() if order != "ymd"):
        del readings["ymd"]  # It is rare with a short year, and here it scatters the dates.
    first, *others = readings.values()
    differs = np.any([first.asi8 != other.asi8 for other in others], axis=0)
    if not np.any(differs):
        return first
    position = int(np.argmax(differs))
    meanings = " or ".join(
        f"{dates[position].date()} ({_ORDER_NAMES[order]}{_hint(dates)})" for order, dates in readings.items()
    )
    message = f"the order of day and month is ambiguous: {quote(fields.texts[position])} may be {meanings}"
    raise AmbiguousDates(message, position, tuple(readings))


def _hint(dates: pd.DatetimeIndex) -> str:
    dates = dates.dropna().unique().sort_values()
    gaps = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    return ", which spaces the dates evenly" if len(gaps) > 1 and gaps.max() < 1.2 * gaps.min() else ""


def _numbered_weeks(fields: _Fields, name: object) -> bool:
    """Whether labels such as 2020-11 count weeks and not months."""
    number = fields.pick({"Yn": "yw", "nY": "wy"})["w"]
    return headings.mentions(name, headings.WEEK) or len(np.unique(number[number > 12])) >= 3


def _is_season(fields: _Fields) -> bool:
    """Whether the labels are spans of two years, such as 2009/10."""
    year, number = fields.numbers[fields.shapes == "Yn", :2].T
    return len(year) > 1 and bool(np.all((year + 1) % 100 == number))


def _weeks(fields: _Fields, name: object) -> pd.PeriodIndex:
    layouts = {"YWn": "yw", "WnY": "wy"}
    if _numbered_weeks(fields, name) and not _is_season(fields):
        layouts |= {"Yn": "yw", "nY": "wy"}
    parts = fields.pick(layouts)
    return assemble_periods(parts["y"], parts["w"], "W")


def _months(fields: _Fields, name: object) -> pd.PeriodIndex:
    layouts = {"YN": "ym", "NY": "my"}
    if not _numbered_weeks(fields, name) and not _is_season(fields):
        layouts |= {"Yn": "ym", "nY": "my"}
    for shape, layout in (("Nn", "my"), ("nN", "ym")):
        # Jan-05 is a month if the name changes faster than the number, and else a day with no year.
        numbers = fields.numbers[fields.shapes == shape, :2]
        changes = np.count_nonzero(np.diff(numbers, axis=0), axis=0)
        if changes[layout.index("m")] > changes[layout.index("y")] or (numbers > 31).any():
            layouts[shape] = layout
    parts = fields.pick(layouts)
    return assemble_periods(parts["y"], parts["m"], "M")


def _quarters(fields: _Fields) -> pd.PeriodIndex:
    parts = fields.pick({"YQn": "yq", "QnY": "qy", "nQY": "qy", "Qnn": "qy"})
    return assemble_periods(parts["y"], parts["q"], "Q")


def clock_seconds(text: str) -> tuple[float, float]:
    """A time of day and its offset from UTC, in seconds; NaN for what the text does not give."""
    match = _CLOCK_PARTS.fullmatch(text)
    if not match or int(match[1]) > 24 or int(match[2]) > 59:
        return np.nan, np.nan
    hour = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else int(match[1])
    seconds = 3600 * hour + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))
    if match[5]:
        return seconds, int(match[5] + "1") * (3600 * int(match[6]) + 60 * int(match[7] or 0))
    return seconds, 0 if text[-1] in "zZcCtT" else np.nan


def _add_clocks(days: pd.DatetimeIndex, clocks: np.ndarray) -> pd.DatetimeIndex:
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
