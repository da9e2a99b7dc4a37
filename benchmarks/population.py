"""Scoring a random 40 by 40 population at n=1000 with ``operators.score``, beside a loop of SciPy fits."""

import jax
import numpy as np
from harness import start, table, timed
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import gpuinar
from gpuinar import operators
from gpuinar.model.deviance import half_deviances
from gpuinar.model.series import CountSeries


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
    args = start(__doc__, sample=300)
    counts = gpuinar.simulate("anneal", 1000, seed=1).counts
    series, rules, rates = CountSeries(counts.astype(float)), operators.rules(1000), operators.rates(1000)
    random = jax.vmap(lambda key: operators.random_chromosome(key, rates, rules, 32))
    chromosomes, overflowed = jax.jit(random)(jax.random.split(jax.random.key(0), 1600))
    assert not overflowed.any()
    starts, orders, valid = map(np.asarray, chromosomes)
    segments = np.stack([starts, np.roll(starts, -1, axis=1), orders], axis=2)[valid]

    with jax.enable_x64(True):
        scores = jax.tree.map(np.asarray, operators.score(counts, chromosomes))
    ours = np.median([timed(operators.score, counts, chromosomes)[1] for _ in range(5)])
    chosen = np.random.default_rng(0).choice(len(segments), args.sample, replace=False)
    sample, theta = segments[chosen], np.column_stack([scores.gamma[valid], scores.alpha[valid]])[chosen]
    deviances = [
        half_deviances(series.response[s:t], series.design(s, t, 20) @ row, 0).sum()
        for (s, t, _), row in zip(sample, theta, strict=True)
    ]
    distinct = len(np.unique(segments, axis=0))
    rows = [(f"gpuinar, {distinct:,} distinct of {len(segments):,} segments", f"{ours:.2f}", "1")]
    for gradient, label in ((False, "as it comes"), (True, "given the gradients")):
        found, seconds = timed(
            list, (scipy_fit(series.response[s:t], series.design(s, t, p), gradient) for s, t, p in sample)
        )
        assert np.all(np.array(deviances) <= np.array(found) + 1e-3)
        whole = seconds * len(segments) / len(sample)
        rows.append(
            (f"SciPy SLSQP {label}, from {len(sample)} segments", f"{whole:.0f}", f"{whole / ours:.0f}")
        )
    table(("Scoring 1,600 chromosomes", "Seconds", "Ratio"), rows)


if __name__ == "__main__":
    main()
