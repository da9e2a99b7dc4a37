"""Scoring a random 40 by 40 population at n=1000 beside a loop of SciPy fits, and a whole "ga" run."""

import jax
import numpy as np
from harness import start, table, timed
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import gpuinar
from gpuinar.engine.runner import Engine
from gpuinar.ga_settings import GASettings
from gpuinar.model.counts import validate_counts
from gpuinar.model.series import CountSeries
from gpuinar.options import Options
from gpuinar.search.genetic import islands
from gpuinar.search.genetic.evolution import rates_for, rules_for
from gpuinar.search.genetic.population import score_population, segments_of
from gpuinar.search.pool import SegmentPool
from gpuinar.search.problem import criterion_for

PAPER_SECONDS = 2172


def scipy_fit(counts: np.ndarray, design: np.ndarray, gradient: bool) -> float:
    """The half-deviance that SLSQP reaches at its default tolerance."""
    order = design.shape[1] - 1

    def loss(theta: np.ndarray) -> float:
        means = design @ theta
        return np.sum(means - counts * np.log(means))

    stationary = {"type": "ineq", "fun": lambda theta: 1 - 1e-6 - theta[1:].sum()}
    if gradient:
        stationary["jac"] = lambda theta: np.append(0, -np.ones(order))
    found = minimize(
        loss,
        np.append(counts.mean() / 2 + 1e-3, np.full(order, 0.5 / order)),
        jac=(lambda theta: design.T @ (1 - counts / (design @ theta))) if gradient else None,
        method="SLSQP",
        bounds=[(1e-8, None)] + [(0, 1)] * order,
        constraints=stationary,
    )
    return found.fun + np.sum(counts * np.log(np.maximum(counts, 1)) - counts)


@threadpool_limits.wrap(1, "blas")  # threads only slow SciPy down on problems this small
def main() -> None:
    args = start(__doc__, sample=300, runs=3)
    counts = gpuinar.simulate("anneal", 1000, seed=1).counts
    series, criterion = CountSeries(validate_counts(counts)), criterion_for(1000, Options())
    rules = rates_for(GASettings(), 1000), rules_for(criterion)
    chromosomes, _ = jax.jit(islands.initialise)(np.uint32([0, 1]), np.empty((0, 40, 40, 128)), None, *rules)
    segments = np.stack(segments_of(chromosomes, 1000), axis=1).astype(np.int64)

    def score() -> SegmentPool:
        pool = SegmentPool(1000)
        Engine([series], args.device).run([score_population(pool, criterion, chromosomes)])
        return pool

    pool = score()
    ours = np.median([timed(score)[1] for _ in range(5)])
    sample = segments[np.random.default_rng(0).choice(len(segments), args.sample, replace=False)]
    rows = [(f"gpuinar, {len(pool):,} distinct of {len(segments):,} segments", f"{ours:.2f}", "1")]
    for gradient, label in ((False, "as it comes"), (True, "given the gradients")):
        found, seconds = timed(
            list, (scipy_fit(series.response[s:t], series.design(s, t, p), gradient) for s, t, p in sample)
        )
        assert np.all(pool.deviance[pool.find(*sample.T)] <= np.array(found) + 1e-3)
        whole = seconds * len(segments) / len(sample)
        rows.append(
            (f"SciPy SLSQP {label}, from {len(sample)} segments", f"{whole:.0f}", f"{whole / ours:.0f}")
        )
    table(("Scoring 1,600 chromosomes", "Seconds", "Ratio"), rows)

    options = {"method": "ga", "dispersion": 1, "device": args.device, "progress": False}
    runs = [timed(gpuinar.fit, counts, seed=seed, **options) for seed in range(args.runs + 1)][1:]
    seconds, generations = np.mean(
        [(seconds, len(result.search.history) - 1) for result, seconds in runs], axis=0
    )
    print(
        f'\nA whole "ga" run: {seconds:.1f} s, {generations:.0f} generations.'
        f" The paper: {PAPER_SECONDS} s, on other hardware."
    )


if __name__ == "__main__":
    main()
