"""Names and pandas indexes as plain JSON values, and back. Part of the format of saved results."""

from __future__ import annotations

import datetime
import math
import os
import zoneinfo
from contextlib import suppress
from typing import Any

import numpy as np

from gpuinar.common.lazy import pd

_WORKING_OFFSETS = (
    *("BusinessHour", "CustomBusinessHour", "CustomBusinessDay"),
    *("CustomBusinessMonthBegin", "CustomBusinessMonthEnd"),
)


def encode_label(label: Any) -> Any:
    """One label. A kind that has no form here is stored as its text."""
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    elif isinstance(label, np.generic):
        label = label.item()
    if label is None or label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, float) and not math.isfinite(label):
        return {"float": str(label)}
    if isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return {"tuple": [encode_label(part) for part in label]}
    if isinstance(label, datetime.datetime | datetime.timedelta | pd.Period):
        return {"time": encode_index(pd.Index([label]))}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    if isinstance(label, pd.Interval):
        return {"interval": [encode_label(label.left), encode_label(label.right), label.closed]}
    return str(label)


def decode_label(stored: Any) -> Any:
    match stored:
        case {"float": text}:
            return float(text)
        case {"tuple": parts}:
            return tuple(map(decode_label, parts))
        case {"time": index}:
            return decode_index(index)[0]
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"interval": [left, right, closed]}:
            return pd.Interval(decode_label(left), decode_label(right), closed)
        case None | str() | int() | float():
            return stored
    raise ValueError("a label is of no known kind")


def encode_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {
            "kind": "multi",
            "levels": [encode_index(index.get_level_values(n)) for n in range(index.nlevels)],
        }
    stored: dict[str, Any]
    if isinstance(index, pd.RangeIndex):
        stored = {"kind": "range", "start": index.start, "stop": index.stop, "step": index.step}
    elif isinstance(index, pd.DatetimeIndex):
        stored = {"kind": "datetime", "unit": index.unit, "zone": _encode_zone(index)}
    elif isinstance(index, pd.TimedeltaIndex):
        stored = {"kind": "timedelta", "unit": index.unit}
    elif isinstance(index, pd.PeriodIndex):
        stored = {"kind": "period"}
    else:
        stored = {"kind": "labels", "values": [encode_label(label) for label in index]}
    if stored["kind"] in ("datetime", "timedelta", "period"):
        stored |= {"frequency": _encode_frequency(index), "values": index.asi8.tolist()}
    return {"name": encode_label(index.name), **stored}


def decode_index(stored: dict[str, Any]) -> pd.Index:
    match stored["kind"]:
        case "multi":
            return pd.MultiIndex.from_arrays([decode_index(level) for level in stored["levels"]])
        case "range":
            index = pd.RangeIndex(stored["start"], stored["stop"], stored["step"])
        case "labels":
            index = pd.Index([decode_label(label) for label in stored["values"]], tupleize_cols=False)
        case "period":
            index = pd.PeriodIndex.from_ordinals(
                np.array(stored["values"], np.int64), freq=stored["frequency"]
            )
        case "datetime" | "timedelta":
            index = _decode_times(stored)
        case _:
            raise ValueError("the index is of no known kind")
    return index.set_names([decode_label(stored["name"])])


def _decode_times(stored: dict[str, Any]) -> pd.Index:
    index = pd.Index(np.array(stored["values"], np.int64).view(f"{stored['kind']}64[{stored['unit']}]"))
    if (zone := stored.get("zone")) is not None:
        named = isinstance(zone, str)
        index = index.tz_localize("UTC").tz_convert(
            zoneinfo.ZoneInfo(zone) if named else datetime.timezone(datetime.timedelta(seconds=zone))
        )
    # pandas renames a frequency now and then, and the dates are whole without it.
    with suppress(ValueError):
        index = type(index)(index, freq=_decode_frequency(stored["frequency"]))
    return index


def _encode_frequency(index: pd.Index) -> Any:
    """Its name, or for working days and hours, which a name does not describe, its arguments."""
    offset = index.freq
    if type(offset).__name__ not in _WORKING_OFFSETS:
        return index.freqstr
    stored = {"kind": type(offset).__name__, "n": offset.n}
    if offset.calendar is not None:
        stored["weekmask"] = "".join(str(int(day)) for day in offset.calendar.weekmask)
        stored["holidays"] = offset.calendar.holidays.astype(str).tolist()
    if isinstance(offset, pd.offsets.BusinessHour):
        stored |= {edge: [f"{time:%H:%M}" for time in getattr(offset, edge)] for edge in ("start", "end")}
    return stored


def _decode_frequency(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    kind = stored.get("kind", "CustomBusinessDay")  # Format 1 knew no other.
    if kind not in _WORKING_OFFSETS:
        raise ValueError("the frequency is of no known kind")
    return getattr(pd.offsets, kind)(**{name: value for name, value in stored.items() if name != "kind"})


def _encode_zone(index: pd.DatetimeIndex) -> str | float | None:
    if index.tz is None:
        return None
    # zoneinfo, pytz and dateutil each keep the name in their own way.
    path = str(getattr(index.tz, "_filename", "")).rpartition("zoneinfo/")[2]
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None) or path
    if name and not name.startswith("/") and name != "localtime":
        return name
    fixed = index.tz.utcoffset(None)
    return (fixed is None and _equivalent_zone(index)) or index[0].utcoffset().total_seconds()


def _equivalent_zone(index: pd.DatetimeIndex) -> str | None:
    """For a zone with no name, such as the machine's own: a named one whose clocks agree with it.

    They must agree on every label and, if any zone does, through the next year, for forecasts.
    """
    local = [
        os.environ.get("TZ", "").lstrip(":"),
        os.path.realpath("/etc/localtime").rpartition("zoneinfo/")[2],
    ]
    known = zoneinfo.available_timezones() - {"localtime"}
    ahead = index.append(index[-1] + pd.to_timedelta(np.arange(366), unit="D"))
    for times in (ahead, index):
        wall = times.tz_localize(None)
        probes = times[[0, len(times) // 2, -1]].to_pydatetime()
        for name in [*(name for name in local if name in known), *sorted(known)]:
            zone = zoneinfo.ZoneInfo(name)
            close = all(probe.astimezone(zone).utcoffset() == probe.utcoffset() for probe in probes)
            if close and times.tz_convert(zone).tz_localize(None).equals(wall):
                return name
    return None
