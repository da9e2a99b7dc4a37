"""The flags that say what to print, save and draw, and the files that they name."""

import argparse
import io
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from gpuinar.cli.printing import Reply, given
from gpuinar.common.errors import OptionError
from gpuinar.common.files import write_atomically
from gpuinar.common.wording import install_advice

_TABLES = ("segments", "changes", "spikes", "effects", "trends", "forecast", "diagnostics", "path")
# What a bare --csv prints, if a flag asks for more than the fit.
_IMPLIED = {"p_values": "changes", "forecast": "forecast", "diagnostics": "diagnostics", "path": "path"}
_PLOTS = ("series", "forecast", "diagnostics", "path", "convergence")


def add_output_flags(parser: argparse.ArgumentParser, *, several: bool = False) -> Any:
    """Add the flags, and return their group."""
    group = parser.add_argument_group("output (a readable summary by default)")
    form = group.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print a JSON object; for several series, an array")
    form.add_argument(
        "--csv", nargs="?", const="", metavar="TABLE", help=f"print CSV of the {', '.join(_TABLES)}"
    )
    form.add_argument("--full", action="store_true", help="leave no row or coefficient out of the summary")
    add = group.add_argument
    if several:
        add("--each", action="store_true", help="for several series, every summary in place of the overview")
    add("--plot", metavar="FILE", help="draw to a .png, .svg or .pdf file")
    add("--plot-kind", choices=_PLOTS, help="what to draw (default series)")
    add("--log", action="store_true", help="draw the counts on a log scale")
    add("--rates", action="store_true", help="draw the series over its exposure")
    add("--adjusted", action="store_true", help="draw the series without its seasons and other terms")
    add("--quiet", action="store_true", help="no notes or progress bar; warnings stay")
    return group


def settle_table(args: argparse.Namespace, *, needs_file: bool) -> None:
    """Tell ``--csv TABLE`` from ``--csv FILE``, where a bare flag comes before the file."""
    if not args.csv:
        return
    if needs_file and args.file is None and (args.csv not in _TABLES or os.path.isfile(args.csv)):
        args.file, args.csv = args.csv, ""
    elif args.csv not in _TABLES:
        raise OptionError(
            f"--csv takes one of {', '.join(_TABLES)}, not {args.csv!r}. To write a file, add > FILE."
        )


def imply_table(args: argparse.Namespace) -> None:
    """A bare ``--csv`` prints what the other flags ask for, or else the segments."""
    if args.csv != "":
        return
    asked = [table for flag, table in _IMPLIED.items() if getattr(args, flag) and table != args.plot_kind]
    if len(asked) > 1:
        choices = " or ".join(f"--csv {table}" for table in asked)
        raise OptionError(f"CSV holds one table. Choose {choices}, or use --json for all of them.")
    args.csv = asked[0] if asked else "segments"


def print_answers(answers: Sequence[Reply], args: argparse.Namespace, *, several: bool) -> int:
    """Print in the form that the flags ask for, then any errors, and give the exit status."""
    from gpuinar.cli import printing
    from gpuinar.results.wording import printable

    fitted = [answer for answer in answers if answer.result.ok]
    if args.json:
        sys.stdout.write(printing.as_json(answers, args, several=several))
    elif fitted and args.csv:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        sys.stdout.write(printing.as_csv(fitted, args))
    elif fitted and len(answers) > 1 and not any(getattr(args, flag) for flag in ("each", "full", *_IMPLIED)):
        sys.stdout.write(printing.as_overview(answers, args))
    elif fitted:
        sys.stdout.write(printing.as_summaries(fitted, args, several=several))
    status = 0
    for answer in answers:
        for error in answer.errors if answer.result.ok else [answer.result.error]:
            name = f"{printable(answer.result.name)}: " if several else ""
            print(f"gpuinar: error: {name}{args.respell(error)}", file=sys.stderr)
            status = 2
    return status


def print_warnings(notes: Sequence[str], args: argparse.Namespace, name: object = None) -> None:
    """Those of a result's notes that are warnings, on standard error."""
    from gpuinar.results.warnings import WARNING
    from gpuinar.results.wording import printable

    for note in notes:
        if note.startswith(WARNING):
            message = args.respell(printable(note.removeprefix(WARNING)))
            print(
                f"gpuinar: warning: {f'{printable(name)}: ' * (name is not None)}{message}", file=sys.stderr
            )


_PLACEHOLDER = "{name}"
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")


