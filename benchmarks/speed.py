"""Short series beside fastcpd AR, the host's share of a batch, and a large CSV. peers.py times n=1000."""

import cProfile
import os
import pstats
import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
from harness import in_fresh_process, report_to_parent, start, table, timed
from peers import fastcpd_ar
from workloads import paper_series

import gpuinar

TURNS = 3


def counts_of(count: int, n: int) -> list[np.ndarray]:
    return [counts for counts, _ in paper_series(count, n)]


def beside_fastcpd(device: str | None) -> tuple[str, ...]:
    """The two take turns, so that a drift in the machine's speed favours neither."""
    series = counts_of(1024, 100)
    ours = partial(gpuinar.fit_many, device=device, progress=False)
    ours(series[:128]), fastcpd_ar(series[0])
    turns = [(timed(ours, series)[1], timed(list, map(fastcpd_ar, series))[1]) for _ in range(TURNS)]
    own, unit = 1e3 * np.median(turns, axis=0) / len(series)
    return "`fit_many`, 1,024 series of 100", f"{own:.1f}", f"{unit:.1f}", f"{own / unit:.2f}"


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


def reading() -> tuple[str, ...]:
    """Beside pandas, which is told the layout and checks nothing."""
    times = pd.date_range("2020-01-01", periods=10**6, freq="min", name="time")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "counts.csv")
        pd.Series(np.random.default_rng(0).poisson(20, len(times)), times, name="count").to_csv(file)
        ways = partial(gpuinar.read_counts, quiet=True), partial(pd.read_csv, parse_dates=["time"])
        own, unit = np.median([[timed(way, file)[1] for way in ways] for _ in range(TURNS)], axis=0)
    return "A million rows with ISO timestamps", f"{own:.1f}", f"{unit:.1f}", f"{own / unit:.1f}"


def main() -> None:
    args = start(__doc__, ("fastcpd", "host", "csv"))
    if args.child:
        return report_to_parent(**host_work(args.device))
    if "fastcpd" in args.only:
        table(("Work", "ms a series", "fastcpd AR", "Ratio"), [beside_fastcpd(args.device)])
    if "host" in args.only and hasattr(os, "sched_setaffinity"):
        work = in_fresh_process(args, "host")
        row = ("`fit_many`, 256 series of 1000", f"{work['calls']:,.0f}", f"{work['share']:.1%}")
        table(("Work", "Python and NumPy calls a series", "Host's share of the time"), [row])
    if "csv" in args.only:
        table(("CSV", "`read_counts`, s", "`pandas.read_csv`, s", "Ratio"), [reading()])


if __name__ == "__main__":
    main()
