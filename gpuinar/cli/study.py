"""Run or resume a simulation study.

Simulate scenarios by sizes, fit them by each method, and write the measures as CSV. Run
the same command again, or give --output alone, to resume. More replicates, methods,
sizes or scenarios extend a saved study.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuinar.cli.flags import add_worker_flags
from gpuinar.cli.output import write_html
from gpuinar.common import OptionError, pd, write_atomically
from gpuinar.results.answers import content_of
from gpuinar.results.layout import as_text, to_safe_csv

if TYPE_CHECKING:
    from gpuinar.study import Method, Study

_TABLES = ("summary", "runs", "estimates", "comparisons")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", help="TOML settings; the options below override them")
    parser.add_argument("-o", "--output", required=True, metavar="DIRECTORY", help="where the study is saved")
    parser.add_argument("--scenarios", nargs="+", metavar="NAME", help="biinar1 to 3, nbinar1 to 3, anneal")
    parser.add_argument("--sizes", nargs="+", type=int, metavar="N", help="lengths of the series")
    parser.add_argument(
        "--methods",
        nargs="+",
        metavar="NAME[:REPLICATES]",
        help="default, plain, dispersion-1, ga, ga-no-annealing, exact or penqlik-P (default: default)",
    )
    parser.add_argument("--replicates", type=int, help="series a cell (default: 100)")
    parser.add_argument("--seed", type=int, help="default: 0")
    parser.add_argument("--chunk-size", type=int, help="replicates that are fitted and saved together")
    parser.add_argument("--device", help="where to fit: cpu, gpu, or one such as gpu:1 (default: JAX's)")
    parser.add_argument("--html", metavar="FILE", help="also write one page that needs no other file")
    add_worker_flags(parser)
    parser.add_argument("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")


def run(args: argparse.Namespace) -> int:
    """Run the study, write its tables and print the main measures. Exit 1 if any fit failed."""
    from gpuinar.engine.clusters import open_executor
    from gpuinar.study import run_study

    settings = _settings(args)
    # Workers are dealt a card each, unless some method needs to see its own.
    named = [method.options.get("device") or "" for method in settings["methods"]]
    device = args.device or next((name for name in named if ":" in name and "cpu" not in name), None)
    with open_executor(scheduler=args.scheduler, workers=args.workers, device=device) as executor:
        study = run_study(
            **settings,
            directory=args.output,
            executor=executor,
            device=args.device,
            chunk_size=args.chunk_size,
            progress=args.progress,
        )
    tables = _write_tables(study, Path(args.output).expanduser())
    write_html(study, args)
    print(as_text(content_of(study, None)))
    print(f"\nIn {args.output}: {', '.join(f'{name}.csv' for name in _TABLES)}")
    return int(tables["runs"]["error"].notna().any())


def _settings(args: argparse.Namespace) -> dict[str, Any]:
    from gpuinar.study import read_settings
    from gpuinar.study.design import checked_design
    from gpuinar.study.store import SETTINGS_FILE, Store

    settings = {} if args.file is None else read_settings(args.file)
    if args.file is not None:  # A method's function may be in a module beside the file.
        sys.path.append(str(Path(args.file).expanduser().resolve().parent))
    if args.file is None and Path(args.output, SETTINGS_FILE).expanduser().exists():
        settings = dict(vars(Store(args.output).manifest.given))
        if any("function" in method.options for method in settings["methods"]):
            raise OptionError("A saved study never chooses the code to run. Give its TOML file to resume it.")
    elif not (args.file or args.scenarios or args.sizes):
        raise OptionError(
            f"{args.output} holds no study, so there is nothing to resume. Give --scenarios and --sizes, or "
            "a TOML file, to begin one."
        )
    for name in ("sizes", "replicates", "seed"):
        if getattr(args, name) is not None:
            settings[name] = getattr(args, name)
    if args.scenarios:
        defined = {scenario.name: scenario for scenario in settings.get("scenarios", ())}
        settings["scenarios"] = [defined.get(name, name) for name in args.scenarios]
    if args.methods:
        defined = {method.name: method for method in settings.get("methods", ())}
        settings["methods"] = [_method(text, defined) for text in args.methods]
    for name in ("scenarios", "sizes"):
        if name not in settings:
            raise OptionError(f"The study has no {name}. Give --{name}, or set them in a TOML file.")
    return vars(checked_design(**settings))


def _method(text: str, defined: dict[str, Method]) -> Method:
    """A method of the settings file or a ready-made one, as NAME or NAME:REPLICATES."""
    from gpuinar.study import Method

    name, _, replicates = text.rpartition(":")
    if text in defined or not (name and replicates.isdecimal()):
        return defined.get(text) or Method(text)
    return Method(name, replicates=int(replicates), **(defined[name].options if name in defined else {}))


def _write_tables(study: Study, directory: Path) -> dict[str, pd.DataFrame]:
    tables = {name: getattr(study, name)() for name in _TABLES}
    for column in ("change_points", "orders"):
        tables["runs"][column] = [" ".join(map(str, values or ())) for values in tables["runs"][column]]
    for name, table in tables.items():
        write_atomically(directory / f"{name}.csv", to_safe_csv(table))
    return tables
