"""Turns text, or parts such as years and months, into dates. It never guesses between two readings."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from gpuinar.common import DataError, pd, quote
from gpuinar.data.calendars import headings

_REMARK = r"prov\w*\.?|prel\w*\.?|revised|estimate\w*|partial|incomplete|vorl\w*\.?|notes? ?[\d, ]+"
_FOOTNOTE = re.compile(
    rf"(?: ?(?:[(\[](?:[a-z]{{1,2}}|{_REMARK})[)\]]|\[\d\d?\]|(?<!^\d{{4}})(?<!^\d{{4}} )\(\d\d?\)"
    rf"|(?<=[\d ])(?:[pre]|{_REMARK})|[*#\u2020\u2021\u00b9\u00b2\u00b3\u2070-\u207e\u1d56\u02b3])){{1,4}}$",
    re.IGNORECASE,
)


def without_footnote(label: str) -> str:
    """A date without the mark that calls it provisional, or points to a note."""
    return label if label[-1:].isdecimal() or len(label) > 80 else _FOOTNOTE.sub("", label)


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
PER_YEAR = {"Q": 4, "M": 12, "W": 53}
# Week 1 holds 4 January in both systems. They differ in the day on which a week ends.
WEEK_FREQUENCIES = {"iso": "W-SUN", "mmwr": "W-SAT"}
_YEAR = re.compile(
    r"(?:fy|sy|ay)? ?([12]\d{3})(?:\.0|jj00)?(?: ?[-/\u2013] ?(\d\d|\d{4}))?(?: \(?[a-z]\)?)?", re.I
)


def with_century(years: np.ndarray) -> np.ndarray:
    """Two-digit years as the shortest run of years that holds them all and ends by next year."""
    if not len(years):
        return years
    distinct = np.unique(years)
    last = distinct[np.diff(distinct, append=distinct[0] + 100).argmax()]
    limit = datetime.date.today().year + 1
    return limit - (limit - last) % 100 - (last - years) % 100


def part_numbers(cells: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(cells)
    words = [headings.unaccented(without_footnote(cell)).lower().rstrip(".") for cell in distinct]
    numbered = [re.fullmatch(r"[a-z ]*(\d{1,4})(?:\.0)?[月日時]?", word) for word in words]
    numbers = [
        int(match[1]) if match else MONTHS.get(word, np.nan)
        for word, match in zip(words, numbered, strict=True)
    ]
    return np.array(numbers, dtype=np.float64)[codes]


def month_share(cells: Iterable[str]) -> float:
    words = (headings.unaccented(without_footnote(cell)).lower().rstrip(".") for cell in cells if cell)
    named = [word in MONTHS for word in words]
    return float(np.mean(named)) if named else 0.0


def year_numbers(cells: np.ndarray) -> np.ndarray:
    """Years from ``2015``, ``FY2015`` or ``2015/16``, which counts as the first of its two."""
    codes, distinct = pd.factorize(cells)
    matches = (_YEAR.fullmatch(without_footnote(cell)) for cell in distinct)
    years = [
        int(match[1]) if match and (not match[2] or (int(match[2]) - int(match[1])) % 100 == 1) else np.nan
        for match in matches
    ]
    return np.array(years, dtype=np.float64)[codes]


def assemble_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> pd.DatetimeIndex:
    """Dates from their parts; NaT where there is no such date."""
    valid = (year >= 1000) & (year < 3000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + np.where(valid, day - 1, 0).astype("timedelta64[D]")
    dates[~valid | (dates.astype("datetime64[M]") != months)] = np.datetime64("NaT", "D")
    return pd.DatetimeIndex(dates.astype("datetime64[us]"))


def days_of_year(year: np.ndarray, day: np.ndarray) -> pd.DatetimeIndex:
    """Dates from years and the days' numbers within them; NaT where there is no such day."""
    first = np.ones(len(year))
    dates = assemble_days(year, first, first) + pd.to_timedelta(day - 1, unit="D")
    return dates.where(dates.year == year)


