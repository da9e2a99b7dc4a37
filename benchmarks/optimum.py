"""How often each search reaches the global optimum at dispersion 1, and how long it takes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from harness import start, table, timed
from workloads import HARD_KINDS, hard_series, paper_series, stored_optima

import gpuinar
from gpuinar import GASettings

SEARCHES: dict[str, dict[str, Any]] = {
    "hybrid": {},
    "hybrid, float32": {"precision": "float32"},
    "exact": {"method": "exact"},
    "ga": {"method": "ga"},
    "ga, no annealing": {"method": "ga", "ga": GASettings(annealing=False)},
}
HEADER = ("Series", "Search", "Optimum reached", "Worst miss (MDL)", "Median seconds")


def run(series: Sequence[Any], search: str, device: str | None) -> tuple[np.ndarray, float]:
    """Each series' MDL, and the median time, which compilation does not touch."""
    options = SEARCHES[search] | {"dispersion": 1, "device": device, "progress": False}
    runs = [timed(gpuinar.fit, counts, **options) for counts in series]
    return np.array([result.mdl for result, _ in runs]), float(np.median([seconds for _, seconds in runs]))


def rows(
    label: str, series: Sequence[Any], optima: Any, searches: Sequence[str], device: str | None
) -> Iterator[tuple]:
    for search in searches if len(series) else ():
        mdl, seconds = run(series, search, device)
        gaps = np.abs(mdl - optima)
        yield label, search, f"{np.sum(gaps < 1e-3)} of {len(gaps)}", f"{gaps.max():.2f}", f"{seconds:.2f}"


def main() -> None:
    args = start(__doc__, ("stored", "slow", "fresh", "hard"), fresh=200, hard=80, slow_every=7)
    stored = stored_optima()
    series, optima = [case["counts"] for case in stored], [case["mdl"] for case in stored]
    fast, rng = ("hybrid", "hybrid, float32"), np.random.default_rng(1)
    if "stored" in args.only:
        table(HEADER, rows("Stored", series, optima, (*fast, "exact"), args.device))
    if "slow" in args.only:
        some, label = slice(None, None, args.slow_every), f"Stored, one in {args.slow_every}"
        table(HEADER, rows(label, series[some], optima[some], ("ga", "ga, no annealing"), args.device))
    simulated = {
        "fresh": (
            "Paper's scenarios, n=1000",
            lambda: [counts for counts, _ in paper_series(args.fresh, seed=2)],
        ),
        "hard": ("Hard kinds", lambda: [hard_series(HARD_KINDS[i % 8], rng) for i in range(args.hard)]),
    }
    for section, (label, draw) in simulated.items():
        if section in args.only:
            drawn = draw()
            proven = gpuinar.fit_many(drawn, method="exact", dispersion=1, device=args.device)
            assert all(result.proven_optimal for result in proven)
            table(HEADER, rows(label, drawn, [result.mdl for result in proven], fast, args.device))


if __name__ == "__main__":
    main()
