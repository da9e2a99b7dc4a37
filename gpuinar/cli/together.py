"""``gpuinar fit --together``: the changes that a file's series share."""

import argparse
import io
import json
import sys
from collections.abc import Sequence
from typing import Any

from gpuinar.cli.output import print_warnings
from gpuinar.common.errors import OptionError
from gpuinar.common.wording import flag

_OF_ONE_SERIES = ("p_values", "forecast", "diagnostics", "path", "each")


def check_together(args: argparse.Namespace, *, several: bool) -> None:
    """Refuse the flags that have no meaning for shared changes. A bare ``--csv`` prints them."""
    if not several:
        raise OptionError("--together needs several series. Use --group, --all-columns or several --column.")
    for name in _OF_ONE_SERIES:
        if getattr(args, name):
            raise OptionError(f"{flag(name)} is about single series, so it cannot go with --together.")
    if args.csv not in (None, "", "changes"):
        raise OptionError("With --together, --csv prints the shared changes. Leave out the table's name.")


def print_together(together: Any, args: argparse.Namespace) -> int:
    """Print in the form that the flags ask for, then any errors, and give the exit status."""
    import pandas as pd

    from gpuinar.questions.together.answer import content
    from gpuinar.results.safe_csv import to_safe_csv
    from gpuinar.results.summary import as_text
    from gpuinar.results.wording import printable

    answer, frame = together.to_dict(args.level), together.changes_frame(args.level)
    if args.json:
        results = [_own(result, args) for result in together.results]
        print(json.dumps(answer | {"results": results}, allow_nan=False))
    elif args.csv:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        labels = {
            name: pd.Series([answer["changes"][change][name] for change in frame["change"]], dtype=object)
            for name in ("label", "low_label", "high_label", "length")
        }
        sys.stdout.write(to_safe_csv(frame.assign(**labels)))
    else:
        print(as_text(content(answer, None if args.full else 20, args.respell)))
    if args.json or args.csv:
        print_warnings(together.notes, args)
    failures: Sequence[Any] = [result for result in together.results if not result.ok]
    for failure in failures:
        print(f"gpuinar: error: {printable(failure.name)}: {args.respell(failure.error)}", file=sys.stderr)
    return 2 if failures else 0


def _own(result: Any, args: argparse.Namespace) -> dict[str, Any]:
    if not result.ok:
        return {"name": str(result.name), "ok": False, "error": args.respell(result.error)}
    return {"name": str(result.name), "ok": True, "change_points": list(result.change_points)}
