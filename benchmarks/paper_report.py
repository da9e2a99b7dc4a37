"""The generated parts of results/paper_tables.md: its tables, and every sentence that rests on them."""

from collections.abc import Iterable, Sequence
from itertools import product

from paper_cells import (
    BETTER,
    PAPER,
    PAPER_REPLICATES,
    RIGHT_CHANGES,
    STATISTICS,
    WORSE,
    Comparison,
    Measure,
    each,
    marked,
    parameters,
    verdict,
    with_error,
)

from gpuinar.study.results import Mean, mean_of
from gpuinar.study.simulation.scenarios import as_scenario

SCENARIOS = ("biinar1", "biinar2", "biinar3", "nbinar1", "nbinar2", "nbinar3")
SIZES = (500, 1000, 1500)
CELLS = list(product(SCENARIOS, SIZES))
OURS = ("default", "plain", "dispersion-1")
CRITERIA = ("penqlik-1", "penqlik-2", "penqlik-6")
ORDERS = "Table 6: right orders"


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))


def listed(cells: list[tuple[str, int]]) -> str:
    return ", ".join(f"`{scenario}` at n={n}" for scenario, n in cells) or "none"


def gain(found: Comparison, scenario: str, n: int) -> Mean:
    """The default's rate of the right number less the plain model's, on the same series."""
    return mean_of(found.is_right(scenario, n, "default") - found.is_right(scenario, n, "plain"))


def gain_mark(mean: Mean) -> str:
    return "" if abs(mean.value) <= 2 * mean.se else BETTER if mean.value > 0 else WORSE


def headline(found: Comparison) -> str:
    paper = sum(PAPER["consistency"][scenario]["1000"]["changes_right"] for scenario in SCENARIOS)
    paper /= len(SCENARIOS)
    cells, spread = [f"{paper:.3f}"], (paper * (1 - paper) / len(SCENARIOS)) ** 0.5
    for method in OURS:
        # Scenarios share their random numbers, so the independent unit is a replicate across all six.
        mean = mean_of(sum(found.is_right(scenario, 1000, method) for scenario in SCENARIOS) / len(SCENARIOS))
        # Compared as rates of error, for which less is better.
        mark = verdict(mean._replace(value=1 - mean.value), 1 - paper, PAPER_REPLICATES, "mean", spread)
        cells.append(marked(with_error(mean), mark))
    to_paper = {cell: found.consistency(*cell, RIGHT_CHANGES, ["default"])[1] for cell in CELLS}
    to_plain = {cell: gain_mark(gain(found, *cell)) for cell in CELLS}
    findings = [
        f"- Cells of Table 5 where the default is {word} {other}: "
        f"{listed([cell for cell in CELLS if mark in marks[cell]])}."
        for other, marks in (("the paper", to_paper), ("the plain model", to_plain))
        for word, mark in (("ahead of", BETTER), ("behind", WORSE))
    ]
    return (
        "## The right number of changes\n\nThe mean rate over the six scenarios at n=1000, with its standard "
        f"error:\n\n{table(['Paper', *OURS], [cells])}\n\n" + "\n".join(findings)
    )


def table_5(found: Comparison) -> str:
    rows = []
    for scenario, n in CELLS:
        mean = gain(found, scenario, n)
        difference = marked(f"{mean.value:+.3f} ± {mean.se:.3f}", gain_mark(mean))
        rows.append([scenario, str(n), *found.rates(scenario, n, RIGHT_CHANGES, OURS), difference])
    return (
        "### Table 5: the number of changes\n\nShares of runs with too few / the right number / too many. "
        "The last column compares two of our rates on the same series, and its marks are against plain.\n\n"
        + table(["Scenario", "n", "Paper", *OURS, "default less plain"], rows)
    )


def table_3(found: Comparison) -> str:
    measures = [RIGHT_CHANGES, Measure("zeta_missed", "mean"), Measure("zeta_spurious", "mean")]
    rows = []
    for name, label, methods in [("mdl", "MDL", OURS), *((c, f"penQLIK({c[-1]})", [c]) for c in CRITERIA)]:
        columns = [found.cells(PAPER["criteria"][name], "nbinar3", 1000, methods, m) for m in measures]
        counts = [PAPER_REPLICATES, *(len(found.runs_of("nbinar3", 1000, method)) for method in methods)]
        rows += zip([f"Paper, {label}", *methods], *columns, map(str, counts), strict=True)
    body = table(["", *(measure.label for measure in measures), "Replicates"], rows)
    return f"### Table 3: MDL and penQLIK (`nbinar3`, n=1000)\n\n{body}"


def _measures(scenario: str) -> dict[str, list[Measure]]:
    """Those of each of the long tables."""
    segments = len(as_scenario(scenario).orders)
    return {
        ORDERS: each("order", ["right"], segments),
        "Table 7: bias of locations": each("location", ["bias"], segments - 1),
        "Table 7: MSE of locations": each("location", ["mse"], segments - 1),
        "Table 8: bias of parameters": parameters(scenario, "bias"),
        "Table 8: MSE of parameters": parameters(scenario, "mse"),
    }


