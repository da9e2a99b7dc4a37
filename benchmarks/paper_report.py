"""Sets the results of paper_tables.py beside the paper's figures, as Markdown."""

import math
import tomllib
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gpuinar.simulation.scenarios import as_scenario
from gpuinar.study.measures import Mean, mean_of

SCENARIOS = ("biinar1", "biinar2", "biinar3", "nbinar1", "nbinar2", "nbinar3")
SIZES = (500, 1000, 1500)
OURS = ("default", "dispersion-1")
SEARCHES = ("ga-no-annealing", "ga")
CRITERIA = ("penqlik-1", "penqlik-2", "penqlik-6")

PAPER = tomllib.loads(Path(__file__).with_name("paper_figures.toml").read_text("utf-8"))
PAPER_REPLICATES = 1000
PAPER_ROUNDING = 0.00005
WORSE, BETTER = "▼", "▲"
RATES = ("under", "right", "over")
SYMBOLS = {"location": "λ", "order": "p", "alpha": "α", "gamma": "γ"}  # noqa: RUF001
STATISTICS = {"right": "right", "bias": "bias", "mse": "MSE"}

Figures = dict[str, Any]
Rows = list[list[str]]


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


def table(headings: list[str], rows: Rows) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))


def tally(rows: Rows, column: int) -> str:
    cells = "".join(row[column] for row in rows)
    return f"{cells.count(WORSE)} worse, {cells.count(BETTER)} better"


def folded(title: str, headings: list[str], rows: Rows) -> str:
    """A long table, closed, under a line that counts its marks so that folding hides none."""
    merged = [
        ["".join(c for h, c in zip(headings, row, strict=True) if name in h) for name in OURS] for row in rows
    ]
    counts = "; ".join(f"{name}: {tally(merged, column)}" for column, name in enumerate(OURS))
    return f"<details><summary>{title} ({counts})</summary>\n\n{table(headings, rows)}\n\n</details>"


class Comparison:
    """Looks up our figures and writes them next to the paper's."""

    def __init__(self, summary: pd.DataFrame, runs: pd.DataFrame) -> None:
        self.runs = runs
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

    def consistency(
        self, scenario: str, n: int, measure: Measure, methods: Iterable[str] = OURS
    ) -> list[str]:
        return self.cells(PAPER["consistency"][scenario][str(n)], scenario, n, methods, measure)

    def rates(self, scenario: str, n: int, quantity: str, segment: int = 0) -> list[str]:
        columns = [self.consistency(scenario, n, Measure(quantity, rate, segment)) for rate in RATES]
        return [" / ".join(triple) for triple in zip(*columns, strict=True)]

    def runs_of(self, scenario: str, method: str) -> pd.DataFrame:
        chosen = (
            (self.runs["scenario"] == scenario) & (self.runs["n"] == 1000) & (self.runs["method"] == method)
        )
        return self.runs[chosen].set_index("replicate")

    def mean_rate(self, method: str) -> Mean:
        """Scenarios share their random numbers, so the independent unit is a replicate across all six."""
        runs = [self.runs_of(scenario, method) for scenario in SCENARIOS]
        return mean_of(
            sum((run["changes"].fillna(-1) == run["true_changes"]).astype(float) for run in runs) / len(runs)
        )


def headline(found: Comparison) -> str:
    paper = sum(PAPER["consistency"][scenario]["1000"]["changes_right"] for scenario in SCENARIOS) / len(
        SCENARIOS
    )
    means = [found.mean_rate(method) for method in OURS]
    # Compared as rates of error, for which less is better.
    cells = [
        marked(
            with_error(mean),
            verdict(mean._replace(value=1 - mean.value), 1 - paper, PAPER_REPLICATES, "mean"),
        )
        for mean in means
    ]
    rates = table(["Paper", *OURS], [[f"{paper:.3f}", *cells]])
    return (
        "### The right number of changes at n=1000\n\n"
        f"The mean rate over the six scenarios, with its standard error. Of the {len(found.runs):,} fits on "
        f"this page, {found.runs['error'].notna().sum()} failed.\n\n{rates}"
    )


def table_2(found: Comparison, comparisons: pd.DataFrame) -> str:
    paper, groups = PAPER["annealing"], (("ga-no-annealing",), ("ga", *OURS))
    measures = [RIGHT_CHANGES, *each("order", STATISTICS, 3), *each("location", ("bias", "mse"), 2)]
    rows = [
        [
            measure.label,
            *(
                cell
                for group in groups
                for cell in found.cells(paper[group[0]], "anneal", 1000, group, measure)
            ),
        ]
        for measure in measures
    ]
    runs = {method: found.runs_of("anneal", method) for method in (*SEARCHES, *OURS)}

    def add(label: str, in_paper: Any, ours: Any) -> None:
        rows.append([label, *(cell for group in groups for cell in (in_paper(group[0]), *map(ours, group)))])

    def at_dispersion_one(values: Any, digits: int) -> Any:
        return lambda method: (
            "" if method == "default" else with_error(mean_of(values(method).dropna()), digits)
        )

    add(
        "Mean MDL",
        lambda search: f"{paper[search]['mdl_mean']:.1f}",
        at_dispersion_one(lambda m: runs[m]["mdl"], 1),
    )
    gaps = {method: run["mdl"] - runs["dispersion-1"]["mdl"] for method, run in runs.items()}
    add("MDL above dispersion-1, same series", lambda _: "", at_dispersion_one(gaps.get, 2))
    wins = {"ga": f"{paper['annealing_count'] / PAPER_REPLICATES:.1f}"}
    add(
        "Annealing count a run",
        lambda search: wins.get(search, ""),
        lambda m: f"{runs[m]['annealing_wins'].mean():.1f}",
    )
    add(
        "Seconds a fit",
        lambda search: f"{paper[search]['seconds_mean']:.0f}",
        lambda m: f"{runs[m]['seconds'].median():.3g}",
    )
    add("Replicates", lambda _: str(PAPER_REPLICATES), lambda method: str(len(runs[method])))
    shares = comparisons[comparisons["method"] == "ga"].set_index("statistic")["value"]
    headings = ["", "Paper, no annealing", "ga-no-annealing", "Paper, annealing", "ga", *OURS]
    return (
        f"### Table 2: annealing (scenario `anneal`, n=1000)\n\n{table(headings, rows)}\n\n"
        f"With annealing, the GA's MDL was lower on {shares['lower']:.0%} of the series, equal on "
        f"{shares['equal']:.0%} and higher on {shares['higher']:.0%}. "
        f"The paper reports lower on {paper['annealing_lower_mdl']:.1%}."
    )


