"""Results as versioned JSON. Every format must stay readable: add a version, never change one."""

import hashlib
import json
import math
import os
from dataclasses import asdict
from typing import Any

import numpy as np

from gpuinar._version import __version__
from gpuinar.common.errors import DataError
from gpuinar.common.files import read_path, write_atomically
from gpuinar.model.course import KIND_NAMES, Course
from gpuinar.model.options import Options
from gpuinar.model.options.fitting import BEFORE_THE_OPTION
from gpuinar.model.options.genetic import RELEASED_OPERATORS, GASettings
from gpuinar.model.terms import DayEffect, Pattern, SeasonWaves, Source, Terms
from gpuinar.results.labels import decode_index, decode_label, encode_index, encode_label
from gpuinar.results.record import Record, SearchReport, Segment, terms_of

FORMAT = "gpuinar-result"
FORMAT_VERSION = 3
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
    """Read a record of any format, or raise a ``DataError`` that names the file and the cause."""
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
        for migrate in (_from_format_1, _from_format_2)[document["format_version"] - 1 :]:
            body = migrate(body)
        result = _decode(body)
        _check_consistent(result)
    except KeyError as error:
        raise _damaged(f"{error} is missing") from None
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError, RecursionError) as error:
        raise _damaged(error) from None
    return result


def _checksum(body: Any) -> str:
    """Of the content and not the bytes, so that indenting the file or changing its line ends is harmless."""
    return hashlib.sha256(json.dumps(body, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN or infinity, so they are stored as the text that ``float`` reads."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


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
    }
    return {
        "name": encode_label(result.name),
        **_plain(fitted),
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
    slope = 0 if terms is None else _decode_terms(body["terms"]).slope
    segments = [each | {"slope": slope} for each in body["segments"]]
    return body | {"course": None, "segments": segments, "options": BEFORE_THE_OPTION | body["options"]}


def _floats(values: list[Any]) -> np.ndarray:
    return np.array(values, dtype=np.float64)


def _decode(body: dict[str, Any]) -> Record:
    options = body["options"]
    return Record(
        counts=_floats(body["counts"]),
        index=None if body["index"] is None else decode_index(body["index"]),
        name=decode_label(body["name"]),
        segments=tuple(map(_decode_segment, body["segments"])),
        mdl=float(body["mdl"]),
        dispersion=float(body["dispersion"]),
        proven_optimal=bool(body["proven_optimal"]),
        penalty=None if body["penalty"] is None else float(body["penalty"]),
        options=Options(**options | {"ga": None if options["ga"] is None else GASettings(**options["ga"])}),
        search=_decode_search(body["search"]),
        notes=tuple(map(str, body["notes"])),
        spikes=tuple(map(int, body["spikes"])),
        kappa=float(body["kappa"]),
        level_only=bool(body["level_only"]),
        device=None if body["device"] is None else str(body["device"]),
        _spike_means=tuple(map(float, body["spike_means"])),
        _terms=None if body["terms"] is None else _decode_terms(body["terms"]),
        _course=None if body["course"] is None else _decode_course(body["course"]),
    )


def _decode_course(stored: dict[str, Any]) -> Course:
    types = {
        "starts": np.int64,
        "kinds": np.int64,
        "sloped": bool,
        "log_levels": float,
        "slopes": float,
        "alpha": float,
    }
    return Course(
        length=int(stored["length"]), **{name: np.array(stored[name], kind) for name, kind in types.items()}
    )


def _decode_terms(stored: dict[str, Any]) -> Terms:
    coefficients = _floats(stored["coefficients"])
    return Terms(
        length=int(stored["length"]),
        exposure=None if stored["exposure"] is None else _floats(stored["exposure"]),
        covariates=None if stored["covariates"] is None else _floats(stored["covariates"]),
        sources=tuple(
            Source(str(s["name"]), None if s["categories"] is None else tuple(map(str, s["categories"])))
            for s in stored["sources"]
        ),
        trend=bool(stored["trend"]),
        seasons=tuple(
            SeasonWaves(
                float(s["period"]),
                tuple(map(int, s["harmonics"])),
                str(s["name"]),
                bool(s["is_found"]),
                int(s["start"]),
                s["stop"] and int(s["stop"]),
                s["open"] and tuple(map(int, s["open"])),
            )
            for s in stored["seasons"]
        ),
        coefficients=coefficients,
        covariance=_floats(stored["covariance"]).reshape(len(coefficients), len(coefficients)),
        shift=float(stored["shift"]),
        days=tuple(
            DayEffect(str(d["name"]), tuple(d["less"]), tuple(d["pooled"]), float(d["guess"]))
            for d in stored["days"]
        ),
        day_values=None if stored["day_values"] is None else _floats(stored["day_values"]),
        closed_days=tuple(map(str, stored["closed_days"])),
        shut=None if stored["shut"] is None else np.array(stored["shut"], bool),
        shifts=None if stored["shifts"] is None else _floats(stored["shifts"]),
        patterns=tuple(Pattern(**each | {"closed": tuple(each["closed"])}) for each in stored["patterns"]),
        cycle=int(stored["cycle"]),
        compared=int(stored["compared"]),
    )


def _decode_segment(stored: dict[str, Any]) -> Segment:
    return Segment(
        start=int(stored["start"]),
        stop=int(stored["stop"]),
        order=int(stored["order"]),
        alpha=_floats(stored["alpha"]),
        gamma=float(stored["gamma"]),
        alpha_se=_floats(stored["alpha_se"]),
        gamma_se=float(stored["gamma_se"]),
        n=int(stored["n"]),
        level=float(stored["level"]),
        on_bound=tuple(map(str, stored["on_bound"])),
        beta=float(stored["beta"]),
        beta_se=float(stored["beta_se"]),
        rate=float(stored["rate"]),
        slope=float(stored["slope"]),
    )


def _decode_search(stored: dict[str, Any]) -> SearchReport:
    return SearchReport(
        stop_reason=str(stored["stop_reason"]),
        history=_floats(stored["history"]),
        island_history=_floats(stored["island_history"]).reshape(stored["island_shape"]),
        annealing_wins=int(stored["annealing_wins"]),
        fits=int(stored["fits"]),
        round_trips=int(stored["round_trips"]),
    )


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
    spikes = np.array(result.spikes, np.int64)
    if (
        len(spikes) != len(state["_spike_means"])
        or (np.diff(spikes, prepend=-1) <= 0).any()
        or np.isnan(counts[spikes]).any()
    ):
        raise ValueError("its spikes are not among its counts")
    if result.baseline.shape != counts.shape or not ((result.baseline > 0) | terms_of(result).closed).all():
        raise ValueError("its terms do not make a baseline for its counts")
