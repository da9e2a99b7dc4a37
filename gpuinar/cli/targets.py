"""The files of --save and --plot: checked before a fit, so that no long run ends with nowhere to go."""

import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuinar.errors import OptionError
from gpuinar.files import write_atomically

if TYPE_CHECKING:
    from gpuinar.result import Result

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
    if not path.parent.is_dir():
        raise OptionError(f"{flag}: the folder {path.parent} does not exist. Create it first.")
    if path.exists() and source is not None and os.path.exists(source) and path.samefile(source):
        raise OptionError(f"{flag} would overwrite the input, {path}. Choose another name.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise OptionError(f"{flag}: there is no permission to write {path}. Choose another place.")


def check_plot(pattern: str | None) -> None:
    """Refuse a picture that could not be drawn."""
    if pattern is None:
        return
    if Path(pattern).suffix.lower() not in _PICTURES:
        raise OptionError(f"--plot needs a file name that ends in one of {', '.join(_PICTURES)}.")
    try:
        import matplotlib
    except ImportError:
        raise OptionError('--plot needs the plot extra: run pip install ".[plot]" in a checkout.') from None
    matplotlib.use("Agg")


def write_plot(result: "Result", path: Path) -> None:
    """Draw the series with its changes."""
    from matplotlib import pyplot

    from gpuinar import plot

    figure: Any = plot.series(result).figure
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150, bbox_inches="tight")
    pyplot.close(figure)
    write_atomically(path, picture.getvalue())
