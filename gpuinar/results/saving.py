"""Results as versioned JSON. Every format must stay readable: add a version, never change one."""

from __future__ import annotations

import datetime
import hashlib
import json
import math
import os
import zoneinfo
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from gpuinar._version import __version__
from gpuinar.common import DataError, pd, read_path, write_atomically
from gpuinar.model import KIND_NAMES, Options, Terms
from gpuinar.model.options.fitting import BEFORE_THE_OPTION
from gpuinar.model.options.genetic import RELEASED_OPERATORS, GASettings
from gpuinar.results.layout import strict
from gpuinar.results.record import Record, SearchReport, grade_of, terms_of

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
        levels = map(index.get_level_values, range(index.nlevels))
        return {"kind": "multi", "levels": list(map(encode_index, levels))}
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
            ordinals = np.array(stored["values"], np.int64)
            index = pd.PeriodIndex.from_ordinals(ordinals, freq=stored["frequency"])
        case "datetime" | "timedelta":
            index = _decode_times(stored)
        case _:
            raise ValueError("the index is of no known kind")
    return index.set_names([decode_label(stored["name"])])


def _decode_times(stored: dict[str, Any]) -> pd.Index:
    index = pd.Index(np.array(stored["values"], np.int64).view(f"{stored['kind']}64[{stored['unit']}]"))
    if (zone := stored.get("zone")) is not None:
        named = isinstance(zone, str)
        tzinfo = zoneinfo.ZoneInfo(zone) if named else datetime.timezone(datetime.timedelta(seconds=zone))
        index = index.tz_localize("UTC").tz_convert(tzinfo)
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
    linked = os.path.realpath("/etc/localtime").rpartition("zoneinfo/")[2]
    local = [os.environ.get("TZ", "").lstrip(":"), linked]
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


FORMAT = "gpuinar-result"
FORMAT_VERSION = 4
_MAX_BYTES = 2**30


def save(result: Record, path: str | os.PathLike[str]) -> None:
    """Write a result with its data. It is written whole or not at all; a failure raises ``OSError``."""
    body = _encode(result)
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "gpuinar_version": __version__,
        "sha256": _checksum(body),
        "result": body,
    }
    write_atomically(path, json.dumps(document, allow_nan=False, separators=(",", ":")) + "\n")


def load(path: str | os.PathLike[str]) -> Record:
    try:
        return _decode_checked(_parse(read_path(path, _MAX_BYTES)))
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from None


def _damaged(cause: object) -> DataError:
    return DataError(f"The saved result is damaged ({cause}). Restore it from a copy, or fit and save again.")


def _parse(content: bytes) -> dict[str, Any]:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if not content.strip() or FORMAT.encode() in content[:200]:
            raise _damaged("it is cut short or is not valid JSON") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError("It is not a saved result. Those are written by result.save or gpuinar fit --save.")
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise _damaged("it has no format version")
    if version > FORMAT_VERSION:
        raise DataError(
            f"It was saved in format {version} by a newer gpuinar ({document.get('gpuinar_version')!r}); "
            f"this one ({__version__}) reads formats up to {FORMAT_VERSION}. Upgrade gpuinar."
        )
    return document


def _decode_checked(document: dict[str, Any]) -> Record:
    try:
        if _checksum(document["result"]) != document["sha256"]:
            raise ValueError("its content does not match its checksum")
        body = document["result"]
        for migrate in (_from_format_1, _from_format_2, _from_format_3)[document["format_version"] - 1 :]:
            body = migrate(body)
        result = _decode(Record, body)
        _check_consistent(result)
    except KeyError as error:
        raise _damaged(f"{error} is missing") from None
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError, RecursionError) as error:
        raise _damaged(error) from None
    return result


