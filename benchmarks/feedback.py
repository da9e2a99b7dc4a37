"""INGARCH segments: what feedback=True finds, what it hides, and what it costs."""

import argparse
import time
from collections.abc import Iterator, Sequence

import numpy as np
from harness import start, table

import gpuinar
from gpuinar.study import Regime, Scenario, simulate
from gpuinar.study.simulation.scenarios import SCENARIOS

N = 1000
WITHIN = 20
ONE_CHANGE = Scenario(
    [Regime([0.25], 1.5, beta=0.6), Regime([0.45], 9, beta=0.3)], name="INGARCH, one change"
)
INGARCH = (
    Scenario([Regime([0.2], 0.3, beta=0.77)], name="INGARCH, no change"),
    ONE_CHANGE,
    Scenario(
        [Regime([0.25], 0.2, beta=0.7), Regime([0.5], 10), Regime([0.3], 0.5, beta=0.6)],
        name="INGARCH, GINAR, INGARCH",
    ),
)
STEPS = Scenario(
    [Regime([0.2], gamma) for gamma in (8, 11, 15, 11, 8, 11, 8, 6)],
    locations=[0.08, 0.25, 0.33, 0.5, 0.58, 0.72, 0.9],
    name="GINAR, seven steps of level",
)


def fits(scenario: Scenario, n: int, replicates: int, **options) -> tuple[list, float]:
    """The results for simulated series, and the CPU seconds that each took."""
    counts = simulate(scenario, n, replicates=replicates, seed=1).counts
    begun = time.process_time()
    results = gpuinar.fit_many(counts, progress=False, **options)
    return results, (time.process_time() - begun) / replicates


def is_right(result, truth: Sequence[int]) -> bool:
    found = result.change_points
    return len(found) == len(truth) and bool(np.all(np.abs(np.subtract(found, truth)) <= WITHIN))


def ingarch_share(results: list) -> str:
    chosen = [segment.beta > 0 for result in results for segment in result.segments]
    return f"{sum(chosen)} of {len(chosen)}"


def rates(args: argparse.Namespace) -> Iterator[tuple]:
    for scenario, trend in (*((scenario, "auto") for scenario in INGARCH), (STEPS, "auto"), (STEPS, False)):
        truth = scenario.change_points_at(N)
        for feedback in (False, True):
            results, _ = fits(scenario, N, args.replicates, feedback=feedback, trend=trend)
            yield (
                scenario.name + ("" if trend else ", trend=False"),
                feedback,
                f"{np.mean([is_right(result, truth) for result in results]):.2f}",
                f"{np.mean([len(result.change_points) for result in results]):.2f} for {len(truth)}",
                f"{np.mean([segment.order for result in results for segment in result.segments]):.1f}",
                ingarch_share(results),
            )


def ginar(args: argparse.Namespace) -> Iterator[tuple]:
    for n in (N, 300):
        results = [
            result
            for scenario in SCENARIOS.values()
            for result in fits(scenario, n, args.few, feedback=True)[0]
        ]
        yield n, len(results), ingarch_share(results)


def recovery(args: argparse.Namespace) -> Iterator[tuple]:
    results, _ = fits(ONE_CHANGE, 8 * N, args.few, feedback=True)
    for result in results:
        yield result.change_points, *(f"{s.beta:.3f} ({s.beta_se:.3f})" for s in result.segments)


def optimum(args: argparse.Namespace) -> Iterator[tuple]:
    for scenario in INGARCH:
        quick, exact = (
            fits(scenario, N // 2, args.few, feedback=True, dispersion=1, method=method)[0]
            for method in ("hybrid", "exact")
        )
        gaps = np.array([found.mdl - proven.mdl for found, proven in zip(quick, exact, strict=True)])
        yield scenario.name, f"{np.sum(gaps < 1e-3)} of {len(gaps)}", f"{gaps.max():.2f}"


def cost(args: argparse.Namespace) -> Iterator[tuple]:
    for n, replicates in ((N, args.few), (100 * N, 1)):
        # The first run of each compiles.
        plain, feedback = (
            [fits(ONE_CHANGE, n, replicates, feedback=flag)[1] for _ in range(2)][1] for flag in (False, True)
        )
        yield n, f"{plain:.2f}", f"{feedback:.2f}", f"{feedback / plain:.1f}"


SECTIONS = {
    rates: ("Scenario", "Feedback", "Right changes", "Changes found", "Mean order", "INGARCH segments"),
    ginar: ("n", "Series", "INGARCH segments"),
    recovery: ("Change points", "First beta (se)", "Second beta (se)"),
    optimum: ("Scenario", "Hybrid reaches exact", "Largest gap in MDL"),
    cost: ("n", "CPU seconds without", "With feedback", "Ratio"),
}


def main() -> None:
    args = start(__doc__, [section.__name__ for section in SECTIONS], replicates=40, few=6)
    for section, header in SECTIONS.items():
        if section.__name__ in args.only:
            table(header, section(args))


if __name__ == "__main__":
    main()
