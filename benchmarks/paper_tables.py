"""Runs the studies behind the paper's Tables 2, 3 and 5 to 8, and rewrites docs/paper-comparison.md.

Run it again to resume. After a change to the code, delete the directory of saved fits first.
"""

import argparse
import os
import platform
import re
import sys
from pathlib import Path

import jax
import pandas as pd
from gpuinar.study.executors import open_executor
from paper_report import CRITERIA, OURS, SCENARIOS, SEARCHES, SIZES, report

import gpuinar
from gpuinar.engine.cache import configure_cache
from gpuinar.files import write_atomically
from gpuinar.study import Method, Study, run_study

ROOT = Path(__file__).resolve().parents[1]
BEGIN, END = "<!-- generated: begin -->", "<!-- generated: end -->"
COUNTS = {"replicates": 300, "ga_replicates": 20, "penqlik_replicates": 40, "known_replicates": 0}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--replicates", type=int, help="a cell, for the default and dispersion=1")
    parser.add_argument("--ga-replicates", type=int, help="for the paper's GA, with and without annealing")
    parser.add_argument("--penqlik-replicates", type=int, help="for each of penQLIK(1), (2) and (6)")
    parser.add_argument(
        "--known-replicates", type=int, help="a cell, given the number of changes; 0 skips it"
    )
    parser.add_argument("--directory", type=Path, default=ROOT / "build/paper-tables", help="of saved fits")
    parser.add_argument("--page", type=Path, default=ROOT / "docs/paper-comparison.md", help="to rewrite")
    parser.add_argument("--workers", type=int, default=1, help="local processes")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler, in place of local processes")
    parser.set_defaults(**COUNTS)
    args = parser.parse_args()
    if min(args.replicates, args.ga_replicates, args.penqlik_replicates) < 2 or args.known_replicates == 1:
        parser.error("a standard error needs at least 2 replicates")
    if not args.page.is_file() or not re.search(f"{BEGIN}.*{END}", args.page.read_text("utf-8"), re.DOTALL):
        parser.error(f"--page must be a file with the lines {BEGIN} and {END}")
    return args


def run_studies(args: argparse.Namespace) -> dict[str, Study]:
    """No cell is run twice: Table 3 takes its MDL columns from the cells of Table 5."""
    plans = {
        "consistency": (SCENARIOS, SIZES, OURS, args.replicates),
        "anneal": ("anneal", 1000, OURS, args.replicates),
        "ga": ("anneal", 1000, SEARCHES, args.ga_replicates),
        "penqlik": ("nbinar3", 1000, CRITERIA, args.penqlik_replicates),
        "known": (SCENARIOS, SIZES, Method("known", n_changes="known"), args.known_replicates),
    }
    with open_executor(scheduler=args.scheduler, workers=args.workers) as executor:
        return {
            name: run_study(
                *design,
                replicates=count,
                directory=args.directory / f"{name}-{count}",
                executor=executor,
                progress=True,
            )
            for name, (*design, count) in plans.items()
            if count
        }


def provenance(args: argparse.Namespace) -> str:
    flags = " ".join(
        f"--{name.replace('_', '-')} {getattr(args, name)}" for name in COUNTS if getattr(args, name)
    )
    where = f"{platform.machine()} {platform.system()} with {os.cpu_count()} cores"
    where += f", {jax.default_backend().upper()} backend"
    return (
        f"```sh\npython benchmarks/paper_tables.py {flags} --workers {args.workers}\n```\n\n"
        f"Run with gpuinar {gpuinar.__version__} and JAX {jax.__version__} on "
        f"{'a Dask cluster' if args.scheduler else where}."
    )


def main() -> None:
    args = arguments()
    configure_cache()
    # Worker processes read JAX's settings from the environment, and then share what they compile.
    for name in ("compilation_cache_dir", "persistent_cache_min_compile_time_secs"):
        if (value := getattr(jax.config, f"jax_{name}")) is not None:
            os.environ[f"JAX_{name.upper()}"] = str(value)
    studies = run_studies(args)
    summary = pd.concat(study.summary() for study in studies.values())
    runs = pd.concat(study.runs() for study in studies.values())
    block = f"{provenance(args)}\n\n{report(summary, runs, studies['ga'].comparisons())}"
    before, rest = args.page.read_text("utf-8").split(BEGIN, 1)
    write_atomically(args.page, f"{before}{BEGIN}\n\n{block}\n\n{END}{rest.split(END, 1)[1]}")
    print(f"Rewrote {args.page}")


if __name__ == "__main__":
    try:
        main()
    except gpuinar.GpuinarError as error:
        sys.exit(str(error))
