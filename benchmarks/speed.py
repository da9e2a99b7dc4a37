"""Batches beside fastcpd AR, the host's share of them, and a large CSV. peers.py times n=1000."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
from corpus import corpus, fitted
from harness import in_fresh_process, report_to_parent, start, table, timed
from peers import fastcpd_ar
from workloads import SCENARIOS, SHARED, paper_series

import gpuinar
from gpuinar.study import run_study

TURNS = 3
WORK = {
    "real": "525 real dated series of up to 256, with grades",
    "short": "1,024 series of 100",
    "study": "A study of 1,024 series of 100",
    "long": "256 series of 1,000",
}


def counts_of(count: int, n: int) -> list[np.ndarray]:
    return [counts for counts, _ in paper_series(count, n)]


def job(name: str, device: str | None) -> tuple[Callable[[], Any], list[np.ndarray]]:
    """The work, and its series as the peer takes them."""
    if name == "real":
        real = [each for each in corpus("bulk") if len(each.counts) <= 256]
        return lambda: fitted(real).to_frame(), [each.counts.dropna().to_numpy() for each in real]
    if name == "study":
        study = partial(run_study, SCENARIOS[:4], [100], replicates=256, device=device, progress=False)
        return lambda: study().summary(), counts_of(1024, 100)
    series = counts_of(1024, 100) if name == "short" else counts_of(256, 1000)
    return partial(gpuinar.fit_many, series, device=device, progress=False), series


def beside_fastcpd(name: str, device: str | None) -> tuple[str, ...]:
    """The two take turns, so that a drift in the machine's speed favours neither."""
    ours, series = job(name, device)
    ours(), fastcpd_ar(series[0])
    turns = [(timed(ours)[1], timed(list, map(fastcpd_ar, series))[1]) for _ in range(TURNS)]
    own, unit = 1e3 * np.median(turns, axis=0) / len(series)
    return WORK[name], f"{1e3 / own:.0f}", f"{own:.1f}", f"{unit:.1f}", f"{own / unit:.2f}"


def host_work(name: str, device: str | None) -> float:
    """The share of time outside kernels. On one core no thread is used, so all is seen."""
    from gpuinar.engine import launch

    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    inside, compiled = [], launch.executable

    def timed_executable(program: Any) -> Any:
        kernel = compiled(program)

        def run(*arguments: Any) -> Any:
            outputs, seconds = timed(lambda: jax.block_until_ready(kernel(*arguments)))
            inside.append(seconds)
            return outputs

        return run

    batch = job(name, device)[0]
    with patch.object(launch, "executable", timed_executable):
        batch()
        inside.clear()
        seconds = timed(batch)[1]
    return 1 - sum(inside) / seconds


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
        return report_to_parent(share=host_work(args.child, args.device))
    names = [name for name in WORK if name != "real" or SHARED.exists()]
    if "fastcpd" in args.only:
        rows = (beside_fastcpd(name, args.device) for name in names if name != "long")
        table(("Work", "Fits a second", "ms a series", "fastcpd AR", "Ratio"), rows)
    if "host" in args.only and hasattr(os, "sched_setaffinity"):
        shares = ((WORK[name], f"{in_fresh_process(args, name)['share']:.0%}") for name in names)
        table(("Work, on one core", "Time outside kernels"), shares)
    if "csv" in args.only:
        table(("CSV", "`read_counts`, s", "`pandas.read_csv`, s", "Ratio"), [reading()])


if __name__ == "__main__":
    main()
