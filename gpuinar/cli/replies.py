"""What the flags of ``fit`` and ``show`` ask of a result beyond the fit, and which table and picture."""

import argparse
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpuinar.cli import output
from gpuinar.common import GpuinarError, OptionError, whole_number
from gpuinar.model.options.values import checked_horizon, checked_level, checked_replicates

_TABLES = ("segments", "changes", "spikes", "effects", "trends", "forecast", "diagnostics", "path")
# What a bare --csv prints, if a flag asks for more than the fit.
IMPLIED = {"p_values": "changes", "forecast": "forecast", "diagnostics": "diagnostics", "path": "path"}
_PLOTS = ("series", "forecast", "diagnostics", "path", "convergence")
# Each of these flags tunes the one that follows it.
_TUNING = {"replicates": "p_values", "lags": "diagnostics", "bins": "diagnostics", "max_changes": "path"}


@dataclass
class Reply:
    """A result or a ``Failure``, and whatever else was asked for and could be had."""

    result: Any
    future: Mapping[str, Any] = field(default_factory=dict)  # the forecast's exposure and covariates
    p_values: tuple[float, ...] | None = None
    forecast: Any = None
    diagnostics: Any = None
    path: Any = None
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
    result, progress = answer.result, output.progress_of(args)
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


def add_result_flags(parser: argparse.ArgumentParser) -> Any:
    tables = f"the {', '.join(_TABLES)}"
    group, form = output.add_output_flags(parser, tables, nargs="?", const="", metavar="TABLE")
    form.add_argument("--full", action="store_true", help="leave no row or coefficient out of the summary")
    add = group.add_argument
    add("--plot-kind", choices=_PLOTS, help="what to draw (default series)")
    add("--log", action="store_true", help="draw the counts on a log scale")
    add("--rates", action="store_true", help="draw the series over its exposure")
    add("--adjusted", action="store_true", help="draw the series without its seasons and other terms")
    return group


def settle_table(args: argparse.Namespace, *, needs_file: bool) -> None:
    """Tell ``--csv TABLE`` from ``--csv FILE``, where a bare flag comes before the file."""
    if not args.csv:
        return
    if needs_file and args.file is None and (args.csv not in _TABLES or os.path.isfile(args.csv)):
        args.file, args.csv = args.csv, ""
    elif args.csv not in _TABLES:
        raise OptionError(f"--csv takes {', '.join(_TABLES)}, not {args.csv!r}. For a file, add > FILE.")


def imply_table(args: argparse.Namespace) -> None:
    if args.csv != "":
        return
    asked = [table for flag, table in IMPLIED.items() if getattr(args, flag) and table != args.plot_kind]
    if len(asked) > 1:
        choices = " or ".join(f"--csv {table}" for table in asked)
        raise OptionError(f"CSV holds one table. Choose {choices}, or use --json for all of them.")
    args.csv = asked[0] if asked else "segments"


def describes_one_series(args: argparse.Namespace) -> bool:
    return bool(args.plot_kind or args.log or args.adjusted or args.rates)


def check_plot(args: argparse.Namespace) -> None:
    for flag, kinds in {"log": ("series", "forecast"), "adjusted": ("series",), "rates": ("series",)}.items():
        if getattr(args, flag) and args.plot_kind not in (None, *kinds):
            raise OptionError(f"--{flag} does not apply to --plot-kind {args.plot_kind}. Leave it out.")
    if args.plot is None and describes_one_series(args):
        raise OptionError("--plot-kind, --log, --adjusted and --rates describe a picture. Add --plot FILE.")
    output.check_picture(args.plot)


def write_plot(answer: Reply, args: argparse.Namespace, path: Path) -> None:
    is_further = args.plot_kind in ("forecast", "diagnostics", "path")
    if not is_further or getattr(answer, args.plot_kind) is not None:
        output.write_picture(lambda: _draw(answer, args), path, args)


def _draw(answer: Reply, args: argparse.Namespace) -> object:
    from gpuinar import plot

    match args.plot_kind:
        case "forecast":
            return plot.forecast(answer.result, args.forecast, args.level, log=args.log, **answer.future)
        case "diagnostics":
            return plot.diagnostics(answer.result, **given(args, "lags", "bins"))
        case "path":
            return plot.path(answer.path or ())
        case "convergence":
            return plot.convergence(answer.result)
    level: Any = "auto" if args.level == 0.95 else args.level
    return plot.series(answer.result, level=level, log=args.log, adjusted=args.adjusted, rates=args.rates)
