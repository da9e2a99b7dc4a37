"""What the flags ask of a result beyond the fit: p-values, a forecast, diagnostics and the path."""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from gpuinar.common.checks import whole_number
from gpuinar.common.errors import GpuinarError, OptionError
from gpuinar.options.questions import checked_horizon, checked_level, checked_replicates

if TYPE_CHECKING:
    from gpuinar.inference.diagnostics import Diagnostics
    from gpuinar.inference.forecast import Forecast
    from gpuinar.result import Result

# Each of these flags tunes the one that follows it.
_TUNING = {"replicates": "p_values", "lags": "diagnostics", "bins": "diagnostics", "max_changes": "path"}


@dataclass
class Reply:
    """A result or a ``Failure``, and whatever else was asked for and could be had."""

    result: Any
    future: Mapping[str, Any] = field(default_factory=dict)  # the forecast's exposure and covariates
    p_values: tuple[float, ...] | None = None
    forecast: "Forecast | None" = None
    diagnostics: "Diagnostics | None" = None
    path: "tuple[Result, ...] | None" = None
    errors: list[str] = field(default_factory=list)


def add_question_flags(parser: argparse.ArgumentParser, *, path: bool) -> None:
    """Add the flags. The path needs new searches, so it is only for a command that fits."""
    add = parser.add_argument_group("further answers").add_argument
    add("--level", type=float, default=0.95, metavar="P", help="of every interval (default 0.95)")
    add("--p-values", action="store_true", help="test each change, by searching simulated series")
    add("--replicates", type=int, metavar="N", help="series simulated for each p-value (default 199)")
    add("--forecast", type=int, metavar="STEPS", help="forecast this many steps")
    add("--diagnostics", action="store_true", help="check the residuals")
    add("--lags", type=int, metavar="N", help="autocorrelations in the diagnostics")
    add("--bins", type=int, metavar="N", help="bars in the diagnostics' PIT histogram (default 10)")
    if path:
        add("--path", action="store_true", help="give the best fit for each number of changes")
        add("--max-changes", type=int, metavar="M", help="the end of the path (default 5)")
    else:
        parser.set_defaults(path=False, max_changes=None)


def check_questions(args: argparse.Namespace) -> None:
    """Refuse before a long fit what would be refused after it. A tuning flag implies what it tunes."""
    for tuning, question in _TUNING.items():
        if getattr(args, tuning) is not None:
            setattr(args, question, True)
    for part in (args.csv, args.plot_kind):
        if part == "forecast" and args.forecast is None:
            raise OptionError("Say how many steps to forecast, as in --forecast 12.")
        if part in ("diagnostics", "path"):
            setattr(args, part, True)
    checked_level(args.level)
    if args.forecast is not None:
        checked_horizon(args.forecast)
    if args.replicates is not None:
        checked_replicates(args.replicates)
    if args.max_changes is not None:
        whole_number("max_changes", args.max_changes, 0)


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named flags that were given, so that the library's defaults hold for the rest."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def complete(answer: Reply, args: argparse.Namespace, path: Callable[[], Any] | None = None) -> None:
    """Fill in what was asked for. A part that fails leaves an error, and spares the others."""
    result, progress = answer.result, False if args.quiet else None
    parts = {
        "p_values": lambda: result.p_values(**given(args, "replicates"), progress=progress),
        "forecast": lambda: result.forecast(args.forecast, args.level, **answer.future),
        "diagnostics": lambda: result.diagnostics(**given(args, "lags", "bins")),
        "path": path,
    }
    for name, compute in parts.items():
        if compute is not None and getattr(args, name):
            try:
                setattr(answer, name, compute())
            except GpuinarError as error:
                answer.errors.append(str(error))
