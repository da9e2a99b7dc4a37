"""A whole "ga" run at n=1000, and with --against DIRECTORY the same runs in a checkout of another version."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from harness import start, table

# A program of its own, as the other version may lack what the harness imports. The first fit compiles.
RUNS = """
import json, sys, time
import gpuinar
device, figures = json.loads(sys.argv[2]), []
for seed in range(int(sys.argv[1]) + 1):
    counts = gpuinar.simulate("anneal", 1000, seed=seed).counts
    wall, processor = time.perf_counter(), time.process_time()
    search = gpuinar.fit(counts, method="ga", dispersion=1, device=device, progress=False).search
    seconds = time.perf_counter() - wall, time.process_time() - processor
    figures.append((*seconds, len(search.history) - 1, search.fits, search.round_trips))
print(json.dumps(figures[1:]))
"""


def mean_run(checkout: Path, runs: int, device: str | None) -> np.ndarray:
    """Seconds, CPU seconds, generations, segments fitted and waits for the device."""
    command = [sys.executable, "-c", RUNS, str(runs), json.dumps(device)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=checkout, env=environment).stdout
    return np.mean(json.loads(output), axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--against", type=Path)
    own, sys.argv[1:] = parser.parse_known_args()
    args = start(__doc__, runs=5)
    checkouts = {"This checkout": Path(__file__).resolve().parents[1]}
    if own.against:
        checkouts["The other"] = own.against.resolve(strict=True)
    means = {name: mean_run(checkout, args.runs, args.device) for name, checkout in checkouts.items()}
    rows = [
        (name, *(f"{x:.2f}" for x in mean[:2]), *(f"{x:,.0f}" for x in mean[2:]))
        for name, mean in means.items()
    ]
    if own.against:
        rows.append(("Ratio", *(f"{x:.2f}" for x in np.divide(*means.values()))))
    table(("A run", "Seconds", "CPU seconds", "Generations", "Segments fitted", "Waits for the device"), rows)


if __name__ == "__main__":
    main()
