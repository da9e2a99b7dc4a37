"""Standard errors against a sandwich whose derivatives are numerical, of means written out afresh."""

import numpy as np
import pytest

import gpuinar
from gpuinar.inference import fitted as stack
from gpuinar.inference.estimates import coefficients


def means_of(counts, baseline, gamma, alpha, beta=0.0):
    rates = counts / baseline
    past = [rates[:10].mean()] * len(alpha)
    mean, means = (gamma + sum(past) * np.mean(alpha)) / (1 - beta), []
    for rate in rates:
        mean = gamma + np.dot(alpha, past) + beta * mean
        past = [rate, *past[:-1]]
        means.append(mean)
    return baseline * means


def jacobian(function, values):
    steps = np.diag(1e-6 * np.maximum(np.abs(values), 1e-2))
    return np.array([(function(values + h) - function(values - h)) / (2 * h.sum()) for h in steps]).T


def sandwich(function, values, counts, kappa=0.0):
    means, gradient = function(values), jacobian(function, values)
    weighted = gradient / (means * (1 + kappa * means))[:, None]
    influence = np.linalg.solve(weighted.T @ gradient, weighted.T * (counts - means)[None])
    return influence @ influence.T


def test_the_plain_model_has_the_papers_standard_errors(shared_data):
    polio = gpuinar.read_counts(shared_data / "series" / "polio.csv")
    found = [(s.alpha_se[0], s.gamma_se) for s in gpuinar.score(polio, [35], [1, 1]).segments]
    assert np.ravel(found) == pytest.approx([0.2848, 0.3770, 0.1165, 0.1095], abs=1e-4)


def test_errors_under_an_exposure_and_a_growing_variance_are_in_the_users_units(ingarch):
    exposure = 1e4 * np.exp(np.sin(np.arange(300) / 5))
    noise = np.random.default_rng(0).gamma(8, 1 / 8, 300)
    counts = ingarch(0, (300, 2e-3, 0.4, 0), baseline=exposure * noise)
    result = gpuinar.score(counts, [], [2], exposure=exposure, variance="negative-binomial")
    (segment,) = result.segments
    values = np.append(segment.gamma, segment.alpha)
    covariance = sandwich(lambda v: means_of(counts, exposure, v[0], v[1:]), values, counts, result.kappa)
    assert result.kappa > 0.05
    assert [segment.gamma_se, *segment.alpha_se] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)
    assert segment.rate == pytest.approx(counts.sum() / exposure.sum())


def test_errors_with_feedback(ingarch):
    counts = ingarch(0, (1000, 1.5, 0.3, 0.6))
    (segment,) = gpuinar.score(counts, [], [1], feedback=True).segments
    values = np.array([segment.gamma, segment.alpha[0], segment.beta])
    covariance = sandwich(lambda v: means_of(counts, np.ones(1000), v[0], v[1:2], v[2]), values, counts)
    found = [segment.gamma_se, segment.alpha_se[0], segment.beta_se]
    assert found == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


def test_a_shared_alpha_has_one_error_from_all_segments(inar):
    counts = inar(0, (100, [0.4], 3), (100, [0.4], 9))
    first, second = gpuinar.score(counts, [100], [1, 1], changes="level").segments

    def means(values):
        return np.append(
            means_of(counts, np.ones(200), values[0], values[2:])[:100],
            means_of(counts, np.ones(200), values[1], values[2:])[100:],
        )

    errors = np.sqrt(np.diag(sandwich(means, np.array([first.gamma, second.gamma, first.alpha[0]]), counts)))
    # The errors are those of segments that share their lags. The course differs in the row after the step.
    assert [first.gamma_se, second.gamma_se, first.alpha_se[0]] == pytest.approx(errors, rel=0.06)
    assert second.alpha_se == first.alpha_se


def test_errors_allow_for_the_estimated_effects(ingarch):
    heat = 20 + np.random.default_rng(1).standard_normal(1000)
    counts = ingarch(1, (1000, 0.1, 0.4, 0), baseline=np.exp(0.2 * heat))
    result = gpuinar.score(counts, [], [1], covariates=heat[:, None])
    (segment,), (effect,) = result.segments, result._terms.coefficients
    values = np.array([segment.gamma, segment.alpha[0], effect])
    covariance = sandwich(lambda v: means_of(counts, np.exp(v[2] * heat), v[0], v[1:2]), values, counts)
    assert [segment.gamma_se, segment.alpha_se[0]] == pytest.approx(np.sqrt(np.diag(covariance))[:2], rel=0.1)


def test_huge_counts_keep_their_precision():
    noise = np.random.default_rng(0).standard_normal(300)
    small, huge = (
        gpuinar.score(np.rint(level + 1e5 * (noise[1:] + noise[:-1])), [], [1]).segments[0]
        for level in (1e9, 9e11)
    )
    assert huge.alpha_se == pytest.approx(small.alpha_se, rel=0.01)


def test_pieces_change_nothing(inar, monkeypatch):
    counts = inar(0, (100, [0.4], 3), (100, [0.2, 0.3], 9))
    whole = gpuinar.score(counts, [100], [1, 2], season=7)
    monkeypatch.setattr(stack, "PIECE", 32)
    pieced = gpuinar.score(counts, [100], [1, 2], season=7)
    assert len(pieced._model.stack.pages) > 4
    for segment, estimates in zip(whole.segments, pieced.segments, strict=True):
        assert [estimates.gamma_se, *estimates.alpha_se] == pytest.approx(
            [segment.gamma_se, *segment.alpha_se]
        )


@pytest.mark.parametrize(("alpha", "gamma"), [(0.5, 2), (0.7, 3)])
def test_intervals_cover_in_short_segments(inar, alpha, gamma):
    counts = inar(0, (8000, [alpha], gamma))
    found = coefficients(gpuinar.score(counts, range(25, 8000, 25), [1] * 320)._model, 0.95)
    for name, truth in (("gamma", gamma), ("alpha1", alpha)):
        assert 0.92 <= np.mean([c.low <= truth <= c.high for c in found if c.name == name]) <= 0.985