def table_3(found: Comparison) -> str:
    shared = [RIGHT_CHANGES, Measure("zeta_missed", "mean"), Measure("zeta_spurious", "mean")]
    shared += each("location", ("bias", "mse"), 3)

    def part(groups: dict[str, tuple[str, ...]], headings: list[str], measures: list[Measure]) -> str:
        rows = [[measure.label] for measure in measures] + [["Replicates"]]
        for name, methods in groups.items():
            for row, measure in zip(rows, measures, strict=False):
                row += found.cells(PAPER["criteria"][name], "nbinar3", 1000, methods, measure)
            rows[-1] += [
                str(PAPER_REPLICATES),
                *(str(len(found.runs_of("nbinar3", method))) for method in methods),
            ]
        return table(["", *headings], rows)

    by_mdl = part({"mdl": OURS}, ["Paper, MDL", *OURS], shared + each("order", ("bias", "mse"), 4))
    headings = [heading for name in CRITERIA for heading in (f"Paper, penQLIK({name[-1]})", name)]
    by_penqlik = part({name: (name,) for name in CRITERIA}, headings, shared)
    return f"### Table 3: MDL and penQLIK (scenario `nbinar3`, n=1000)\n\n{by_mdl}\n\n{by_penqlik}"


def table_5(found: Comparison) -> str:
    rows = [
        [scenario, str(n), *found.rates(scenario, n, "changes")] for scenario, n in product(SCENARIOS, SIZES)
    ]
    body = table(["Scenario", "n", "Paper", *OURS], rows)
    legend = "Shares of runs with too few / the right number / too many."
    return f"### Table 5: the number of changes\n\n{legend}\n\n{body}"


def table_6(found: Comparison) -> str:
    rows = [
        [scenario, str(n), f"p{segment} = {order}", *found.rates(scenario, n, "order", segment)]
        for scenario, n in product(SCENARIOS, SIZES)
        for segment, order in enumerate(as_scenario(scenario).orders, 1)
    ]
    body = folded("All scenarios", ["Scenario", "n", "Order", "Paper", *OURS], rows)
    return f"### Table 6: orders\n\nShares of runs with an order too low / right / too high.\n\n{body}"


def error_headings(methods: Iterable[str]) -> list[str]:
    return [f"{statistic}: {source}" for statistic in ("Bias", "MSE") for source in ("paper", *methods)]


def errors(
    found: Comparison, scenario: str, n: int, bias: Measure, methods: Iterable[str] = OURS
) -> list[str]:
    mse = bias._replace(statistic="mse")
    return [
        str(n),
        bias.symbol,
        *found.consistency(scenario, n, bias, methods),
        *found.consistency(scenario, n, mse, methods),
    ]


def table_7(found: Comparison) -> str:
    methods = (*OURS, "known") if "known" in found.methods else OURS
    rows = [
        [scenario, *errors(found, scenario, n, bias, methods)]
        for scenario, n in product(SCENARIOS, SIZES)
        for bias in each("location", ["bias"], len(as_scenario(scenario).orders) - 1)
    ]
    distances = [
        [scenario, str(n), *found.consistency(scenario, n, Measure("distance", "mean"))]
        for scenario, n in product(SCENARIOS, SIZES)
    ]
    body = folded("Bias and MSE", ["Scenario", "n", "", *error_headings(methods)], rows)
    return (
        f"### Table 7: locations\n\n{body}\n\n"
        "<details><summary>The distance d (not compared)</summary>\n\n"
        f"{table(['Scenario', 'n', 'Paper', *OURS], distances)}\n\n</details>"
    )


def table_8(found: Comparison) -> str:
    parts = ["### Table 8: parameters"]
    for scenario in SCENARIOS:
        rows = [errors(found, scenario, n, bias) for n in SIZES for bias in parameters(scenario, "bias")]
        parts.append(folded(scenario, ["n", "", *error_headings(OURS)], rows))
    return "\n\n".join(parts)


def report(summary: pd.DataFrame, runs: pd.DataFrame, comparisons: pd.DataFrame) -> str:
    """The generated part of the page."""
    found = Comparison(summary, runs)
    later = (part(found) for part in (table_3, table_5, table_6, table_7, table_8))
    return "\n\n".join([headline(found), table_2(found, comparisons), *later])
