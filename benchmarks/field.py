"""The default fit beside other tools, on series with the habits of real counts."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from field_kinds import KINDS, Case, cases, is_right
from harness import start, table

import gpuinar

SEED = 2026


def _logs(case: Case) -> np.ndarray:
    """Log rates, less a least-squares fit of any covariates: what a user of a Gaussian tool would pass."""
    logs = np.log(np.asarray(case.counts) + 0.5) - np.log(case.terms.get("exposure", 1))
    if "covariates" in case.terms:
        columns = case.terms["covariates"].to_numpy()
        logs = logs - columns @ np.linalg.lstsq(np.diff(columns, axis=0), np.diff(logs))[0]
    return logs


def _adjusted(case: Case) -> np.ndarray:
    """Those, less the season that a robust STL finds at the true period."""
    from statsmodels.tsa.seasonal import STL

    logs = _logs(case)
    if case.period is None:
        return logs
    return logs - STL(logs, round(case.period), seasonal=101, seasonal_deg=0, robust=True).fit().seasonal


def stl_pelt(case: Case) -> Any:
    """PELT on the mean, with a penalty of 3 log n long-run variances, estimated from blocks of 15."""
    import ruptures

    values = _adjusted(case)
    means = np.convolve(values, np.ones(15) / 15, "valid")
    variance = 15 / 2 * (1.4826 * np.median(np.abs(means[15:] - means[:-15]))) ** 2
    search = ruptures.KernelCPD("linear", min_size=10).fit(values)
    return search.predict(pen=3 * np.log(len(values)) * variance)[:-1]


def rbeast(case: Case) -> Any:
    """A piecewise constant trend, outliers, and a fixed season. Changes are those more likely than not."""
    import Rbeast

    season: dict[str, Any] = {"season": "none"}
    if case.period is not None:
        season = {"season": "harmonic", "period": case.period, "scp_minmax": [0, 0], "sorder_minmax": [1, 3]}
    quiet = dict.fromkeys(("print_param", "print_progress", "print_warning"), False)
    trend = Rbeast.beast(
        _logs(case), **season, torder_minmax=[0, 0], tseg_minlength=10, hasOutlier=True, mcmc_seed=1, **quiet
    ).trend
    return sorted(trend.cp[trend.cpPr > 0.5] - 1)


def fastcpd_mean(case: Case) -> Any:
    """The mean of the adjusted logs, with its default penalty."""
    import fastcpd

    return fastcpd.detect_mean(_adjusted(case), cp_only=True).cp_set


def ours(group: list[Case], **options: Any) -> list[Any]:
    """Told the exposure and the covariates, but not the period."""
    terms = {name: [case.terms.get(name) for case in group] for name in ("exposure", "covariates")}
    results = gpuinar.fit_many([case.counts for case in group], **terms, **options, progress=False)
    return [result.change_points for result in results]


def rows(tools: dict[str, tuple[Callable[[list[Case]], list[Any]], int]]) -> Iterator[tuple[str, ...]]:
    shares, seconds = np.zeros((len(KINDS), len(tools), 2)), np.zeros(len(tools))

    def cells(pairs: np.ndarray, digits: int) -> list[str]:
        return [f"{none:.{digits}f} / {three:.{digits}f}" for none, three in pairs]

    for k, kind in enumerate(KINDS):
        for t, (tool, count) in enumerate(tools.values()):
            for steps in (False, True):
                group = cases(kind, steps, count, SEED)
                tool(group[:1])  # compiles
                begun = time.process_time()
                found = tool(group)
                spent = time.process_time() - begun
                shares[k, t, int(steps)] = np.mean(
                    [is_right(f, c.change_points) for f, c in zip(found, group, strict=True)]
                )
                seconds[t] += spent / count / (2 * len(KINDS))
        yield kind.capitalize(), *cells(shares[k], 2)
    yield "**All**", *cells(shares.mean(axis=0), 3)
    yield "Series a cell", *(str(count) for _, count in tools.values())
    yield "CPU ms a series", *(f"{1e3 * each:.0f}" for each in seconds)


def main() -> None:
    args = start(__doc__, series=100, slow_series=20)

    def each(tool: Callable[[Case], Any]) -> Callable[[list[Case]], list[Any]]:
        return lambda group: list(map(tool, group))

    tools = {
        "gpuinar": (ours, args.series),
        'gpuinar, `model="plain"`': (lambda group: ours(group, model="plain"), args.slow_series),
        "STL, PELT": (each(stl_pelt), args.series),
        "Rbeast": (each(rbeast), args.slow_series),
        "STL, fastcpd": (each(fastcpd_mean), args.series),
    }
    print("\nEach cell is the share right with no change / with three steps.")
    table(("Kind", *tools), rows(tools))


if __name__ == "__main__":
    main()
