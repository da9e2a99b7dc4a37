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
