"""The result of a study, as tidy tables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import permutations
from typing import Any

from gpuinar.common.lazy import pd
from gpuinar.study import measures
from gpuinar.study.chunks import Run
from gpuinar.study.design import Cell, Design, Method
from gpuinar.study.simulation.scenarios import Scenario

_CELL = {"scenario": str, "n": "int64", "method": str}
_TARGET = {"quantity": str, "segment": "Int64", "lag": "Int64"}
_MEAN = {"statistic": str, "value": float, "se": float, "replicates": "int64"}
_RUN = {
    "replicate": "int64",
    "error": "string",
    "true_changes": "int64",
    "seconds": float,
    "changes": "Int64",
    "change_points": object,
    "orders": object,
    **dict.fromkeys((*measures.Distances._fields, "mdl", "dispersion"), float),
    "annealing_wins": "Int64",
    "firm_points": object,
}


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What ``run_study`` and ``load_study`` return. Each table is a new pandas DataFrame."""

    _design: Design
    _runs: dict[Cell, list[Run]]

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """The processes that were simulated."""
        return self._design.scenarios

    @property
    def sizes(self) -> tuple[int, ...]:
        """The lengths of the series."""
        return self._design.sizes

    @property
    def methods(self) -> tuple[Method, ...]:
        """The methods that fitted them, with any defaults that have changed since the study was begun."""
        return self._design.methods

    @property
    def seed(self) -> int:
        """Replicate i of a cell is row i of ``simulate(scenario, n, replicates=..., seed=seed)``."""
        return self._design.seed

    @property
    def complete(self) -> bool:
        """Whether every replicate has been run. If not, the tables cover those that have."""
        return all(len(runs) == cell.replicates for cell, runs in self._runs.items())

    def summary(self) -> pd.DataFrame:
        """One row a measure and cell: its ``value``, its Monte Carlo ``se`` and the ``replicates`` behind it.

        ``quantity``, ``segment``, ``lag`` and ``statistic`` name the measure. Bias and MSE of locations,
        orders and parameters are over the runs with the right number of changes.
        """
        rows = (
            (*cell.label, *row[:4], *row[4])
            for cell, runs in self._runs.items()
            for row in measures.summarise(cell, runs)
        )
        return _frame(rows, _CELL | _TARGET | _MEAN)

    def runs(self) -> pd.DataFrame:
        """One row a replicate and cell: the segmentation, its distances from the truth, or the ``error``."""
        return _frame(
            (_run_row(cell, run) for cell, runs in self._runs.items() for run in runs), _CELL | _RUN
        )

    def estimates(self) -> pd.DataFrame:
        """One row a true location, order or parameter, for each run with the right number of changes."""
        rows = []
        for cell, runs in self._runs.items():
            targets = measures.targets(cell)
            for run in measures.with_right_changes(cell, runs):
                rows += [
                    (*cell.label, run.replicate, *target, *measures.estimate(run, target, cell.n))
                    for target in targets
                ]
        values = dict.fromkeys(("truth", "estimate", "se"), float)
        return _frame(rows, _CELL | {"replicate": "int64"} | _TARGET | values)

    def comparisons(self) -> pd.DataFrame:
        """How often ``method`` has a lower, equal or higher MDL than ``other``, and the mean difference.

        Only methods with one fixed dispersion and no kappa are paired: other MDL values differ in scale.
        """
        rows = (
            (*first.label, second.method.name, statistic, *mean)
            for first, second in permutations(self._runs, 2)
            if first.label[:2] == second.label[:2] and _share_a_scale(first.method, second.method)
            for statistic, mean in measures.compare_mdl(self._runs[first], self._runs[second])
        )
        return _frame(rows, _CELL | {"other": str} | _MEAN)

    def __repr__(self) -> str:
        done, total = sum(map(len, self._runs.values())), sum(cell.replicates for cell in self._runs)
        return (
            f"Study(scenarios={[scenario.name for scenario in self.scenarios]}, sizes={list(self.sizes)}, "
            f"methods={[method.name for method in self.methods]}, runs={done} of {total})"
        )


def _share_a_scale(first: Method, second: Method) -> bool:
    if "negative-binomial" in (first.options.get("variance"), second.options.get("variance")):
        return False
    return first.options.get("dispersion", "auto") == second.options.get("dispersion", "auto") != "auto"


def _run_row(cell: Cell, run: Run) -> tuple[Any, ...]:
    true = cell.scenario.change_points_at(cell.n)
    row = (*cell.label, run.replicate, run.error, len(true), run.seconds)
    if run.error is not None:
        return row + (None,) * (len(_CELL | _RUN) - len(row))
    estimate = (len(run.change_points), tuple(run.change_points), run.orders)
    gaps = measures.distances(true, run.change_points, cell.n)
    firm = None if run.firm_points is None else tuple(run.firm_points)
    return (*row, *estimate, *gaps, run.mdl, run.dispersion, run.annealing_wins, firm)


def _frame(rows: Iterable[tuple[Any, ...]], columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=list(columns)).astype(columns)
