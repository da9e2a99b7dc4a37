"""Gives each row of a table its time, from one column or several, and checks the times against the file."""

import re
import zoneinfo
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from gpuinar.common.errors import DataError, GpuinarError, OptionError
from gpuinar.common.wording import NO_TIME, column_option, names, option, plural, quote
from gpuinar.data.calendars import dates, headings
from gpuinar.data.calendars.dates import AmbiguousDates, Parts, assemble_days, has_clock, year_numbers
from gpuinar.data.calendars.labels import format_labels
from gpuinar.data.calendars.numeric_dates import SERIAL_ZERO, SERIALS, UNIX, best_reading, running_periods
from gpuinar.data.calendars.regular import find_calendar, fullness
from gpuinar.data.calendars.spans import parse_span
from gpuinar.data.calendars.time_index import looks_like_dates
from gpuinar.data.reader.grid import Grid, adds_up, is_missing, is_number, rough_numbers, sample, suggestion
from gpuinar.data.reader.request import Log, Request
from gpuinar.data.reader.roles import (
    Roles,
    is_dotted_period,
    is_yearless,
    row_codes,
    separating_columns,
    time_columns,
)

_UNITS = (("D", headings.DAY), ("W", headings.WEEK), ("Q", headings.QUARTER), ("M", headings.MONTH))
_BUDDHIST = re.compile(r"(?<![\d:])2[45]\d\d(?![\d:])")
_TWO_YEARS = re.compile(r"\d{4} ?\D ?\d\d")


