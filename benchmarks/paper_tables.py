"""Runs the studies behind the paper's Tables 2, 3 and 5 to 8, and rewrites results/paper_tables.md.

Run it again to resume, or with more replicates to extend. After a change to the code, delete the directory
of saved fits first.
"""

import argparse
import os
import platform
import sys
from pathlib import Path
from typing import Any

import jax
from paper_cells import Comparison
from paper_report import CRITERIA, OURS, SCENARIOS, SIZES, annealing_part, consistency_part, every_cell

import gpuinar
from gpuinar.cli.flags import add_worker_flags
from gpuinar.common.files import write_atomically
from gpuinar.engine.clusters import open_executor
from gpuinar.study import Method, run_study

ROOT = Path(__file__).resolve().parents[1]
# Each part of the page, and the counts that it reads.
PARTS = {
    "consistency": ("replicates", "penqlik_replicates", "known_replicates"),
    "annealing": ("replicates", "ga_replicates", "no_annealing_replicates"),
}


def markers(part: str) -> tuple[str, str]:
    return f"<!-- {part}: begin -->", f"<!-- {part}: end -->"


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--only", choices=PARTS, help="annealing is Table 2, and consistency the others")
    add("--replicates", type=int, default=100, help="a cell, for the default, plain and dispersion-1")
    add("--ga-replicates", type=int, default=100, help="for the paper's GA")
    add("--no-annealing-replicates", type=int, default=40, help="for that GA without annealing")
    add("--penqlik-replicates", type=int, default=20, help="for each of penQLIK(1), (2) and (6)")
    add("--known-replicates", type=int, default=0, help="a cell, given the number of changes; 0 skips it")
    add("--directory", type=Path, default=ROOT / "build/paper-tables", help="of saved fits")
    add("--page", type=Path, default=ROOT / "benchmarks/results/paper_tables.md", help="to rewrite")
    add("--device", help="cpu, gpu, gpu:1 ...; by default JAX's own choice")
    add_worker_flags(parser)
    args = parser.parse_args()
    args.parts = [args.only] if args.only else list(PARTS)
    for name in {name for part in args.parts for name in PARTS[part]}:
        if getattr(args, name) < 2 and (name, getattr(args, name)) != ("known_replicates", 0):
            parser.error("a standard error needs at least 2 replicates")
    page = args.page.read_text("utf-8") if args.page.is_file() else ""
    for marker in (marker for part in args.parts for marker in markers(part)):
        if marker not in page:
            parser.error(f"--page must be a file with the line {marker}")
    return args


def run_part(part: str, args: argparse.Namespace, executor: Any) -> Comparison:
    """No cell is run twice: Table 3 takes its MDL columns from the cells of Table 5."""
    searches = [Method("ga-no-annealing", replicates=args.no_annealing_replicates), "ga"]
    plans = {
        "consistency": {
            "consistency": (SCENARIOS, SIZES, OURS, args.replicates),
            "penqlik": ("nbinar3", 1000, CRITERIA, args.penqlik_replicates),
            "known": (SCENARIOS, SIZES, Method("known", n_changes="known"), args.known_replicates),
        },
        "annealing": {
            "anneal": ("anneal", 1000, "dispersion-1", args.replicates),
            "ga": ("anneal", 1000, searches, args.ga_replicates),
        },
    }
    where = {"executor": executor, "device": args.device, "progress": True}
    return Comparison(
        run_study(*design, replicates=count, directory=args.directory / name, **where)
        for name, (*design, count) in plans[part].items()
        if count
    )


def provenance(part: str, args: argparse.Namespace) -> str:
    names = [name for name in (*PARTS[part], "device", "workers") if getattr(args, name)]
    flags = " ".join(f"--{name.replace('_', '-')} {getattr(args, name)}" for name in names)
    where = "a Dask cluster"
    if not args.scheduler:
        where = f"{platform.machine()} {platform.system()} with {os.cpu_count()} cores"
        where += f", device {args.device or jax.default_backend()}"
    return (
        f"```sh\npython benchmarks/paper_tables.py --only {part} {flags}\n```\n\n"
        f"Run with gpuinar {gpuinar.__version__} and JAX {jax.__version__} on {where}."
    )


def main() -> None:
    args = arguments()
    with open_executor(scheduler=args.scheduler, workers=args.workers, device=args.device) as executor:
        for part in args.parts:
            found = run_part(part, args, executor)
            if part == "consistency":
                write_atomically(args.directory / "every-cell.md", every_cell(found))
            block = (consistency_part if part == "consistency" else annealing_part)(found)
            begin, end = markers(part)
            before, rest = args.page.read_text("utf-8").split(begin, 1)
            block = f"{begin}\n\n{block}\n\n{provenance(part, args)}\n\n{end}"
            write_atomically(args.page, before + block + rest.split(end, 1)[1])
            print(f"Rewrote the {part} part of {args.page}")


if __name__ == "__main__":
    try:
        main()
    except gpuinar.GpuinarError as error:
        sys.exit(str(error))
