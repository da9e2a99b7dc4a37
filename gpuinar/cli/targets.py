"""The files of --save and --plot: checked before a fit, so that no long run ends with nowhere to go."""

import argparse
import io
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from gpuinar.cli.answers import Reply, given
from gpuinar.common.errors import OptionError
from gpuinar.common.files import write_atomically
from gpuinar.common.wording import install_advice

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