def plan_targets(flag: str, pattern: str | None, names: Sequence[str], source: str | None) -> dict[str, Path]:
    """A writable path for each series, or none if the flag was not given."""
    if pattern is None:
        return {}
    if len(names) > 1 and _PLACEHOLDER not in pattern:
        example = f"{_PLACEHOLDER}{Path(pattern).suffix}"
        raise OptionError(
            f"There are {len(names)} series, so {flag} needs {_PLACEHOLDER} in it, as in '{example}'."
        )
    paths = [Path(os.path.expanduser(pattern.replace(_PLACEHOLDER, stem))) for stem in _file_stems(names)]
    for path in paths:
        _check_writable(flag, path, source)
    return dict(zip(names, paths, strict=True))


def plan_overview(args: argparse.Namespace, n_series: int) -> Path | None:
    """Where one picture of all the series goes, if that is what --plot asks for."""
    is_of_each = (
        args.plot is None
        or _PLACEHOLDER in args.plot
        or args.plot_kind
        or args.log
        or args.adjusted
        or args.rates
    )
    return None if is_of_each or n_series < 2 else plan_targets("--plot", args.plot, [""], args.file)[""]


def _file_stems(names: Sequence[str]) -> list[str]:
    """Names from a file must not climb out of the folder, nor collide where case is ignored."""
    stems, taken = [], set()
    for name in names:
        stem = base = re.sub(r"[^\w-]+", "_", name).strip("_-")[:60] or "series"
        copy = 1
        while stem.casefold() in taken:
            copy += 1
            stem = f"{base}_{copy}"
        taken.add(stem.casefold())
        stems.append(stem)
    return stems


def _check_writable(flag: str, path: Path, source: str | None) -> None:
    if path.is_dir() or str(path) == "-":
        raise OptionError(f"{flag} needs the name of a file, which {path} is not.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise OptionError(f"{flag}: {folder} is a file, so it cannot hold {path.name}. Choose another place.")
    if path.exists() and source is not None and os.path.exists(source) and path.samefile(source):
        raise OptionError(f"{flag} would overwrite the input, {path}. Choose another name.")
    if not os.access(path if path.exists() else folder, os.W_OK):
        raise OptionError(f"{flag}: there is no permission to write {path}. Choose another place.")


def check_plot(args: argparse.Namespace) -> None:
    """Refuse a picture that could not be drawn, and a flag that would have no effect on it."""
    for flag, kinds in (
        ("log", (None, "series", "forecast")),
        ("adjusted", (None, "series")),
        ("rates", (None, "series")),
    ):
        if getattr(args, flag) and args.plot_kind not in kinds:
            raise OptionError(f"--{flag} does not apply to --plot-kind {args.plot_kind}. Leave it out.")
    if args.plot is None:
        if args.plot_kind or args.log or args.adjusted or args.rates:
            raise OptionError(
                "--plot-kind, --log, --adjusted and --rates describe a picture. Name its file with --plot."
            )
        return
    check_picture(args.plot)


def check_picture(name: str) -> None:
    """Refuse a picture of an unknown format, or one without matplotlib."""
    if Path(name).suffix.lower() not in _PICTURES:
        raise OptionError(f"--plot needs a file name that ends in one of {', '.join(_PICTURES)}.")
    try:
        import matplotlib
    except ImportError:
        raise OptionError(f"--plot needs {install_advice('plot')}.") from None
    matplotlib.use("Agg")


def write_result(answer: Reply, args: argparse.Namespace, path: Path) -> bool:
    """Save the result, and say that it was saved."""
    path.parent.mkdir(parents=True, exist_ok=True)
    answer.result.save(path)
    return True


def write_plot(answer: Reply, args: argparse.Namespace, path: Path) -> bool:
    """Draw what the flags ask for, and say whether there was anything to draw."""
    if args.plot_kind in ("forecast", "diagnostics", "path") and getattr(answer, args.plot_kind) is None:
        return False  # The answer holds the error.
    write_picture(lambda: _draw(answer, args), path)
    return True


def write_overview(results: Any, args: argparse.Namespace, path: Path) -> None:
    """Draw all the series in one picture."""
    from gpuinar import plot

    write_picture(lambda: plot.overview(results), path)
    if not args.quiet:
        print(f"Wrote {path}.", file=sys.stderr)


def write_picture(draw: Callable[[], object], path: Path) -> None:
    """Save the figure that ``draw`` makes, whole or not at all."""
    from matplotlib import pyplot

    picture = io.BytesIO()
    try:
        draw()
        pyplot.savefig(picture, format=path.suffix[1:].lower(), dpi=150, bbox_inches="tight")
    finally:
        pyplot.close()
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, picture.getvalue())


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
