import numpy as np
import pytest
from scipy import stats

import gpuinar
from gpuinar.inference.sizes import sizes


def sizes_of(counts, change_points, order, level=0.95, **options):
    result = gpuinar.score(counts, change_points, [order] * (len(change_points) + 1), **options)
    return np.array(sizes(result._model, level))


def test_independent_poisson_counts_get_wilsons_interval():
    exposure = np.linspace(1, 3, 1000)
    counts = np.random.default_rng(1).poisson(exposure * np.repeat([0.8, 1.2], 500))
    (before, after), exposures = counts.reshape(2, -1).sum(axis=1), exposure.reshape(2, -1).sum(axis=1)
    shares = np.array(stats.binomtest(after, before + after).proportion_ci(method="wilson"))
    expected = np.append(after / before, shares / (1 - shares)) * exposures[0] / exposures[1]
    assert sizes_of(counts, [500], 0, exposure=exposure)[0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("order", [0, 1])
def test_intervals_allow_for_dependence_whether_or_not_it_is_fitted(inar, order):
    ratio, low, high = sizes_of(inar(0, (20_000, [0.6], 4)), range(100, 20_000, 100), order, 0.9).T
    assert 0.85 <= np.mean((low <= 1) & (high >= 1)) <= 0.97
    assert np.all((low < ratio) & (ratio < high))


def test_intervals_allow_for_an_estimated_trend():
    import statsmodels.api as sm

    time = np.arange(600)
    counts = np.random.default_rng(0).poisson(20 * np.exp(time / 600) * np.where(time < 300, 1, 1.5))
    design = np.column_stack([time >= 300, time, np.ones(600)])
    glm = sm.GLM(counts, design, sm.families.Poisson()).fit(scale="X2")
    expected = np.exp([glm.params[0], *glm.conf_int()[0]])
    assert sizes_of(counts, [300], 0, trend=True)[0] == pytest.approx(expected, rel=0.006)


def test_zeros_give_one_sided_intervals():
    rise, fall, flat = sizes_of([0] * 30 + [4, 6] * 15 + [0] * 60, [30, 60, 90], 0)
    assert (rise[0], rise[2]) == (np.inf, np.inf)
    assert 25 < rise[1] < 50  # 150 counts, against at most about 4
    assert fall == pytest.approx([0, 0, 1 / rise[1]], rel=0.01)
    assert flat.tolist() == [1, 0, np.inf]


def test_a_burst_is_a_rise_and_a_fall():
    counts = np.random.default_rng(0).poisson(3, 400)
    counts[200:203] = 80, 90, 100
    rise, fall = sizes_of(counts, [193, 203], 1)
    assert rise[1] > 1 > fall[2]


def test_no_change_has_no_size_and_a_bad_level_is_refused():
    assert not sizes_of([1, 2] * 10, [], 1).size
    with pytest.raises(gpuinar.OptionError, match="level must be"):
        sizes_of([1, 2] * 10, [10], 1, 95)
