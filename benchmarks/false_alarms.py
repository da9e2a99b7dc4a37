"""How often the default reports a change in a stationary series of 500 points."""

from collections.abc import Iterator

import numpy as np
from harness import start, table

import gpuinar
from gpuinar.study import Regime, Scenario

KINDS = {"binomial": {}, "negative-binomial": {"thinning": "negative-binomial", "innovation": "geometric"}}
PARAMETERS = (([0.5], 2.0), ([0.5], 0.5), ([0.4877, 0.02, 0.2923], 1.0))


def rows(replicates: int, device: str | None) -> Iterator[tuple]:
    rng = np.random.default_rng(0)
    for name, kind in KINDS.items():
        for alpha, gamma in PARAMETERS:
            whole = gpuinar.simulate(
                Scenario([Regime(alpha, gamma, **kind)]), 500, replicates=replicates
            ).counts
            gappy = np.where(rng.random(whole.shape) < 0.05, np.nan, whole)
            fits = (gpuinar.fit_many(series, device=device) for series in (whole, gappy))
            yield (
                name,
                alpha,
                gamma,
                *(f"{np.mean([bool(r.change_points) for r in results]):.1%}" for results in fits),
            )


if __name__ == "__main__":
    args = start(__doc__, replicates=200)
    table(
        ("Thinning", "alpha", "gamma", "False alarms", "With 5% missing"), rows(args.replicates, args.device)
    )
