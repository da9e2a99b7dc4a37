"""Coverage of the intervals for locations, coefficients and forecasts, and false alarms of the checks.

    python benchmarks/interval_coverage.py --replicates 200

Each of the paper's six scenarios is simulated and fitted with the default options. The last regime runs on
beyond the fitted part, which gives the forecasts their truth. Prints Markdown tables.
"""

import argparse
import pickle
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

import gpuinar
from gpuinar.inference.misfit import find_misfit
from gpuinar.simulation.scenarios import SCENARIOS, Scenario

NAMES = ("biinar1", "biinar2", "biinar3", "nbinar1", "nbinar2", "nbinar3")
HORIZON = 10


class Sample(NamedTuple):
    """One scenario's fits, and the counts that followed each series."""

    scenario: Scenario
    results: list[gpuinar.Result]
    futures: np.ndarray

    @property
    def matched(self) -> list[gpuinar.Result]:
        """The fits with the right number of changes."""
        return [result for result in self.results if len(result.segments) == len(self.scenario.regimes)]


def sample(name: str, args: argparse.Namespace) -> Sample:
    scenario = replace(
        SCENARIOS[name], locations=None, change_points=SCENARIOS[name].change_points_at(args.n)
    )
    # Scenarios start alike, so with one seed their first segments would be the same counts.
    seed = args.seed * len(NAMES) + NAMES.index(name)
    counts = gpuinar.simulate(scenario, args.n + HORIZON, replicates=args.replicates, seed=seed).counts
    path = args.cache and args.cache / f"{name}-{args.n}-{args.replicates}-{args.seed}.pickle"
    if path and path.exists():
        return Sample(scenario, pickle.loads(path.read_bytes()), counts[:, args.n :])
    with warnings.catch_warnings(action="ignore", category=gpuinar.GpuinarWarning):
        results = gpuinar.fit_many(counts[:, : args.n])
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(results))
    return Sample(scenario, results, counts[:, args.n :])


def locations(sample: Sample, level: float) -> dict[str, str]:
    ends = np.array([result.intervals(level) for result in sample.matched])
    truth = np.array(sample.scenario.change_points)
    covered, widths = (ends[..., 0] <= truth) & (truth <= ends[..., 1]), ends[..., 1] - ends[..., 0] + 1
    return {
        "Series": str(len(ends)),
        "Coverage": f"{covered.mean():.1%}",
        "By change": ", ".join(f"{share:.1%}" for share in covered.mean(axis=0)),
        "Median width": ", ".join(f"{width:.0f}" for width in np.median(widths, axis=0)),
        "Mean width": ", ".join(f"{width:.0f}" for width in widths.mean(axis=0)),
    }


def _coefficient_hits(sample: Sample, level: float) -> Iterator[tuple[bool, bool, np.ndarray]]:
    """For each segment: whether its order is right, and whether gamma and each fitted alpha are covered."""
    z = NormalDist().inv_cdf((1 + level) / 2)
    for result in sample.matched:
        for segment, regime in zip(result.segments, sample.scenario.regimes, strict=True):
            truth = np.pad(regime.alpha, (0, segment.order))[: segment.order]
            gamma = abs(segment.gamma - regime.gamma) <= z * segment.gamma_se
            yield segment.order == regime.order, gamma, np.abs(segment.alpha - truth) <= z * segment.alpha_se


def coefficients(sample: Sample, level: float) -> dict[str, str]:
    hits = list(_coefficient_hits(sample, level))
    right = [hit for hit in hits if hit[0]]
    row = {"Order right": f"{len(right) / len(hits):.1%}"}
    for scope, chosen in (("order right", right), ("any order", hits)):
        row[f"alpha, {scope}"] = f"{np.concatenate([hit[2] for hit in chosen]).mean():.1%}"
        row[f"gamma, {scope}"] = f"{np.mean([hit[1] for hit in chosen]):.1%}"
    return row


def forecasts(sample: Sample, level: float) -> dict[str, str]:
    made = [result.forecast(HORIZON, level) for result in sample.results]
    low, high = np.array([[forecast.low, forecast.high] for forecast in made]).transpose(1, 0, 2)
    covered = (low <= sample.futures) & (sample.futures <= high)
    return {
        "Step 1": f"{covered[:, 0].mean():.1%}",
        f"Steps 1 to {HORIZON}": f"{covered.mean():.1%}",
        "Above": f"{(sample.futures > high).mean():.1%}",
        "Mean width": f"{(high - low + 1).mean():.1f}",
    }


def false_alarms(sample: Sample, level: float) -> dict[str, str]:
    misfits = [find_misfit(result._model) for result in sample.results]
    rejected = [result.diagnostics().ljung_box_p < 1 - level for result in sample.results]
    return {
        "Seasonality": str(sum(misfit.cycle is not None for misfit in misfits)),
        "Autocorrelation": str(sum(misfit.echo is not None for misfit in misfits)),
        "Stationarity": str(sum(bool(misfit.not_stationary) for misfit in misfits)),
        "Ljung-Box rejects": f"{np.mean(rejected):.1%}",
    }


MEASURES = {measure.__name__: measure for measure in (locations, coefficients, forecasts, false_alarms)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--level", type=float, default=0.95)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=MEASURES, nargs="+", default=list(MEASURES))
    parser.add_argument(
        "--cache", type=Path, help="keep the fits here as pickles; trust it as you would code"
    )
    args = parser.parse_args()
    samples = {name: sample(name, args) for name in NAMES}
    for measure in args.only:
        rows = [{"Scenario": name} | MEASURES[measure](found, args.level) for name, found in samples.items()]
        print(f"\n{measure}\n")
        for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
