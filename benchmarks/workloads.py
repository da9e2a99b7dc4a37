"""The series that the benchmarks run on."""

import json
from pathlib import Path

import numpy as np

import gpuinar
from gpuinar.study import Regime, Scenario, Simulation, dirichlet_alpha

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
SCENARIOS = ("anneal", "biinar1", "biinar2", "biinar3", "nbinar1", "nbinar2", "nbinar3")
HARD_KINDS = ("sparse", "growth", "spike", "many", "order-12", "large", "seasonal", "epidemic")


def stored_optima() -> list[dict]:
    """Series with optima from an independent solver, or none if that data is absent."""
    path = SHARED / "optima.jsonl"
    if not path.exists():
        print(f"Skipping the stored optima: {path} is absent.")
        return []
    return [json.loads(line) for line in path.read_text().splitlines()]


def paper_series(count: int, n: int = 1000, seed: int = 1) -> list[tuple[np.ndarray, tuple[int, ...]]]:
    """Counts and true change points, from the paper's seven scenarios in turn."""
    drawn = [gpuinar.simulate(name, n, replicates=-(-count // 7), seed=seed) for name in SCENARIOS]
    return [(drawn[i % 7].counts[i // 7], drawn[i % 7].change_points) for i in range(count)]


def long_series(n: int, seed: int = 1) -> Simulation:
    """A change about every 5,000 points, between random binomial regimes of orders 1 to 4."""
    rng = np.random.default_rng(seed)
    changes = np.arange(5000, n, 5000) + rng.integers(-1500, 1500, n // 5000 - 1)
    regimes = [
        Regime(dirichlet_alpha(int(rng.integers(1, 5)), rng.uniform(0.2, 0.8), seed=j), rng.uniform(0.5, 4))
        for j in range(len(changes) + 1)
    ]
    return gpuinar.simulate(Scenario(regimes, change_points=changes.tolist()), n, seed=seed)


def _thinned(rng: np.random.Generator, pieces: list[tuple[int, list[float], float]]) -> np.ndarray:
    """Binomial thinning with Poisson innovations; unlike the simulator, it allows explosive pieces."""
    counts = [int(pieces[0][2] / max(1 - sum(pieces[0][1]), 0.1))] * 20
    for length, alpha, gamma in pieces:
        for _ in range(length):
            counts.append(rng.binomial(counts[: -len(alpha) - 1 : -1], alpha).sum() + rng.poisson(gamma))
    return np.array(counts[20:])


def hard_series(kind: str, rng: np.random.Generator) -> np.ndarray:
    """A series of a kind that misleads searches, with random sizes and strengths."""
    length = lambda: int(rng.integers(60, 200))  # noqa: E731
    time = np.arange(int(rng.integers(200, 450)))
    if kind == "sparse":
        return _thinned(
            rng, [(length(), [0.2], 0.03), (40, [0.3], rng.uniform(0.3, 1)), (length(), [0.1], 0.05)]
        )
    if kind == "growth":
        rise = 2 * np.exp(np.linspace(0, rng.uniform(3, 6), length()))
        return rng.poisson(np.concatenate([np.full(length(), 2.0), rise, np.full(length(), rise[-1] / 4)]))
    if kind == "spike":
        counts = _thinned(rng, [(len(time), [0.4], 2.0)])
        counts[rng.integers(len(time), size=rng.integers(1, 4))] = rng.integers(30, 500)
        return counts
    if kind == "many":
        return _thinned(
            rng, [(int(rng.integers(12, 30)), [0.2], rng.uniform(1, 4) + 9 * (j % 2)) for j in range(22)]
        )
    if kind == "order-12":
        seasonal = [0.15] + [0.0] * 10 + [rng.uniform(0.3, 0.65)]
        return _thinned(rng, [(length() + 80, seasonal, 1.2), (length() + 50, [0.4], rng.uniform(1, 4))])
    if kind == "large":
        return _thinned(
            rng, [(length(), [a], 1e5 * (1 - a) * rng.uniform(0.99, 1.01)) for a in rng.uniform(0.1, 0.8, 3)]
        )
    wave = np.sin(2 * np.pi * time / (rng.choice([7, 12]) if kind == "seasonal" else 52))
    if kind == "seasonal":
        return rng.poisson(
            rng.choice([20, 1500]) * np.exp(0.2 * wave + np.cumsum(rng.normal(0, 0.03, len(time))))
        )
    return rng.poisson(np.exp(rng.uniform(2, 6) * wave + rng.normal(0, 0.4, len(time))))
