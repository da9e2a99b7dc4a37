from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session")
def inar():
    """A simulator apart from the library's: ``inar(seed, (length, alpha, gamma), ...)``."""

    def simulate(seed, *regimes):
        rng = np.random.default_rng(seed)
        counts = [round(regimes[0][2] / (1 - sum(regimes[0][1])))] * 20
        for length, alpha, gamma in regimes:
            for _ in range(length):
                survivors = sum(rng.binomial(counts[-lag], share) for lag, share in enumerate(alpha, 1))
                counts.append(survivors + rng.poisson(gamma))
        return np.array(counts[20:], float)

    return simulate


@pytest.fixture(scope="session")
def ingarch():
    """Poisson INGARCH(1,1) around a baseline: ``ingarch(seed, (length, gamma, alpha, beta), ...)``."""

    def simulate(seed, *regimes, baseline=None):
        rng, counts = np.random.default_rng(seed), []
        mean = last = regimes[0][1] / (1 - sum(regimes[0][2:]))
        for length, gamma, alpha, beta in regimes:
            for _ in range(length):
                scale = 1 if baseline is None else baseline[len(counts)]
                mean = gamma + alpha * last + beta * mean
                counts.append(rng.poisson(scale * mean))
                last = counts[-1] / scale
        return np.array(counts, float)

    return simulate


def pytest_collection_modifyitems(items):
    """These tests fit wrong models on purpose, so the warnings about misfit are expected."""
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning"))
