import numpy as np
import pandas as pd
import pytest
from ingarch import Model, ingarch
from scipy.stats import poisson
from searching import given, series_of


def test_tscount_likelihood_on_campy_is_matched_and_then_beaten(shared_data):
    counts = pd.read_csv(shared_data / "series" / "campy.csv")["count"].to_numpy(float)

    theta = np.array([2.3890, 0.5183]) / (1 - 0.2693)
    # tscount puts the stationary mean before the series. Ten rows at that level do the same here.
    model = Model(np.append([theta[0] / (1 - theta[1])] * 10, counts))

    def log_likelihood(theta, beta):
        return poisson.logpmf(counts, series_of(model).means(10, 150, theta, beta)).sum()

    assert log_likelihood(theta, 0.2693) == pytest.approx(-436.7281, abs=1e-4)
    solution = given(model, [0, 10, 150], [1, 1], dispersion=0.01)
    assert log_likelihood(solution.fits.theta[1, :2], solution.outcome.best.betas[1]) > -436.7281 + 0.01


@pytest.mark.parametrize("beta", [0.0, 0.3, 0.9, 0.99])
def test_means_follow_the_recursion_through_gaps_and_spikes(beta):
    rng = np.random.default_rng(0)
    counts = ingarch(rng, (5000, 1, [0.3], 0.5))
    counts[[0, *rng.integers(5000, size=300), *range(4400, 4430)]] = np.nan
    counts[[5, 4600]] = 900
    model = Model(counts, rng.uniform(0.5, 2, 5000), spikes={5: 4.0, 4600: 6.5})
    series, theta = series_of(model), np.array([1.5, 0.2, 0.0, 0.4])
    expected = model.means((1 - beta) * theta[0], (1 - beta) * theta[1:], beta)
    np.testing.assert_allclose(series.with_feedback(beta).design(0, series.n, 3) @ theta, expected, 1e-11)
    for start, stop in [(0, 3), (30, 80), (4100, series.n)]:
        np.testing.assert_allclose(series.means(start, stop, theta, beta), expected[start:stop], 1e-11)
    assert series.excerpt(4100, 4200, beta)[0].n < 3800
