"""How often the default reports a change in a stationary series: of 500 points, and shorter."""

from collections.abc import Iterator

import numpy as np
from harness import start, table

import gpuinar
from gpuinar.study import Regime, Scenario

KINDS = {"Binomial": {}, "Negative-binomial": {"thinning": "negative-binomial", "innovation": "geometric"}}
PARAMETERS = (([0.5], 2.0), ([0.5], 0.5), ([0.4877, 0.02, 0.2923], 1.0))
LOGNORMAL = ((3, 0.5), (3, 1.0), (50, 0.5), (50, 1.0))


def processes(replicates: int, rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    for name, kind in KINDS.items():
        for alpha, gamma in PARAMETERS:
            drawn = gpuinar.simulate(Scenario([Regime(alpha, gamma, **kind)]), 500, replicates=replicates)
            yield f"{name} thinning, alpha {alpha}, gamma {gamma:g}", drawn.counts
    for median, sigma in LOGNORMAL:
        rates = median * rng.lognormal(0, sigma, (replicates, 500))
        yield f"Poisson-lognormal, median {median}, sigma {sigma:g}", rng.poisson(rates)


def rows(replicates: int) -> Iterator[tuple[str, ...]]:
    rng = np.random.default_rng(0)
    for name, whole in processes(replicates, rng):
        gappy = np.where(rng.random(whole.shape) < 0.05, np.nan, whole)
        first, second = (gpuinar.fit_many(series, progress=False) for series in (whole, gappy))
        found = [
            [r.change_points for r in first],
            [r.change_points for r in second],
            [r.seasons for r in first],
        ]
        yield name, *(f"{np.mean(list(map(bool, each))):.1%}" for each in found)


def short_rows(replicates: int) -> Iterator[tuple[str, ...]]:
    for alpha in (0.2, 0.5, 0.7, 0.85):
        scenario, cells = Scenario([Regime([alpha], 20 * (1 - alpha))]), []
        for n in (50, 100, 250):
            frame = gpuinar.fit_many(gpuinar.simulate(scenario, n, replicates=replicates).counts).to_frame()
            cells.append(f"{np.mean(frame['n_changes'] > 0):.1%} / {np.mean(frame['n_firm'] > 0):.1%}")
        yield f"{alpha:g}", *cells


if __name__ == "__main__":
    args = start(__doc__, replicates=200)
    table(("Process", "A change", "A change, with 5% missing", "A season"), rows(args.replicates))
    table(("Lag", "n = 50: a change / a firm one", "n = 100", "n = 250"), short_rows(args.replicates))
