from dataclasses import replace

import numpy as np
import pytest

import gpuinar


def by_brute_force(result, orders):
    """Score the segmentation without each change, at every order for the merged segment."""
    rises = []
    for j in range(len(result.change_points)):
        points = np.delete(result.change_points, j)
        trials = [(*result.orders[:j], order, *result.orders[j + 2 :]) for order in orders]
        scores = [
            gpuinar.score(result.counts, points, trial, dispersion=result.dispersion) for trial in trials
        ]
        rises.append(min(score.mdl for score in scores) - result.mdl)
    return rises


@pytest.fixture(scope="module")
def counts(inar):
    return inar(0, (90, [0.3], 1), (90, [0.1, 0.1, 0.6], 3), (90, [0.2], 2))


def test_evidence_is_the_rise_in_mdl_at_the_best_merged_order(counts):
    gappy = np.where(np.arange(270) % 17 == 3, np.nan, counts)
    result = gpuinar.score(gappy, [90, 180], [1, 3, 1], dispersion="auto")
    assert result.evidence() == pytest.approx(by_brute_force(result, range(1, 21)), abs=1e-5)


def test_order_zero_competes_where_it_was_used(counts):
    result = gpuinar.score(counts[180:], [45], [0, 0])
    assert result.evidence() == pytest.approx(by_brute_force(result, range(21)), abs=1e-5)


def test_a_forced_change_has_negative_evidence_within_the_options_of_the_fit(counts):
    result = gpuinar.fit(counts, n_changes=4, max_order=1, method="exact")
    assert result.evidence() == pytest.approx(by_brute_force(result, [1]), abs=1e-5)
    assert min(result.evidence()) < 0 < max(result.evidence())


def test_penqlik_keeps_its_order(counts):
    result = gpuinar.penqlik(counts, order=1, penalty=20)
    assert result.change_points
    assert result.evidence() == pytest.approx(by_brute_force(result, [1]), abs=1e-5)


def test_a_result_from_an_absent_device_is_served_on_the_cpu(counts, tmp_path):
    result = gpuinar.score(counts, [90, 180], [1, 3, 1])
    replace(result, options=replace(result.options, device="gpu:99")).save(tmp_path / "fit.json")
    loaded = gpuinar.load(tmp_path / "fit.json")
    assert loaded.evidence() == pytest.approx(result.evidence())
    assert loaded.intervals() == result.intervals()
    assert loaded.summary() == result.summary()


def test_no_change_has_no_evidence(counts):
    assert gpuinar.score(counts, [], [1]).evidence() == ()
