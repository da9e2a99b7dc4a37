"""Whole processes, with and without the cache, beside one that imports JAX and jits an addition."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import start, table, timed
from workloads import paper_series

BASELINE = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
LIBRARY = "import gpuinar, numpy; print(gpuinar.fit(numpy.loadtxt({file!r}), device={device!r}).summary())"
# Five lengths, each with and without dates, and a path for the shorter three.
AFTERNOON = """
import gpuinar, numpy, pandas
for n, step in ((60, "MS"), (200, "W"), (730, "D"), (2000, "D"), (8760, "h")):
    counts = numpy.random.default_rng(n).poisson(numpy.repeat([10, 16], n // 2))
    for series in (counts, pandas.Series(counts, pandas.date_range("2015-01-01", periods=n, freq=step))):
        print(gpuinar.fit(series, device={device!r}).summary())
    if n < 1000:
        gpuinar.path(series, device={device!r})
"""


def seconds(arguments: list[str], cache: Path) -> tuple[float, float]:
    """The wall-clock and CPU time of one Python process."""
    environment = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    # Where an installer has left no bytecode, importing would take twice as long, and flatter every ratio.
    environment |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(cache.parent / "bytecode")}
    options = {"env": environment | {"GPUINAR_CACHE_DIR": str(cache)}, "check": True, "capture_output": True}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    wall = timed(subprocess.run, [sys.executable, *arguments], **options)[1]
    return wall, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> None:
    args = start(__doc__, runs=5)
    with tempfile.TemporaryDirectory() as folder:
        file, cache = str(Path(folder, "counts.csv")), Path(folder, "cache")
        np.savetxt(file, paper_series(1)[0][0], fmt="%d")
        library = ["-c", LIBRARY.format(file=file, device=args.device)]
        command = ["-m", "gpuinar", "fit", file, *(["--device", args.device] if args.device else [])]
        seconds(["-c", f"{BASELINE}; import pandas, scipy.stats; from gpuinar import *"], cache)
        first = seconds(library, cache)
        afternoon = seconds(["-c", AFTERNOON.format(device=args.device)], Path(folder, "another"))
        steps = ["-c", BASELINE], library, command
        unit, *again = np.median([[seconds(step, cache) for step in steps] for _ in range(args.runs)], axis=0)
    times = {
        "Import JAX and jit one addition": unit,
        "`fit` and `summary`, empty cache": first,
        "Ten fits of five lengths and three paths, empty cache": afternoon,
        "`fit` and `summary`, a later process": again[0],
        "`gpuinar fit`, a later process": again[1],
    }
    table(
        ("Process", "Seconds", "Ratio", "CPU seconds", "Ratio"),
        (
            (label, *(f"{x:.1f}" for x in (wall, wall / unit[0], cpu, cpu / unit[1])))
            for label, (wall, cpu) in times.items()
        ),
    )


if __name__ == "__main__":
    main()