@dataclass
class TimeColumns:
    """Reads columns as times, NaT where a row has none. ``backwards`` is set for undated rows that run so."""

    table: Grid
    roles: Roles
    request: Request
    log: Log
    backwards: bool = False

    def read(self, columns: list[int]) -> pd.Index | None:
        if len(columns) > 5:
            raise OptionError("The time can be spread over five columns at most, from year to minute.")
        self._in_common_era(columns[0])
        try:
            return self._from_one(columns[0]) if len(columns) == 1 else self._from_parts(columns)
        except AmbiguousDates as error:
            raise DataError(
                f"In {self.table.where([error.position])} of column {quote(self.table.names[columns[0]])}, "
                f"{error}. Settle it with {option('date_order', *error.orders)}."
            ) from None

    def _in_common_era(self, column: int) -> None:
        name, some = self.table.names[column], sample(self.table, column)
        is_dated = headings.is_named(name, headings.YEAR) or not any(map(is_number, some))
        if is_dated and name not in self.table.times and len(some) and all(map(_BUDDHIST.search, some)):
            self.table = replace(self.table, cells=(cells := self.table.cells.copy()))
            common = np.frompyfunc(lambda cell: _BUDDHIST.sub(lambda y: str(int(y[0]) - 543), cell), 1, 1)
            cells[:, column] = common(cells[:, column])
            self.log.notes.append(f"Read the years in {quote(name)} as of the Buddhist era, less 543.")

    def _from_one(self, column: int) -> pd.Index | None:
        cells = self.table.cells[:, column]
        name = self.table.names[column]
        some = sample(self.table, column)
        if (typed := self.table.times.get(name)) is not None and self.table.unit == "row":
            return pd.Index(typed.reindex(cells).array)
        if self.request.date_format is not None:
            return _with_format(cells, self.request.date_format)
        dotted = is_dotted_period(some, name) or is_yearless(some)
        if np.mean([is_number(cell) for cell in some]) > 0.5 and not dotted:
            return self._from_numbers(rough_numbers(np.frompyfunc(dates.without_footnote, 1, 1)(cells)), name)
        if np.isfinite(year_numbers(some)).mean() > 0.9 and len(set(year_numbers(some))) > 1:
            self.log.notes.append(f"Read {quote(cells[0])} as the year {year_numbers(cells[:1])[0]:.0f}.")
            return _whole(year_numbers(cells))
        if looks_like_dates(cells, name, self.request.date_order):
            return self._from_dates(cells, name)
        if dates.is_clock(some) and not pd.Index(cells).has_duplicates:
            seconds = np.array([dates.clock_seconds(cell)[0] for cell in cells])
            if abs(np.sign(np.diff(seconds)).sum()) == len(seconds) - 1:
                return pd.to_timedelta(seconds, unit="s")
        self.log.warnings.append(
            f"Column {quote(name)} holds no dates that can be read ({quote(cells[0])}), so the rows were "
            f"taken in the order of the file. Describe the dates with {option('date_format', 'FORMAT')} if "
            f"they have a year; or, if the oldest row comes first, confirm with {NO_TIME}."
        )
        return None

    def _from_dates(self, cells: np.ndarray, name: str) -> pd.Index:
        try:
            times = dates.parse_dates(cells, self.request.date_order, name)
        except AmbiguousDates as error:
            readings = {order: dates.parse_dates(cells, order, name) for order in error.orders}
            *rivals, (full, order) = sorted((fullness(each), order) for order, each in readings.items())
            if full < 0.9 or rivals[-1][0] > 0.3 or readings[order].nunique() <= 12:
                raise
            self.log.notes.append(
                f"Read the dates in the order {order}, the only one that puts them on a regular calendar. "
                f"If that is wrong, use {option('date_order', rivals[-1][1])}."
            )
            return readings[order]
        parts = dates.period_parts(cells, name) if isinstance(times, pd.PeriodIndex) else None
        return times if parts is None else self._periods(parts, name, joined=True)

    def _from_numbers(self, values: np.ndarray, name: str) -> pd.Index | None:
        values[np.abs(values) > 2.0**62] = np.nan
        epoch, request = self.table.epoch or SERIAL_ZERO, self.request
        dated = (request.events or request.every or request.date_order) is not None or values[0] >= 1e9
        reading = best_reading(values, name, dated=dated, order=request.date_order, epoch=epoch)
        if reading is not None:
            since = f", counted from {epoch[:4]}" if epoch != SERIAL_ZERO and reading.name == SERIALS else ""
            self.log.notes.append(f"Read the numbers in {quote(name)} as {reading.name}{since}.")
            if reading.name in ("YYYYMM", "YYYYWW"):
                return self._periods((values // 100, values % 100, reading.name[-1]), name, joined=True)
            times = reading.convert(values)
            return times.tz_localize("UTC") if reading.name == UNIX and request.timezone else times
        steps = np.diff(values)
        rises, falls = np.sum(steps > 0), np.sum(steps < 0)
        # Numbers that start again each year or day, as in weeks 40 to 52 and 1 to 20, cannot be sorted.
        largest = 53 if self.roles.groups else 366
        cyclic = headings.mentions(name, headings.CYCLIC) and values.max() <= largest
        if cyclic and rises and falls and max(rises, falls) >= 2 * min(rises, falls):
            self.backwards = bool(falls > rises)
            order = "newest first, as they count down" if self.backwards else "in file order"
            self.log.notes.append(f"The numbers in {quote(name)} start again, so rows were taken {order}.")
            return None
        return _whole(values)

    def _from_parts(self, columns: list[int]) -> pd.Index | None:
        """A date and a time of day; a month and a day; or a year with its parts."""
        first, second, *rest = self.table.cells[:, columns].T
        headers = [self.table.names[column] for column in columns]
        year, part = year_numbers(first), dates.part_numbers(second)
        if np.isfinite(year).mean() < 0.9:
            start = self._from_one(columns[0])
            if start is None or isinstance(start, pd.DatetimeIndex):
                if self.request.events and not parse_span(self.request.events, "events").within_day:
                    second = np.where(list(map(is_missing, second)), "12:00", second)  # The date is enough.
                return start if start is None else _with_clock(start, second, *rest)
            if isinstance(start, pd.PeriodIndex) and start.freqstr == "M" and not rest:
                return assemble_days(start.year.to_numpy(), start.month.to_numpy(), part)
            if not pd.api.types.is_numeric_dtype(start):
                raise OptionError(f"{quote(headers[0])} is a time by itself: name that column alone.")
            year = start.to_numpy(dtype=np.float64)
            year = dates.with_century(year) if year.max() < 100 else year
        unit = "M" if rest else _unit(headers[1], part)
        if unit == "D":
            return dates.days_of_year(year, part)
        if unit is None:
            return pd.Index(year + (part - 1) / np.nanmax(part))
        spanning = bool(_TWO_YEARS.search(first[0]))
        periods = self._periods((year, part, unit), " ".join(headers[:2]), spanning=spanning)
        if not rest:
            return periods
        days = assemble_days(periods.year.to_numpy(), periods.month.to_numpy(), dates.part_numbers(rest[0]))
        return days if len(rest) == 1 else _with_clock(days, *rest[1:])

    def _periods(
        self, parts: Parts, name: str, *, joined: bool = False, spanning: bool = False
    ) -> pd.PeriodIndex:
        """A label that joins year and number is explicit, so it takes more to doubt it."""
        series = row_codes(self.table, self.roles.groups)
        periods = running_periods(parts, series, name, self.request.weeks, fewest_wraps=1 + joined)
        if periods.start is not None:
            unsure = "" if spanning else " If it is named otherwise, the dates are a year off."
            (self.log.notes if spanning else self.log.warnings).append(periods.explanation + unsure)
        elif parts[2] != "Q" and (spanning or headings.mentions(name, headings.FISCAL)):
            self.log.warnings.append(
                "The years are fiscal years or seasons, but the rows do not show where one starts, so they "
                "were read as calendar years. Check the dates and their order."
            )
        if periods.moved.any():
            self.log.notes.append(
                f"The week in {self.table.where(periods.moved)} straddles New Year, "
                "so it was kept in its place."
            )
        if parts[2] == "W" and self.request.weeks is None:
            self._explain_weeks(periods.index, parts, series, name)
        return periods.index

    def _explain_weeks(self, weeks: pd.PeriodIndex, parts: Parts, series: np.ndarray, name: str) -> None:
        if weeks.freqstr == "W-SAT":
            headed = headings.mentions(name, headings.EPIDEMIOLOGICAL)
            cause = "the heading says" if headed else "week 53 shows"
            self.log.notes.append(
                f"Read epidemiological (MMWR) weeks, Sunday to Saturday, as {cause}. "
                f"If they are ISO weeks, use {option('weeks', 'iso')}."
            )
        elif fullness(weeks) < 1 and not headings.mentions(name, frozenset({"iso"})):
            other = running_periods(parts, series, name, "mmwr").index
            if fullness(other) == 1 and not other.hasnans:
                self.log.warnings.append(
                    "As ISO weeks, these lack a week 53, which was inserted as missing. As epidemiological "
                    f"(MMWR) weeks they are complete. Settle it with {option('weeks', 'mmwr', 'iso')}."
                )


def _whole(values: np.ndarray) -> pd.Index:
    return pd.Index(values.astype(np.int64) if (values == np.floor(values)).all() else values)


def _with_format(cells: np.ndarray, date_format: str) -> pd.Index:
    try:
        return pd.to_datetime(cells, format=date_format, errors="coerce", utc="%z" in date_format)
    except (ValueError, TypeError, re.error) as error:
        raise OptionError(f"The date format {quote(date_format)} cannot be used: {error}") from None


def _unit(name: str, part: np.ndarray) -> str | None:
    """By the heading, or else by the largest number; None for other parts of a year, such as thirteenths."""
    word = headings.leading(name, headings.CYCLIC)
    largest = np.nanmax(part, initial=0)
    by_size = "Q" if largest <= 4 else "M" if largest <= 12 else None if largest in (13, 24, 26) else "W"
    return next((unit for unit, vocabulary in _UNITS if word in vocabulary), "D" if largest > 99 else by_size)


def _with_clock(days: pd.DatetimeIndex, cells: np.ndarray, *minutes: np.ndarray) -> pd.DatetimeIndex:
    """The cells are times of day, hours, or numbers such as 930."""
    codes, distinct = pd.factorize(cells)
    if all(cell.isdecimal() for cell in distinct) and max(map(len, distinct)) > 2:
        distinct = [f"{int(cell) // 100}:{int(cell) % 100:02}" for cell in distinct]
    clocks = [cell if ":" in cell else cell + ":00" for cell in distinct]
    seconds = np.array([dates.clock_seconds(clock)[0] for clock in clocks])[codes]
    for numbers, unit in zip(minutes, (60, 1), strict=False):
        seconds += unit * rough_numbers(numbers)
    return days.normalize() + pd.to_timedelta(seconds, unit="s")


_WIDE_GAP = 10
_DATE_LIKE = re.compile(r"(?<![\d.])(1[89]|20)\d\d(?!\d)|\d[-/.]\d\d?[-/.]\d")


def direction(times: pd.Index) -> float:
    """From 1, if every step between rows that have a time goes forward, to -1 if every one goes back."""
    known = times.dropna()
    signs = np.sign(np.diff(known.asi8 if hasattr(known, "freq") else known.to_numpy()))
    return float(signs[signs != 0].mean()) if signs.any() else 0.0


def no_time_advice(times: pd.Index) -> str:
    """The offer to ignore the dates, which is made only if that would leave the rows oldest first."""
    offer = f" The rows run oldest first, so they can also be taken as they come with {NO_TIME}."
    return offer if direction(times) > 0.9 else ""


def check_order(times: pd.Index, table: Grid, log: Log) -> None:
    """Warn if these distinct times of one series invent gaps, or break up rows that were in order."""
    order = times.argsort()
    calendar = find_calendar(times[order]) if len(times) >= _WIDE_GAP else None
    if calendar is None:
        return
    place = np.empty(len(times), np.int64)
    place[order] = np.append(0, np.cumsum(calendar.steps))
    steps = np.diff(place) * (-1 if direction(times) < 0 else 1)
    widest = int(calendar.steps.argmax())
    gap = int(calendar.steps[widest]) - 1
    between = "between {} and {}".format(*format_labels(times, order[[widest, widest + 1]]))
    running = np.mean(steps == 1) >= 0.5 and (steps < 0).any()
    if running and _in_order_if_swapped(times):
        log.warnings.append(
            f"The dates break their order at {table.where(np.flatnonzero(steps < 0) + 1)}, but would run on "
            "if day and month changed places. A spreadsheet may have swapped them: check the file."
        )
    elif running and gap >= _WIDE_GAP:
        log.warnings.append(
            f"The rows run in order except at {table.where(np.flatnonzero(steps < 0) + 1)}, and sorting them "
            f"leaves {gap:,} periods absent {between}. Check the dates there."
        )
    elif (
        gap >= _WIDE_GAP and min(widest, len(times) - 2 - widest) < 2 and place.max() - gap < 1.2 * len(times)
    ):
        log.warnings.append(f"{gap:,} periods are absent {between}, so one of these dates may be mistyped.")
    elif times.dtype.kind == "i" and place.max() >= 2 * len(times):
        log.warnings.append(
            f"Counted through, the numbers in {quote(times.name)} leave most periods absent. If they are "
            f"dates, describe them with {option('date_format', 'FORMAT')}.{no_time_advice(times)}"
        )


def _in_order_if_swapped(times: pd.Index) -> bool:
    if not isinstance(times, pd.DatetimeIndex):
        return False
    days = times.tz_localize(None).normalize()
    swapped = assemble_days(days.year.to_numpy(), days.day.to_numpy(), days.month.to_numpy())
    return abs(direction(swapped.where(swapped.notna(), days))) == 1


def warn_of_unused_time(table: Grid, roles: Roles, request: Request, log: Log) -> None:
    """For a table read in the order of the file, or of its row numbers."""
    if request.time is False:
        _warn_if_out_of_order(table, roles, request, log)
    elif request.time is None and (suspects := [table.names[c] for c in _suspects(table, roles)]):
        log.warnings.append(
            f"Did not use {names(suspects)}, which may tell the time, so the rows may run backwards. Name "
            f"the time with {option('time', 'NAME')} and, if need be, {option('date_format', 'FORMAT')}; or, "
            f"if the oldest row comes first, confirm with {NO_TIME}."
        )


def _suspects(table: Grid, roles: Roles) -> list[int]:
    def looks_like_time(column: int) -> bool:
        name, cells = table.names[column], sample(table, column)
        if len(set(cells)) < 2 or column in roles.time or headings.says_counted(name):
            return False
        if not roles.time and len(table.names) > 1 and _counts_down(table.cells[:300, column]):
            return True
        if column in roles.serial:
            return False
        if column in roles.timelike or roles.kinds[column] == "number":
            return column in roles.timelike
        dated = np.mean([bool(_DATE_LIKE.search(cell)) for cell in cells]) > 0.8
        return bool(dated) or headings.mentions(name, headings.TIME - headings.POSITION)

    return [*filter(looks_like_time, sorted({*roles.timelike, *roles.free, *roles.serial}))]


def _counts_down(cells: np.ndarray) -> bool:
    """Whether labels such as ``Week 9`` or ``03/31`` keep falling, or plain numbers fall in even steps."""
    numbers = [tuple(map(int, re.findall(r"[0-9]{1,18}", cell))) for cell in cells]
    if len(cells) < 5 or not all(numbers) or np.mean([a > b for a, b in pairwise(numbers)]) < 0.9:
        return False
    steps = np.diff(rough_numbers(cells))
    return not np.isfinite(steps).all() or bool(np.mean(steps == np.median(steps)) > 0.8)


def _warn_if_out_of_order(table: Grid, roles: Roles, request: Request, log: Log) -> None:
    with suppress(GpuinarError):  # Dates that cannot be read are the usual reason to ignore them.
        columns = time_columns(table, roles.timelike, roles.kinds)
        reader = TimeColumns(table, replace(roles, time=columns), request, Log())
        times = reader.read(columns) if columns else None
        if reader.backwards or (times is not None and times.nunique() > 2 and direction(times) < 0.3):
            used = [table.names[column] for column in columns]
            log.warnings.append(
                f"By {names(used)}, the rows run backwards or out of order, but they were taken as they "
                f"come. To put them in order, use {column_option('time', used)} in place of {NO_TIME}."
            )


def find_zone(name: object) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        close = suggestion(str(name), zoneinfo.available_timezones())
        raise OptionError(
            f"There is no time zone {quote(name)}.{close or ' Name one such as Europe/Berlin.'}"
        ) from None


def in_zone(times: pd.Index, table: Grid, roles: Roles, request: Request, log: Log) -> pd.Index:
    """Times with an offset are converted to the zone; those without are taken to be on its clocks."""
    if request.timezone is None or not isinstance(times, pd.DatetimeIndex):
        return times
    zone = find_zone(request.timezone)
    if times.tz is not None:
        return times.tz_convert(zone)
    if not dates.has_clock(times):
        return times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
    is_first = _first_time_round(times, zone, table, roles, request)
    local = times.tz_localize(zone, ambiguous=is_first, nonexistent="NaT")
    skipped = local.isna() & times.notna()
    figures = table.cells[skipped][:, roles.figures]
    if skipped.any() and (request.events is not None or not all(map(is_missing, figures.ravel()))):
        raise DataError(
            f"{times[skipped][0]} ({table.where(skipped)}) does not exist in {zone}, "
            "whose clocks skip that hour "
            f"for daylight saving. Delete the row, or name another zone with {option('timezone', 'NAME')}."
        )
    log.notes.append(f"Read the times as those of {zone}.")
    return local


def _first_time_round(
    times: pd.DatetimeIndex, zone: object, table: Grid, roles: Roles, request: Request
) -> np.ndarray:
    """Of the rows in a repeated hour, which came before the clocks went back, by their order in the file."""
    rows = np.flatnonzero(times.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna())
    rows = rows[:: -1 if direction(times) < 0 else 1]
    instants, first = pd.Series(times.asi8[rows]), np.ones(len(times), bool)
    if request.events is None:
        labels = [*roles.groups, *(column for column in roles.free if roles.kinds[column] == "text")]
        first[rows] = ~pd.Index(row_codes(table.take(rows), labels, instants.to_numpy())).duplicated()
    else:
        nights = row_codes(table.take(rows), roles.groups, times.normalize().asi8[rows])
        first[rows] = ~(instants.groupby(nights).diff() < 0).groupby(nights).cummax().to_numpy()
    return first


_YEAR_ALONE = re.compile(r"(?:FY ?)?([12]\d{3})(?:/\d\d|\W*(?:M13|JJ00|annual|year|all))?\W*", re.IGNORECASE)
_UNKNOWN = re.compile(r"(\d{4}\W*)?(w?99|unk|unknown|not stated)", re.IGNORECASE)


def read_times(table: Grid, roles: Roles, request: Request, log: Log) -> tuple[Grid, pd.Index | None]:
    """The rows to be read, and their times; None if they can only be taken in the order given."""
    reader = TimeColumns(table, roles, request, log)
    times = reader.read(roles.time) if roles.time else None
    if times is None or (set(roles.time) <= set(roles.serial) and times.dtype.kind == "i"):
        warn_of_unused_time(table, roles, request, log)
    if times is None:
        return table.take(slice(None, None, -1)) if reader.backwards else table, None
    times = in_zone(times, table, roles, request, log)
    if times.hasnans:
        dated = ~_dispensable(table, times, roles, request, log)
        table, times = table.take(dated), times[dated]
        if times.dtype.kind == "f" and (times % 1 == 0).all():
            times = times.astype(np.int64)
    return table, times.rename(table.names[roles.time[0]] if len(roles.time) == 1 else "time")


def _dispensable(table: Grid, times: pd.Index, roles: Roles, request: Request, log: Log) -> np.ndarray:
    """The rows with no time, provided that each holds nothing or says that its time is unknown."""
    undated = times.isna()
    rows = table.take(undated)
    figures, events = roles.figures, request.events is not None
    empty = np.array([all(map(is_missing, row)) for row in rows.cells[:, figures]])
    empty &= bool(figures) and not events
    texts = [" ".join(row).strip() for row in rows.cells[:, roles.time]]
    unknown = np.array([bool(_UNKNOWN.fullmatch(text)) or (events and is_missing(text)) for text in texts])
    totals = ~(empty | unknown)
    if totals.any() and figures and not undated.all():
        totals &= _are_totals(table, times, texts, roles, log)
    if (faulty := undated.all() | ~(empty | unknown | (totals & bool(figures)))).any():
        raise _undated(rows.take(faulty), texts[faulty.argmax()], times, roles)
    if empty.any():
        example = quote(texts[empty.argmax()])
        log.notes.append(f"Dropped {rows.where(empty)}, with no time and no count: {example}.")
    if totals.any():
        example = quote(rows.text(totals.argmax()))
        log.notes.append(f"Dropped {rows.where(totals)} as totals of other rows: {example}.")
    if (unknown := unknown & ~empty).any():
        how_many = plural(unknown.sum(), "row")
        log.warnings.append(f"Left out {how_many} of unknown time: {rows.where(unknown)}.")
    return undated


def _are_totals(table: Grid, times: pd.Index, texts: list[str], roles: Roles, log: Log) -> np.ndarray:
    """Which rows without a time sum the year or quarter that they name, or else the rows beside them."""
    undated, values = times.isna(), rough_numbers(table.cells[:, roles.figures[-1]])
    series = row_codes(table, roles.groups)
    parts = pd.Series(values).where(~undated)

    def match(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        sums = parts.groupby([series, keys]).sum().reindex([*zip(series[undated], wanted, strict=True)])
        return adds_up(values[undated], sums.to_numpy()) & (values[undated] > 0)

    block = np.cumsum(undated)
    blank = np.array([not re.search(r"\d", text) for text in texts])
    beside = match(block, block[undated]) | match(block, block[undated] - 1) | match(series, series[undated])
    if not isinstance(times, pd.PeriodIndex | pd.DatetimeIndex):
        return blank & beside
    alone = (_YEAR_ALONE.fullmatch(dates.without_footnote(text)) for text in texts)
    years = np.array([int(year[1]) if year else 0 for year in alone])
    longer, summed = years > 0, match(np.asarray(times.year), years)
    if getattr(spans := dates.parse_dates(np.array(texts, object), "ymd"), "freqstr", None) == "Q-DEC":
        longer |= spans.notna()
        summed |= match(np.asarray(4 * times.year + times.quarter), 4 * spans.year + spans.quarter)
    # One year among months may be a mistyped month, but a block of them is another series.
    if (others := longer & ~summed & (longer.sum() > 1) & ~beside).any():
        log.warnings.append(
            f"Left out {table.take(undated).where(others)}, of longer periods such as "
            f"{quote(texts[others.argmax()])}, though they are not the sums of the shorter ones."
        )
    return others | (longer & summed) | ((blank | longer) & beside)


def _undated(rows: Grid, text: str, times: pd.Index, roles: Roles) -> DataError:
    problem = f"{quote(text)} is not a date like the others" if text else "The time is empty"
    if text and "" in rows.cells[0, roles.time]:
        problem = f"A part of the time is empty beside {quote(text)}"
    others = f"; nor can the time be read in {len(rows) - 1:,} more" if len(rows) > 1 else ""
    where = f"{rows.where([0])}, column {names([rows.names[column] for column in roles.time])}{others}"
    remedy = f"describe the dates with {option('date_format', 'FORMAT')}"
    if str(getattr(times, "freqstr", "")).startswith("W-") and re.search(r"(?<!\d)53\b|\d{4}53$", text):
        problem = f"{quote(text)} is a week that its year does not have"
        remedy = f"name the system with {option('weeks', 'iso', 'mmwr')}"
    # A label that is nothing like a date may well stand on a total.
    otherwise = no_time_advice(times) if dates.resembles_date(text) else ""
    return DataError(f"{problem} ({where}). Mend it, or {remedy}.{otherwise}")


_FEWEST_ROWS = 8


def check_events(table: Grid, times: pd.Index, roles: Roles, request: Request, log: Log) -> None:
    """Ask if the file looks like such a list, unless the options or the heading say what is counted."""
    figures = roles.figures
    counted = roles.counts or [column for column in figures if headings.says_counted(table.names[column])]
    ones = [column for column in figures if (table.cells[:, column] == "1").all()]
    summed = [table.names[column] for column in counted if column not in ones][:1]
    if request.events is not None:
        if summed and not roles.counts:
            remedy = column_option("column", summed)
            log.warnings.append(f"Each row was counted once. To add up its counts, use {remedy}.")
        return
    if len(table) < _FEWEST_ROWS or (counted and request.duplicates is not None):
        return
    full = fullness(times)
    if _repeats_unevenly(table, times, roles, figures):
        sign = "many rows share a time, and no column of labels tells them apart"
    elif ones and ones == figures and (full < 1 or times.has_duplicates):
        sign = "every count is 1"
    elif not counted and full < (0.5 if _only_attributes(table, figures) else 0.1 if has_clock(times) else 0):
        # Counts may be listed for a few days only, but not at odd moments.
        sign = "the times follow no regular calendar"
    else:
        if full == 0 and has_clock(times) and request.every is None:
            log.warnings.append(
                "The times follow no regular calendar. If each row is one event, "
                f"use {option('events', 'PERIOD')}."
            )
        return
    otherwise = f"If a column does hold counts, name it with {option('column', 'NAME')}."
    if summed:
        otherwise = f"To add up its counts by period, give {column_option('column', summed)} as well."
        otherwise += f" Or add up the rows of each time with {option('duplicates', 'sum')}."
    raise DataError(
        f"It looks like a list of events, one a row: {sign}. Count the rows by period with "
        f"{option('events', _suitable_period(times))}, or another from second to year. {otherwise}"
    )


def _repeats_unevenly(table: Grid, times: pd.Index, roles: Roles, figures: list[int]) -> bool:
    """Rows pasted twice repeat evenly, and those of a long table have labels as well as figures."""
    if not times.has_duplicates:
        return False
    sizes = np.bincount(row_codes(table, roles.groups, pd.factorize(times)[0]))
    if len(sizes) >= 0.85 * len(table) or len(set(sizes)) <= (1 if _only_attributes(table, figures) else 2):
        return False
    labels = separating_columns(table, times, roles)
    return not labels or set(figures) <= set(labels)


def _only_attributes(table: Grid, figures: list[int]) -> bool:
    headed = (table.names[column] for column in figures)
    return all(headings.says_measured(name) or headings.is_identifier(name) for name in headed)


def _suitable_period(times: pd.Index) -> str:
    if isinstance(times, pd.PeriodIndex):
        return {"W": "week", "M": "month", "Q": "quarter"}.get(times.freqstr[0], "year")
    if not isinstance(times, pd.DatetimeIndex):
        return "year"
    days = (times.max() - times.min()) / pd.Timedelta(days=1)
    if days > 30 or not has_clock(times):
        return "day" if len(times) > days / 7 else "month"
    return "hour" if days > 1 else "minute" if days > 0.02 else "second"
