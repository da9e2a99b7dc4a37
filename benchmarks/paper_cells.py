"""Sets one of our figures beside the paper's, and marks a difference that is more than noise."""

import math
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gpuinar.study import Study
from gpuinar.study.results import Mean
from gpuinar.study.simulation.scenarios import as_scenario

PAPER = tomllib.loads(Path(__file__).with_name("paper_figures.toml").read_text("utf-8"))
PAPER_REPLICATES = 1000
PAPER_ROUNDING = 0.00005
WORSE, BETTER = "▼", "▲"
RATES = ("under", "right", "over")
SYMBOLS = {"location": "λ", "order": "p", "alpha": "α", "gamma": "γ"}  # noqa: RUF001
STATISTICS = {"right": "right", "bias": "bias", "mse": "MSE"}

Figures = dict[str, Any]


class Measure(NamedTuple):
    quantity: str
    statistic: str
    segment: int = 0
    lag: int = 0

    @property
    def symbol(self) -> str:
        return f"{SYMBOLS[self.quantity]}{f'{self.lag},' if self.lag else ''}{self.segment}"

    @property
    def label(self) -> str:
        if self.segment:
            return f"{self.symbol}, {STATISTICS[self.statistic]}"
        return (
            "Right number of changes" if self.quantity == "changes" else self.quantity.replace("zeta_", "ζ ")
        )


RIGHT_CHANGES = Measure("changes", "right")


def parameters(scenario: str, statistic: str) -> list[Measure]:
    """In the order of the paper's Table 8."""
    return [
        Measure("alpha" if lag else "gamma", statistic, segment, lag)
        for segment, order in enumerate(as_scenario(scenario).orders, 1)
        for lag in (*range(1, order + 1), 0)
    ]


def each(quantity: str, statistics: Iterable[str], count: int) -> list[Measure]:
    return [Measure(quantity, statistic, j) for statistic in statistics for j in range(1, count + 1)]


def printed(figures: Figures, scenario: str, measure: Measure) -> float | None:
    """The paper's figure, if it has one."""
    if measure.quantity in ("alpha", "gamma"):
        return figures[f"parameter_{measure.statistic}"][
            parameters(scenario, measure.statistic).index(measure)
        ]
    figure = figures.get(f"{measure.quantity}_{measure.statistic}")
    return figure[measure.segment - 1] if figure and measure.segment else figure


def least_spread(figures: Figures, scenario: str, measure: Measure) -> float:
    """The spread between replicates that the paper's MSE implies. A few of ours may happen to show none."""
    if measure.statistic not in ("bias", "mse"):
        return 0
    bias, mse = (printed(figures, scenario, measure._replace(statistic=name)) for name in ("bias", "mse"))
    if measure.statistic == "bias":
        return math.sqrt(max(mse - bias**2, 0))
    # The square of a whole-number error, or of a normal one.
    return (
        math.sqrt(max(mse - mse**2, 0))
        if measure.quantity == "order"
        else math.sqrt(2) * max(mse - bias**2, 0)
    )


def verdict(ours: Mean, paper: float, paper_replicates: float, statistic: str, spread: float = 0) -> str:
    """A mark where the two differ by more than twice the standard error of their difference."""
    if ours.replicates < 2:
        return ""
    scale = math.sqrt(1 / ours.replicates + 1 / paper_replicates)
    if statistic == "right":
        pooled = (ours.value * ours.replicates + paper * paper_replicates) / (
            ours.replicates + paper_replicates
        )
        excess, se = paper - ours.value, math.sqrt(pooled * (1 - pooled)) * scale
    else:
        # The paper gives no standard errors, so its replicates are taken to spread as ours do, or more.
        spread = max(spread, ours.se * math.sqrt(ours.replicates))
        excess, se = abs(ours.value) - abs(paper), spread * scale
    if abs(excess) <= 2 * se + PAPER_ROUNDING:
        return ""
    return WORSE if excess > 0 else BETTER


def number(value: float | None, statistic: str) -> str:
    if value is None:
        return ""
    return "no runs" if math.isnan(value) else f"{value:.{3 if statistic in RATES else 4}f}"


def marked(text: str, mark: str) -> str:
    return f"**{text} {mark}**" if mark else text


def with_error(mean: Mean, digits: int = 3) -> str:
    return f"{mean.value:.{digits}f} ± {mean.se:.{digits}f}"


class Comparison:
    """Looks up our figures and writes them next to the paper's."""

    def __init__(self, studies: Iterable[Study]) -> None:
        self.studies = list(studies)
        summary = pd.concat(study.summary() for study in self.studies)
        self.runs = pd.concat(study.runs() for study in self.studies)
        self.methods = set(summary["method"])
        self.means = {
            (
                row.scenario,
                row.n,
                row.method,
                Measure(row.quantity, row.statistic, row.segment, row.lag),
            ): Mean(row.value, row.se, row.replicates)
            for row in summary.fillna({"segment": 0, "lag": 0}).itertuples()
        }

    def cells(
        self, figures: Figures, scenario: str, n: int, methods: Iterable[str], measure: Measure
    ) -> list[str]:
        """The paper's figure, then each method's with its mark."""
        paper = printed(figures, scenario, measure)
        matched = figures["changes_right"] if measure.statistic in ("bias", "mse") else 1
        judged = (
            paper is not None
            and measure.statistic not in ("under", "over")
            and measure.quantity != "distance"
        )
        cells = [number(paper, measure.statistic)]
        for method in methods:
            ours = self.means[scenario, n, method, measure]
            mark = ""
            if judged:
                spread = least_spread(figures, scenario, measure)
                mark = verdict(ours, paper, PAPER_REPLICATES * matched, measure.statistic, spread)
            cells.append(marked(number(ours.value, measure.statistic), mark))
        return cells

    def consistency(self, scenario: str, n: int, measure: Measure, methods: Iterable[str]) -> list[str]:
        return self.cells(PAPER["consistency"][scenario][str(n)], scenario, n, methods, measure)

    def rates(self, scenario: str, n: int, measure: Measure, methods: Iterable[str]) -> list[str]:
        """Too low, right and too high, in one cell for the paper and one for each method."""
        columns = [self.consistency(scenario, n, measure._replace(statistic=rate), methods) for rate in RATES]
        return [" / ".join(triple) for triple in zip(*columns, strict=True)]

    def runs_of(self, scenario: str, n: int, method: str) -> pd.DataFrame:
        chosen = (self.runs[["scenario", "n", "method"]] == (scenario, n, method)).all(axis=1)
        return self.runs[chosen].set_index("replicate")

    def is_right(self, scenario: str, n: int, method: str) -> pd.Series:
        """For each replicate, 1 if it has the right number of changes and otherwise 0."""
        runs = self.runs_of(scenario, n, method)
        return (runs["changes"].fillna(-1) == runs["true_changes"]).astype(float)
