"""Results as versioned JSON. Every format must stay readable: add a version, never change one."""

import hashlib
import json
import math
import os
from dataclasses import asdict
from typing import Any

import numpy as np

from gpuinar._version import __version__
from gpuinar.errors import DataError
from gpuinar.files import read_path, write_atomically
from gpuinar.ga_settings import GASettings
from gpuinar.options import Options
from gpuinar.record import Record, SearchReport, Segment
from gpuinar.storage.labels import decode_index, decode_label, encode_index, encode_label

FORMAT = "gpuinar-result"
FORMAT_VERSION = 1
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
        result = _decode(document["result"])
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
    fitted = {
        "mdl": result.mdl,
        "dispersion": result.dispersion,
        "proven_optimal": result.proven_optimal,
        "penalty": result.penalty,
        "segments": [asdict(segment) for segment in result.segments],
        "options": asdict(result.options),
        "search": asdict(result.search) | {"island_shape": result.search.island_history.shape},
        "notes": result.notes,
    }
    return {
        "name": encode_label(result.name),
        **_plain(fitted),
        "counts": [None if math.isnan(count) else int(count) for count in result.counts.tolist()],
        "index": None if result.index is None else encode_index(result.index),
    }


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
        options=Options(
            **{"model": "plain"}
            | options
            | {"ga": None if options["ga"] is None else GASettings(**options["ga"])}
        ),
        search=_decode_search(body["search"]),
        notes=tuple(map(str, body["notes"])),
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
    if counts.ndim != 1 or (counts < 0).any() or np.isinf(counts).any() or (counts > np.floor(counts)).any():
        raise ValueError("its data are not counts")
    if result.index is not None and len(result.index) != len(counts):
        raise ValueError("its index and its counts differ in length")
    starts, stops = [segment.start for segment in segments], [segment.stop for segment in segments]
    if not segments or [*starts, len(counts)] != [0, *stops] or (np.array(stops) <= starts).any():
        raise ValueError("its segments do not cover the series")
    if any(not each.alpha.shape == each.alpha_se.shape == (each.order,) for each in segments):
        raise ValueError("a segment's coefficients do not match its order")
