"""Dates and periods from their parts, such as years and months, with any footnote marks."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable

import numpy as np

from gpuinar.common.lazy import pd
from gpuinar.data.calendars import headings

_REMARK = r"prov\w*\.?|prel\w*\.?|revised|estimate\w*|partial|incomplete|vorl\w*\.?|notes? ?[\d, ]+"
_FOOTNOTE = re.compile(
    rf"(?: ?(?:[(\[](?:[a-z]{{1,2}}|{_REMARK})[)\]]|\[\d\d?\]|(?<!^\d{{4}})(?<!^\d{{4}} )\(\d\d?\)"
    rf"|(?<=[\d ])(?:[pre]|{_REMARK})|[*#\u2020\u2021\u00b9\u00b2\u00b3\u2070-\u207e\u1d56\u02b3])){{1,4}}$",
    re.IGNORECASE,
)


def without_footnote(label: str) -> str:
    """A date without the mark that calls it provisional, or points to a note.

    >>> [without_footnote(label) for label in ("Oct 2019 (p)", "2019Q3 [note 2]", "2019 (Q3)")]
    ['Oct 2019', '2019Q3', '2019 (Q3)']
    """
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
    r"(?:fy|sy|ay)? ?([12]\d{3})(?:\.0)?(?: ?[-/\u2013] ?(\d\d|\d{4}))?(?: \(?[a-z]\)?)?", re.I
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
    named = [
        headings.unaccented(without_footnote(cell)).lower().rstrip(".") in MONTHS for cell in cells if cell
    ]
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
