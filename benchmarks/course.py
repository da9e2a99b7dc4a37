"""The default fit on levels that grow, bend and jump: simulations, real stories and random walks.

The stories and Joinpoint's samples need the public series in ../shared/data.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from course_kinds import KINDS, Drawn, cases
from harness import start, table
from workloads import SHARED

import gpuinar

SEED = 2028
# Each known event, as the first and last date at which a change or a spike tells it.
STORIES = {
    "courses/england_ae_attendances": [("2020-02", "2020-04"), ("2021-02", "2021-05")],
    "courses/tsa_passengers": [("2020-03-06", "2020-03-20")],
    "courses/mta_subway": [("2020-03-05", "2020-03-19"), ("2021-12-08", "2021-12-31")],
    "courses/us_polio": [("1950", "1957")],
    "courses/uk_measles": [("1987", "1991")],
    "courses/iwm_london_visits": [("2012-12", "2013-02"), ("2013-12", "2014-02")],
    "courses/wikipedia_main_page": [
        ("2016-07-17", "2016-07-23"),
        ("2016-08-13", "2016-08-20"),
        ("2020-04-26", "2020-05-02"),
    ],
    "courses/nyc_shootings_weekly": [("2020-05-01", "2020-07-06")],
    "courses/covid_germany_onsets": [("2020-03-10", "2020-03-20")],
    "events/seatbelts": [("1982-12", "1983-04")],
    "events/boston_youth_homicide": [("1996-03", "1996-09")],
    "events/nyc_weekly_deaths": [("2020-02-29", "2020-04-04")],
    "events/nrw_ehec": [("2011-05-02", "2011-06-06")],
    "events/chicago_daily_deaths": [("1995-07-13", "1995-07-16")],
    "events/germany_salmonella_newport": [("2011-10-24", "2011-11-07")],
    "events/puerto_rico_daily_deaths": [("2017-09-17", "2017-09-23")],
    "events/germany_campylobacter": [("2011-03-14", "2011-08-08")],
    "events/brazil_infant_pneumonia": [("2009-01", "2011-12")],
    "series/tcpd_jfk_passengers": [("2001-08", "2001-11")],
}
FEW_OTHERS = 6
JOINPOINT = {
    "both": ((1985, 1995, 1998), (0.81, -1.82, 1.60, -2.50)),
    "male": ((1986, 1995, 1998), (1.11, -2.15, 1.44, -2.91)),
    "female": ((1985, 1995, 1998), (0.31, -1.86, 1.94, -2.21)),
}


def rbeast(case: Drawn) -> Any:
    """A piecewise linear trend, told the period. Changes are those more likely than not."""
    import Rbeast

    season: dict[str, Any] = {"season": "none"}
    if case.period:
        season = {"season": "harmonic", "period": case.period, "scp_minmax": [0, 0], "sorder_minmax": [1, 3]}
    quiet = dict.fromkeys(("print_param", "print_progress", "print_warning"), False)
    trend = Rbeast.beast(np.log(case.counts + 0.5), **season, tseg_minlength=5, mcmc_seed=1, **quiet).trend
    return sorted(trend.cp[trend.cpPr > 0.5] - 1)


def piecewise(case: Drawn) -> Any:
    """Muggeo's method on the logarithms, less the means of any season, with 0 to 3 bends by BIC."""
    import piecewise_regression

    logs, steps = np.log(case.counts + 0.5), np.arange(len(case.counts))
    line = logs - np.polyval(np.polyfit(steps, logs, 1), steps)
    if case.period:
        season = pd.Series(line).groupby(steps % case.period).transform("mean").to_numpy()
        logs, line = logs - season, line - season
    found = [(len(logs) * np.log(np.mean(line**2)) + 2 * np.log(len(logs)), [])]
    np.random.seed(0)
    for count in (1, 2, 3):
        fit = piecewise_regression.Fit(steps, logs, n_breakpoints=count, n_boot=5).get_results()
        if fit["converged"]:
            found.append(
                (fit["bic"], sorted(fit["estimates"][f"breakpoint{j + 1}"]["estimate"] for j in range(count)))
            )
    return min(found)[1]


def ours(group: list[Drawn], **options: Any) -> list[Any]:
    return [r.change_points for r in gpuinar.fit_many([c.counts for c in group], progress=False, **options)]


def kind_rows(tools: dict[str, tuple[Callable[[list[Drawn]], list[Any]], int]]) -> Iterator[tuple[str, ...]]:
    shares, seconds = np.zeros((len(KINDS), len(tools))), np.zeros(len(tools))
    for k, kind in enumerate(KINDS):
        for t, (tool, count) in enumerate(tools.values()):
            group = cases(kind, count, SEED)
            if not t:
                tool(group)  # compiles
            begun = time.process_time()
            found = tool(group)
            seconds[t] += (time.process_time() - begun) / count / len(KINDS)
            shares[k, t] = np.mean(list(map(Drawn.is_right, group, found)))
        yield kind.capitalize(), *(f"{share:.2f}" for share in shares[k])
    yield "**All**", *(f"{share:.3f}" for share in shares.mean(axis=0))
    yield "Series a cell", *(str(count) for _, count in tools.values())
    yield "CPU ms a series", *(f"{1e3 * each:.0f}" for each in seconds)


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(SHARED / f"{name}.csv", index_col=0, dtype={0: str})


