"""What every command does with its answers: prints them, reports their problems, and writes their files."""

import argparse
import io
import json
import os
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from gpuinar.common import OptionError, install_advice, printable, warnings_in, write_atomically
from gpuinar.results.answers import Failure, content_of, write_page
from gpuinar.results.layout import Content, as_text, strict, to_safe_csv

MISTAKE = 2
PLACEHOLDER = "{name}"
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")


def add_output_flags(parser: argparse.ArgumentParser, csv: str, **csv_flag: Any) -> tuple[Any, Any]:
    """Add the flags that all answers take. Returns their group, and the group of forms inside it."""
    group = parser.add_argument_group("output (a readable summary by default)")
    form = group.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print JSON")
    form.add_argument("--csv", help=f"print CSV of {csv}", **csv_flag or {"action": "store_true"})
    group.add_argument("--plot", metavar="FILE", help="draw to a .png, .svg or .pdf; {name} is each series'")
    group.add_argument("--html", metavar="FILE", help="also write one page that needs no other file")
    group.add_argument("--quiet", action="store_true", help="no notes or progress bar; warnings stay")
    return group, form


def progress_of(args: argparse.Namespace) -> bool | None:
    return False if args.quiet else None


def print_answer(
    args: argparse.Namespace,
    plain: Callable[[], Any],
    table: Callable[[], Any],
    summaries: Callable[[], Iterable[Content | str]],
) -> None:
    """Print JSON, a DataFrame as CSV, or text, as the flags ask. Only that one is worked out."""
    if args.json:
        print(json.dumps(_respelled(strict(plain()), args.respell), allow_nan=False))
    elif args.csv:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        frame = table()
        sys.stdout.write(to_safe_csv(frame) if len(frame.columns) else "")
    elif blocks := [b if isinstance(b, str) else as_text(b.respelled(args.respell)) for b in summaries()]:
        print(*blocks, sep="\n\n")


def _respelled(value: Any, respell: Callable[[str], str], is_message: bool = False) -> Any:
    if isinstance(value, dict):
        messages = ("notes", "error", "errors")
        return {key: _respelled(each, respell, key in messages) for key, each in value.items()}
    if isinstance(value, list):
        return [_respelled(each, respell, is_message) for each in value]
    return respell(value) if is_message else value


def plain_values(answer: Any) -> dict[str, Any]:
    return answer.to_dict() if answer.ok else {"name": str(answer.name), "ok": False, "error": answer.error}


def print_problem(kind: str, text: str, args: argparse.Namespace, name: object = None) -> None:
    subject = "" if name is None else f"{printable(name)}: "
    print(f"gpuinar: {kind}: {subject}{args.respell(printable(text))}", file=sys.stderr)


def print_warnings(notes: Sequence[str], args: argparse.Namespace, name: object = None) -> None:
    for text in warnings_in(notes):
        print_problem("warning", text, args, name)


def print_problems(answers: Sequence[Any], args: argparse.Namespace, *, several: bool) -> int:
    """Each answer's warnings and each failure's error. Returns the exit status."""
    for each in answers:
        if isinstance(each, Failure):
            print_problem("error", each.error, args, each.name)
        else:
            print_warnings(each.notes, args, each.name if several else None)
    return 0 if all(each.ok for each in answers) else MISTAKE


def plan_targets(flag: str, pattern: str | None, names: Sequence[str], source: str | None) -> dict[str, Path]:
    if pattern is None:
        return {}
    if len(names) > 1 and PLACEHOLDER not in pattern:
        example = f"{PLACEHOLDER}{Path(pattern).suffix}"
        raise OptionError(f"There are {len(names)} series, so {flag} needs {PLACEHOLDER}, as in '{example}'.")
    paths = [Path(os.path.expanduser(pattern.replace(PLACEHOLDER, stem))) for stem in _file_stems(names)]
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
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise OptionError(f"{flag}: {folder} is a file, so it cannot hold {path.name}. Choose another place.")
    if path.exists() and source is not None and os.path.exists(source) and path.samefile(source):
        raise OptionError(f"{flag} would overwrite the input, {path}. Choose another name.")
    if not os.access(path if path.exists() else folder, os.W_OK):
        raise OptionError(f"{flag}: there is no permission to write {path}. Choose another place.")


def check_picture(name: str | None) -> None:
    if name is None:
        return
    if Path(name).suffix.lower() not in _PICTURES:
        raise OptionError(f"--plot needs a file name that ends in one of {', '.join(_PICTURES)}.")
    try:
        import matplotlib
    except ImportError:
        raise OptionError(f"--plot needs {install_advice('plot')}.") from None
    matplotlib.use("Agg")


def plan_picture(args: argparse.Namespace) -> dict[str, Path]:
    check_picture(args.plot)
    return plan_targets("--plot", args.plot, [args.command], args.file)


def deliver(
    answer: Any, draw: Callable[[Any], object], plots: dict[str, Path], args: argparse.Namespace
) -> int:
    """Draw and print an answer that has one picture and one table."""
    try:
        for path in plots.values():
            write_picture(partial(draw, answer), path, args)
        write_html(answer, args)
    finally:  # A full disk must not cost the answer.
        print_answer(args, answer.to_dict, answer.to_frame, lambda: [content_of(answer)])
    return 0


def write_html(answer: Any, args: argparse.Namespace) -> None:
    if args.html is not None and getattr(answer, "ok", True):
        (path := Path(args.html).expanduser()).parent.mkdir(parents=True, exist_ok=True)
        write_page(answer, path, getattr(args, "source", args.file or ""), args.respell)
        report_written(path, args)


def write_picture(draw: Callable[[], object], path: Path, args: argparse.Namespace) -> None:
    from matplotlib import pyplot

    picture = io.BytesIO()
    try:
        draw()
        pyplot.savefig(picture, format=path.suffix[1:].lower(), dpi=150, bbox_inches="tight")
    finally:
        pyplot.close()
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, picture.getvalue())
    report_written(path, args)


def write_pictures(
    draw: Callable[[Any], object], answers: Sequence[Any], paths: dict[str, Path], args: argparse.Namespace
) -> None:
    for answer, path in zip(answers, paths.values(), strict=False):
        if answer.ok:
            write_picture(partial(draw, answer), path, args)


def report_written(path: Path, args: argparse.Namespace) -> None:
    if not getattr(args, "quiet", False):
        print(f"Wrote {path}.", file=sys.stderr)