def _checksum(body: Any) -> str:
    """Of the content and not the bytes, so that indenting the file or changing its line ends is harmless."""
    return hashlib.sha256(json.dumps(body, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _encode(result: Record) -> dict[str, Any]:
    state = result.__getstate__()
    fitted = {
        "mdl": result.mdl,
        "dispersion": result.dispersion,
        "proven_optimal": result.proven_optimal,
        "penalty": result.penalty,
        "segments": [asdict(segment) for segment in result.segments],
        "options": asdict(result.options),
        "search": asdict(result.search) | {"island_shape": result.search.island_history.shape},
        "notes": result.notes,
        "spikes": result.spikes,
        "spike_means": state["_spike_means"],
        "kappa": result.kappa,
        "level_only": result.level_only,
        "device": result.device,
        "terms": state["_terms"] and _encode_terms(state["_terms"]),
        "course": state["_course"] and state["_course"].__getstate__(),
        "grade": grade_of(result)._asdict(),
    }
    return {
        "name": encode_label(result.name),
        **strict(fitted, str),  # `float` reads "nan" and "inf" back.
        "counts": [None if math.isnan(count) else int(count) for count in result.counts.tolist()],
        "index": None if result.index is None else encode_index(result.index),
    }


def _encode_terms(terms: Terms) -> dict[str, Any]:
    parts = {
        name: [part._asdict() for part in getattr(terms, name)]
        for name in ("sources", "seasons", "days", "patterns")
    }
    return terms.__getstate__() | parts


def _from_format_1(body: dict[str, Any]) -> dict[str, Any]:
    """Format 1 knew only the plain model, and the literal readings of the paper's operators."""
    options = body["options"] | {"model": "plain"}
    if options["ga"] is not None or options["method"] == "ga":
        options["ga"] = RELEASED_OPERATORS | (options["ga"] or {})
    segments = [each | {"beta": 0, "beta_se": 0, "rate": each["level"]} for each in body["segments"]]
    absent = {"spikes": [], "spike_means": [], "kappa": 0, "level_only": False, "device": None, "terms": None}
    return body | absent | {"options": options, "segments": segments}


def _from_format_2(body: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had no course. Where its segments share their lags, those act as they do in the paper's."""
    if (terms := body["terms"]) is not None:
        seasons = [each | {"start": 0, "stop": None, "open": None} for each in terms["seasons"]]
        body = body | {"terms": _encode_terms(Terms(length=0)) | terms | {"seasons": seasons}}
    slope = 0 if terms is None else _decode(Terms, body["terms"]).slope
    segments = [each | {"slope": slope} for each in body["segments"]]
    return body | {"course": None, "segments": segments, "options": BEFORE_THE_OPTION | body["options"]}


def _from_format_3(body: dict[str, Any]) -> dict[str, Any]:
    """Format 3 had no grade, which is worked out when it is wanted, and drew a course as it was fitted."""
    return body | {"grade": None, "course": body["course"] and body["course"] | {"corrections": None}}


_hints = cache(get_type_hints)
_ARRAY_TYPES: dict[str, type] = {"starts": np.int64, "kinds": np.int64, "sloped": bool, "shut": bool}


def _decode(kind: Any, stored: Any, name: str = "") -> Any:
    """A stored value as the type that its field declares. It is converted, so a damaged one is refused."""
    if isinstance(kind, UnionType):
        return None if stored is None else _decode(get_args(kind)[0], stored, name)
    if get_origin(kind) is tuple:
        return tuple(_decode(get_args(kind)[0], item) for item in stored)
    if kind is np.ndarray:
        return np.array(stored, _ARRAY_TYPES.get(name, np.float64))
    if kind in (int, float, bool, str):
        return kind(stored)
    if kind is Options:
        return Options(**stored | {"ga": None if stored["ga"] is None else GASettings(**stored["ga"])})
    if kind in (pd.Index, Hashable):
        return decode_index(stored) if kind is pd.Index else decode_label(stored)
    values = {name: _decode(hint, stored[name.lstrip("_")], name) for name, hint in _hints(kind).items()}
    # An empty list does not show its shape.
    if kind is Terms:
        values["covariance"] = values["covariance"].reshape(2 * values["coefficients"].shape)
    if kind is SearchReport:
        values["island_history"] = values["island_history"].reshape(stored["island_shape"])
    return kind(**values)


def _check_consistent(result: Record) -> None:
    counts, segments = result.counts, result.segments
    state = result.__getstate__()
    if counts.ndim != 1 or (counts < 0).any() or np.isinf(counts).any() or (counts > np.floor(counts)).any():
        raise ValueError("its data are not counts")
    if result.index is not None and len(result.index) != len(counts):
        raise ValueError("its index and its counts differ in length")
    starts = [segment.start for segment in segments]
    stops = [segment.stop for segment in segments]
    if not segments or [*starts, len(counts)] != [0, *stops] or (np.array(stops) <= starts).any():
        raise ValueError("its segments do not cover the series")
    if any(not each.alpha.shape == each.alpha_se.shape == (each.order,) for each in segments):
        raise ValueError("a segment's coefficients do not match its order")
    if (course := state["_course"]) is not None and not (
        course.starts.shape
        == course.kinds.shape
        == course.sloped.shape
        == course.slopes.shape
        == (len(starts),)
        and set(course.kinds.tolist()) <= KIND_NAMES.keys()
        and result.course.shape == counts.shape
        and np.isfinite(result.course).all()
    ):
        raise ValueError("its course does not match its segments")
    if state["_grade"] is not None and len(state["_grade"].firm) != len(segments) - 1:
        raise ValueError("its grade does not match its changes")
    spikes = np.array(result.spikes, np.int64)
    are_ordered = (np.diff(spikes, prepend=-1) > 0).all()
    if len(spikes) != len(state["_spike_means"]) or not are_ordered or np.isnan(counts[spikes]).any():
        raise ValueError("its spikes are not among its counts")
    if result.baseline.shape != counts.shape or not ((result.baseline > 0) | terms_of(result).closed).all():
        raise ValueError("its terms do not make a baseline for its counts")
