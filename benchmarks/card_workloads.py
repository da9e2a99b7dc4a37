"""The workloads of card.py, and the child process that runs one of them twice.

A workload makes its input on the CPU, so that every device gets the same. It returns its size in words, and a
function that does the work and gives a list of answers in plain values.
"""

import argparse
import cProfile
import json
import os
import platform
import pstats
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from card_jobs import READY, RESULT
from harness import kernel_name, timed, use_device
from workloads import SCENARIOS, long_series, paper_series

import gpuinar
from gpuinar import operators
from gpuinar.engine import launch
from gpuinar.engine.devices import device_name, select_devices
from gpuinar.study import Regime, Scenario, run_study

Workload = tuple[str, Callable[[], list]]


def answer(result: Any) -> list:
    if not result.ok:
        raise RuntimeError(result.error)
    return [list(result.change_points), list(result.orders), result.mdl]


def fits(series: list[np.ndarray], **options: Any) -> Workload:
    size = f"{len(series):,} x {len(series[0]):,}"
    return size, lambda: list(map(answer, gpuinar.fit_many(series, **options)))


def paper_counts(count: int, n: int) -> list[np.ndarray]:
    return [counts for counts, _ in paper_series(count, n)]


def weekly_panel(count: int) -> pd.DataFrame:
    """Four years of seasonal counts. Half the series fall by 30% for the last half year."""
    rng = np.random.default_rng(1)
    season = np.exp(0.3 * np.sin(2 * np.pi * np.arange(208) / 52.18))
    means = np.outer(season, rng.uniform(20, 80, count))
    means[182:, ::2] *= 0.7
    return pd.DataFrame(rng.poisson(means), pd.date_range("2020-01-05", periods=208, freq="7D"))


def real(is_small: bool) -> Workload:
    def work() -> list:
        result = gpuinar.fit(
            gpuinar.read_counts(Path(gpuinar.__file__).parent / "data" / "examples" / "seatbelts.csv")
        )
        result.summary()
        ratios = [float(size.ratio) for size in result.sizes()]
        return [answer(result), ratios, result.forecast(12).mean.tolist()]

    return "seatbelts: read, fit, summary and forecast", work


def study(is_small: bool) -> Workload:
    scenarios, n, replicates = (SCENARIOS[:2], 200, 4) if is_small else (SCENARIOS, 1000, 100)

    def work() -> list:
        runs = run_study(scenarios, n, replicates=replicates).runs()
        return [[list(map(int, run.change_points)), run.mdl] for run in runs.itertuples()]

    return f"{len(scenarios)} scenarios x {replicates} replicates x {n:,}", work


def genetic(is_small: bool) -> Workload:
    settings = gpuinar.GASettings(islands=4, population=8, max_migrations=2) if is_small else None
    return fits(paper_counts(1, 200 if is_small else 1000), model="plain", method="ga", ga=settings)


def population(is_small: bool) -> Workload:
    count, n = (16, 200) if is_small else (1600, 1000)
    (counts,) = paper_counts(1, n)
    draw = jax.vmap(lambda key: operators.random_chromosome(key, operators.rates(n), operators.rules(n), 32))
    chromosomes, _ = jax.device_get(jax.jit(draw)(jax.random.split(jax.random.key(0), count)))

    def work() -> list:
        with jax.enable_x64(True):
            return operators.score(counts, chromosomes).mdl.tolist()

    return f"{count:,} chromosomes x {n:,}", work


def feedback(is_small: bool) -> Workload:
    scenario = Scenario([Regime([0.3], 0.5, beta=0.6), Regime([0.2], 6, beta=0.3)])
    count, n = (2, 200) if is_small else (64, 1000)
    return fits(list(gpuinar.simulate(scenario, n, replicates=count, seed=1).counts), feedback=True)


def impact(is_small: bool) -> Workload:
    panel = weekly_panel(4 if is_small else 256)
    work = lambda: [[one.ratio, one.low, one.high] for one in gpuinar.impact(panel, 182)]  # noqa: E731
    return f"{panel.shape[1]} x 208 weeks", work


