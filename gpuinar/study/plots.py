"""The pictures of a study: a measure over a grid, and the paper's sample paths, box plots and QQ plots."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from gpuinar.common import OptionError, pd
from gpuinar.results.plots import canvas
from gpuinar.results.plots.canvas import CHANGE, DATA, MODEL
from gpuinar.study import Scenario, Study, simulate
from gpuinar.study.curves import cell_name, curves
from gpuinar.study.results import measure_rows

_CELL = ["scenario", "n", "method"]
_MEASURES = {
    "changes": "Changes found less true changes",
    "zeta_spurious": "Farthest estimate from a true change",
    "zeta_missed": "Farthest true change from an estimate",
    "distance": "Mean distance to an estimate",
}


def sample_paths(
    scenarios: str | Scenario | Sequence[str | Scenario], n: int, *, seed: int = 0, ax: Any = None
) -> Any:
    """One simulated series of each scenario, with its true changes; a panel each."""
    listed: list[Any] = list(scenarios) if isinstance(scenarios, list | tuple) and scenarios else [scenarios]
    simulations = [simulate(scenario, n, seed=seed) for scenario in listed]
    axes, returned = canvas.panels(ax, len(simulations), 1, (9.0, 2.2))
    for panel, simulation in zip(axes, simulations, strict=True):
        canvas.trace(panel, np.arange(n), simulation.counts.astype(float), color=DATA, linewidth=0.7)
        canvas.mark_changes(panel, np.array(simulation.change_points))
        panel.set_title(canvas.literal(simulation.scenario.name), loc="left")
        panel.set_ylabel("Count")
        panel.margins(x=0.01)
        canvas.whole_ticks(panel.xaxis)
        canvas.whole_ticks(panel.yaxis)
    axes[-1].set_xlabel("Position")
    return returned


def boxplots(
    study: Study,
    measures: str | Sequence[str] = ("changes", "zeta_spurious", "zeta_missed"),
    *,
    scenario: str | None = None,
    n: int | None = None,
    method: str | None = None,
    ax: Any = None,
) -> Any:
    """A panel for each measure ("distance" is a fourth), with a box for each cell; a dot marks the mean.

    ``scenario``, ``n`` and ``method`` narrow the cells. Failed runs are left out.
    """
    names = canvas.chosen("measures", measures, list(_MEASURES))
    runs = _narrowed(study, scenario=scenario, n=n, method=method)
    runs = runs.assign(changes=runs["changes"] - runs["true_changes"])
    varying = [column for column in _CELL if runs[column].nunique() > 1] or ["method"]
    cells = {cell_name(varying, key): rows for key, rows in runs.groupby(varying, sort=False)}
    size = max(3.8, 0.6 * len(cells)), 3.6
    axes, returned = canvas.panels(ax, len(names), 3 if len(cells) <= 6 else 1, size)
    for panel, name in zip(axes, names, strict=True):
        _boxes(panel, [(label, rows[name].to_numpy(float)) for label, rows in cells.items()])
        panel.set_title(_MEASURES[name], loc="left", fontsize="medium")
        if name == "changes":
            canvas.whole_ticks(panel.yaxis)
            panel.set_ylim(min(panel.get_ylim()[0], -1.1), max(panel.get_ylim()[1], 1.1))
        else:
            panel.set_ylabel("Share of the length")
    return returned


def qq(
    study: Study,
    *,
    scenario: str | None = None,
    n: int | None = None,
    method: str | None = None,
    ax: Any = None,
) -> Any:
    """A normal QQ plot for each parameter, over one cell's runs with the right number of changes.

    The dashed line is the truth. Among several cells, choose by ``scenario``, ``n`` and ``method``.
    """
    cells = _narrowed(study, scenario=scenario, n=n, method=method)[_CELL].drop_duplicates()
    if len(cells) > 1:
        varying = " and ".join(f"{column}=" for column in _CELL if cells[column].nunique() > 1)
        raise OptionError(f"QQ plots show one cell of the study. Choose it with {varying}.")
    estimates = study.estimates().merge(cells).query("quantity in ('alpha', 'gamma')").fillna({"lag": 0})
    if estimates["replicate"].nunique() < 2:
        raise OptionError("Fewer than two runs found the right number of changes. Run more replicates.")
    parameters = estimates.groupby(["segment", "quantity", "lag"], sort=False)
    axes, returned = canvas.panels(ax, parameters.ngroups, 3 if parameters.ngroups <= 9 else 4, (3.0, 2.5))
    for panel, ((segment, quantity, lag), rows) in zip(axes, parameters, strict=True):
        _quantiles(panel, rows["estimate"].to_numpy(), rows["truth"].iloc[0])
        panel.set_title(f"Segment {segment}, {quantity}{lag or ''}", loc="left", fontsize="medium")
    return returned


def measure(
    study: Study, measure: str = "f1", against: str | None = None, *, margin: float = 0.05, ax: Any = None
) -> Any:
    """A measure of ``Study.table`` against a parameter or "n": a line a method, and a panel a scenario."""
    canvas.check_result(study, Study, "study.run_study")
    return curves(measure_rows(study, measure, margin), measure, against, ax=ax)


def _narrowed(study: Study, **choices: Any) -> pd.DataFrame:
    canvas.check_result(study, Study, "study.run_study")
    runs = study.runs()
    for column, value in choices.items():
        if value is not None:
            if value not in (present := runs[column].unique().tolist()):
                raise OptionError(f"The study has no runs with {column}={value!r}. Choose from {present}.")
            runs = runs[runs[column] == value]
    if runs["error"].notna().all():
        raise OptionError("No run of these cells has been fitted. See the errors in study.runs().")
    return runs[runs["error"].isna()]


def _boxes(ax: canvas.Axes, samples: list[tuple[str, np.ndarray]]) -> None:
    ax.boxplot(
        [values for _, values in samples],
        widths=0.5,
        showmeans=True,
        medianprops={"color": MODEL, "linewidth": 2},
        meanprops={"marker": "o", "markersize": 4, "markerfacecolor": CHANGE, "markeredgecolor": CHANGE},
        flierprops={"markersize": 3, "markeredgecolor": DATA},
    )
    names = [canvas.literal(name) for name, _ in samples]
    is_crowded = len(names) * max(map(len, names)) > 32
    slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
    ax.set_xticks(np.arange(1, len(names) + 1), names, **slanted)


def _quantiles(ax: canvas.Axes, estimates: np.ndarray, truth: float) -> None:
    count = len(estimates)
    normal = np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])
    ax.plot(normal, np.sort(estimates), ".", color=MODEL, markersize=4)
    ax.plot(normal, estimates.mean() + estimates.std(ddof=1) * normal, color=CHANGE, linewidth=1)
    ax.axhline(truth, color="0.3", linewidth=0.8, linestyle="--")
    ax.set(xlabel="Normal quantile", ylabel="Estimate")
