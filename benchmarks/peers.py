"""Time and accuracy beside other change-point libraries, on the paper's scenarios at n=1000."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from harness import start, table, timed
from workloads import paper_series

import gpuinar

# The peers get the true order of most segments, which gpuinar must find for itself.
ORDER = 3


def fastcpd_ar(counts: np.ndarray) -> Any:
    """Its default penalty (MBIC)."""
    import fastcpd

    return fastcpd.detect_ar(counts.astype(float), order=ORDER, cp_only=True).cp_set


def fastcpd_poisson(counts: np.ndarray) -> Any:
    """Regression on an intercept and log(1 + lag), with its default penalty."""
    import fastcpd

    lags = [np.log1p(counts[ORDER - lag : -lag]) for lag in range(1, ORDER + 1)]
    data = np.column_stack([counts[ORDER:], np.ones(len(counts) - ORDER), *lags])
    return np.add(fastcpd.detect_poisson(data, cp_only=True).cp_set, ORDER)


def ruptures_ar(counts: np.ndarray) -> Any:
    """PELT on its default grid of 5, with the BIC penalty scaled by the residual variance of one fit."""
    import ruptures

    search = ruptures.Pelt(model="ar", params={"order": ORDER}, min_size=10).fit(counts.astype(float))
    variance = search.cost.error(0, len(counts)) / len(counts)
    return search.predict(pen=(ORDER + 2) * np.log(len(counts)) * variance)[:-1]


def skchange_poisson(counts: np.ndarray) -> Any:
    """PELT with its default penalty. The cost has no autoregression."""
    from skchange.detectors import PELT
    from skchange.interval_scorers import PoissonCost

    column = counts[:, None].astype(float)
    return PELT(PoissonCost(), min_segment_length=10).fit(column).predict(column)


def distance(found: Any, truth: tuple[int, ...], n: int) -> float:
    """The Hausdorff distance between the two sets of changes, each with both ends of the series."""
    gaps = np.abs(np.array([0, *found, n])[:, None] - np.array([0, *truth, n]))
    return max(gaps.min(axis=0).max(), gaps.min(axis=1).max())


def main() -> None:
    args = start(__doc__, series=200)
    series, truths = zip(*paper_series(args.series), strict=True)
    fit = partial(gpuinar.fit, device=args.device, progress=False)
    tools: dict[str, Callable[[np.ndarray], Any]] = {
        "fastcpd, AR": fastcpd_ar,
        "gpuinar `fit`": lambda counts: fit(counts).change_points,
        "gpuinar `fit`, `dispersion=1`": lambda counts: fit(counts, dispersion=1).change_points,
        "gpuinar `fit`, float32": lambda counts: fit(counts, precision="float32").change_points,
        "fastcpd, Poisson": fastcpd_poisson,
        "ruptures PELT, AR": ruptures_ar,
        "skchange PELT, Poisson": skchange_poisson,
    }
    for tool in tools.values():
        for counts in series[:7]:
            tool(counts)
    # The tools take turns on each series, so that a drift in the machine's speed favours none.
    runs = [[timed(tool, counts) for tool in tools.values()] for counts in series]
    measured = {
        name: tuple(zip(*column, strict=True))
        for name, column in zip(tools, zip(*runs, strict=True), strict=True)
    }
    gpuinar.fit_many(series, device=args.device, progress=False)
    results, seconds = timed(gpuinar.fit_many, series, device=args.device, progress=False)
    measured["gpuinar `fit_many`"] = ([result.change_points for result in results], [seconds / len(series)])

    unit = np.mean(measured["fastcpd, AR"][1])
    rows = []
    for name, (found, times) in sorted(measured.items()):
        pairs = list(zip(found, truths, strict=True))
        right = sum(len(changes) == len(truth) for changes, truth in pairs)
        error = np.median([distance(changes, truth, 1000) for changes, truth in pairs])
        rows.append(
            (name, f"{1e3 * np.mean(times):.0f}", f"{np.mean(times) / unit:.1f}", right, f"{error:.0f}")
        )
    table(("Tool", "ms a series", "x fastcpd AR", f"Right number, of {len(series)}", "Median distance"), rows)
    trips, fits = np.median([(result.search.round_trips, result.search.fits) for result in results], axis=0)
    print(f"\nA default fit takes a median of {trips:.0f} host round trips and {fits:.0f} segment fits.")


if __name__ == "__main__":
    main()
