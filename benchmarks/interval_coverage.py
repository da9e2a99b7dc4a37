"""Coverage of the intervals of fitted series, and false alarms of the checks.

The paper's six scenarios and the kinds of `field_kinds.py` are simulated and fitted with the default options.
A scenario's last regime runs on beyond the fitted part, which gives the forecasts their truth.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import field_kinds
import harness
import numpy as np

import gpuinar
from gpuinar.inference.sizes import sizes
from gpuinar.study.simulation.scenarios import SCENARIOS

NAMES = ("biinar1", "biinar2", "biinar3", "nbinar1", "nbinar2", "nbinar3")
LENGTH, HORIZON = 1000, 10
HEADER = (
    "Series",
    "Changes",
    "Locations",
    "Median width",
    "Sizes",
    "Forecasts",
    "Ljung-Box rejects",
    "Warned",
)


class Trial(NamedTuple):
    """A fit, its truth, and the counts that followed with their terms."""

    result: gpuinar.Result
    change_points: tuple[int, ...]
    ratios: np.ndarray
    future: np.ndarray
    future_terms: dict


def scenario_trials(name: str, replicates: int, seed: int) -> Iterator[Trial]:
    points = SCENARIOS[name].change_points_at(LENGTH)
    scenario = replace(SCENARIOS[name], locations=None, change_points=points)
    levels = np.array([regime.gamma / (1 - sum(regime.alpha)) for regime in scenario.regimes])
    # Scenarios start alike, so with one seed their first segments would be the same counts.
    seed = seed * len(NAMES) + NAMES.index(name)
    counts = gpuinar.simulate(scenario, LENGTH + HORIZON, replicates=replicates, seed=seed).counts
    for result, future in zip(gpuinar.fit_many(counts[:, :LENGTH]), counts[:, LENGTH:], strict=True):
        yield Trial(result, points, levels[1:] / levels[:-1], future, {})


def kind_trials(kind: str, replicates: int, seed: int) -> Iterator[Trial]:
    for case in field_kinds.cases(kind, True, replicates, seed):
        past, future = (
            {name: values[part] for name, values in case.terms.items()}
            for part in (slice(-HORIZON), slice(-HORIZON, None))
        )
        result = gpuinar.fit(case.counts[:-HORIZON], **past)
        yield Trial(
            result, case.change_points, np.array(case.ratios), np.asarray(case.counts)[-HORIZON:], future
        )


def covered(truth: np.ndarray, ends: np.ndarray) -> str:
    """The share of true values that lie between their ``(low, high)``."""
    return f"{np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1])):.1%}"


def row(name: str, trials: list[Trial]) -> tuple[object, ...]:
    """Locations and sizes are judged on the fits with the right number of changes."""
    matched = [t for t in trials if len(t.result.change_points) == len(t.change_points)]
    places = np.concatenate([t.result.intervals() for t in matched])
    ratios = np.concatenate([sizes(t.result._model, 0.95) for t in matched])[:, 1:]
    forecasts = [t.result.forecast(HORIZON, **t.future_terms) for t in trials]
    return (
        name,
        len(places),
        covered(np.concatenate([t.change_points for t in matched]), places),
        f"{np.median(np.diff(places) + 1):.0f}",
        covered(np.concatenate([t.ratios for t in matched]), ratios),
        covered(
            np.concatenate([t.future for t in trials]), np.hstack([[f.low, f.high] for f in forecasts]).T
        ),
        f"{np.mean([t.result.diagnostics().ljung_box_p < 0.05 for t in trials]):.0%}",
        f"{np.mean([any(n.startswith('Warning') for n in t.result.notes) for t in trials]):.0%}",
    )


def main() -> None:
    args = harness.start(__doc__, ("scenarios", "kinds"), replicates=100, seed=1)
    for section, names, trials in (
        ("scenarios", NAMES, scenario_trials),
        ("kinds", field_kinds.KINDS, kind_trials),
    ):
        if section in args.only:
            harness.table(HEADER, (row(n, list(trials(n, args.replicates, args.seed))) for n in names))


if __name__ == "__main__":
    main()
