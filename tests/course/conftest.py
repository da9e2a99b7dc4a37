import numpy as np
import pandas as pd
import pytest

WEEK = np.array([1.3, 1.2, 1.1, 1.1, 1.0, 0.5, 0.4])


@pytest.fixture(scope="session")
def clinic():
    """Daily visits with weekdays, a growing population, two covariates, a spike, and a fall at 300."""
    rng, n = np.random.default_rng(5), 500
    frame = pd.DataFrame(
        {
            "people": np.linspace(2e5, 5e5, n),
            "heat": rng.normal(15, 4, n),
            "team": rng.choice(["blue", "green", "red"], n),
        },
        pd.date_range("2021-01-04", periods=n),
    )
    effects = np.exp(0.03 * frame["heat"] + 0.3 * (frame["team"] == "red")) * WEEK[np.arange(n) % 7]
    means = frame["people"] * np.where(np.arange(n) < 300, 1e-4, 6e-5) * effects
    frame["visits"] = rng.poisson(means * rng.gamma(20, 1 / 20, n))
    frame.iloc[120, -1] *= 8
    return frame


@pytest.fixture(scope="session")
def terms(clinic):
    return {"exposure": clinic["people"], "covariates": clinic[["heat", "team"]]}


@pytest.fixture(scope="session")
def fitted(clinic, terms):
    import gpuinar

    return gpuinar.fit(clinic["visits"], **terms)