def assemble_periods(year: np.ndarray, number: np.ndarray, unit: str, weeks: str = "iso") -> pd.PeriodIndex:
    """Months (``"M"``), quarters (``"Q"``) or ISO or MMWR weeks (``"W"``) by year and number, or NaT."""
    valid = (year >= 1000) & (year < 3000) & (number >= 1) & (number <= PER_YEAR[unit])
    year, number = (np.where(valid, part, 1).astype(np.int64) for part in (year, number))
    ordinals = (year - 1970) * PER_YEAR[unit] + number - 1
    if unit == "W":
        unit = WEEK_FREQUENCIES[weeks]
        ordinals = _first_week(year, unit) + number - 1
        valid &= ordinals < _first_week(year + 1, unit)
    return pd.PeriodIndex.from_ordinals(np.where(valid, ordinals, pd.NaT.value), freq=unit)


def _first_week(year: np.ndarray, frequency: str) -> np.ndarray:
    fourth = (year - 1970).astype("datetime64[Y]").astype("datetime64[D]") + np.timedelta64(3, "D")
    return pd.DatetimeIndex(fourth.astype("datetime64[s]")).to_period(frequency).asi8


def week_system(year: np.ndarray, number: np.ndarray, name: object) -> str:
    """``"mmwr"`` or ``"iso"``: the only one that has these weeks 53, or else as the heading says."""
    if headings.mentions(name, frozenset({"iso", "isoweek"})):
        return "iso"
    last = number == 53
    possible = [s for s in WEEK_FREQUENCIES if not assemble_periods(year[last], number[last], "W", s).hasnans]
    if len(possible) == 1:
        return possible[0]
    return "mmwr" if headings.mentions(name, headings.EPIDEMIOLOGICAL) else "iso"


_CLOCK = re.compile(r"(?:^|(?<=\d)T|(?<=/\d{4}):|[\s,]+(?:at )?)(\d{1,2}:\d\d.*)$")
_CLOCK_PARTS = re.compile(
    r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*"
    r"(?:z|utc|gmt|[a-z]{1,2}[sde]t)?(?:([+-])(\d\d):?(\d\d)?)?",
    re.I,
)
# ISO 8601 without colons: 2020-01-31T07, 20200131T0730, 20200131T073000Z.
_BARE_CLOCK = re.compile(r"(\d{4}-\d\d-\d\d[T ]|\d{8}T)(\d\d)(\d\d)?(\d\d)?(Z?)")
_HOUR = np.timedelta64(1, "h")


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
    return bool(np.mean([np.isfinite(clock_seconds(cell)[0]) for cell in cells[:100]]) > 0.5)


def has_clock(index: pd.Index) -> bool:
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


_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_FILLER = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|de|mm?|[年月日년월일]"
    r"|(mon|diens|donners|frei|sams|sonn)tag|mittwoch"
)
_MARKS = {
    **dict.fromkeys(headings.WEEK | {"w", "cw", "se", "ew", "週"}, "W"),
    **dict.fromkeys(("q", "k", "t", "quarter"), "Q"),
}
_RANGE = re.compile(
    r"(.*\d{4}.*?)(?:(?<=-\d\d)[/,] ?(?=\d{4}-)|(?<=\D\d{4}),(?=\d)| (?:[-\u2013~]|to|bis) )(.*\d{4}.*)"
)
_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_WEEK_FROM = re.compile(rf"([12]\d{{3}})({'|'.join(_DAYS)})W(\d\d?)")
_WEEK_BEFORE_DATES = re.compile(r"^(?:\d{4}\W?)?[^\W\d]+\.? ?\d\d?\W+(\d+[-/.]\d+[-/.]\d+\W.*\d)\)?$")
# Any language's name for the weekday: a word in brackets, or a word beside a date that is whole without it.
_BRACKETED = re.compile(
    r"[(\uff08][^\W\d_]+\.?[)\uff09]|(?i:^week (ending|beginning|commencing|starting|of) |^w/[ec] )"
)
_OUTER_WORD = re.compile(r"^[^\W\d_][^\d\s]*\s+|\s+[^\W\d_]+\.?$")
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d.*)?")


