"""Long series, and the memory of many series. Each case runs in a process of its own."""

import argparse
from collections.abc import Iterator

import numpy as np
from harness import in_fresh_process, report_to_parent, start, table, timed
from peers import fastcpd_ar
from workloads import SHARED, long_series, paper_series

import gpuinar
from gpuinar.study import Regime, Scenario, Simulation

QUIET, BURST = Regime([0.4], 2), Regime([0.4], 7)


def dense_steps() -> Simulation:
    levels = np.exp(2 + np.random.default_rng(0).normal(0, 0.7, 500))
    regimes = [Regime([0.01], level) for level in levels]
    return gpuinar.simulate(Scenario(regimes, change_points=list(range(100, 50_000, 100))), 50_000)


SIMULATED = {
    "50,000 points, a step every 100": dense_steps,
    "100,000 points": lambda: long_series(100_000),
    "1,000,000 points": lambda: long_series(1_000_000),
    "1,000,000 points, no change": lambda: gpuinar.simulate(Scenario([QUIET]), 1_000_000),
    "100,000 points, a burst of 30": lambda: gpuinar.simulate(
        Scenario([QUIET, BURST, QUIET], change_points=[61_234, 61_264]), 100_000
    ),
}
REAL = ("nab_twitter_ibm", "nab_twitter_cvs")


def recovered(found: tuple[int, ...], truth: Simulation) -> str:
    near = sum(any(abs(change - true) <= 100 for change in found) for true in truth.change_points)
    return f"{near} of {len(truth.change_points)}"


def one_long_series(name: str, device: str | None) -> None:
    truth = SIMULATED[name]() if name in SIMULATED else None
    counts = (
        truth.counts
        if truth
        else gpuinar.read_counts(SHARED / "series" / f"{name}.csv", quiet=True).to_numpy()
    )
    gpuinar.fit(counts, device=device, progress=False)  # compiles
    result, seconds = timed(gpuinar.fit, counts, device=device, progress=False)
    figures = {"near": "", "gain": ""}
    if truth:
        poisson = gpuinar.fit(counts, dispersion=1, device=device, progress=False)
        gain = poisson.mdl - gpuinar.score(counts, truth.change_points, truth.orders, device=device).mdl
        figures = {"near": recovered(result.change_points, truth), "gain": f"{gain:.1f}"}
    report_to_parent(
        seconds=seconds, changes=len(result.change_points), trips=result.search.round_trips, **figures
    )


def long_rows(args: argparse.Namespace) -> Iterator[tuple]:
    truth = long_series(100_000)
    found, unit = timed(fastcpd_ar, truth.counts)
    yield "fastcpd AR, 100,000 points", f"{unit:.1f}", "1.00", len(found), recovered(found, truth), "", "", ""
    for name in [*SIMULATED, *(REAL if SHARED.exists() else ())]:
        run = in_fresh_process(args, name)
        times = f"{run['seconds']:.1f}", f"{run['seconds'] / unit:.2f}"
        yield name, *times, run["changes"], run["near"], run["gain"], run["trips"], f"{run['memory']:.2f}"


def longest_series(device: str | None) -> None:
    """One fit, so its time includes compiling."""
    truth = long_series(10_000_000)
    result, seconds = timed(gpuinar.fit, truth.counts, device=device, progress=False)
    report_to_parent(seconds=seconds, near=recovered(result.change_points, truth))


def main() -> None:
    args = start(__doc__, ("long", "longest", "many"))
    if args.child == "longest":
        return longest_series(args.device)
    if args.child and args.child.isdigit():
        series = np.array([counts for counts, _ in paper_series(int(args.child))])
        return report_to_parent(
            seconds=timed(gpuinar.fit_many, series, device=args.device, progress=False)[1]
        )
    if args.child:
        return one_long_series(args.child, args.device)
    if "long" in args.only:
        header = ("Series", "Seconds", "x fastcpd", "Changes", "True ones within 100", "MDL less the truth's")
        table((*header, "Round trips", "Peak GB"), long_rows(args))
    if "longest" in args.only:
        run = in_fresh_process(args, "longest")
        row = "10,000,000", f"{run['seconds']:.0f}", run["near"], f"{run['memory']:.2f}"
        table(("Points", "Seconds", "True changes within 100", "Peak GB"), [row])
    if "many" in args.only:
        runs = {count: in_fresh_process(args, str(count)) for count in (200, 2000)}
        rows = [
            (n, f"{run['memory']:.2f}", f"{run['memory'] / runs[200]['memory']:.2f}")
            for n, run in runs.items()
        ]
        table(("Series of 1,000 points", "Peak GB", "Ratio"), rows)


if __name__ == "__main__":
    main()
