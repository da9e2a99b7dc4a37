"""Puts times in the zone that was asked for, which settles the hour that daylight saving repeats."""

import zoneinfo

import numpy as np
import pandas as pd

from gpuinar.calendars.clocks import has_clock
from gpuinar.common.errors import DataError, OptionError
from gpuinar.common.wording import option, quote
from gpuinar.reader.request import Log, Request
from gpuinar.reader.sources.grid import Grid
from gpuinar.reader.tables.cells import is_missing
from gpuinar.reader.tables.lookup import suggestion
from gpuinar.reader.tables.roles import Roles, row_codes
from gpuinar.reader.times.order import direction


def find_zone(name: object) -> zoneinfo.ZoneInfo:
    """The zone of an IANA name."""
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
    if not has_clock(times):
        return times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
    local = times.tz_localize(
        zone, ambiguous=_first_time_round(times, zone, table, roles, request), nonexistent="NaT"
    )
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
