"""Default fits beside fastcpd AR and beside an earlier release, and the host's share of a batch."""

import argparse
import cProfile
import json
import os
import pstats
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from harness import start, table, timed
from peers import fastcpd_ar
from workloads import long_series, paper_series

import gpuinar

TURNS = 3


def counts_of(count: int, n: int) -> list[np.ndarray]:
    return [counts for counts, _ in paper_series(count, n)]


def beside_fastcpd(device: str | None) -> Iterator[tuple]:
    """The two take turns, so that a drift in the machine's speed favours neither."""
    options: dict[str, Any] = {"device": device, "progress": False}
    one_by_one = lambda series: [gpuinar.fit(counts, **options) for counts in series]  # noqa: E731
    many = partial(gpuinar.fit_many, **options)
    for label, ours, series in (
        ("`fit`, n=1000", one_by_one, counts_of(42, 1000)),
        ("`fit_many`, 256 series of 1000", many, counts_of(256, 1000)),
        ("`fit_many`, 1,024 series of 100", many, counts_of(1024, 100)),
    ):
        sample = series[: len(series) if len(series[0]) < 1000 else 42]
        theirs = lambda sample=sample: [fastcpd_ar(counts) for counts in sample]  # noqa: E731
        ours(sample), fastcpd_ar(sample[0])
        turns = [(timed(ours, series)[1] / len(series), timed(theirs)[1] / len(sample)) for _ in range(TURNS)]
        own, unit = 1e3 * np.median(turns, axis=0)
        yield label, f"{own:.1f}", f"{unit:.1f}", f"{own / unit:.2f}"


def long_and_genetic(device: str | None) -> dict[str, float]:
    """Seconds once the kernels are compiled. This runs under both versions."""
    fit = partial(gpuinar.fit, device=device, progress=False)
    runs = {
        "`fit`, n=100,000": partial(fit, long_series(100_000).counts),
        '`method="ga"`, n=1000': partial(fit, counts_of(1, 1000)[0], method="ga"),
    }
    return {label: min(timed(run)[1] for _ in range(2)) for label, run in runs.items()}


def host_work(device: str | None) -> dict[str, float]:
    """Calls and the share of time outside kernels. On one core no thread is used, so all is seen."""
    from gpuinar.engine import launch

    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    series, inside, compiled = counts_of(256, 1000), [], launch.executable

    def timed_executable(program: Any) -> Any:
        kernel = compiled(program)

        def run(*arguments: Any) -> Any:
            outputs, seconds = timed(lambda: jax.block_until_ready(kernel(*arguments)))
            inside.append(seconds)
            return outputs

        return run

    batch = partial(gpuinar.fit_many, series, device=device, progress=False)
    with patch.object(launch, "executable", timed_executable):
        batch()
        profile = cProfile.Profile()
        profile.runcall(batch)
        inside.clear()
        seconds = timed(batch)[1]
    return {"calls": pstats.Stats(profile).total_calls / len(series), "share": 1 - sum(inside) / seconds}


def child(args: argparse.Namespace, job: str, checkout: Path) -> dict[str, float]:
    command = [sys.executable, __file__, "--child", job, *(["--device", args.device] if args.device else [])]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--release", type=Path)
    known, sys.argv[1:] = parser.parse_known_args()
    args = start(
        f"{__doc__} --release PATH names a checkout of that release.", ("fastcpd", "host", "release")
    )
    if args.child:
        return print(json.dumps({"host": host_work, "release": long_and_genetic}[args.child](args.device)))
    if known.release and not (known.release / "gpuinar").is_dir():
        sys.exit(f"{known.release} is not a checkout of gpuinar.")
    here = Path(gpuinar.__file__).parents[1]
    if "fastcpd" in args.only:
        table(("Work", "ms a series", "fastcpd AR", "Ratio"), beside_fastcpd(args.device))
    if "host" in args.only and hasattr(os, "sched_setaffinity"):
        work = child(args, "host", here)
        row = ("`fit_many`, 256 series of 1000", f"{work['calls']:,.0f}", f"{work['share']:.1%}")
        table(("Work", "Python and NumPy calls a series", "Host's share of the time"), [row])
    if "release" in args.only and known.release:
        ours, theirs = (child(args, "release", checkout) for checkout in (here, known.release))
        rows = [
            (name, f"{ours[name]:.2f}", f"{old:.2f}", f"{ours[name] / old:.2f}")
            for name, old in theirs.items()
        ]
        table(("Work", "Seconds", "The release", "Ratio"), rows)


if __name__ == "__main__":
    main()