Parts = tuple[np.ndarray, np.ndarray, str]  # Years, the numbers within them, and "W", "M" or "Q".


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
        fields["y"][short] = with_century(fields["y"][short])
        return fields


def parse_dates(labels: np.ndarray, order: str | None = None, name: object = "") -> pd.Index:
    """Dates, or weekly, monthly or quarterly periods, for an array of text; NaT where a label is none.

    ``order`` is dmy, mdy or ymd; ``name`` is the heading, which tells week 2020-03 from March.
    """
    codes, texts = pd.factorize(np.asarray(labels, dtype=object), use_na_sentinel=False)
    texts = _standard(texts)
    try:
        if len(texts) and _RANGE.fullmatch(texts[len(texts) // 2]):
            return _ranges(texts, order)[codes]
        parsed = _iso(texts)
        return (_spelled(texts, order, name) if parsed is None else parsed)[codes]
    except AmbiguousDates as error:
        error.position = int(np.argmax(codes == error.position))
        raise


def _as_range(text: str) -> str:
    """A week as its first and last day, from 2023SunW5 or from its number before those days."""
    if not (week := _WEEK_FROM.fullmatch(text)):
        return _WEEK_BEFORE_DATES.sub(r"\1", text)
    fourth = datetime.date(int(week[1]), 1, 4)
    first = fourth + datetime.timedelta(7 * int(week[3]) - 7 - (fourth.weekday() - _DAYS.index(week[2])) % 7)
    return f"{first}/{first + datetime.timedelta(6)}"


def _standard(texts: np.ndarray) -> np.ndarray:
    """The codes of health systems and statistical offices, respelled."""
    if len(texts) > 4 and all(re.fullmatch(r"\d{4}(KW0[1-4]|JJ00)", text) for text in texts):
        return np.array([text.replace("KW", "Q") for text in texts], object)  # Dutch quarters
    is_coded = len(texts) and _as_range(middle := texts[len(texts) // 2]) != middle
    return np.array(list(map(_as_range, texts)), object) if is_coded else texts


def period_parts(labels: np.ndarray, name: object = "") -> Parts | None:
    codes, texts = pd.factorize(labels)
    readings = _periods(_split(_standard(texts)), name)
    year, number, unit = max(readings, key=lambda parts: np.isfinite(parts[1]).sum())
    return (year[codes], number[codes], unit) if np.isfinite(number).any() else None


def _ranges(texts: np.ndarray, order: str | None) -> pd.Index:
    """Labels that give a first and a last day: weeks if they all are, and else their first days."""
    matches = [_RANGE.fullmatch(text) for text in texts]
    ends = [match[side] if match else "" for side in (1, 2) for match in matches]
    try:
        days = _spelled(np.array(ends, dtype=object), order, "")
    except AmbiguousDates as error:
        error.position %= len(texts)
        raise
    first, last = days[: len(texts)], days[len(texts) :]
    if isinstance(days, pd.DatetimeIndex) and len(ending := last.dropna().day_name().unique()) == 1:
        lengths = (last - first).dropna()
        if (lengths == pd.Timedelta(days=6)).all():
            return first.tz_localize(None).to_period(f"W-{ending[0][:3].upper()}")
    return first


def _iso(texts: np.ndarray) -> pd.Index | None:
    """The fast path for the usual spelling; it leaves a few stray labels to the general one."""
    if not len(texts) or not _ISO_DAY.fullmatch(texts[len(texts) // 2]):
        return None
    plain = np.fromiter((len(text) in (10, 16, 19) and text[4] == "-" for text in texts), bool, len(texts))
    if np.sum(~plain) > len(texts) // 1000:
        return None
    try:
        # pandas 2 refuses subclasses of str, which mark a workbook's hidden cells.
        bare = np.where(plain, texts, "").astype(str).astype(object)
        parsed = pd.to_datetime(bare, format="ISO8601", errors="coerce")
    except ValueError:
        return None
    if not isinstance(parsed, pd.DatetimeIndex) or parsed.tz is not None:
        return None
    stray = texts[parsed.isna()]
    return parsed if not len(stray) or _spelled(stray, "ymd", "").isna().all() else None


def _spelled(texts: np.ndarray, order: str | None, name: object) -> pd.Index:
    pairs = [split_clock(without_footnote(text)) for text in texts]
    days, clocks = np.array(pairs, dtype=object).reshape(-1, 2).T
    codes, distinct = pd.factorize(days)
    fields = _split(distinct)
    try:
        readings = [_days(fields, order)]
    except AmbiguousDates as error:
        error.position = int(np.argmax(codes == error.position))
        raise
    for year, number, unit in _periods(fields, name):
        readings.append(assemble_periods(year, number, unit, week_system(year, number, name)))
    best = max(readings, key=lambda reading: reading.notna().sum())[codes]
    if isinstance(best, pd.DatetimeIndex) and any(clocks):
        return add_clocks(best, np.where(clocks == "", "0:00", clocks))
    return best


def _split(texts: np.ndarray) -> _Fields:
    shapes, numbers = np.full(len(texts), "", dtype="U4"), np.full((len(texts), 3), np.nan)
    for row, text in enumerate(texts):
        shape, values = _shape(text)
        if len(values) <= 3 and len(shape) <= 4:
            shapes[row], numbers[row, : len(values)] = shape, values
    return _Fields(texts, shapes, numbers)


def _shape(text: str) -> tuple[str, list[int]]:
    shape, values = _tokens(text := without_footnote(text))
    if not 0 < len(values) <= 3:
        shorter, rest = _tokens(_BRACKETED.sub(" ", text))
        if len(rest) != 3:
            shorter, rest = _tokens(_OUTER_WORD.sub("", text, count=1))
        if len(rest) == 3 and "Y" in shorter:
            return shorter, rest
    return shape, values


def _tokens(text: str) -> tuple[str, list[int]]:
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
    text = ends[1] if (ends := _RANGE.fullmatch(_as_range(text[:80]))) else text
    shape, values = _shape(split_clock(text)[0])
    return len(values) == 3 or (len(values) == 2 and shape != "nn")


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
    parts = fields.pick({"Yn": "yw", "nY": "wy"})
    number = parts["w"][parts["w"] != (parts["y"] + 1) % 100]  # 2016/17 is a year.
    return headings.mentions(name, headings.WEEK) or len(np.unique(number[number > 12])) >= 3


def _is_season(fields: _Fields) -> bool:
    """Whether the labels are spans of two years, such as 2009/10."""
    year, number = fields.numbers[fields.shapes == "Yn", :2].T
    return len(year) > 1 and bool(np.all((year + 1) % 100 == number))


def _periods(fields: _Fields, name: object) -> list[Parts]:
    quarters = fields.pick({"YQn": "yq", "QnY": "qy", "nQY": "qy", "Qnn": "qy"})
    return [_weeks(fields, name), _months(fields, name), (quarters["y"], quarters["q"], "Q")]


def _weeks(fields: _Fields, name: object) -> Parts:
    layouts = {"YWn": "yw", "WnY": "wy"}
    if _numbered_weeks(fields, name) and not _is_season(fields):
        layouts |= {"Yn": "yw", "nY": "wy"}
    parts = fields.pick(layouts)
    return parts["y"], parts["w"], "W"


def _months(fields: _Fields, name: object) -> Parts:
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
    return parts["y"], parts["m"], "M"
