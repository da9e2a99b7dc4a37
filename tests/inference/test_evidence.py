from dataclasses import replace

import numpy as np
import pytest

import gpuinar
from gpuinar.inference.evidence import runner_up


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
    result = gpuinar.fit(counts, n_changes=4, max_order=1, method="exact", model="plain")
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


def test_shared_lags_are_fitted_again_without_each_change(inar):
    counts, points = inar(0, *((100, [0.3], gamma) for gamma in (3, 5, 8))), [100, 200]
    result = gpuinar.score(counts, points, [1] * 3, changes="level")
    without = [gpuinar.score(counts, np.delete(points, j), [1, 1], changes="level").mdl for j in range(2)]
    assert result.evidence() == pytest.approx(np.subtract(without, result.mdl), abs=0.5)


def test_with_feedback_the_merged_segment_may_have_it(ingarch):
    counts = ingarch(0, (500, 1, 0.25, 0.65), (500, 2, 0.25, 0.65))
    split, whole = (gpuinar.score(counts, at, [1] * (len(at) + 1), feedback=True) for at in ([500], []))
    assert whole.segments[0].beta > 0
    assert split.evidence() == pytest.approx([whole.mdl - split.mdl], abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_runner_up_is_the_best_single_change(inar, seed):
    counts = inar(seed, (120, [0.4], 3), (80, [0.4], 3 + 0.3 * (seed % 2)))
    none, one = gpuinar.path(counts, max_changes=1, method="exact", dispersion=1, max_order=1)
    found, (position,) = runner_up(none._model), one.change_points
    assert found.position == position
    assert found.evidence == pytest.approx(none.mdl - one.mdl, abs=1e-4)
    assert found.ratio == pytest.approx(counts[position:].mean() / counts[:position].mean())


def test_the_default_models_runner_up_may_change_the_level_alone(inar):
    counts = inar(1, (120, [0.4], 3), (80, [0.4], 3.6))
    none = gpuinar.fit(counts, n_changes=0, max_order=1)
    found = runner_up(none._model)
    level = gpuinar.score(counts, [found.position], [1, 1], changes="level", dispersion=none.dispersion)
    assert found.evidence == pytest.approx(none.mdl - level.mdl, abs=0.05)


def test_there_is_no_runner_up_without_room_or_variation():
    for counts in ([1, 2] * 9, [4] * 50):
        assert runner_up(gpuinar.score(counts, [], [1])._model) is None