def story_rows() -> Iterator[tuple[Any, ...]]:
    told = 0
    for name, events in STORIES.items():
        frame = read(name)
        result = gpuinar.fit(frame["count"], exposure=frame.get("exposure"), progress=False)
        dates = result.index.astype(str)

        def within(positions: Any, first: str, last: str, dates: Any = dates) -> list[int]:
            return [at for at in positions if first <= dates[at][: len(last)] <= last]

        found = sum(bool(within((*result.change_points, *result.spikes), *event)) for event in events)
        others = len(result.change_points) - sum(
            bool(within(result.change_points, *event)) for event in events
        )
        told += (is_told := found == len(events) and others <= FEW_OTHERS)
        yield name.split("/")[1], f"{found} of {len(events)}", others, "yes" if is_told else "no"
    yield "All", "", "", f"{told} of {len(STORIES)}"


def joinpoint_rows() -> Iterator[tuple[Any, ...]]:
    for name, (joins, changes) in JOINPOINT.items():
        frame = read(f"courses/joinpoint_sample_{name}")
        result = gpuinar.fit(frame["count"], exposure=frame["exposure"], trend="bends", n_changes=3)
        gap = np.abs(result.trends()["percent_change"].to_numpy()[:-1] - changes).max()
        yield name, ", ".join(map(str, joins)), ", ".join(map(str, result.change_labels)), f"{gap:.2f}"


def coverage_rows(count: int) -> Iterator[tuple[str, ...]]:
    """Among the series with the right number of changes. A slope counts if the truth has one."""
    totals: dict[str, list[bool]] = {"slopes": [], "bends": [], "steps": []}
    for kind in KINDS[1:]:
        group, hits = cases(kind, count, SEED + 1), {name: [] for name in totals}
        for case, result in zip(
            group, gpuinar.fit_many([c.counts for c in group], progress=False), strict=True
        ):
            if len(result.change_points) == len(case.change_points):
                ends = np.log1p(result.trends()[["low", "high"]].to_numpy()[:-1] / 100)
                hits["slopes"] += [
                    a <= slope <= b for (a, b), slope in zip(ends, case.slopes, strict=True) if slope
                ]
                for (low, high), at, is_bend in zip(
                    result.intervals(), case.change_points, case.bends, strict=True
                ):
                    hits["bends" if is_bend else "steps"].append(low <= at <= high)
        totals = {name: totals[name] + hits[name] for name in totals}
        yield kind.capitalize(), *(f"{np.mean(own):.1%}" if own else "" for own in hits.values())
    yield "**All**", *(f"{np.mean(own):.1%} of {len(own):,}" for own in totals.values())


def firm_rows(count: int) -> Iterator[tuple[str, ...]]:
    """Of the changes in the series that are found rightly."""
    every: list[bool] = []
    for kind in KINDS:
        group = cases(kind, count, SEED)
        results = gpuinar.fit_many([c.counts for c in group], progress=False)
        right = [r for case, r in zip(group, results, strict=True) if case.is_right(r.change_points)]
        if firm := [point in r.firm_points for r in right for point in r.change_points]:
            every += firm
            yield kind.capitalize(), f"{np.mean(firm):.2f}"
    yield "**All**", f"{np.mean(every):.2f}"


def walk_rows(count: int) -> Iterator[tuple[Any, ...]]:
    rng = np.random.default_rng(SEED)
    for n, level, step in ((60, 500, 0.08), (250, 500, 0.05), (1000, 500, 0.03), (250, 30, 0.05)):
        results = gpuinar.fit_many(
            rng.poisson(level * np.exp(rng.normal(0, step, (count, n)).cumsum(axis=1)))
        )
        frame = results.to_frame()
        yield (
            n,
            level,
            f"{step:.0%}",
            f"{np.mean(frame['n_changes'] > 0):.0%}",
            f"{np.mean(frame['n_firm'] > 0):.0%}",
        )


def main() -> None:
    args = start(
        __doc__, ("kinds", "stories", "joinpoint", "coverage", "firm", "walks"), series=100, slow_series=10
    )
    if "kinds" in args.only:
        tools = {"gpuinar": (ours, args.series)}
        if args.slow_series:
            tools["`trend=False`"] = lambda group: ours(group, trend=False), args.slow_series
            for name, tool in (("Rbeast", rbeast), ("piecewise-regression", piecewise)):
                tools[name] = lambda group, tool=tool: list(map(tool, group)), args.slow_series
        table(("Kind", *tools), kind_rows(tools))
    if "stories" in args.only:
        table(("Series", "Events found", "Other changes", "Told"), story_rows())
    if "joinpoint" in args.only:
        table(("Sample", "Joinpoint's joins", "Ours", "Largest gap in percent change"), joinpoint_rows())
    if "coverage" in args.only:
        table(("Kind", "Slopes", "Dates of bends", "Dates of steps"), coverage_rows(args.series))
    if "firm" in args.only:
        table(("Kind", "Firm"), firm_rows(args.series))
    if "walks" in args.only:
        table(("n", "First level", "Step", "A change", "A firm change"), walk_rows(args.series))


if __name__ == "__main__":
    main()