def monitor(is_small: bool) -> Workload:
    panel = weekly_panel(4 if is_small else 256)

    def work() -> list:
        frames = [one.to_frame() for one in gpuinar.monitor_many(panel, -26, direction="both")]
        return [[frame["alarm"].tolist(), frame["expected"].tolist()] for frame in frames]

    return f"{panel.shape[1]} x the last 26 of 208 weeks", work


def together(is_small: bool) -> Workload:
    panel = weekly_panel(8 if is_small else 256)

    def work() -> list:
        shared = gpuinar.fit_together(panel)
        return [list(shared.change_points), shared.changes_frame()["name"].tolist()]

    return f"{panel.shape[1]} x 208 weeks", work


WORKLOADS: dict[str, Callable[[bool], Workload]] = {
    "real": real,
    "batch-256": lambda is_small: fits(paper_counts(8, 200) if is_small else paper_counts(256, 1000)),
    "batch-4096": lambda is_small: fits(paper_counts(64, 200) if is_small else paper_counts(4096, 1000)),
    "million": lambda is_small: fits([long_series(10_000 if is_small else 1_000_000).counts]),
    "study": study,
    "ga": genetic,
    "population": population,
    "exact": lambda is_small: fits(
        paper_counts(2, 100) if is_small else paper_counts(7, 500), model="plain", method="exact"
    ),
    "feedback": feedback,
    "impact": impact,
    "monitor": monitor,
    "together": together,
}


class Profiler:
    """Where the time goes. It must be made before any kernel is compiled, so that it can wrap them all."""

    def __init__(self) -> None:
        self._calls: list[tuple[str, float, float]] | None = None
        self._executable = launch.executable
        launch.executable = self._wrapped

    def _wrapped(self, program: Any) -> Callable[..., Any]:
        compiled = self._executable(program)
        name = kernel_name(program.kernel)

        def run(*arguments: Any) -> Any:
            if self._calls is None:
                return compiled(*arguments)
            begun = time.perf_counter()
            outputs = jax.block_until_ready(compiled(*arguments))
            self._calls.append((name, begun, time.perf_counter()))
            return outputs

        return run

    def profile(self, work: Callable[[], list]) -> dict[str, dict[str, float]]:
        """One run that waits for each kernel, and one under Python's profiler, which slows the host."""
        self._calls = []
        _, seconds = timed(work)
        calls, self._calls = self._calls, None
        kernels, busy, busy_until = Counter(), 0.0, 0.0
        for name, start, stop in sorted(calls, key=lambda call: call[1]):
            kernels[name] += stop - start
            busy += max(stop - max(start, busy_until), 0)
            busy_until = max(busy_until, stop)
        with cProfile.Profile() as python:
            work()
        functions = Counter()
        for (file, _, name), (*_, cumulative, _) in pstats.Stats(python).stats.items():
            if f"{os.sep}gpuinar{os.sep}" in file:
                functions[f"{Path(file).stem}.{name}"] += cumulative
        return {
            "seconds": {"in kernels": busy, "outside kernels": seconds - busy},
            "kernels, summed over threads": dict(kernels.most_common()),
            "functions, with what they call": dict(functions.most_common(25)),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=WORKLOADS)
    parser.add_argument("--device", required=True)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--profile", action="store_true")
    args = parser.parse_args()
    devices = use_device(args.device)
    profiler = Profiler() if args.profile else None
    with warnings.catch_warnings(record=True) as caught:
        with jax.default_device(select_devices("cpu")[0]):
            size, work = WORKLOADS[args.workload](args.small)
        first_answers, first_seconds = timed(work)
        print(READY, flush=True)
        if not sys.stdin.readline():
            return  # The parent has gone.
        answers, seconds = timed(work)
        profile = {"profile": profiler.profile(work)} if profiler else {}
    texts = dict.fromkeys(str(warning.message) for warning in caught)
    figures = {
        "size": size,
        "device": device_name(devices),
        "host": f"{os.cpu_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}",
        "first_seconds": first_seconds,
        "seconds": seconds,
        "repeats": answers == first_answers,
        "device_bytes": (devices[0].memory_stats() or {}).get("peak_bytes_in_use"),
        "warnings": [text for text in texts if "cache" in text or "CPU" in text],
        "answers": answers,
    }
    print(RESULT + json.dumps(figures | profile), flush=True)


if __name__ == "__main__":
    main()
