"""The rows of one series with their exposure and covariates, and their sums by period."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpuinar.common import DataError, OptionError, flag, listing, option, plural, quote
from gpuinar.data.calendars.dates import WEEK_FREQUENCIES, assemble_days, has_clock
from gpuinar.data.calendars.labels import format_labels
from gpuinar.data.calendars.regular import find_calendar
from gpuinar.data.calendars.spans import Span, parse_span
from gpuinar.data.positions import last_instant
from gpuinar.data.reader.request import Log, Request
from gpuinar.model import MAX_LENGTH


@dataclass(frozen=True)
class Rows:
    """``origin`` is each row's position in the table, so that messages can name it; -1 if it has none."""

    index: pd.Index
    counts: np.ndarray
    origin: np.ndarray
    exposure: pd.DataFrame  # Of one column or none. Both frames are indexed by position.
    covariates: pd.DataFrame

    def take(self, rows: np.ndarray, index: pd.Index | None = None) -> "Rows":
        """The rows of a mask, or those at these positions under a new index, where -1 gives an empty row."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Rows(
            self.index[rows] if index is None else index,
            np.where(rows >= 0, self.counts[rows], np.nan),
            np.where(rows >= 0, self.origin[rows], -1),
            *(frame.reindex(rows).reset_index(drop=True) for frame in (self.exposure, self.covariates)),
        )

    def pooled(self, codes: np.ndarray, index: pd.Index, log: Log) -> "Rows":
        """One row for each code from 0: sums of counts and exposure, and means of covariates."""
        first = self.take(np.unique(codes, return_index=True)[1], index.rename(self.index.name))
        covariates = [_pooled_covariate(values, codes, log) for _, values in self.covariates.items()]
        exposure = first.exposure.assign(**{n: np.bincount(codes, each) for n, each in self.exposure.items()})
        means = pd.concat(covariates, axis=1) if covariates else first.covariates
        return Rows(first.index, np.bincount(codes, self.counts), first.origin, exposure, means)


def _pooled_covariate(values: pd.Series, codes: np.ndarray, log: Log) -> pd.Series | pd.DataFrame:
    grouped = values.groupby(codes)
    if pd.api.types.is_numeric_dtype(values):
        log.notes.append(f"Took the mean of {quote(values.name)} over the rows that were added up.")
        return grouped.mean()
    if grouped.nunique().max() <= 1:
        return grouped.first()
    usual = values.mode()[0]
    log.notes.append(f"Turned {quote(values.name)} into the share of each category but {quote(usual)}.")
    indicators = pd.get_dummies(values, dtype=float).drop(columns=usual).add_prefix(f"{values.name}=")
    return indicators.where(values.notna(), axis=0).groupby(codes).mean()


_DAY = pd.Timedelta(days=1)


def event_periods(times: pd.Index | None, request: Request, log: Log) -> tuple[pd.Index, np.ndarray]:
    """The periods from a file's first event to its last, which all its groups share, and each row's."""
    times = _as_dates(times, "events")
    span = _span(times, "events", request)
    starts = _starts(times, span, "events")
    if span.within_day and not has_clock(starts):
        raise OptionError(f"The events have no time of day, so cannot be counted by {span}. Count by day.")
    numbers = span.numbers(starts, starts.min())
    last = starts.max() if request.until is None else last_instant("until", request.until, starts)
    size = span.numbers(pd.DatetimeIndex([last]), starts.min())[0] + 1
    if size < 1:
        raise OptionError(
            f"No event comes before {quote(request.until)}. Give a later {option('until', 'DATE')}."
        )
    if size > MAX_LENGTH:
        raise OptionError(
            f"From {starts.min()} to {last} there are {size:,} periods of a {span}; the "
            f"limit is {MAX_LENGTH:,}. Count by a longer period, or mend a mistyped date."
        )
    labels = span.labels(size, starts.min()).rename(times.name)
    log.notes.append(
        f"Counted {plural(int(np.sum(numbers < size)), 'row')} by {span}, with 0 where there were none. "
        "The list may cover only part of the first and the last."
    )
    if starts.tz is not None and request.timezone is None and not span.within_day:
        log.notes.append(f"Days start at 00:00 {starts.tz}; for local days use {option('timezone', 'NAME')}.")
    _warn_of_stray(np.unique(numbers[numbers < size]), labels, log)
    return labels, numbers


def _warn_of_stray(occupied: np.ndarray, labels: pd.Index, log: Log) -> None:
    gaps = np.diff(occupied)
    if len(gaps) >= 10 and gaps.max() > len(labels) / 2:
        before, after = format_labels(labels, occupied[[gaps.argmax(), gaps.argmax() + 1]])
        log.warnings.append(f"No event falls between {before} and {after}, so a date may be mistyped.")


def summed(rows: Rows, request: Request, log: Log) -> Rows:
    times = _as_dates(rows.index, "every")
    calendar = find_calendar(times)
    if calendar is None:
        raise DataError(
            "The times follow no regular calendar, so it is not known which periods they cover. "
            "To add up the "
            f"column by period regardless, use {option('events', 'PERIOD')} with {option('column', 'NAME')}."
        )
    span = _span(times, "every", request)
    # One step beyond each end shows whether the series starts and stops where a longer period does.
    beyond = calendar.shift(times[[0, -1]], np.array([-1, 1]))
    starts = _starts(beyond[:1].append([times, beyond[1:]]), span, "every")
    if isinstance(times, pd.DatetimeIndex):
        span = _nesting(span, starts, calendar.name)
    numbers = span.numbers(starts, starts[1])
    if np.diff(numbers).max() > 1:
        raise _straddling(span, "every", weekly=False)
    labels = span.labels(numbers[-2] + 1, starts[1])
    pooled = rows.pooled(numbers[1:-1], labels, log)
    partial = np.isin(np.arange(len(labels)), numbers[[0, -1]])
    if partial.all():
        raise DataError(f"The series covers no whole {span}. Sum it over a shorter period.")
    log.notes.append(f"Summed the counts{' and the exposure' if rows.exposure.shape[1] else ''} by {span}.")
    if partial.any():
        dropped = " and ".join(format_labels(labels, np.flatnonzero(partial)))
        log.notes.append(f"Dropped {dropped}, which the rows cover only in part (a partial period).")
    if len(holes := np.flatnonzero(np.isnan(pooled.counts) & ~partial)):
        log.notes.append(
            "A sum with a missing count is missing: "
            f"{listing(format_labels(labels, holes[:3]), total=len(holes))}. "
            f"If absent rows mean zero, use {option('events', 'PERIOD')} with {option('column', 'NAME')}."
        )
    return pooled.take(~partial)


def _as_dates(times: pd.Index | None, name: str) -> pd.Index:
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        return times
    if times is None or times.dtype.kind not in "if" or not 1000 <= times.min() <= times.max() < 3000:
        raise DataError(
            f"{flag(name)} (in Python, {name}=) needs dates, and none were found. Name their column with "
            f"{option('time', 'NAME')} and, if need be, their form with {option('date_format', 'FORMAT')}."
        )
    years, first = np.floor(times.to_numpy()), np.ones(len(times))
    starts = assemble_days(years, first, first).rename(times.name)
    if times.dtype.kind == "i":
        return starts.to_period("Y")
    return starts + pd.to_timedelta(np.floor((times - years) * (365 + starts.is_leap_year)), unit="D")


def _span(times: pd.Index, name: str, request: Request) -> Span:
    span = parse_span(getattr(request, name), name)
    if span.unit != "W" or span.anchor:
        return span
    weekly = isinstance(times, pd.PeriodIndex) and times.freqstr.startswith("W")
    return replace(span, anchor=(times.freqstr if weekly else WEEK_FREQUENCIES[request.weeks or "iso"])[1:])


def _starts(times: pd.Index, span: Span, name: str) -> pd.DatetimeIndex:
    """When each time begins. A period must lie within one of the new ones."""
    if isinstance(times, pd.DatetimeIndex):
        return times
    starts = times.start_time
    if (span.numbers(starts, starts.min()) != span.numbers(times.end_time, starts.min())).any():
        raise _straddling(span, name, times.freqstr.startswith("W"))
    return starts


def _nesting(span: Span, starts: pd.DatetimeIndex, calendar: str) -> Span:
    wall = starts if has_clock(starts) else starts.tz_localize(None)
    step = (wall[1:] - wall[:-1]).median()
    if "month" in calendar or calendar in ("quarterly", "yearly"):
        fits = span.months is not None and span.months % round(step / _DAY / 30.44) == 0
    else:
        step = _DAY if "/" in calendar or calendar == "working-day" else step
        fits = not pd.Timedelta(seconds=span.seconds or 86_400) % step
    if not fits:
        raise _straddling(span, "every", calendar == "weekly")
    # Weeks that go by one of their days keep doing so, since that day may be their first or their last.
    return Span(7 * span.n, "D") if span.unit == "W" and step > _DAY else span


def _straddling(span: Span, name: str, weekly: bool) -> OptionError:
    by_weeks = f"Use whole weeks, as in {option(name, '4weeks')}."
    remedy = by_weeks if weekly else "Choose a multiple of their own."
    return OptionError(f"The periods of the rows do not fit whole into a {span}. {remedy}")
