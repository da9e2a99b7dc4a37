"""Prints results as text, JSON or CSV."""

import argparse
import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpuinar.result import Failure, Result


def add_output_flags(parser: argparse.ArgumentParser) -> Any:
    """Add --json, --csv and --plot, and return their group."""
    group = parser.add_argument_group("output (a readable summary by default)")
    form = group.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print a JSON object; for several series, an array")
    form.add_argument("--csv", action="store_true", help="print the segments as CSV")
    group.add_argument("--plot", metavar="FILE", help="draw the fit to a .png, .svg or .pdf file")
    return group


def print_results(results: Sequence["Result | Failure"], args: argparse.Namespace, *, several: bool) -> None:
    """Write to standard output in the form that the flags ask for."""
    fitted: list[Any] = [result for result in results if result.ok]
    if args.json:
        records = [_strict(_record(result)) for result in results]
        print(json.dumps(records if several else records[0], allow_nan=False))
    elif args.csv and fitted:
        print(_segments_csv(fitted), end="")
    elif fitted:
        print("\n\n".join(f"== {printable(r.name)} ==\n" * several + r.summary() for r in fitted))


def printable(name: object) -> str:
    """A name from a file, without control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(name))


def _labels(result: "Result", positions: Sequence[int]) -> list[Any]:
    from gpuinar.calendars.frames import format_labels

    return [None] * len(positions) if result.index is None else format_labels(result.index, positions)


def _segments(result: "Result") -> list[dict[str, Any]]:
    firsts = _labels(result, [segment.start for segment in result.segments])
    lasts = _labels(result, [segment.stop - 1 for segment in result.segments])
    return [
        {
            "start": segment.start,
            "stop": segment.stop,
            "first_label": first,
            "last_label": last,
            "n": segment.n,
            "level": segment.level,
            "order": segment.order,
            "gamma": segment.gamma,
            "gamma_se": segment.gamma_se,
            "alpha": segment.alpha.tolist(),
            "alpha_se": segment.alpha_se.tolist(),
            "on_bound": list(segment.on_bound),
        }
        for segment, first, last in zip(result.segments, firsts, lasts, strict=True)
    ]


def _record(result: Any) -> dict[str, Any]:
    name = None if result.name is None else str(result.name)
    if not result.ok:
        return {"name": name, "ok": False, "error": result.error}
    return {
        "name": name,
        "ok": True,
        "n": result.n,
        "n_missing": result.n_missing,
        "total": sum(int(count) for count in result.counts.tolist() if not math.isnan(count)),
        "change_points": list(result.change_points),
        "change_labels": None if result.index is None else _labels(result, result.change_points),
        "orders": list(result.orders),
        "mdl": result.mdl,
        "dispersion": result.dispersion,
        "segments": _segments(result),
        "method": result.options.method,
        "seed": result.options.seed,
        "proven_optimal": result.proven_optimal,
        "stop_reason": result.search.stop_reason,
        "notes": list(result.notes),
    }


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, which a standard error can be."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _segments_csv(results: Sequence["Result"]) -> str:
    import pandas as pd

    from gpuinar.storage.safe_csv import to_safe_csv

    rows = []
    for result in results:
        for number, segment in enumerate(_segments(result)):
            alphas = zip(segment.pop("alpha"), segment.pop("alpha_se"), strict=True)
            row = {
                "name": result.name,
                "segment": number,
                **segment,
                "on_bound": " ".join(segment["on_bound"]),
            }
            for lag, (alpha, error) in enumerate(alphas, start=1):
                row |= {f"alpha{lag}": alpha, f"alpha{lag}_se": error}
            rows.append(row)
    return to_safe_csv(pd.DataFrame(rows))
