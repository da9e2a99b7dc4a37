"""A whole `gpuinar fit` process, with and without its cache, beside one that imports JAX and jits a sum."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from harness import start, table, timed
from workloads import SHARED

BASELINE = [sys.executable, "-c", "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"]


def main() -> None:
    args = start(__doc__, runs=3)
    polio = SHARED / "series" / "polio.csv"
    source = [str(polio)] if polio.exists() else ["--example", "coal"]
    command = [
        sys.executable,
        "-m",
        "gpuinar",
        "fit",
        *source,
        *(["--device", args.device] if args.device else []),
    ]
    environment = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    times = []
    for _ in range(args.runs):
        with tempfile.TemporaryDirectory() as cache:
            options = {
                "env": environment | {"GPUINAR_CACHE_DIR": cache},
                "check": True,
                "capture_output": True,
            }
            times.append([timed(subprocess.run, step, **options)[1] for step in (BASELINE, command, command)])
    medians = np.median(times, axis=0)
    labels = ("Import JAX and jit one addition", "`gpuinar fit`, empty cache", "`gpuinar fit`, again")
    rows = [
        (label, f"{time:.1f}", f"{time / medians[0]:.1f}")
        for label, time in zip(labels, medians, strict=True)
    ]
    table((f"Process ({'polio' if polio.exists() else 'coal'})", "Seconds", "Ratio"), rows)


if __name__ == "__main__":
    main()