def _methods(found: Comparison) -> tuple[str, ...]:
    return (*OURS, "known") if "known" in found.methods else OURS


def tables_6_to_8(found: Comparison) -> str:
    methods, tallies = _methods(found), []
    for title in _measures(SCENARIOS[0]):
        rows = [found.consistency(s, n, m, methods)[1:] for s, n in CELLS for m in _measures(s)[title]]
        marks = ["".join(column) for column in zip(*rows, strict=True)]
        tallies.append([title, str(len(rows)), *(f"{m.count(BETTER)} / {m.count(WORSE)}" for m in marks)])
    orders = []
    for scenario in SCENARIOS:
        cells = [found.consistency(scenario, 1000, m, OURS) for m in _measures(scenario)[ORDERS]]
        orders.append([scenario, *map(" / ".join, zip(*cells, strict=True))])
    return (
        "### Tables 6 to 8: orders, locations and parameters\n\nThe number of cells, over all scenarios and "
        "sizes, that are better / worse than the paper's:\n\n"
        f"{table(['', 'Cells', *methods], tallies)}\n\n"
        f"The share of runs with the right order in each segment, at n=1000:\n\n"
        f"{table(['Scenario', 'Paper', *OURS], orders)}"
    )


def consistency_part(found: Comparison) -> str:
    """Tables 3 and 5 to 8."""
    parts = [part(found) for part in (headline, table_5, table_3, tables_6_to_8)]
    failed = f"Of these {len(found.runs):,} fits, {found.runs['error'].notna().sum()} failed."
    return "\n\n".join([*parts, failed])


def every_cell(found: Comparison) -> str:
    """The figures that the page only counts."""
    methods, parts = _methods(found), ["# Every cell of Tables 3 and 6 to 8"]
    for name, ours in {"mdl": OURS, **{name: (name,) for name in CRITERIA}}.items():
        measures = each("location", ("bias", "mse"), 3) + each("order", ("bias", "mse"), 4) * (name == "mdl")
        rows = [[m.label, *found.cells(PAPER["criteria"][name], "nbinar3", 1000, ours, m)] for m in measures]
        parts += [f"## Table 3: {name}", table(["", "Paper", *ours], rows)]
    for title in _measures(SCENARIOS[0]):
        cells = found.rates if title == ORDERS else found.consistency
        rows = [
            [s, str(n), m.symbol, *cells(s, n, m, methods)] for s, n in CELLS for m in _measures(s)[title]
        ]
        parts += [f"## {title}", table(["Scenario", "n", "", "Paper", *methods], rows)]
    rows = [[s, str(n), *found.consistency(s, n, Measure("distance", "mean"), methods)] for s, n in CELLS]
    parts += ["## Table 7: the distance d", table(["Scenario", "n", "Paper", *methods], rows)]
    return "\n\n".join(parts) + "\n"


def annealing_part(found: Comparison) -> str:
    """Table 2."""
    paper, groups = PAPER["annealing"], {"ga-no-annealing": ["ga-no-annealing"], "ga": ["ga", "dispersion-1"]}
    measures = [RIGHT_CHANGES, *each("order", STATISTICS, 3), *each("location", ("bias", "mse"), 2)]
    runs = {method: found.runs_of("anneal", 1000, method) for group in groups.values() for method in group}
    columns = [
        [m.label for m in measures] + ["MDL above dispersion-1", "Annealing count a run", "Replicates"]
    ]
    for search, methods in groups.items():
        cells = [found.cells(paper[search], "anneal", 1000, methods, measure) for measure in measures]
        printed, *ours = map(list, zip(*cells, strict=True))
        wins = f"{paper['annealing_count'] / PAPER_REPLICATES:.1f}" * (search == "ga")
        columns.append([*printed, "", wins, str(PAPER_REPLICATES)])
        for method, column in zip(methods, ours, strict=True):
            gap = mean_of((runs[method]["mdl"] - runs["dispersion-1"]["mdl"]).dropna())
            gap_text = with_error(gap, 2) * (method != "dispersion-1")
            wins = f"{runs[method]['annealing_wins'].mean():.1f}" * (method == "ga")
            columns.append([*column, gap_text, wins, str(len(runs[method]))])
    headings = ["", "Paper, no annealing", "ga-no-annealing", "Paper, annealing", "ga", "dispersion-1"]
    shares = found.studies[-1].comparisons().query("method == 'ga'").set_index("statistic")["value"]
    change = paper["ga"]["mdl_mean"] - paper["ga-no-annealing"]["mdl_mean"]
    return (
        "## Annealing\n\n### Table 2: the genetic algorithm (`anneal`, n=1000)\n\n"
        f"{table(headings, zip(*columns, strict=True))}\n\n"
        f"With annealing, the GA's MDL was lower on {shares['lower']:.0%} of the series, equal on "
        f"{shares['equal']:.0%} and higher on {shares['higher']:.0%}, a mean change of "
        f"{shares['difference']:+.1f}. The paper reports lower on {paper['annealing_lower_mdl']:.1%}, and "
        f"{change:+.1f}."
    )
